"""The inner loops, which step until a point needs a termination check.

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
from graal_jax._solve.criterion import Criterion
from graal_jax._solve.records import uncounted
from graal_jax._solve.solution import History, Status
from graal_jax._solve.state import RUNNING, Best, Carry, Options
from graal_jax._solve.termination import report
from graal_jax._solvers.base import Step
from graal_jax._tracing._instancewise import Need, where_needed
from graal_jax.prox._base import is_separable

# By this factor the measure may fall faster than the bound, and no nomination be missed.
_BOUND_SLACK = 2


class Stretch(NamedTuple):
    solver: Any  # its state
    steps: Array
    measure: Array


class _Measured(NamedTuple):
    run: Stretch
    bound: Array  # when the measure was taken
    share: Array  # of the bound, that the measure is taken to be


def opened(
    criterion: Criterion, opening: Any, carry: Carry, history: History | None
) -> tuple[Carry, History | None]:
    """After steps that have a small state of their own, and no point to show until the last."""
    state, old = carry.state, carry.state.solver
    may_step = lambda steps: (steps < criterion.last_step) & (carry.status == RUNNING)

    def noted(history: Any, step: Array, inner: Any, active: Any) -> Any:
        if history is None:
            return None
        residual = tolerance.unit_residual(criterion.vi, criterion.point(inner))
        entry = History(residual, old.step_size, recorded(criterion.options, inner.z))
        return records.put(history, step - state.num_steps, entry, active)

    def turn(now: Any, history: Any, active: Any) -> Any:
        return (opening.step(now[0]), now[1] + 1), noted(history, now[1], old, active)

    is_open = criterion.is_default or ~criterion.looks_converged(state, old, carry.measure)
    going = lambda now: opening.is_due(now[0]) & may_step(now[1]) & is_open
    first = opening.first(old), state.num_steps
    (trial, steps), history = records.while_loop(going, turn, first, history)
    inner, is_step, passes = opening.last(old, trial, may_step(steps) & is_open)
    history, steps = noted(history, steps, inner, is_step), steps + is_step.astype(jnp.int32)
    watch = state.watch._replace(next_review=jnp.maximum(state.watch.next_review, steps))
    carry = carry._replace(
        state=state._replace(solver=inner, num_steps=steps, watch=watch),
        measure=jnp.where(is_step, criterion.measure(inner), carry.measure),
    )
    if not criterion.is_default:
        return carry, history
    residual = tolerance.unit_residual(criterion.vi, criterion.point(inner))
    status = jnp.int32(Status.CONVERGED)
    ended = carry._replace(status=status, residual=residual, best=Best(inner.z, residual))
    if criterion.options.progress:
        show = lambda passes, *line: report(*line) if passes else None
        jax.debug.callback(show, passes, steps, residual, status)
    return _tree.where(passes, ended, carry), history


def stretch(
    criterion: Criterion, step: Step, carry: Carry, history: History | None, is_gathered: bool
) -> tuple[Carry, History | None]:
    """Step until a check is due, the point looks converged, or the solver has found something."""
    state, vi, solver = carry.state, criterion.vi, criterion.solver
    until = jnp.minimum(state.watch.next_review, criterion.last_step)
    # An instance of a batch that has ended must not hold up the others.
    until = jnp.where(carry.status == RUNNING, until, 0)

    def going(run: Stretch) -> Array:
        pauses = criterion.looks_converged(state, run.solver, run.measure)
        pauses |= solver._has_no_solution(run.solver) | solver._has_given_up(run.solver)
        if criterion.is_default and (stagnates := solver._stagnates(run.solver)) is not False:
            pauses |= stagnates & (run.steps > state.num_steps)
        return (run.steps < until) & (run.solver.step_size > 0) & ~pauses

    def measured_step(run: Stretch, history: Any, active: Any) -> tuple[Stretch, Any]:
        new = step(run.solver)
        measure = criterion.measure(new)
        if history is not None:
            residual = criterion.rule.residual(criterion.point(new), measure)
            entry = History(residual, run.solver.step_size, recorded(criterion.options, new.z))
            history = records.put(history, run.steps - criterion.entry.num_steps, entry, active)
        return Stretch(new, run.steps + 1, measure), history

    def bounded_step(old: Any) -> tuple[Any, Array]:
        new = step(old)
        return new, solver._bound(vi, old, new)

    run = Stretch(state.solver, state.num_steps, carry.measure)
    steps = lambda run: records.while_loop(going, measured_step, run, None)[0]
    if solver._bounds_residual and not is_separable(vi.prox):
        steps = lambda run: _with_few_measures(run, going, bounded_step, criterion.measure)
    if history is not None:
        run, history = records.while_loop(going, measured_step, run, history)
    elif criterion.options.is_alone or is_gathered:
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
    first: Stretch,
    going: Callable[[Stretch], Array],
    step: Callable[[Any], tuple[Any, Array]],
    measure: Callable[[Any], Array],
) -> Stretch:
    """`step`, which also gives a bound, while the run is `going` at its `measure`.

    There is no branch between steps. Under `vmap`, all instances pause for a measure together.
    """

    def until_measure(last: _Measured) -> _Measured:
        active = going(last.run)

        def turn(carry: tuple[Stretch, Array, Array]) -> tuple[Stretch, Array, Array]:
            solver, bound = step(carry[0].solver)
            # The same bound stands for the same point, which has been measured.
            guess = _tree.inf_where(bound == last.bound, last.share * bound)
            run = Stretch(solver, carry[0].steps + 1, guess)
            return run, bound, in_any_instance(active & ~going(run))

        start = (last.run, last.bound, jnp.zeros_like(in_any_instance(active)))
        run, bound, _ = lax.while_loop(uncounted(lambda carry: ~carry[2]), turn, start)
        run = run._replace(measure=measure(run.solver))
        share = jnp.minimum(_tree.ratio(run.measure, bound, 1), 1) / _BOUND_SLACK
        return _Measured(run, bound, share)

    unknown = _Measured(first, jnp.full_like(first.measure, -1), jnp.zeros_like(first.measure))
    return lax.while_loop(lambda last: going(last.run), until_measure, unknown).run
