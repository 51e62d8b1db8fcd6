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

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import Joined, apart, joined_like
from graal_jax._pytrees._node import Node, PyTree
from graal_jax._solve import explicit, joining, records, tolerance, watch
from graal_jax._solve.default import Default
from graal_jax._solve.solution import History, Status
from graal_jax._solve.stepping import Run, with_few_measures
from graal_jax._solvers.base import VI, Finding, Solver
from graal_jax.prox._base import is_separable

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
    is_alone: bool  # one solve on a CPU, for which compiling takes longer than all its reviews
    may_join: bool
    feasible: Callable[[PyTree, Array], Array] | None


class Best(NamedTuple):
    z: PyTree
    residual: Array


class Carry(NamedTuple):
    state: State
    measure: Array
    status: Array
    residual: Array  # at the last review
    best: Best  # of the points reviewed; after convergence, the solution
    alarm: Array  # the measure at the last review that was due, if the iterates had run off


def euclidean(vi: VI, solver: Solver) -> VI:
    """The same problem in the Euclidean inner product, where the residual is measured."""
    return vi._replace(operator=lambda z: solver._euclidean(vi, vi.F(z)), args=())


def _point(vi: VI, solver: Solver, inner: Any) -> tolerance.Point:
    return tolerance.Point(inner.z, solver._euclidean(vi, inner.Fz), inner.step_size)


def run(
    vi: VI, solver: Solver, options: Options, z0: PyTree, state: State | None, valid: Array
) -> tuple[Carry, History | None, Array]:
    """What `Driver.run` gives, from `state` if there is one and otherwise from `z0`."""
    if options.may_join and joining.pays(z0) and solver._joins(len(jax.tree.leaves(z0))):
        vi, z0 = joining.joined(vi), Joined.of(z0)
    if state is None:
        return apart(Driver(vi, solver, options, _begin(vi, solver, z0), resumed=False).run(valid))
    expected = jax.eval_shape(lambda: _begin(vi, solver, z0))
    _check_state(state, jax.eval_shape(apart, expected))
    return apart(Driver(vi, solver, options, joined_like(expected, state), resumed=True).run(valid))


def _check_state(state: State, expected: State) -> None:
    layout = lambda s: (jax.tree.structure(s), [(x.shape, x.dtype) for x in jax.tree.leaves(s)])
    if layout(state) != layout(expected):
        raise ValueError(
            "state must come from a solve with the same solver, and with a z0 of the same "
            "structure, shapes and dtypes"
        )


def _begin(vi: VI, solver: Solver, z0: PyTree) -> State:
    inner = solver._init(vi, z0)
    point = _point(vi, solver, inner)
    at = lambda step: tolerance.slope(vi, point._replace(step=step))
    steps = jnp.ones_like(point.step), point.step
    # A dear prox goes in a loop, so that it is compiled once for both.
    residual, slope = map(at, steps) if is_separable(vi.prox) else lax.map(at, jnp.stack(steps))
    start = tolerance.Start(residual, _tree.norm(inner.z), slope)
    first = watch.begin(inner, solver._position(inner))
    return State(inner, jnp.int32(0), jnp.int32(0), start, first, _tree.scalar(jnp.inf, z0))


