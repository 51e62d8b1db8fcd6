"""The checks on the point as a whole, in norms.

Their probes reach far beyond the tolerance. That way a jump in F, which has shrunk the solver's
step until nothing moves, is not taken for a steep slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.stalls import is_at_zero
from graal_jax._solve.tolerance import Pace, Point, Start, default_accuracy, probes, slope
from graal_jax._solvers.base import VI
from graal_jax.prox._base import acting

# Stagnant iterates are at the rounding floor, which may lie this far above the accuracy.
_STAGNANT_WIDENING = 32
_LIPSCHITZ_PROBES = 3
_ROUNDING_IN_F = 4  # units in the last place
_SHARE_OF_START = 1e-2  # what a solution at zero borrows: its tolerance is then z0's rounding
_LEAST_FALL, _STAGNANT_FALL = 100, 1000  # times the accuracy, relative to the first residual
_LONGEST_STEP = 1e30  # finite in float32


class Overall(NamedTuple):
    passed: Array
    excess: Array
    accuracy: Array
    size: Array  # of z, or what stands in for that
    num_evals: Array


class _Sensitivity(NamedTuple):
    """Norms of the probes' moves and of F's changes, summed."""

    dz: Array
    dF: Array


def check(vi: VI, start: Start, point: Point, needed: Array, pace: Pace) -> Overall:
    z, stagnates = point.z, pace.stagnates
    accuracy = default_accuracy(z) * jnp.where(stagnates, _STAGNANT_WIDENING, _tree.scalar(1, z))
    size, count = _size(start, z, stagnates), jnp.where(needed, jnp.int32(_LIPSCHITZ_PROBES), 0)
    seen = _sensitivity(vi, point, jnp.sqrt(accuracy / max(_tree.size(z), 1)) * size, count)
    # Neither the size nor the rounding of a row that only holds its entry says anything of others.
    held_at_zero = lambda x, f: jnp.where(x == 0, 0, f)
    force = _tree.norm(jax.tree.map(held_at_zero, z, acting(vi.prox, z, point.Fz)))
    step = _natural_step(vi, point, force, seen, size)
    residual = _tree.safe_norm(vi.residual(z, point.Fz, step))
    rounding = _stagnant_rounding(z, force, seen, step, stagnates)
    # Both bound the first residual at this step. The second knows of a bound that stops a huge F.
    first = jnp.minimum(step * start.slope, jnp.maximum(step, 1) * start.residual)
    limit = _runaway_limit(start, z, first, accuracy, stagnates)
    if not _tree.is_single(z):  # in float32, iterates that run off could soon earn as much
        limit += rounding
    allowed = jnp.minimum(accuracy * size + rounding, limit)
    passed = needed & (residual <= allowed)
    return Overall(passed, _tree.ratio(residual, allowed, 1), accuracy, size, count)


def negligible(overall: Overall, z: PyTree) -> Array:
    """The magnitude up to which these checks cannot tell an entry from zero."""
    return _STAGNANT_WIDENING * default_accuracy(z) * overall.size


def _size(start: Start, z: PyTree, stagnates: Array) -> Array:
    """A solution at zero has no size of its own, so it borrows from the start."""
    length = _tree.norm(z)
    jitters = stagnates & is_at_zero(z, length, start.size)
    share = jnp.where(jitters, _tree.scalar(_SHARE_OF_START, z), _tree.scalar(_tree.eps(z), z))
    return jnp.maximum(length, share * start.size)


def _natural_step(vi: VI, point: Point, force: Array, seen: _Sensitivity, size: Array) -> Array:
    """1 / L from the probes. If F is flat, a step that would move z by its own size."""
    force = jnp.maximum(force, slope(vi, point))
    flat = _tree.ratio(size, force, point.step / _tree.eps(point.z) ** 2)
    flat = jnp.maximum(point.step, jnp.minimum(flat, _LONGEST_STEP))
    return jnp.where(seen.dF > 0, _tree.ratio(seen.dz, seen.dF), flat)


def _stagnant_rounding(
    z: PyTree, force: Array, seen: _Sensitivity, step: Array, stagnates: Array
) -> Array:
    """Where the prox balances a large F, the last places of F can exceed the accuracy."""
    error = _ROUNDING_IN_F * _tree.eps(z) * step * force
    return jnp.where(stagnates & (seen.dF > 0), error, 0)


def _runaway_limit(
    start: Start, z: PyTree, first: Array, accuracy: Array, stagnates: Array
) -> Array:
    """The accuracy is relative to |z|, so a z that has run off must show a fall in the residual."""
    fall = jnp.where(stagnates, _STAGNANT_FALL, _tree.scalar(_LEAST_FALL, z)) * default_accuracy(z)
    return jnp.maximum(fall * first, 2 * accuracy * start.size)


def _sensitivity(vi: VI, point: Point, reach: Array, count: Array) -> _Sensitivity:
    """Move each entry by about `reach`. No sign changes, since F often needs one sign."""
    z, Fz, step = point
    outward = lambda x, u: _tree.times(jnp.abs(u), jnp.where(x == 0, 1, jnp.sign(x)))
    inward = lambda x, u: jnp.where(jnp.abs(u) < jnp.abs(x), -u, -x / 2)

    def probe(i: Array, seen: _Sensitivity) -> _Sensitivity:
        out = jax.tree.map(outward, z, _tree.scale(2 * reach, _tree.noise(z, i // 2)))
        # The second probe goes back the other way, for an F that is flat on one side.
        move = _tree.where(i == 1, jax.tree.map(inward, z, out), out)
        # The step keeps active constraints active, where F may be infinitely steep.
        moved = vi.descend(_tree.add(z, move), Fz, step)
        dz, dF = _tree.norm(_tree.sub(moved, z)), _tree.safe_norm(_tree.sub(vi.F(moved), Fz))
        return _tree.where(jnp.isfinite(dF), _Sensitivity(seen.dz + dz, seen.dF + dF), seen)

    zero = _tree.scalar(0, z)
    return probes(count, probe, _Sensitivity(zero, zero))
