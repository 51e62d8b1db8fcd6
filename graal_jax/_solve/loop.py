"""The loop that drives every solver.

The inner loop does nothing but step and measure. It pauses for a review when a point is nominated
and at set step counts, so the dearer tests cost little, under `vmap` too.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._node import Node, PyTree
from graal_jax._solve import tolerance, watch
from graal_jax._solve.solution import History, Status
from graal_jax._solvers.base import VI, Solver

_RUNNING = -1


class State(Node):
    """Everything that a solve needs to go on. The solver's fields show through."""

    solver: Any
    num_steps: Array
    num_probes: Array  # evaluations of F spent on confirming convergence
    start: tolerance.Start
    watch: watch.Watch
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


class Carry(NamedTuple):
    state: State
    measure: Array
    history: History | None
    status: Array


def euclidean(vi: VI, solver: Solver) -> VI:
    """The same problem in the Euclidean inner product, where the residual is measured."""
    return VI(lambda z: solver._euclidean(vi, vi.F(z)), (), vi.prox)


def _point(vi: VI, solver: Solver, inner: Any) -> tolerance.Point:
    return tolerance.Point(inner.z, solver._euclidean(vi, inner.Fz), inner.step_size)


def begin(vi: VI, solver: Solver, z0: PyTree) -> State:
    inner = solver.init(vi.operator, z0, vi.args, prox=vi.prox)
    point = _point(vi, solver, inner)
    at = lambda step: tolerance.slope(vi, point._replace(step=step))
    steps = jnp.stack([jnp.ones_like(point.step), point.step])
    # As a loop, so that the prox is compiled once for both.
    residual, slope = (at(None),) * 2 if vi.prox is None else lax.map(at, steps)
    start = tolerance.Start(residual, _tree.norm(inner.z), slope)
    first = watch.begin(inner, solver._position(inner))
    return State(inner, jnp.int32(0), jnp.int32(0), start, first, _tree.scalar(jnp.inf, z0))


