"""What a solve is asked, what it keeps between calls, and what its loop carries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Node, PyTree
from graal_jax._solve import stalls, tolerance
from graal_jax._solvers.base import VI, Solver, has_broken_down
from graal_jax.prox._base import is_separable

RUNNING = -1  # the status of a solve that has not ended


class State(Node):
    """Everything that a solve needs to go on. The solver's fields show through."""

    __module__ = "graal_jax._solve.loop"  # the name in a pickle is part of the stored format

    solver: Any
    num_steps: Array
    num_probes: Array  # evaluations of F spent on confirming convergence
    start: tolerance.Start
    watch: stalls.StallDetector
    retry: Array  # after a failed confirmation, the measure must fall below this

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "solver":
            raise AttributeError(name)
        return getattr(self.solver, name)


class Options(NamedTuple):
    tol: Any
    rtol: Any
    max_steps: Any
    record: Callable[[PyTree], PyTree] | None
    history_length: int | None
    progress: bool
    is_alone: bool  # one solve on a CPU, for which compiling takes longer than all its checks
    may_join: bool
    feasible: Callable[[PyTree, Array], Array] | None

    @property
    def is_default(self) -> bool:
        return self.tol is None and self.rtol is None

    def has_positive_tolerance(self) -> Array:
        return jnp.any(jnp.array([x > 0 for x in (self.tol, self.rtol) if x is not None]))


class Best(NamedTuple):
    z: PyTree
    residual: Array


class Carry(NamedTuple):
    state: State
    measure: Array
    status: Array
    residual: Array  # at the last check
    best: Best  # of the points checked; after convergence, the solution
    alarm: Array  # the measure at the last check that was due, if the iterates had run off


class End(NamedTuple):
    state: State
    status: Array
    residual: Array
    best: Best
    history: Any
    is_minimum: Array | None = None
    num_evals: Any = 0  # of F, that are not in the state


def begin(vi: VI, solver: Solver, z0: PyTree) -> State:
    inner = solver._init(vi, z0)
    start, first = _scales(vi, solver, inner), stalls.begin(inner, solver._position(inner))
    first = first._replace(next_review=jnp.int32(solver._first_check))
    return State(inner, jnp.int32(0), jnp.int32(0), start, first, _tree.scalar(jnp.inf, z0))


def reentered(vi: VI, solver: Solver, state: State, inner: Any) -> State:
    """With the solver's part as it goes on. After NaN or inf, scales and stall detection renew."""
    has_scales = _tree.all_finite((state.start.residual, state.start.slope))
    fresh = stalls.begin(inner, solver._position(inner))
    fresh = fresh._replace(next_review=state.watch.next_review, since=state.num_steps)
    return state._replace(
        solver=inner,
        start=_tree.when(~has_scales, lambda _: _scales(vi, solver, inner), state.start),
        watch=_tree.where(has_broken_down(state.solver), fresh, state.watch),
    )


def _scales(vi: VI, solver: Solver, inner: Any) -> tolerance.Start:
    point = tolerance.point_of(vi, solver, inner)
    at = lambda step: tolerance.slope(vi, point._replace(step=step))
    steps = jnp.ones_like(point.step), point.step
    # A dear prox goes in a loop, so that it is compiled once for both.
    residual, slope = map(at, steps) if is_separable(vi.prox) else lax.map(at, jnp.stack(steps))
    return tolerance.Start(residual, _tree.norm(inner.z), slope)


def require_like(state: State, expected: State) -> None:
    layout = lambda s: (jax.tree.structure(s), [(x.shape, x.dtype) for x in jax.tree.leaves(s)])
    if layout(state) != layout(expected):
        raise ValueError(
            "state must come from a solve with the same solver, and with a z0 of the same "
            "structure, shapes and dtypes"
        )
