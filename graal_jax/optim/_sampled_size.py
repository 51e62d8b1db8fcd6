"""The one number that sets the length of a step on sampled gradients.

    size = boost * reach / sqrt(the sum of all mean squared changes in the gradient)

`reach` follows a lower bound on how far the solution is from the start, found as in D-Adaptation
(Defazio and Mishchenko, 2023). Rotation and noise do not raise that bound, as they raise the way
that the iterates have gone. Old changes count less as the reach grows, as in Prodigy.

Without the boost, the size would never recover from a spell of large gradients. But if old changes
were simply forgotten, exact gradients would take it past the stable limit again and again. So they
are set aside only while the iterates drift one way, which an unstable step soon ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree

FIRST_REACH = 1e-10  # from zero, which gives no length to go by
BOLDNESS = 24  # the reach over the lower bound, which is far too low under noise
# The most that the reach may be of the way gone, so that no move overshoots by much.
LONGEST_REACH = 2
LONGEST_AT_RANDOM = 4  # from zero, so much more of the part of that way that noise explains
GUESS = 0.1  # times a typical entry of the start: the reach that needs no evidence
GUESSING = 0.25  # the share that the reach gains in a step, on its way there
CAUTION = 0.015  # the same beyond the guess, where a generator must not outrun its critic
GROWTH = 1  # the most that the size gains in a step, as a share of itself
FORGETTING = 8  # a change counts as recent by this power of the number of its step
OUTLIER = 3  # a gradient is cut to this many times the longest recent one
BURST = 16  # and a spell of them raises that by this power of the number of the step
DRIFT = 1  # times the square of the way that a random walk would have gone
_LEAST_REACH = 1e-5  # times a typical entry, so that float32 does not round the moves away
_RESISTED = 0.01  # a gain this share of the squared travel below zero shows curvature
_GRADIENT_ULPS = 1e3  # units in the last place of a gradient, below which its changes say nothing


class Scalars(NamedTuple):
    unit: Array  # of gradients: the longest recent one's root mean square. Zero before the first
    fading: Array  # what the next step leaves of that unit, and of the root of `recent`
    size: Array  # of the next step, for a gradient in that unit
    reach: Array  # about the longest move of an entry
    recent: Array  # the mean of the state's `changes`
    total: Array  # the root of what that would be, if time made no change fade
    boost: Array
    # In the metric of the steps, and in units of the reach:
    gain: Array  # the sum of each stride's product with the way gone before it
    diffusion: Array  # the square of z_bar's lead over the average, were its strides random


class Sums(NamedTuple):
    """Over all entries, in the metric and the units of `Scalars.gain`. A stride is z_bar's move."""

    gain: Array
    travel: Array
    travel_squared: Array
    stride: Array
    stride_squared: Array
    lead_squared: Array


class Kept(NamedTuple):
    """Factors that bring the state's arrays into a new unit."""

    last: Array
    changes: Array


def begin(z: PyTree, least_move: float) -> Scalars:
    zero, one = _tree.scalar(0, z), _tree.scalar(1, z)
    reach = jnp.maximum(FIRST_REACH * one, least_move)
    return Scalars(zero, one, reach, reach, zero, zero, one, zero, zero)


def rounding(like: Array) -> float:
    """The squared change that rounding alone may cause, in a gradient of one unit."""
    return (_GRADIENT_ULPS * _tree.eps(like)) ** 2


def was_cut(mean_square: Array) -> Array:
    """Only an outlier is stored longer than the unit."""
    return mean_square > (1 + (OUTLIER / _rise()) ** 2) / 2


def _rise() -> float:
    """Of the unit, for a lone outlier."""
    return (1 + OUTLIER) / 2