class Driver:
    """One run of the loop, from `state` on."""

    def __init__(self, vi: VI, solver: Solver, options: Options, state: State) -> None:
        self.vi, self.solver, self.options = vi, solver, options
        self.rule = tolerance.choose(euclidean(vi, solver), state.start, options.tol, options.rtol)
        self.first = state.num_steps
        self.limit = self.first + jnp.minimum(options.max_steps, 2**31 - 1 - self.first)

    def point(self, solver: Any) -> tolerance.Point:
        return _point(self.vi, self.solver, solver)

    def run(self, state: State, valid: Array, resumed: bool) -> tuple[Carry, Array]:
        """The last carry, and the residual there."""
        explicit = isinstance(self.rule, tolerance.Explicit)
        measure = state.start.residual if explicit else state.start.slope
        if resumed:
            state = self.refresh(state)
            measure = self.rule.measure(self.point(state.solver))
        valid &= _tree.all_finite((state.solver.z, state.solver.Fz))
        status = jnp.where(valid, jnp.int32(_RUNNING), int(Status.NONFINITE))
        carry = Carry(state, measure, self.empty_history(state.solver.z), status)
        carry = lax.while_loop(
            lambda carry: carry.status == _RUNNING, lambda c: self.review(self.advance(c)), carry
        )
        return carry, self.residual(carry.state.solver, carry.measure)

    def refresh(self, state: State) -> State:
        """Do not accept a point on a stored F alone: `args` may have changed since."""
        measure = self.rule.measure(self.point(state.solver))
        needed = self.nominated(state, state.solver, measure)
        Fz = lax.cond(needed, self.vi.F, lambda _: state.solver.Fz, state.solver.z)
        probes = state.num_probes + needed.astype(jnp.int32)
        return state._replace(solver=state.solver._replace(Fz=Fz), num_probes=probes)

    def residual(self, solver: Any, measure: Array) -> Array:
        if isinstance(self.rule, tolerance.Explicit):
            return measure
        return tolerance.unit_residual(self.vi, self.point(solver))

    def nominated(self, state: State, solver: Any, measure: Array) -> Array:
        size = jnp.maximum(state.watch.size, _tree.eps(solver.z) * state.start.size)
        reach = tolerance.default_accuracy(solver.z) * size
        return self.rule.nominates(measure, solver.step_size, reach) & (measure < state.retry)

    def advance(self, carry: Carry) -> Carry:
        state = carry.state
        # An instance of a batch that has ended must not hold up the others.
        until = jnp.where(
            carry.status == _RUNNING, jnp.minimum(state.watch.next_review, self.limit), 0
        )

        def going(inner: tuple[Any, Array, Array, Any]) -> Array:
            solver, steps, measure, _ = inner
            return (
                (steps < until) & (solver.step_size > 0) & ~self.nominated(state, solver, measure)
            )

        def step(inner: tuple[Any, Array, Array, Any]) -> tuple[Any, Array, Array, Any]:
            old, steps, _, history = inner
            new = self.solver.step(self.vi.operator, old, self.vi.args, prox=self.vi.prox)
            measure = self.rule.measure(self.point(new))
            if history is not None:
                entry = History(self.residual(new, measure), old.step_size, self.recorded(new.z))
                put = lambda rows, x: rows.at[steps - self.first].set(x.astype(rows.dtype))
                history = jax.tree.map(put, history, entry)
            return new, steps + 1, measure, history

        inner = (state.solver, state.num_steps, carry.measure, carry.history)
        solver, steps, measure, history = lax.while_loop(going, step, inner)
        return Carry(state._replace(solver=solver, num_steps=steps), measure, history, carry.status)

    def review(self, carry: Carry) -> Carry:
        state, measure = carry.state, carry.measure
        solver, steps = state.solver, state.num_steps
        due = steps == state.watch.next_review
        seen, stuck, diverged = watch.review(
            state.watch, solver, self.solver._position(solver), measure, steps, state.start.size
        )
        state = state._replace(
            watch=_tree.where(due, seen, state.watch), retry=_tree.inf_where(due, state.retry)
        )
        stuck, diverged = due & stuck, due & diverged
        overflowing = watch.keeps_overflowing(state.watch, solver)
        alive = (solver.step_size > 0) & (carry.status == _RUNNING)

        if isinstance(self.rule, tolerance.Explicit):
            needed = alive & self.nominated(state, solver, measure)
            stuck &= overflowing | self.has_positive_tolerance()
        else:
            needed = alive & (self.nominated(state, solver, measure) | (stuck & ~overflowing))
        skip = lambda *_: tolerance.Verdict(jnp.array(False), jnp.ones_like(measure), jnp.int32(0))
        verdict = lax.cond(needed, self.rule.confirm, skip, self.point(solver), needed, stuck)
        # Zero or NaN here silences the measure until the next review that is due.
        retry = measure * jnp.maximum(0.7 / jnp.maximum(verdict.excess, 1.4), 0.01)
        state = state._replace(
            num_probes=state.num_probes + verdict.num_evals,
            retry=jnp.where(needed & ~verdict.passed, retry, state.retry),
        )

        out_of_steps = steps >= self.limit
        outcomes = {
            Status.CONVERGED: verdict.passed,
            Status.DIVERGED: diverged,
            Status.NONFINITE: ~alive | (overflowing & (stuck | out_of_steps)),
            Status.STALLED: stuck,
            Status.MAX_STEPS: out_of_steps,
        }
        status = jnp.int32(_RUNNING)
        for code, happened in reversed(outcomes.items()):
            status = jnp.where(happened, int(code), status)
        status = jnp.where(carry.status == _RUNNING, status, carry.status)
        if self.options.progress:
            jax.debug.callback(_report, steps, self.residual(solver, measure), status)
        return Carry(state, measure, carry.history, status)

    def has_positive_tolerance(self) -> Array:
        given = [x for x in (self.options.tol, self.options.rtol) if x is not None]
        return jnp.any(jnp.array([x > 0 for x in given]))

    def recorded(self, z: PyTree) -> PyTree:
        record = self.options.record
        return None if record is None else jax.tree.map(jnp.asarray, record(z))

    def empty_history(self, z: PyTree) -> History | None:
        length = self.options.history_length
        if length is None:
            return None

        def rows(x: Any) -> Array:
            dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else _tree.real_dtype(z)
            return jnp.full((length, *x.shape), jnp.nan, dtype)

        number = _tree.scalar(0, z)
        return jax.tree.map(rows, History(number, number, jax.eval_shape(self.recorded, z)))


def _report(steps: Any, residual: Any, status: Any) -> None:
    end = "" if status == _RUNNING else f"  {Status(int(status)).name}\n"
    line = f"\rstep {int(steps):>8}  residual {float(residual):.3e}"
    print(line, end=end, file=sys.stderr, flush=True)
