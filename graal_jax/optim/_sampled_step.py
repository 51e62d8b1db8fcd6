"""The golden ratio step for sampled gradients g, with a step size for each entry.

    z_bar = ((phi - 1) z + z_bar) / phi
    z     = prox(z_bar - step g, step)
    step  = size / sqrt(changes / mean(changes))

`changes` adds up the squares of the recent differences between successive gradients, as in AdaProx
(Antonakopoulos, Belmega and Mertikopoulos, 2021). `_sampled_size.py` sets the one number `size`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.totals import totals
from graal_jax.optim import _sampled_size
from graal_jax.optim._sampled_size import Scalars, Sums
from graal_jax.prox._base import ProxFn, coarse, pool, scaled

PULL = 0.5  # phi - 1, as in `AGRAAL`. From 2 on, the steps would not damp a rotation
RECENCY = 6  # the average weighs step k by about k to the power of one less than this
LEAST_CHANGE = 1e-6  # times the mean, so that no entry's step is over 1,000 times the size


class State(NamedTuple):
    average: PyTree
    z_bar: PyTree  # it has yet to take in the present parameters
    start: PyTree  # the first point that the prox gave
    last: PyTree  # the last gradient, in units of `scalars.unit`
    changes: PyTree  # in the square of that unit
    scalars: Scalars
    steps: Array  # that were taken
    skipped: Array  # for a gradient that was not finite


def begin(average: PyTree) -> State:
    """Nothing else rests on these parameters, so they may be replaced before the first update."""
    zeros, none = _tree.zeros_like(average), jnp.int32(0)
    changes, scalars = _tree.magnitudes(zeros), _sampled_size.begin(average)
    return State(average, zeros, zeros, zeros, changes, scalars, none, none)


def advance(prox: ProxFn | None, old: State, z: PyTree, Fz: PyTree) -> tuple[PyTree, State]:
    """The move from z to the next point, and the state there."""
    count, length = _tree.scalar(old.steps, z) + 1, _length(Fz, old.scalars.unit)
    scalars, kept = _sampled_size.in_unit_for(old.scalars, length, count)
    g = _tree.scale(_tree.ratio(1, jnp.maximum(length, scalars.unit)), Fz)
    differences = _tree.scale(old.scalars.unit > 0, _tree.add_scaled(g, -kept.last, old.last))
    change = jax.tree.map(lambda x: _square(x) / 2, differences)
    changes = _tree.add_scaled(change, kept.changes, old.changes)

    share, rate, is_first = PULL / (1 + PULL), RECENCY / (count - 1 + RECENCY), old.steps == 0
    to_bar = _tree.scale(1 - share, _less(old.z_bar, z))
    to_bar = _tree.where(is_first, _tree.zeros_like(z), to_bar)
    ratios = _ratios(prox, changes, scalars.recent)
    move, update, point = _descend(prox, z, to_bar, g, ratios, scalars)
    # With no prox the average takes z as it comes, in case something else has projected it.
    point = z if prox is None else point
    start, z_bar = _tree.where(is_first, (point, point), (old.start, _tree.add(z, to_bar)))
    stride = _tree.scale(jnp.where(is_first, 0, _tree.scalar(share, z)), move)
    ways = _less(z_bar, old.average), _less(z, start), _less(z_bar, start)
    sums = _sums(scalars.reach, ways, stride, ratios, change, g, start)
    new = old._replace(
        average=jax.tree.map(functools.partial(_averaged, rate), old.average, point),
        z_bar=z_bar,
        start=start,
        last=g,
        changes=changes,
        scalars=_sampled_size.advance(scalars, *sums, count, share, rate),
        steps=optax.safe_increment(old.steps),
    )
    skipped = _tree.zeros_like(z), old._replace(skipped=optax.safe_increment(old.skipped))
    return _tree.where(jnp.isnan(length), skipped, (update, new))


def _less(a: PyTree, b: PyTree) -> PyTree:
    """`a - b`, also for a constant of the model that is infinite, as in a mask."""
    return jax.tree.map(lambda x, y: jnp.where(x == y, 0, x - y), a, b)


def _square(x: Array) -> Array:
    return (x * jnp.conj(x)).real


def _length(tree: PyTree, unit: Array) -> Array:
    """The root mean square. Far below `unit`, or with none, the mean magnitude stands in.

    It is NaN if an entry is not finite, and may be inf if one is only huge.
    """
    share, per_unit = 1 / max(_tree.size(tree), 1), _tree.ratio(1, unit)
    terms = lambda x: [share * abs(x), share * _square(_tree.times(per_unit, x))]
    mean, square = _added_up(terms, tree)
    length = jnp.maximum(mean, unit * jnp.sqrt(square))
    return jnp.where(jnp.isfinite(mean), length, _tree.scalar(jnp.nan, length))


def _ratios(prox: ProxFn | None, changes: PyTree, mean: Array) -> PyTree:
    """Each entry's step over the size. Entries that the prox couples may share one."""
    noise = _sampled_size.rounding(mean)
    least, mean = LEAST_CHANGE * mean + noise, mean + noise
    ratio = lambda x: lax.rsqrt(_tree.times(1 / mean, x + _tree.scalar(least, x)))
    return jax.tree.map(ratio, pool(coarse(prox), changes))


