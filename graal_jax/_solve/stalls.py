"""Notice, every so often, that a solve is going nowhere."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Node, PyTree
from graal_jax._pytrees._stored import stored_as
from graal_jax._solve.tolerance import Start
from graal_jax._solvers.base import has_run_far

_LONGEST_INTERVAL = 128
_STALL_PATIENCE = 256
# On its way to a solution a residual can rise by the condition number, or as the iterates leave an
# unstable point. Neither gives more than the dtype's digits.
_RUNAWAY_SINGLE, _RUNAWAY_DOUBLE = 1e10, 1e16
_STALL_GAIN = 0.9  # a residual that falls by this factor has improved
_MANY_PROBES = 32  # the evaluations of about three confirmations
_AT_ZERO = 100  # units in the last place of |z0|


@stored_as("graal_jax._solve.watch", "Watch")
class StallDetector(Node):
    """The last sign of progress, and when to look again."""

    next_review: Array  # the step count at the next check
    anchor: PyTree  # the iterate at that time
    since: Array  # the step count at that time
    step_size: Array
    best: Array  # the least measure of the residual seen at a check
    num_rejected: Array  # as of the last time that `best` fell
    size: Array  # |z| at the last check


def begin(solver: Any, position: PyTree) -> StallDetector:
    return StallDetector(
        next_review=jnp.int32(1),
        anchor=position,
        since=jnp.int32(0),
        step_size=solver.step_size,
        best=_tree.scalar(jnp.inf, position),
        num_rejected=solver.num_rejected,
        size=_tree.norm(position),
    )


def is_at_zero(z: PyTree, size: Array, start_size: Array) -> Array:
    return size <= _AT_ZERO * _tree.eps(z) * start_size


def update(
    detector: StallDetector,
    solver: Any,
    position: PyTree,
    measure: Array,
    steps: Array,
    start_size: Array,
) -> tuple[StallDetector, Array]:
    """The new detector, and whether the solve is stuck.

    The times of the checks depend on the step count alone, so that a solve which is split and
    continued makes the same decisions.
    """
    eps, size = _tree.eps(position), _tree.norm(position)
    improved = measure < _STALL_GAIN * detector.best
    # Around a solution at zero, the jitter is that of the data, for which the start stands in.
    rounding = eps * jnp.where(is_at_zero(position, size, start_size), start_size, size)
    moved = _tree.norm(_tree.sub(position, detector.anchor)) > 64 * rounding
    # A step that is too short to move z, but growing, will move it soon.
    push = solver.step_size * _tree.norm(solver.Fz)
    growing = (solver.step_size > 4 * detector.step_size) & (push > 0) & (push < size)
    progress = improved | moved | growing
    since = jnp.where(progress, steps, detector.since)
    new = StallDetector(
        next_review=steps + jnp.minimum(steps, _LONGEST_INTERVAL),
        anchor=_tree.where(progress, position, detector.anchor),
        since=since,
        step_size=jnp.where(progress, solver.step_size, detector.step_size),
        best=jnp.where(improved, measure, detector.best),
        num_rejected=jnp.where(improved, solver.num_rejected, detector.num_rejected),
        size=size,
    )
    return new, steps - since >= jnp.maximum(_STALL_PATIENCE, steps // 8)


def is_huge(detector: StallDetector, position: PyTree, measure: Array, start: Start) -> Array:
    """Whether the iterates are near overflow, with no sign of a solution out there."""
    return has_run_far(_tree.norm(position), start.size) & ~(measure < _STALL_GAIN * detector.best)


def has_outgrown(step_size: Array) -> Array:
    """Whether F has faded beyond what any step size makes up for.

    A CPU rounds such an F to zero. A GPU has subnormal numbers, and z would creep on for ever.
    """
    return step_size == float(jnp.finfo(step_size.dtype).max)


def has_run_off(position: PyTree, measure: Array, first_measure: Array) -> Array:
    """Whether the residual is far beyond its start. One overshoot can do that, and be made good."""
    factor = _RUNAWAY_SINGLE if _tree.is_single(position) else _RUNAWAY_DOUBLE
    return (measure > factor * first_measure) & (first_measure > 0)


def has_levelled(detector: StallDetector, measure: Array, steps: Array, num_probes: Array) -> Array:
    """Whether a long solve keeps being nominated and refused, with a residual above its least."""
    return (steps >= 2 * _STALL_PATIENCE) & (num_probes >= _MANY_PROBES) & (measure > detector.best)


def drift(detector: StallDetector, position: PyTree, z: PyTree) -> PyTree:
    """How far each entry has moved since the last progress, in any of a position's points."""
    moves = jax.tree.leaves(_tree.magnitudes(_tree.sub(position, detector.anchor)))
    structure = jax.tree.structure(z)
    count = len(jax.tree.leaves(z))
    return jax.tree.unflatten(
        structure, [functools.reduce(jnp.maximum, moves[i::count]) for i in range(count)]
    )


def renew(detector: StallDetector, position: PyTree, steps: Array) -> StallDetector:
    """Note progress that the norms could not see."""
    return detector._replace(anchor=position, since=steps)


def keeps_overflowing(detector: StallDetector, solver: Any) -> Array:
    return solver.num_rejected - detector.num_rejected >= 3
