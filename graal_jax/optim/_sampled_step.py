"""The golden ratio step for sampled gradients g, with a step size for each entry.

    z_bar = ((phi - 1) z + z_bar) / phi
    z     = prox(z_bar - step g, step)
    step  = size / sqrt(changes / mean(changes))

`changes` adds up the squares of the recent differences between successive gradients, as in AdaProx
(Antonakopoulos, Belmega and Mertikopoulos, 2021). `_sampled_size.py` sets the one number `size`.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._pytrees._stored import stored_as
from graal_jax.optim import _passes, _sampled_size
from graal_jax.optim._sampled_size import Scalars, Sums
from graal_jax.prox._base import ProxFn, coarse, pool, scaled

PHI_LESS_ONE = 0.5  # phi - 1, as in `AGRAAL`. From 2 on, the steps would not damp a rotation
RECENCY = 6  # the average weighs step k by about k to the power of one less than this
LEAST_CHANGE = 1e-6  # times the mean, so that no entry's step is over 1,000 times the size
_HUGE_GRADIENT = 2.0**64  # a gradient so many units long has a square that overflows


@stored_as(__name__, "State")
class SampledState(NamedTuple):
    average: PyTree
    z_bar: PyTree  # it has yet to take in the present parameters
    start: PyTree  # the first point that the prox gave
    last: PyTree  # the last gradient, in units of `scalars.unit`
    changes: PyTree  # in the square of that unit
    scalars: Scalars
    steps: Array  # that were taken
    skipped: Array  # for a gradient that was not finite


def begin(average: PyTree, least_move: float = 0) -> SampledState:
    """Nothing else rests on these parameters, so they may be replaced before the first update."""
    zeros, none = _tree.zeros_like(average), jnp.int32(0)
    changes, scalars = _tree.magnitudes(zeros), _sampled_size.begin(average, least_move)
    return SampledState(average, zeros, zeros, zeros, changes, scalars, none, none)


class _SharedStep(NamedTuple):
    """What is the same for all entries."""

    is_first: Array
    to_unit: Array  # brings F into the unit of the gradients, and cuts it
    has_last: Array  # 1, or 0 before the first gradient that is not zero
    kept: _sampled_size.Kept
    least: Array  # of the `changes`
    per_mean: Array  # their mean's reciprocal
    size: Array
    per_reach: Array

    def change(self, Fz: Array, last: Array) -> tuple[Array, Array]:
        """The gradient in its unit, and what it adds to the `changes`."""
        g = _tree.times(self.to_unit, Fz)
        difference = g - _tree.times(self.kept.last, last)
        return g, _tree.times(self.has_last / 2, _passes.square(difference))

    def changes(self, Fz: Array, last: Array, changes: Array) -> Array:
        return self.change(Fz, last)[1] + _tree.times(self.kept.changes, changes)

    def metric(self, changes: Array) -> Array:
        """The size over an entry's step."""
        return jnp.sqrt(_tree.times(self.per_mean, changes + _tree.scalar(self.least, changes)))

    def move(self, g: Array, metric: Array) -> Array:
        """From z_bar, before any prox."""
        return _tree.times(
            -self.size, _tree.times(1 / metric, g) if jnp.iscomplexobj(g) else g / metric
        )

    def to_bar(self, z: Array, z_bar: Array) -> Array:
        return jnp.where(self.is_first, 0, _tree.times(1 / (1 + PHI_LESS_ONE), _less(z_bar, z)))


def advance(
    prox: ProxFn | None, old: SampledState, z: PyTree, Fz: PyTree
) -> tuple[PyTree, SampledState]:
    """The move from z to the next point, and the state there, in the order of `_passes`."""
    each, count = jax.tree.map, _tree.scalar(old.steps, z) + 1
    length, follows_outlier = _length(Fz, old.last, old.scalars.unit)
    scalars, kept, to_unit = _sampled_size.in_unit_for(old.scalars, length, follows_outlier, count)
    noise, has_last = _sampled_size.rounding(length), _tree.scalar(old.scalars.unit > 0, z)
    means = LEAST_CHANGE * scalars.recent + noise, 1 / (scalars.recent + noise)
    step = _SharedStep(
        old.steps == 0, to_unit, has_last, kept, *means, scalars.size, 1 / scalars.reach
    )
    step = _passes.once(step, z)

    proximal = [] if prox is None else _proximal(prox, step, scalars, old, z, Fz)
    arrays = z, Fz, old.last, old.changes, old.z_bar, old.average, old.start, *proximal
    change, weight, weighted, *others = _passes.added_up(functools.partial(_terms, step), *arrays)
    sums = Sums(*(jnp.where(step.is_first, 0, x) for x in others))
    change, rate = change / max(_tree.size(z), 1), RECENCY / (count - 1 + RECENCY)
    typical, share = _tree.ratio(weighted, weight), PHI_LESS_ONE / (1 + PHI_LESS_ONE)
    scalars = _sampled_size.advance(scalars, change, typical, sums, count, share, rate)

    is_good = _passes.after(change, ~jnp.isnan(length))
    # With the same scalars as the sums had, XLA would keep the arrays that it worked out for those.
    is_good, begins, rate, step = _passes.once((is_good, is_good & step.is_first, rate, step), z)
    # With no prox the average takes z as it comes, in case something else has projected it.
    point = proximal[0] if proximal else z
    changes = _tree.where(is_good, each(step.changes, Fz, old.last, old.changes), old.changes)
    later = lambda arrays: each(lambda x: _passes.after(x, is_good), arrays)
    last = each(jnp.where, later(changes), _tree.scale(step.to_unit, Fz), old.last)
    z_bar = _tree.where(step.is_first, point, _tree.add(z, each(step.to_bar, z, old.z_bar)))
    z_bar = _tree.where(is_good, z_bar, old.z_bar)
    update = each(_less, point if proximal else z_bar, z)
    if not proximal:
        update = _tree.add(update, each(step.move, last, each(step.metric, changes)))
    average = each(functools.partial(_averaged, rate), old.average, point)
    average = _tree.where(is_good, average, old.average)
    counted = lambda count, holds: jnp.where(holds, optax.safe_increment(count), count)
    return each(jnp.where, later(average), update, _tree.zeros_like(z)), SampledState(
        average=average,
        z_bar=z_bar,
        start=_tree.where(begins, z_bar, old.start),
        last=last,
        changes=changes,
        scalars=_tree.where(is_good, scalars, old.scalars),
        steps=counted(old.steps, is_good),
        skipped=counted(old.skipped, ~is_good),
    )


