"""Each row's residual where there is a prox: the natural one, with a step for each entry.

At one step size for all, a weak row would not move its entry by more than rounding. Steps are held
as logarithms. `allowed` is the residual that each row may have.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.default.scales import EntryScales, at_most, over
from graal_jax._solve.tolerance import Point, probes
from graal_jax._solvers.base import VI
from graal_jax.prox._base import is_separable, is_unpooled, pool, scaled

_RUNG, _MOST_RUNGS = 32, 12  # between the step sizes tried on a prox that takes only one
_PROX_PROBES = 6
# The longest step, and its largest ratio to another, for which weighted proxes stay finite.
_RANGE_SINGLE, _RANGE_DOUBLE = (1e30, 1e24), (1e150, 1e100)


def excess(vi: VI, point: Point, scales: EntryScales, allowed: PyTree) -> PyTree:
    """Each entry's residual over its limit."""
    own = _own_steps(scales, allowed)
    if not is_separable(vi.prox):
        own = _within_range(own, point, allowed)
    pooled = pool(vi.prox, own)

    def at(shift: Array | float) -> PyTree:
        steps = jax.tree.map(lambda log: jnp.exp(log + _tree.scalar(shift, log)), pooled)
        return _excess_at(vi, point, steps, scales, allowed)

    return at(0.0) if is_unpooled(own, pooled) else _worst_on_ladder(at, own, pooled)


def _range(like: PyTree) -> tuple[float, float]:
    longest, span = _RANGE_SINGLE if _tree.is_single(like) else _RANGE_DOUBLE
    return math.log(longest), math.log(span)


def _own_steps(scales: EntryScales, allowed: PyTree) -> PyTree:
    """The step at which a row's allowance moves its entry by that entry's tolerance.

    A longer step would hide a residual behind a bound, and a shorter one behind the tolerance.
    """
    top = _range(allowed)[0]
    step = lambda move, row: jnp.minimum(jnp.maximum(jnp.log(move) - jnp.log(row), -top), top)
    return jax.tree.map(step, scales.tolerance(), allowed)


def _typical_step(logs: PyTree, point: Point, allowed: PyTree) -> Array:
    """The mean over the entries and rows that are not zero, or else the solver's step."""
    top = _range(point.z)[0]
    weight = lambda z, row, log: ((z != 0) & (row > 0) & (jnp.abs(log) < top)).astype(log.dtype)
    weights = jax.tree.map(weight, point.z, allowed, logs)
    counted = jax.tree.map(lambda w, log: jnp.where(w > 0, log, 0), weights, logs)
    return _tree.ratio(_tree.total(counted), _tree.total(weights), jnp.log(point.step))


def _within_range(logs: PyTree, point: Point, allowed: PyTree) -> PyTree:
    """Clipped to the range that a coupled prox can take, around the typical step.

    A row that is zero throughout gets the longest step of the others.
    """
    (top, span), centre = _range(point.z), _typical_step(logs, point, allowed)

    def above_least(log: Array, row: Array) -> Array:
        height = jnp.maximum(log - _tree.scalar(centre, log) + span / 2, 0)
        return jnp.where(row > 0, jnp.minimum(height, span), 0)

    heights = jax.tree.map(above_least, logs, allowed)
    longest = jnp.maximum(_tree.largest(heights), span / 2)

    def step(height: Array, row: Array) -> Array:
        height = jnp.where(row > 0, height, _tree.scalar(longest, height))
        return jnp.minimum(height + _tree.scalar(centre, height) - span / 2, top)

    return jax.tree.map(step, heights, allowed)


def _worst_on_ladder(at: Callable[[Array], PyTree], own: PyTree, pooled: PyTree) -> PyTree:
    """Where entries must share a step, try several, from the shortest of theirs to the longest."""
    beyond = lambda x, y: _tree.largest(jax.tree.map(lambda a, b: jnp.maximum(a - b, 0), x, y))
    below = beyond(pooled, own)
    span = below + beyond(own, pooled)
    gaps = jnp.minimum(jnp.ceil(span / math.log(_RUNG)), _MOST_RUNGS)

    def rung(k: Array, worst: PyTree) -> PyTree:
        return _tree.maximum(worst, at(_tree.ratio(k.astype(gaps.dtype), gaps) * span - below))

    return probes(gaps.astype(jnp.int32) + 1, rung, _tree.zeros_like(own))


def _excess_at(vi: VI, point: Point, steps: PyTree, scales: EntryScales, allowed: PyTree) -> PyTree:
    z = point.z
    v = _tree.sub(z, _tree.multiply(steps, point.Fz))
    prox = lambda v: scaled(vi.prox, v, _tree.scalar(1, z), steps)
    limits = _tree.maximum(scales.tolerance(), _tree.multiply(steps, allowed))
    if is_separable(vi.prox):
        return over(_tree.sub(z, prox(v)), limits)
    return _excess_if_coupled(prox, z, v, scales, limits)


class _Probing(NamedTuple):
    turn: Array  # the first takes the prox at v itself
    image: PyTree  # of v
    limits: PyTree
    excess: PyTree


def _excess_if_coupled(
    prox: Callable[[PyTree], PyTree], z: PyTree, v: PyTree, scales: EntryScales, limits: PyTree
) -> PyTree:
    """Such a prox passes one entry's error on to others, so probes of it widen their limits."""

    def probe(last: _Probing) -> _Probing:
        moved = prox(_tree.add(v, scales.moves(z, last.turn)))
        image = _tree.where(last.turn == 0, moved, last.image)
        spread = _tree.scale(scales.weight, _tree.magnitudes(_tree.sub(moved, image)))
        limits = _tree.maximum(last.limits, at_most(spread, scales.spill))
        return _Probing(last.turn + 1, image, limits, over(_tree.sub(z, image), limits))

    going = lambda last: (last.turn <= _PROX_PROBES) & (_tree.largest(last.excess) > 1)
    unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), limits)
    return lax.while_loop(going, probe, _Probing(jnp.int32(0), z, limits, unknown)).excess
