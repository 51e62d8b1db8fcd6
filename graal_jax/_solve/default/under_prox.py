"""Each row's residual where there is a prox: the natural one, with a step for each entry.

At one step size for all, a weak row would not move its entry by more than rounding.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.default.scales import Scales, over
from graal_jax._solve.tolerance import Point, probes
from graal_jax._solvers.base import VI
from graal_jax.prox._base import is_separable, is_unpooled, pool, scaled

_RUNG, _MOST_RUNGS = 32, 12  # between the step sizes tried on a prox that takes only one
_PROBES = 6
# The longest step, and its largest ratio to another, for which weighted proxes stay finite.
_RANGE_SINGLE, _RANGE_DOUBLE = (1e30, 1e24), (1e150, 1e100)


def excess(vi: VI, point: Point, scales: Scales, allowed: PyTree) -> PyTree:
    """Each entry's residual over its limit, for rows that are `allowed` these residuals.

    A prox that takes only one step size is tried on a ladder of them, from the entries' shortest to
    their longest.
    """
    own = _log_steps(point, scales, allowed, is_separable(vi.prox))
    pooled = pool(vi.prox, own)

    def at(shift: Array | float) -> PyTree:
        steps = jax.tree.map(lambda log: jnp.exp(log + _tree.scalar(shift, log)), pooled)
        return _excess_at(vi, point, steps, scales, allowed)

    if is_unpooled(own, pooled):
        return at(0.0)
    beyond = lambda x, y: _tree.largest(jax.tree.map(lambda a, b: jnp.maximum(a - b, 0), x, y))
    below = beyond(pooled, own)
    span = below + beyond(own, pooled)
    gaps = jnp.minimum(jnp.ceil(span / math.log(_RUNG)), _MOST_RUNGS)

    def rung(k: Array, worst: PyTree) -> PyTree:
        return _tree.maximum(worst, at(_tree.ratio(k.astype(gaps.dtype), gaps) * span - below))

    return probes(gaps.astype(jnp.int32) + 1, rung, _tree.zeros_like(own))


def _log_steps(point: Point, scales: Scales, allowed: PyTree, any_range: bool) -> PyTree:
    """The step at which a row's allowance moves its entry by that entry's tolerance.

    A longer step would hide a residual behind a bound, and a shorter one behind the tolerance. So
    where the range is limited, it is centred on the entries and rows that are not zero. A row that
    is zero throughout gets the longest step of the others.
    """
    top, span = map(math.log, _RANGE_SINGLE if _tree.is_single(point.z) else _RANGE_DOUBLE)
    own = lambda move, allowed: jnp.minimum(
        jnp.maximum(jnp.log(move) - jnp.log(allowed), -top), top
    )
    logs = jax.tree.map(own, scales.tolerance(), allowed)
    if any_range:
        return logs
    weight = lambda z, a, log: ((z != 0) & (a > 0) & (jnp.abs(log) < top)).astype(log.dtype)
    weights = jax.tree.map(weight, point.z, allowed, logs)
    counted = jax.tree.map(lambda w, log: jnp.where(w > 0, log, 0), weights, logs)
    centre = _tree.ratio(_tree.total(counted), _tree.total(weights), jnp.log(point.step))

    def above_least(log: Array, allowed: Array) -> Array:
        height = jnp.maximum(log - _tree.scalar(centre, log) + span / 2, 0)
        return jnp.where(allowed > 0, jnp.minimum(height, span), 0)

    heights = jax.tree.map(above_least, logs, allowed)
    longest = jnp.maximum(_tree.largest(heights), span / 2)

    def leaf(height: Array, allowed: Array) -> Array:
        height = jnp.where(allowed > 0, height, _tree.scalar(longest, height))
        return jnp.minimum(height + _tree.scalar(centre, height) - span / 2, top)

    return jax.tree.map(leaf, heights, allowed)


def _excess_at(vi: VI, point: Point, steps: PyTree, scales: Scales, allowed: PyTree) -> PyTree:
    """A coupled prox passes one entry's error on to others, so probes of it add to their limits."""
    z = point.z
    v = _tree.sub(z, _tree.multiply(steps, point.Fz))
    prox = lambda v: scaled(vi.prox, v, _tree.scalar(1, z), steps)
    own = _tree.maximum(scales.tolerance(), _tree.multiply(steps, allowed))
    if is_separable(vi.prox):
        return over(_tree.sub(z, prox(v)), own)

    def probe(carry: tuple[Array, PyTree, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree, PyTree]:
        turn, image, limits, _ = carry
        moved = prox(_tree.add(v, scales.moves(z, turn)))
        image = _tree.where(turn == 0, moved, image)
        spread = _tree.scale(scales.weight, _tree.magnitudes(_tree.sub(moved, image)))
        limits = _tree.maximum(limits, jax.tree.map(jnp.minimum, spread, scales.spill))
        return turn + 1, image, limits, over(_tree.sub(z, image), limits)

    going = lambda carry: (carry[0] <= _PROBES) & (_tree.largest(carry[3]) > 1)
    unknown = jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), own)
    return lax.while_loop(going, probe, (jnp.int32(0), z, own, unknown))[3]