def in_unit_for(
    old: Scalars, length: Array, follows_outlier: Array, count: Array
) -> tuple[Scalars, Kept, Array]:
    """Follow the length of the gradients. The last result brings this one into the unit, cut.

    Outliers in a row raise the unit only as fast as time goes by, since only time lowers it.
    """
    longest = OUTLIER * old.unit
    rise = jnp.clip(
        1 + BURST / count, jnp.where(follows_outlier, 1, _tree.scalar(_rise(), count)), OUTLIER
    )
    unit = jnp.where(length > longest, rise * old.unit, jnp.maximum(length, old.fading * old.unit))
    # The first gradient may be the outlier, which only the second can show.
    unit = jnp.where((count == 2) & (length > 0), jnp.minimum(length, unit), unit)
    is_new = (old.unit == 0) & (length > 0)
    unit = jnp.where(is_new, length, unit)
    factor = jnp.minimum(_tree.ratio(old.unit, unit, 1), 1 / old.fading)
    kept = Kept(factor, (old.fading * factor) ** 2)
    size = jnp.where(is_new, old.reach, old.size / factor)
    recent, total = kept.changes * old.recent, factor * old.total
    to_unit = jnp.where((length > longest) & ~is_new, OUTLIER / rise / length, _tree.ratio(1, unit))
    return old._replace(unit=unit, size=size, recent=recent, total=total), kept, to_unit


def advance(
    old: Scalars, change: Array, typical: Array, sums: Sums, count: Array, share: float, rate: Array
) -> Scalars:
    """After the step with this mean `change`, from a start with this `typical` entry.

    z_bar has taken a `share` of the move, and the average has moved at this `rate`.
    """
    recent, faded = old.recent + change, jnp.sqrt(count / (count + FORGETTING))
    before, spread = (jnp.sqrt(x + rounding(x)) for x in (old.recent, recent))
    sums = _tree.scale(before / spread, sums)  # as if the metric had known this change
    gain, diffusion = old.gain + sums.gain, old.diffusion + sums.stride_squared
    growth = _growth_of_reach(gain, sums, typical / old.reach)

    total = jnp.maximum(jnp.hypot(old.total, jnp.sqrt(change)), spread)
    boost = old.boost * jnp.where(sums.lead_squared > DRIFT * diffusion, 1 / faded, faded)
    boost = jnp.clip(boost, 1, total / spread)
    # Where the gradient hardly changes, the last stride tells how long the next may be.
    room = _tree.ratio(share * growth * sums.stride, sums.stride_squared, jnp.inf)
    most = old.size * jnp.minimum(room, 1 + GROWTH)
    reach, total = growth * old.reach, total / growth
    return Scalars(
        unit=old.unit,
        fading=faded / growth,
        size=jnp.minimum(boost * reach / total, most),
        reach=reach,
        recent=recent,
        total=total,
        boost=boost,
        gain=gain / growth**2,
        diffusion=diffusion * ((1 - rate) / growth) ** 2,
    )


def _growth_of_reach(gain: Array, sums: Sums, typical: Array) -> Array:
    """If F is monotone and the metric fixed, some entry is `gain / travel` from its solution.

    That bound is slow to rise where the signal is weak, as for an embedding near its saddle. So
    the reach also grows towards a guess from the start's size, until curvature resists.
    """
    square = sums.travel_squared
    is_from_zero = typical * sums.travel < GUESS * square
    at_random = jnp.where(is_from_zero, jnp.maximum(square - 2 * gain, 0), 0)
    bound = jnp.minimum(BOLDNESS * gain, LONGEST_REACH * square + LONGEST_AT_RANDOM * at_random)
    evident = _tree.ratio(bound, sums.travel)
    is_cautious = ~is_from_zero & (GUESS * typical <= 1)
    evident = jnp.where(is_cautious, jnp.minimum(evident, 1 + CAUTION), evident)
    guess = jnp.where(gain >= -_RESISTED * square, jnp.minimum(GUESS * typical, 1 + GUESSING), 0)
    least = jnp.maximum(_LEAST_REACH * typical, 1)
    return jnp.maximum(jnp.maximum(evident, guess), least)
