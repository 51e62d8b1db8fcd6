"""The inner loops, which step until a point needs a review.

The measure of the residual costs a prox, unless it has a closed form. A solver's step may bound the
residual for nothing. The measure is then taken only where the bound foretells a nomination.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._instances import in_any_instance
from graal_jax._pytrees._node import PyTree
from graal_jax._solve import records, tolerance
from graal_jax._solve.gauge import Gauge
from graal_jax._solve.records import uncounted
from graal_jax._solve.review import report
from graal_jax._solve.solution import History, Status
from graal_jax._solve.state import RUNNING, Best, Carry, Options
from graal_jax._solvers.base import Step
from graal_jax._tracing._instancewise import Need, where_needed
from graal_jax.prox._base import is_separable

_SLACK = 2  # by this factor the measure may fall faster than the bound, and no nomination be missed


class Run(NamedTuple):
    solver: Any  # its state
    steps: Array
    measure: Array


class _Measured(NamedTuple):
    run: Run
    bound: Array  # when the measure was taken
    share: Array  # of the bound, that the measure is taken to be


def opened(
    gauge: Gauge, opening: Any, carry: Carry, history: History | None
) -> tuple[Carry, History | None]:
    """After steps that have a small state of their own, and no point to show until the last."""
    state, old = carry.state, carry.state.solver
    may_step = lambda steps: (steps < gauge.last_step) & (carry.status == RUNNING)

    def noted(history: Any, step: Array, inner: Any, active: Any) -> Any:
        if history is None:
            return None
        residual = tolerance.unit_residual(gauge.vi, gauge.point(inner))
        entry = History(residual, old.step_size, recorded(gauge.options, inner.z))
        return records.put(history, step - state.num_steps, entry, active)

    def turn(now: Any, history: Any, active: Any) -> Any:
        return (opening.step(now[0]), now[1] + 1), noted(history, now[1], old, active)

    is_open = gauge.is_default or ~gauge.looks_converged(state, old, carry.measure)
    going = lambda now: opening.is_due(now[0]) & may_step(now[1]) & is_open
    first = opening.first(old), state.num_steps
    (trial, steps), history = records.while_loop(going, turn, first, history)
    inner, is_step, passes = opening.last(old, trial, may_step(steps) & is_open)
    history, steps = noted(history, steps, inner, is_step), steps + is_step.astype(jnp.int32)
    watch = state.watch._replace(next_review=jnp.maximum(state.watch.next_review, steps))
    carry = carry._replace(
        state=state._replace(solver=inner, num_steps=steps, watch=watch),
        measure=jnp.where(is_step, gauge.measure(inner), carry.measure),
    )
    if not gauge.is_default:
        return carry, history
    residual = tolerance.unit_residual(gauge.vi, gauge.point(inner))
    status = jnp.int32(Status.CONVERGED)
    ended = carry._replace(status=status, residual=residual, best=Best(inner.z, residual))
    if gauge.options.progress:
        show = lambda passes, *line: report(*line) if passes else None
        jax.debug.callback(show, passes, steps, residual, status)
    return _tree.where(passes, ended, carry), history


def stretch(
    gauge: Gauge, step: Step, carry: Carry, history: History | None, is_gathered: bool
) -> tuple[Carry, History | None]:
    """Step until a review is due, the point looks converged, or the solver has found something."""
    state, vi, solver = carry.state, gauge.vi, gauge.solver
    until = jnp.minimum(state.watch.next_review, gauge.last_step)
    # An instance of a batch that has ended must not hold up the others.
    until = jnp.where(carry.status == RUNNING, until, 0)

    def going(run: Run) -> Array:
        pauses = gauge.looks_converged(state, run.solver, run.measure)
        pauses |= solver._has_no_solution(run.solver) | solver._has_given_up(run.solver)
        if gauge.is_default and (at_rest := solver._is_at_rest(run.solver)) is not False:
            pauses |= at_rest & (run.steps > state.num_steps)
        return (run.steps < until) & (run.solver.step_size > 0) & ~pauses

    def measured_step(run: Run, history: Any, active: Any) -> tuple[Run, Any]:
        new = step(run.solver)
        measure = gauge.measure(new)
        if history is not None:
            residual = gauge.rule.residual(gauge.point(new), measure)
            entry = History(residual, run.solver.step_size, recorded(gauge.options, new.z))
            history = records.put(history, run.steps - gauge.entry.num_steps, entry, active)
        return Run(new, run.steps + 1, measure), history

    def bounded_step(old: Any) -> tuple[Any, Array]:
        new = step(old)
        return new, solver._bound(vi, old, new)

    run = Run(state.solver, state.num_steps, carry.measure)
    steps = lambda run: records.while_loop(going, measured_step, run, None)[0]
    if solver._bounds_residual and not is_separable(vi.prox):
        steps = lambda run: _with_few_measures(run, going, bounded_step, gauge.measure)
    if history is not None:
        run, history = records.while_loop(going, measured_step, run, history)
    elif gauge.options.is_alone or is_gathered:
        run = steps(run)
    else:
        run = where_needed(carry.status == RUNNING, steps, run, Need.MOST)
    state = state._replace(solver=run.solver, num_steps=run.steps)
    return carry._replace(state=state, measure=run.measure), history


def recorded(options: Options, z: PyTree) -> PyTree:
    return None if options.record is None else options.record(z)


def empty_history(options: Options, z: PyTree) -> History | None:
    if options.history_length is None:
        return None
    number, values = _tree.scalar(0, z), jax.eval_shape(lambda z: recorded(options, z), z)
    return records.empty(History(number, number, values), options.history_length, z)


def _with_few_measures(
    first: Run,
    going: Callable[[Run], Array],
    step: Callable[[Any], tuple[Any, Array]],
    measure: Callable[[Any], Array],
) -> Run:
    """`step`, which also gives a bound, while the run is `going` at its `measure`.

    There is no branch between steps. Under `vmap`, all instances pause for a measure together.
    """

    def until_measure(last: _Measured) -> _Measured:
        active = going(last.run)

        def turn(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
            solver, bound = step(carry[0].solver)
            # The same bound stands for the same point, which has been measured.
            guess = _tree.inf_where(bound == last.bound, last.share * bound)
            run = Run(solver, carry[0].steps + 1, guess)
            return run, bound, in_any_instance(active & ~going(run))

        start = (last.run, last.bound, jnp.zeros_like(in_any_instance(active)))
        run, bound, _ = lax.while_loop(uncounted(lambda carry: ~carry[2]), turn, start)
        run = run._replace(measure=measure(run.solver))
        share = jnp.minimum(_tree.ratio(run.measure, bound, 1), 1) / _SLACK
        return _Measured(run, bound, share)

    unknown = _Measured(first, jnp.full_like(first.measure, -1), jnp.zeros_like(first.measure))
    return lax.while_loop(lambda last: going(last.run), until_measure, unknown).run
