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

from graal_jax import _tree
from graal_jax._node import PyTree
from graal_jax._solvers.totals import totals
from graal_jax.optim import _sampled_size
from graal_jax.optim._sampled_size import Scalars, Sums
from graal_jax.prox._base import ProxFn, coarse, pool, scaled

PULL = 0.5  # phi - 1, as in `AGRAAL`. From 2 on, the steps would not damp a rotation
RECENCY = 5  # the average weighs step k by about k to the power of one less than this
LEAST_CHANGE = 1e-6  # times the mean, so that no entry's step is over 1,000 times the size
_UNMOVED = 1e-2  # a share of z_bar's travel


class State(NamedTuple):
    """z_bar and the start are kept as differences, so the parameters may be replaced or rounded."""

    average: PyTree
    to_bar: PyTree  # z_bar - z
    travel: PyTree  # z_bar less the start
    last: PyTree  # the last gradient, in units of `scalars.unit`
    changes: PyTree  # in the square of that unit
    scalars: Scalars
    steps: Array  # that were taken
    skipped: Array  # for a gradient that was not finite


def begin(z: PyTree, average: PyTree) -> State:
    zeros, none = _tree.zeros_like(z), jnp.int32(0)
    changes, scalars = _tree.magnitudes(zeros), _sampled_size.begin(z)
    return State(average, zeros, zeros, zeros, changes, scalars, none, none)


def advance(prox: ProxFn | None, old: State, z: PyTree, Fz: PyTree) -> tuple[PyTree, State]:
    """The move from z to the next point, and the state there."""
    count, length = _tree.scalar(old.steps, z) + 1, _length(Fz, old.scalars.unit)
    scalars, kept = _sampled_size.in_unit_for(old.scalars, length, count)
    g = _tree.scale(_tree.ratio(1, jnp.maximum(length, scalars.unit)), Fz)
    differences = _tree.scale(old.scalars.unit > 0, _tree.add_scaled(g, -kept.last, old.last))
    change = jax.tree.map(lambda x: _square(x) / 2, differences)
    changes = _tree.add_scaled(change, kept.changes, old.changes)

    ratios = _ratios(prox, changes, scalars.recent)
    move, update = _descend(prox, z, old.to_bar, g, ratios, scalars)
    move = _tree.scale(old.steps > 0, move)  # the path begins at the prox's first point
    share, rate = PULL / (1 + PULL), RECENCY / (count - 1 + RECENCY)
    stride = _tree.scale(share, move)
    mean_change, sums = _sums(old, z, stride, ratios, change)
    new = old._replace(
        average=jax.tree.map(functools.partial(_averaged, rate), old.average, _tree.add(z, update)),
        to_bar=_tree.scale(share - 1, move),
        travel=_tree.add(old.travel, stride),
        last=g,
        changes=changes,
        scalars=_sampled_size.advance(scalars, mean_change, sums, count, share, rate),
        steps=optax.safe_increment(old.steps),
    )
    skipped = _tree.zeros_like(z), old._replace(skipped=optax.safe_increment(old.skipped))
    return _tree.where(jnp.isnan(length), skipped, (update, new))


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
) -> tuple[PyTree, PyTree]:
    """The next point, less z_bar and less z."""
    move = _tree.scale(-scalars.size, _tree.multiply(ratios, g))
    update = _tree.add(to_bar, move)
    if prox is None:
        return move, update
    step = _tree.ratio(scalars.size, scalars.unit, scalars.size)
    update = _tree.sub(scaled(coarse(prox), _tree.add(z, update), step, ratios), z)
    return _tree.sub(update, to_bar), update


def _averaged(rate: Array, average: Array, z: Array) -> Array:
    """It moves by a unit in the last place at least, or in a long run it would stop short."""
    gap = average - z
    rate = jnp.maximum(_tree.scalar(rate, z), _tree.eps(z) * _tree.ratio(abs(average), abs(gap)))
    return z + _tree.times(jnp.maximum(1 - rate, 0), gap)


def _sums(
    old: State, z: PyTree, stride: PyTree, ratios: PyTree, change: PyTree
) -> tuple[Array, Sums]:
    """The mean change comes first."""
    share, per_reach = 1 / max(_tree.size(z), 1), 1 / old.scalars.reach

    def terms(*arrays: Array) -> list[Array]:
        z, average, to_bar, travel, stride, ratio, change = arrays
        ways = (z - average + to_bar + stride, travel - to_bar, travel + stride, stride)
        lead, gone, travel, stride = _tree.scale(per_reach, ways)
        # Half precision may have held z at the start until now, for want of a longer reach.
        gone = jnp.where(abs(gone) < _UNMOVED * abs(travel - stride), travel - stride, gone)
        plain = Sums(
            gain=(stride * jnp.conj(gone)).real,
            travel=abs(travel),
            travel_squared=_square(travel),
            stride=abs(stride),
            stride_squared=_square(stride),
            lead_squared=_square(lead),
        )
        return [share * change, *_tree.scale(1 / ratio, plain)]

    mean, *sums = _added_up(terms, z, old.average, old.to_bar, old.travel, stride, ratios, change)
    return mean, Sums(*sums)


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