class Driver:
    """One run of the loop, from `state` on.

    If the run is `resumed`, the state's F and residual may belong to other `args`.
    """

    def __init__(
        self, vi: VI, solver: Solver, options: Options, state: State, resumed: bool
    ) -> None:
        self.vi, self.solver, self.options = vi, solver, options
        inner, step = solver._enter(vi, state.solver, resumed)
        self.step = jax.named_scope("graal_step")(step)  # to be found in a profile or a program
        state = state._replace(solver=inner)
        if resumed:  # a solver may recover from a start that was NaN, and then needs scales
            force = _tree.norm(inner.Fz)
            fresh = tolerance.Start(force, _tree.norm(inner.z), force)
            state = state._replace(
                start=_tree.where(jnp.isnan(state.start.slope), fresh, state.start)
            )
        self.entry, self.resumed = state, resumed
        self.rule: Default | explicit.Explicit = Default(euclidean(vi, solver), state.start)
        if options.tol is not None or options.rtol is not None:
            threshold = explicit.threshold(state.start, options.tol, options.rtol)
            self.rule = explicit.Explicit(*self.rule, threshold, options.feasible)
        self.first = state.num_steps
        self.limit = self.first + jnp.minimum(options.max_steps, 2**31 - 1 - self.first)

    def point(self, solver: Any) -> tolerance.Point:
        return _point(self.vi, self.solver, solver)

    def measure(self, solver: Any) -> Array:
        return self.rule.measure(self.point(solver))

    def run(self, valid: Array) -> tuple[Carry, History | None, Array]:
        """The last carry, the history, and the evaluations of F that are not in its state."""
        state = self.entry
        measure, residual = self.rule.first_measure(), state.start.residual
        never = jnp.full_like(residual, jnp.inf)
        if self.resumed:
            measure = self.measure(state.solver)
            residual = never
        valid &= _tree.all_finite((state.solver.z, state.solver.Fz))
        status = jnp.where(valid, jnp.int32(_RUNNING), int(Status.NONFINITE))
        carry = Carry(state, measure, status, residual, Best(state.solver.z, residual), never)

        def stretch(carry: Carry, history: History | None, active: Any) -> tuple[Carry, Any]:
            carry, history = self.advance(carry, history)
            return self.review(carry), history

        running = records.uncounted(lambda carry: carry.status == _RUNNING)
        carry, history = records.while_loop(running, stretch, carry, self.empty_history(state.z))
        failed = (carry.status != int(Status.CONVERGED)) & self.resumed
        if self.resumed:
            carry = _tree.when(failed, self.reconsider_entry, carry)
        return carry, history, failed.astype(jnp.int32)

    def is_stale(self, solver: Any) -> Array:
        """Whether this is still the point that an earlier call evaluated."""
        if not self.resumed:
            return jnp.array(False)
        return _tree.every(jax.tree.map(jnp.equal, solver.z, self.entry.solver.z))

    def refresh(self, state: State) -> State:
        solver = state.solver._replace(Fz=self.vi.F(state.solver.z))
        return state._replace(solver=solver, num_probes=state.num_probes + 1)

    def reconsider_entry(self, carry: Carry) -> Carry:
        """Give the point that a resumed run started from its residual under the present `args`."""
        solver = self.refresh(self.entry).solver
        entry = Best(solver.z, tolerance.unit_residual(self.vi, self.point(solver)))
        return carry._replace(
            residual=jnp.where(self.is_stale(carry.state.solver), entry.residual, carry.residual),
            best=_tree.where(entry.residual <= carry.best.residual, entry, carry.best),
        )

    def nominated(self, state: State, solver: Any, measure: Array) -> Array:
        size = jnp.maximum(state.watch.size, _tree.eps(solver.z) * state.start.size)
        reach = tolerance.default_accuracy(solver.z) * size
        nominated = self.rule.nominates(measure, solver.step_size, reach) & (measure < state.retry)
        found = self.finding(solver)
        return nominated if found is None else nominated & ~found.is_gaining

    def finding(self, solver: Any) -> Finding | None:
        """A tolerance is met as soon as it can be, and one of zero asks for all the steps."""
        found = self.solver._finding(solver)
        if found is None or isinstance(self.rule, Default):
            return found
        return found._replace(
            at_rest=found.at_rest & self.has_positive_tolerance(), is_gaining=jnp.array(False)
        )

    def advance(self, carry: Carry, history: History | None) -> tuple[Carry, History | None]:
        state = carry.state
        # An instance of a batch that has ended must not hold up the others.
        until = jnp.where(
            carry.status == _RUNNING, jnp.minimum(state.watch.next_review, self.limit), 0
        )

        def going(run: Run) -> Array:
            pauses = self.nominated(state, run.solver, run.measure)
            if (found := self.finding(run.solver)) is not None:
                pauses |= found.at_rest | found.no_solution
            return (run.steps < until) & (run.solver.step_size > 0) & ~pauses

        def measured_step(run: Run, history: Any, active: Any) -> tuple[Run, Any]:
            new = self.step(run.solver)
            measure = self.measure(new)
            if history is not None:
                residual = self.rule.residual(self.point(new), measure)
                entry = History(residual, run.solver.step_size, self.recorded(new.z))
                history = records.put(history, run.steps - self.first, entry, active)
            return Run(new, run.steps + 1, measure), history

        def bounded_step(old: Any) -> tuple[Any, Array]:
            new = self.step(old)
            return new, self.solver._bound(self.vi, old, new)

        run = Run(state.solver, state.num_steps, carry.measure)
        if history is None and self.solver._bounds_residual and not is_separable(self.vi.prox):
            run = with_few_measures(run, going, bounded_step, self.measure)
        else:
            run, history = records.while_loop(going, measured_step, run, history)
        solver, steps, measure = run
        state = state._replace(solver=solver, num_steps=steps)
        return carry._replace(state=state, measure=measure), history

    def review(self, carry: Carry) -> Carry:
        state, measure = carry.state, carry.measure
        solver, steps, start = state.solver, state.num_steps, state.start
        position = self.solver._position(solver)
        due = steps == state.watch.next_review
        alive = (solver.step_size > 0) & (carry.status == _RUNNING)
        far_off = watch.has_run_off(position, measure, self.rule.first_measure())
        worse = far_off & (measure > carry.alarm)
        diverged = due & (worse | watch.is_huge(state.watch, position, measure, start))
        alarm = jnp.where(due, _tree.inf_where(~far_off, measure), carry.alarm)
        seen, stuck = watch.review(state.watch, solver, position, measure, steps, start.size)
        state = state._replace(
            watch=_tree.where(due, seen, state.watch), retry=_tree.inf_where(due, state.retry)
        )
        found = self.finding(solver) or Finding(*[jnp.array(False)] * 3)
        stuck = (stuck & due) | found.at_rest
        overflowing = watch.keeps_overflowing(state.watch, solver)

        needed = self.nominated(state, solver, measure)
        if isinstance(self.rule, Default):
            needed |= stuck & ~overflowing & (found.at_rest | ~found.is_gaining)
        else:
            stuck &= overflowing | self.has_positive_tolerance()
        state, verdict = self.examine(state, measure, alive & needed, stuck)
        renewed = watch.renew(state.watch, position, steps)
        moving = verdict.moving
        moving = moving if found.is_searching is None else moving | found.is_searching
        state = state._replace(watch=_tree.where(stuck & moving, renewed, state.watch))
        stuck &= ~moving | found.at_rest

        out_of_steps = steps >= self.limit
        broken = ~alive | (overflowing & (stuck | out_of_steps))
        outcomes = {
            Status.CONVERGED: verdict.passed,
            Status.NO_SOLUTION: found.no_solution,
            Status.DIVERGED: diverged | (far_off & (broken | stuck)),
            Status.NONFINITE: broken,
            Status.STALLED: stuck,
            Status.MAX_STEPS: out_of_steps,
        }
        status = jnp.int32(_RUNNING)
        for code, happened in reversed(outcomes.items()):
            status = jnp.where(happened, int(code), status)
        status = jnp.where(carry.status == _RUNNING, status, carry.status)

        point = _tree.where(verdict.passed, verdict.point, self.point(solver))
        residual = self.rule.residual(point, self.rule.measure(point) if self.resumed else measure)
        better = verdict.passed | ((residual < carry.best.residual) & ~self.is_stale(solver))
        best = _tree.where(better, Best(point.z, residual), carry.best)
        if self.options.progress:
            jax.debug.callback(_report, steps, residual, status)
        return Carry(state, measure, status, residual, best, alarm)

    def examine(
        self, state: State, measure: Array, needed: Array, at_rest: Array
    ) -> tuple[State, tolerance.Verdict]:
        """Confirm the point if that is `needed`, and never on a stored F alone."""
        if self.resumed:
            state = _tree.when(needed & self.is_stale(state.solver), self.refresh, state)
        point = self.point(state.solver)
        drift = watch.drift(state.watch, self.solver._position(state.solver), point.z)
        levelled = watch.has_levelled(state.watch, measure, state.num_steps, state.num_probes)
        pace = tolerance.Pace(at_rest, levelled, drift)
        confirm = lambda _: self.confirm(
            point, _in_kernels(needed) if self.options.is_alone else needed, pace
        )
        verdict = _tree.when(needed, confirm, tolerance.unexamined(point))
        # Zero or NaN here silences the measure until the next review that is due.
        retry = measure * jnp.maximum(0.7 / jnp.maximum(verdict.excess, 1.4), 0.01)
        return state._replace(
            num_probes=state.num_probes + verdict.num_evals,
            retry=jnp.where(needed & ~verdict.passed, retry, state.retry),
        ), verdict

    def confirm(
        self, point: tolerance.Point, needed: Array, pace: tolerance.Pace
    ) -> tolerance.Verdict:
        """The test can join the arrays, also where the solver needs them apart."""
        if not (self.options.may_join and joining.pays(point.z)):
            return self.rule.confirm(point, needed, pace)
        point = point._replace(z=Joined.of(point.z), Fz=Joined.of(point.Fz))
        rule = self.rule._replace(vi=joining.joined(self.rule.vi))
        return apart(rule.confirm(point, needed, pace._replace(drift=Joined.of(pace.drift))))

    def has_positive_tolerance(self) -> Array:
        given = [x for x in (self.options.tol, self.options.rtol) if x is not None]
        return jnp.any(jnp.array([x > 0 for x in given]))

    def recorded(self, z: PyTree) -> PyTree:
        record = self.options.record
        return None if record is None else record(z)

    def empty_history(self, z: PyTree) -> History | None:
        length = self.options.history_length
        if length is None:
            return None

        number = _tree.scalar(0, z)
        return records.empty(History(number, number, jax.eval_shape(self.recorded, z)), length, z)


def _in_kernels(flag: Array) -> Array:
    """The same flag. XLA for a CPU compiles the loops around a sort kernel by kernel, in parallel.

    It would otherwise make one function of a loop over small arrays, which pays only for the steps.
    """
    return lax.sort(jnp.stack([flag, jnp.zeros_like(flag)]))[1]


def _report(steps: Any, residual: Any, status: Any) -> None:
    end = "" if status == _RUNNING else f"  {Status(int(status)).name}\n"
    line = f"\rstep {int(steps):>8}  residual {float(residual):.3e}"
    print(line, end=end, file=sys.stderr, flush=True)
