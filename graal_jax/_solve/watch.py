"""Notice, every so often, that a solve is going nowhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax import _tree
from graal_jax._node import Node, PyTree

_LONGEST_INTERVAL = 128
_PATIENCE = 256


class Watch(Node):
    """The last sign of progress, and when to look again."""

    next_review: Array
    anchor: PyTree  # the iterate at that time
    since: Array  # the step count at that time
    step_size: Array
    best: Array  # the least measure of the residual seen at a review
    num_rejected: Array  # as of the last time that `best` fell
    size: Array  # |z| at the last review


def begin(solver: Any, position: PyTree) -> Watch:
    return Watch(
        next_review=jnp.int32(1),
        anchor=position,
        since=jnp.int32(0),
        step_size=solver.step_size,
        best=_tree.scalar(jnp.inf, position),
        num_rejected=solver.num_rejected,
        size=_tree.norm(position),
    )


def review(
    watch: Watch, solver: Any, position: PyTree, measure: Array, steps: Array, start_size: Array
) -> tuple[Watch, Array, Array]:
    """The new watch, whether the solve is stuck, and whether it has diverged.

    The times of the reviews depend on the step count alone, so that a solve which is split and
    continued makes the same decisions.
    """
    eps, size = _tree.eps(position), _tree.norm(position)
    improved = measure < 0.9 * watch.best
    # Around a solution at zero, the jitter is that of the data, for which the start stands in.
    rounding = eps * jnp.where(size <= 100 * eps * start_size, start_size, size)
    moved = _tree.norm(_tree.sub(position, watch.anchor)) > 64 * rounding
    # A step that is too short to move z, but growing, will move it soon.
    push = solver.step_size * _tree.norm(solver.Fz)
    growing = (solver.step_size > 4 * watch.step_size) & (push > 0) & (push < size)
    progress = improved | moved | growing
    since = jnp.where(progress, steps, watch.since)
    new = Watch(
        next_review=steps + jnp.minimum(steps, _LONGEST_INTERVAL),
        anchor=_tree.where(progress, position, watch.anchor),
        since=since,
        step_size=jnp.where(progress, solver.step_size, watch.step_size),
        best=jnp.where(improved, measure, watch.best),
        num_rejected=jnp.where(improved, solver.num_rejected, watch.num_rejected),
        size=size,
    )
    stuck = steps - since >= jnp.maximum(_PATIENCE, steps // 8)
    huge = 1e30 if _tree.is_single(position) else 1e100
    return new, stuck, (size > huge) & (size > 1e3 * start_size) & ~improved


def keeps_overflowing(watch: Watch, solver: Any) -> Array:
    return solver.num_rejected - watch.num_rejected >= 3