def _less(a: Array, b: Array) -> Array:
    """`a - b`, also for a constant of the model that is infinite, as in a mask."""
    return jnp.where(a == b, 0, a - b)


def _length(Fz: PyTree, last: PyTree, unit: Array) -> tuple[Array, Array]:
    """The root mean square, and whether the last gradient was cut.

    Far below `unit`, or with none, the mean magnitude stands in. It is NaN if an entry is not
    finite, and may be inf if one is only huge.
    """
    share, per_unit = 1 / max(_tree.size(Fz), 1), _tree.ratio(1, unit)
    factors = _passes.once([per_unit, per_unit / _HUGE_GRADIENT], Fz)
    squares = lambda x, y: map(_passes.square, [*(_tree.times(a, x) for a in factors), y])
    terms = lambda x, y: [share * abs(x), *squares(x, y)]
    mean, usual, huge, of_last = _passes.added_up(terms, Fz, last)
    root = jnp.where(
        usual < jnp.inf, jnp.sqrt(share * usual), _HUGE_GRADIENT * jnp.sqrt(share * huge)
    )
    length = jnp.maximum(mean, unit * root)
    length = jnp.where(jnp.isfinite(mean), length, _tree.scalar(jnp.nan, length))
    return length, _sampled_size.was_cut(share * of_last)


def _proximal(
    prox: ProxFn, step: _SharedStep, scalars: Scalars, old: SampledState, z: PyTree, Fz: PyTree
) -> list[PyTree]:
    """The next point, and the metric too if the prox couples entries, which then share a step."""
    each, prox = jax.tree.map, coarse(prox)
    step = _passes.once((step, scalars.unit), z)[0]  # so that the sums keep none of these arrays
    own = each(step.changes, Fz, old.last, old.changes)
    metric = each(step.metric, shared := pool(prox, own))
    whole = each(lambda x, like: jnp.broadcast_to(x, like.shape), metric, z)
    move = each(step.move, _tree.scale(step.to_unit, Fz), whole)
    target = _tree.add(z, _tree.add(each(step.to_bar, z, old.z_bar), move))
    length = _tree.ratio(scalars.size, scalars.unit, scalars.size)
    point = scaled(prox, target, length, each(jnp.reciprocal, metric))
    return [point] if jax.tree.all(each(operator.is_, own, shared)) else [point, whole]


def _averaged(rate: Array, average: Array, z: Array) -> Array:
    """It moves by a unit in the last place at least, or in a long run it would stop short."""
    gap = _less(average, z)
    rate = jnp.maximum(_tree.scalar(rate, z), _tree.eps(z) * _tree.ratio(abs(average), abs(gap)))
    return jnp.where(rate < 1, z + _tree.times(1 - rate, gap), z)


def _terms(step: _SharedStep, *arrays: Array) -> list[Array]:
    """For the mean change, the typical entry of the start, weighted by g, and the `Sums`."""
    z, Fz, last, changes, z_bar, average, start, *proximal = arrays
    g, change = step.change(Fz, last)
    to_bar, share = (
        _tree.times(1 / (1 + PHI_LESS_ONE), z_bar - z),
        PHI_LESS_ONE / (1 + PHI_LESS_ONE),
    )
    metric = proximal[1] if proximal[1:] else step.metric(step.changes(Fz, last, changes))
    point = proximal[0] if proximal else z
    stride = share * (point - z - to_bar if proximal else step.move(g, metric))
    z_bar, is_finite = z + to_bar, abs(z) < jnp.inf
    ways = z_bar - average + stride, z - start, z_bar - start + stride, stride
    lead, gone, travel, stride = (
        jnp.where(is_finite, _tree.times(step.per_reach, x), 0) for x in ways
    )
    push = _tree.times(metric, stride)
    sums = Sums(
        gain=(push * jnp.conj(gone)).real,
        travel=metric * abs(travel),
        travel_squared=metric * _passes.square(travel),
        stride=abs(push),
        stride_squared=(push * jnp.conj(stride)).real,
        lead_squared=metric * _passes.square(lead),
    )
    weighted = jnp.where(is_finite, abs(g) * abs(jnp.where(step.is_first, point, start)), 0)
    return [change, abs(g), weighted, *sums]
