"""The loops that drive a solver with stages, which tests its own answers.

A solve begins, runs whichever stage is due until none is, and ends. Each of those is a function of
the `Progress` alone, so it can be a part of one program or a program of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve import explicit, records, runaway, stepping, tolerance
from graal_jax._solve.solution import History, Status
from graal_jax._solve.state import RUNNING, Best, End, Options, State
from graal_jax._solve.termination import report
from graal_jax._solvers.base import VI, Case, Stage, Stages
from graal_jax._tracing._instancewise import Need, where_needed


class StageCarry(NamedTuple):
    """What the loops change."""

    solver: Any  # its working state
    num_steps: Array
    num_probes: Array
    measure: Any  # the residual, if there is a tolerance
    retry: Array
    is_confirmed: Array


class Progress(NamedTuple):
    run: StageCarry
    history: History | None
    entry: State  # without the solver's part
    first: Best
    shared: Any  # the solver's slopes if they are constant, and later what it has made of them


class Driver:
    def __init__(self, vi: VI, stages: Stages, options: Options, z0: PyTree, entry: State) -> None:
        self.vi, self.stages, self.options, self.z0, self.entry = vi, stages, options, z0, entry
        first, self.rule = entry.num_steps, None
        self.last_step = first + jnp.minimum(options.max_steps, 2**31 - 1 - first)
        if not options.is_default:
            threshold = explicit.threshold(entry.start, options.tol, options.rtol)
            self.rule = explicit.Explicit(vi, entry.start, threshold, options.feasible)

    def begin(self, valid: Array) -> Progress:
        entry, inner = self.entry, self.stages.unpacked(self.entry.solver)
        valid &= _tree.all_finite((inner.z, inner.Fz))
        inner = inner._replace(step_size=jnp.where(valid, inner.step_size, 0))
        residual, slopes = self._residual(inner), self.stages.slopes(inner)
        measure, never = self.rule and residual, jnp.full_like(residual, jnp.inf)
        run = StageCarry(inner, entry.num_steps, entry.num_probes, measure, never, jnp.array(False))
        history = stepping.empty_history(self.options, inner.z)
        if (opening := self.stages.opening(inner, slopes)) is not None:
            run, history = self._opened(opening, run, history)
        return Progress(run, history, entry._replace(solver=None), Best(inner.z, residual), slopes)

    def _opened(self, opening: Any, run: StageCarry, history: Any) -> tuple[StageCarry, Any]:
        """Steps that have a small state of their own, and no point to show until the last."""
        is_open = (run.solver.step_size > 0) & ~self._case(run).is_nominated
        going = lambda carry: opening.is_due(carry[0]) & (carry[1] < self.last_step) & is_open

        def turn(carry: Any, history: Any, active: Any) -> Any:
            history = self._noted(history, carry[1], run.solver, run.solver, active)
            return (opening.step(carry[0]), carry[1] + 1), history

        first = opening.first(run.solver), run.num_steps
        (trial, steps), history = records.while_loop(going, turn, first, history)
        inner = opening.last(run.solver, trial, self._case(run))
        history = self._noted(history, steps - 1, run.solver, inner, steps > run.num_steps)
        return self._with(run, inner, steps), history

    def prepared(self, progress: Progress) -> Progress:
        inner, constant = self.stages.constant(progress.run.solver, progress.shared)
        return progress._replace(run=progress.run._replace(solver=inner), shared=constant)

    def due(self, run: StageCarry) -> list[Array]:
        """For each stage. The first also confirms a point that has passed."""
        flags = [stage.is_due(run.solver, self._case(run)) for stage in self.stages.loops(None)]
        return [flags[0] | self._is_unconfirmed(run), *flags[1:]]

    def advanced(self, progress: Progress, number: int) -> Progress:
        """By the steps of one stage, for as long as it is due."""
        stage: Stage = self.stages.loops(progress.shared)[number]
        run, is_due = progress.run, stage.is_due
        if stage.enter is not None:
            inner, is_due = stage.enter(run.solver, self._case(run))
            run = run._replace(solver=inner)

        def turn(run: StageCarry, history: Any, active: Any) -> tuple[StageCarry, Any]:
            inner, is_step = jax.named_scope("graal_step")(stage.step)(run.solver, self._case(run))
            history = self._noted(history, run.num_steps, run.solver, inner, active & is_step)
            new = self._with(run, inner, run.num_steps + is_step.astype(jnp.int32))
            if self.options.progress:
                jax.debug.callback(report, new.num_steps, self._residual(inner), RUNNING)
            return new, history

        going = records.uncounted(lambda run: is_due(run.solver, self._case(run)))
        run, history = records.while_loop(going, turn, run, progress.history)
        if number == 0 and (self.rule is not None or self.stages.may_fade):
            run = _tree.when(self._is_unconfirmed(run), self._confirmed, run)
        return progress._replace(run=run, history=history)

    def completed(self, progress: Progress) -> Progress:
        """All the stages in one program."""
        is_running = lambda run: _tree.some(self.due(run))

        def rest(start: Progress) -> Progress:
            slopes, start = start.shared, start if start.shared is None else self.prepared(start)

            def turn(run: StageCarry, history: Any, _: Any) -> tuple[StageCarry, Any]:
                now = start._replace(run=run, history=history)
                now = self.advanced(now, 0)
                for number in range(1, len(self.stages.loops(None))):
                    later = functools.partial(self.advanced, number=number)
                    now = _only_if(
                        self.due(now.run)[number],
                        later,
                        now,
                        Need.SOME if number == 1 else Need.FEW,
                    )
                return now.run, now.history

            ends = records.while_loop(records.uncounted(is_running), turn, start.run, start.history)
            return start._replace(run=ends[0], history=ends[1], shared=slopes)

        if progress.shared is None:
            return rest(progress)
        unless_done = lambda now: _tree.when(is_running(now.run), rest, now)
        return _only_if(is_running(progress.run), unless_done, progress, Need.SOME)

    def end(self, progress: Progress) -> End:
        run, inner = progress.run, progress.run.solver
        outcomes = {
            Status.CONVERGED: inner.passes,
            Status.NO_SOLUTION: inner.no_solution,
            Status.DIVERGED: inner.has_diverged,
            Status.NONFINITE: ~(inner.step_size > 0),
            Status.STALLED: inner.stagnates | (run.num_steps < self.last_step),
        }
        status = jnp.int32(Status.MAX_STEPS)
        for code, holds in reversed(outcomes.items()):
            status = jnp.where(holds, int(code), status)
        last = Best(inner.z, self._residual(inner))
        best = _tree.where(
            ~inner.passes & (progress.first.residual < last.residual), progress.first, last
        )
        if self.options.progress:
            jax.debug.callback(report, run.num_steps, last.residual, status)
        counts = {"num_steps": run.num_steps, "num_probes": run.num_probes}
        state = progress.entry._replace(solver=self.stages.packed(inner), **counts)
        is_minimum = inner.passes & inner.is_minimum if self.stages.checks_minima else None
        return End(state, status, last.residual, best, progress.history, is_minimum)

    def _residual(self, inner: Any) -> Array:
        return tolerance.unit_residual(self.vi, tolerance.Point(inner.z, inner.Fz, inner.step_size))

    def _with(self, run: StageCarry, inner: Any, steps: Array) -> StageCarry:
        return run._replace(
            solver=inner, num_steps=steps, measure=self.rule and self._residual(inner)
        )

    def _noted(self, history: Any, step: Array, old: Any, new: Any, active: Any) -> Any:
        if history is None:
            return None
        entry = History(self._residual(new), old.step_size, stepping.recorded(self.options, new.z))
        return records.put(history, step - self.entry.num_steps, entry, active)

    def _case(self, run: StageCarry) -> Case:
        may_step, rule = run.num_steps < self.last_step, self.rule
        if rule is None:
            return Case(may_step, jnp.array(True), jnp.array(False), None)
        within = lambda measure: (measure <= rule.threshold) & (measure < run.retry)
        meets = lambda inner: within(self._residual(inner))
        return Case(may_step, self.options.has_positive_tolerance(), within(run.measure), meets)

    def _is_unconfirmed(self, run: StageCarry) -> Array:
        needs_it = self.rule is not None or self.stages.may_fade
        return run.solver.passes & ~run.is_confirmed & needs_it

    def _confirmed(self, run: StageCarry) -> StageCarry:
        """Rounding may have hidden the residual of a point that has passed, or F may have faded."""
        inner, needed, retry, spent = (
            run.solver,
            self._is_unconfirmed(run),
            run.retry,
            run.num_probes,
        )
        point, passed = tolerance.Point(inner.z, inner.Fz, inner.step_size), needed
        if self.rule is not None:
            verdict = self.rule.confirm(point, needed, None)
            passed, spent = needed & verdict.passed, spent + verdict.num_evals
            retry = jnp.where(passed, retry, tolerance.retry_below(run.measure, verdict))
        inner = inner._replace(passes=passed)
        if self.stages.may_fade:
            first, no = self.entry.start.slope, jnp.array(False)
            has_faded, count = runaway.has_faded(self.vi, point, self.z0, first, no, passed)
            inner, spent = (
                _tree.where(has_faded, self.stages.after_fading(inner), inner),
                spent + count,
            )
        run = run._replace(num_probes=spent, retry=retry, is_confirmed=inner.passes)
        return self._with(run, inner, run.num_steps)


def _only_if(
    flag: Array, stage: Callable[[Progress], Progress], progress: Progress, need: Need
) -> Progress:
    """Under `vmap`, for the instances that need it. The rows of a history are too many to move."""
    if progress.history is not None:
        return stage(progress)
    update = lambda run: stage(progress._replace(run=run)).run
    return progress._replace(run=where_needed(flag, update, progress.run, need))
