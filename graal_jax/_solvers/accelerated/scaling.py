"""Estimate a diagonal metric, and the kind of operator, from random probes of F.

The root mean square of a row's changes estimates its norm. Dividing by it on both sides is one
round of `equilibration.sinkhorn`. That cannot run here: F is a black box with no transpose, and
each probe is a step of the solve, so the sums are part of the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.accelerated.space import Evaluation, Query, Space
from graal_jax._solvers.equilibration import NORM_PROBES, mean, real_share
from graal_jax.prox._base import ProxFn, pool


class Survey(NamedTuple):
    """Sums over the probes so far, in scaled coordinates and in units of `reach`."""

    reach: Array
    moves: PyTree  # squares of the changes in z
    changes: PyTree  # squares of the changes in t * F
    last: tuple[PyTree, PyTree]  # the last change in each
    sums: Array  # of the inner products that `kind` reads


def begin(space: Space, centre: Evaluation, t: Array) -> Survey:
    z = centre.z
    length = jnp.where(space.norm(z) > 0, space.norm(z), t * centre.merit)
    reach = (1e-3 if _tree.is_single(z) else 1e-6) * length / max(_tree.size(z), 1) ** 0.5
    zero = _tree.zeros_like(z)
    squares = jax.tree.map(jnp.abs, zero)
    return Survey(reach, squares, squares, (zero, zero), jnp.zeros(4, reach.dtype))


def probe(space: Space, survey: Survey, centre: Evaluation, t: Array, seed: Array) -> Query:
    noise = jax.tree.map(lambda u, x: u.astype(x.dtype), _tree.noise(centre.z, seed), centre.z)
    return Query(
        _tree.add_scaled(space.preimage(centre, t).w, 3**0.5 * survey.reach, space.up(noise)), t
    )


def observe(
    space: Space, survey: Survey, centre: Evaluation, t: Array, sample: Evaluation
) -> Survey:
    unit = _tree.ratio(1, survey.reach)
    u = _tree.scale(unit, space.down(_tree.sub(sample.z, centre.z)))
    f = _tree.scale(unit, _tree.scale(t, space.up(_tree.sub(sample.Fz, centre.Fz))))
    one, other = _tree.inner(u, survey.last[1]), _tree.inner(survey.last[0], f)
    lengths = jnp.sqrt(_tree.inner(u, u) * _tree.inner(f, f))
    sums = jnp.stack([jnp.abs(one - other), jnp.abs(one + other), _tree.inner(u, f), lengths])
    grow = lambda total, x: jax.tree.map(lambda a, b: a + jnp.abs(b) ** 2, total, x)
    new = Survey(
        survey.reach, grow(survey.moves, u), grow(survey.changes, f), (u, f), survey.sums + sums
    )
    return _tree.where(jnp.isfinite(lengths), new, survey)


def kind(survey: Survey) -> tuple[Array, Array]:
    """Whether F' looks symmetric, as for a gradient, and whether it looks skew, as for a game."""
    asymmetry, size, alignment, lengths = survey.sums
    return asymmetry < 0.01 * size, (size < asymmetry) & (alignment < 0.3 * lengths)


def correction(survey: Survey, prox: ProxFn | None) -> tuple[PyTree, Array, Array]:
    """The logarithm of a factor for each entry's step, its typical size, and a factor for t."""
    free = jax.tree.map(
        lambda u, f: ((u > 1e-3 * NORM_PROBES) & (f > 0)).astype(u.dtype),
        survey.moves,
        survey.changes,
    )
    logs = jax.tree.map(
        lambda f: -0.5 * jnp.log(jnp.where(f > 0, f / NORM_PROBES, 1)), survey.changes
    )
    level = mean(logs, free)

    def relative(log: Array, free: Array, f: Array) -> Array:
        log = jnp.where(f > 0, log - level.astype(log.dtype), 0)
        # An entry held at a bound may be far stiffer once it leaves, so its step never grows.
        return jnp.clip(log, -10, 10 * free)

    logs = pool(prox, jax.tree.map(relative, logs, free, survey.changes))
    spread = mean(jax.tree.map(jnp.square, logs), free)
    trust = real_share(spread, 1 / NORM_PROBES)
    return _tree.scale(trust, logs), trust * jnp.sqrt(spread), jnp.exp(level)