def _descend(
    prox: ProxFn | None, z: PyTree, to_bar: PyTree, g: PyTree, ratios: PyTree, scalars: Scalars
) -> tuple[PyTree, PyTree, PyTree]:
    """The next point less z_bar, the same less z, and that point itself."""
    move = _tree.scale(-scalars.size, _tree.multiply(ratios, g))
    update = _tree.add(to_bar, move)
    if prox is None:
        return move, update, _tree.add(z, update)
    step = _tree.ratio(scalars.size, scalars.unit, scalars.size)
    point = scaled(coarse(prox), _tree.add(z, update), step, ratios)
    return _tree.sub(_less(point, z), to_bar), _less(point, z), point


def _averaged(rate: Array, average: Array, z: Array) -> Array:
    """It moves by a unit in the last place at least, or in a long run it would stop short."""
    gap = _less(average, z)
    rate = jnp.maximum(_tree.scalar(rate, z), _tree.eps(z) * _tree.ratio(abs(average), abs(gap)))
    return jnp.where(rate < 1, z + _tree.times(1 - rate, gap), z)


def _sums(reach: Array, ways: tuple[PyTree, ...], *trees: PyTree) -> tuple[Array, Array, Sums]:
    """The mean change, the typical entry of the start, weighted by g, and the others."""
    share = 1 / max(_tree.size(ways[0]), 1)

    def terms(*arrays: Array) -> list[Array]:
        lead, gone, travel, stride, ratio, change, g, start = arrays
        lead, gone, travel, stride = _tree.scale(1 / reach, (lead, gone, travel, stride))
        plain = Sums(
            gain=(stride * jnp.conj(gone)).real,
            travel=abs(travel + stride),
            travel_squared=_square(travel + stride),
            stride=abs(stride),
            stride_squared=_square(stride),
            lead_squared=_square(lead + stride),
        )
        weighted = jnp.where(g == 0, 0, abs(g) * abs(start))
        return [share * change, share * abs(g), share * weighted, *_tree.scale(1 / ratio, plain)]

    change, weight, weighted, *sums = _added_up(terms, *ways, *trees)
    return change, _tree.ratio(weighted, weight), Sums(*sums)


def _added_up(terms: Callable[..., Sequence[Array]], *trees: PyTree) -> list[Array]:
    """The sum over all entries of each of `terms(*leaves)`."""
    # A CPU makes one pass only for a joint reduction. Shards would gather that, and not add it up.
    is_joint = jax.default_backend() == "cpu" and jax.device_count() == 1

    def of_leaves(*leaves: Array) -> list[Array]:
        parts = terms(*leaves)
        if is_joint:
            parts = totals(sums=[jnp.atleast_1d(x) for x in parts])
        return [_tree.scalar(jnp.sum(x), trees[0]) for x in parts]

    return functools.reduce(_tree.add, map(of_leaves, *map(jax.tree.leaves, trees)))
