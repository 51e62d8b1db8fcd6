"""Between two stretches of steps, decide whether the solve ends, and with what status.

A termination check depends only on the state. So a solve that is split and continued equals an
unsplit one, except that it may notice divergence one check later.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import Joined, apart
from graal_jax._pytrees._node import PyTree
from graal_jax._solve import joining, runaway, stalls
from graal_jax._solve.criterion import Criterion
from graal_jax._solve.solution import Status
from graal_jax._solve.state import RUNNING, Best, Carry, State
from graal_jax._solve.tolerance import Pace, Point, Start, Verdict, retry_below, unexamined


class _Signs(NamedTuple):
    """What can be told without evaluating F."""

    is_alive: Array  # the solver can take another step
    is_stuck: Array  # z has stopped moving, and the residual has stopped falling
    is_overflowing: Array  # steps keep being taken back
    is_far_off: Array  # the residual is far beyond its start
    has_diverged: Array
    no_solution: Any
    has_levelled: Array
    stagnates: Array  # it is stuck, or the solver has only rounding errors left


def check(criterion: Criterion, carry: Carry, z0: PyTree) -> Carry:
    carry, signs = _with_signs(criterion, carry)
    needed = _is_worth_testing(criterion, carry, signs)
    state, verdict = _tested(criterion, carry.state, carry.measure, needed, signs)
    state, signs = _unless_moving(criterion, state, signs, verdict)
    has_faded, count = runaway.has_faded(
        criterion.rule.vi, verdict.point, z0, state.start.slope, signs.has_levelled, verdict.passed
    )
    state = state._replace(num_probes=state.num_probes + count)
    signs = signs._replace(has_diverged=signs.has_diverged | has_faded)
    verdict = verdict._replace(passed=verdict.passed & ~has_faded)
    status = _status(signs, verdict.passed, state.num_steps >= criterion.last_step)
    if (has_given_up := criterion.solver._has_given_up(state.solver)) is not False:
        status = jnp.where(has_given_up & (status == RUNNING), int(Status.STALLED), status)
    status = jnp.where(carry.status == RUNNING, status, carry.status)
    carry = _with_residual(criterion, carry._replace(state=state, status=status), verdict)
    if criterion.options.progress:
        jax.debug.callback(report, state.num_steps, carry.residual, status)
    return carry


def _with_signs(criterion: Criterion, carry: Carry) -> tuple[Carry, _Signs]:
    """Stalls and divergence are looked for only at the step counts when a check is due."""
    state, measure = carry.state, carry.measure
    inner, steps, start = state.solver, state.num_steps, state.start
    position, is_due = criterion.solver._position(inner), steps == state.watch.next_review

    is_far_off = stalls.has_run_off(position, measure, criterion.rule.first_measure())
    is_worse = is_far_off & (measure > carry.alarm)
    is_huge = stalls.is_huge(state.watch, position, measure, start)
    has_diverged = is_due & (is_worse | is_huge | stalls.has_outgrown(inner.step_size))
    alarm = jnp.where(is_due, _tree.inf_where(~is_far_off, measure), carry.alarm)

    seen, is_stuck = stalls.update(state.watch, inner, position, measure, steps, start.size)
    state = state._replace(
        watch=_tree.where(is_due, seen, state.watch), retry=_tree.inf_where(is_due, state.retry)
    )
    is_stuck &= is_due
    is_overflowing = stalls.keeps_overflowing(state.watch, inner)
    if not criterion.is_default:  # a tolerance of zero asks for all the steps
        is_stuck &= is_overflowing | criterion.options.has_positive_tolerance()

    is_alive = (inner.step_size > 0) & (carry.status == RUNNING)
    levels = stalls.has_levelled(state.watch, measure, steps, state.num_probes)
    found = criterion.solver._has_no_solution(inner)
    is_stagnant = criterion.solver._stagnates(inner)
    is_stagnant = is_stuck if is_stagnant is False else is_stuck | is_stagnant
    signs = _Signs(
        is_alive, is_stuck, is_overflowing, is_far_off, has_diverged, found, levels, is_stagnant
    )
    return carry._replace(state=state, alarm=alarm), signs


def _is_worth_testing(criterion: Criterion, carry: Carry, signs: _Signs) -> Array:
    """The default test has wider limits for a point that is stuck, so that may pass too."""
    needed = criterion.looks_converged(carry.state, carry.state.solver, carry.measure)
    if criterion.is_default:
        needed |= signs.stagnates & ~signs.is_overflowing
    return signs.is_alive & needed


def _tested(
    criterion: Criterion, state: State, measure: Array, needed: Array, signs: _Signs
) -> tuple[State, Verdict]:
    """Test the point if that is `needed`, and never on a stored F alone."""
    if criterion.resumed:
        state = _tree.when(needed & criterion.is_stale(state.solver), criterion.refreshed, state)
    point = criterion.point(state.solver)
    drift = stalls.drift(state.watch, criterion.solver._position(state.solver), point.z)
    pace = Pace(signs.stagnates, signs.has_levelled, drift)
    verdict = _tree.when(
        needed, lambda _: _verdict(criterion, state.start, point, needed, pace), unexamined(point)
    )
    # Zero or NaN here silences the measure until the next check that is due.
    retry = jnp.where(needed & ~verdict.passed, retry_below(measure, verdict), state.retry)
    return state._replace(num_probes=state.num_probes + verdict.num_evals, retry=retry), verdict


def _verdict(
    criterion: Criterion, start: Start, point: Point, needed: Array, pace: Pace
) -> Verdict:
    """The test can join the arrays, also where the solver needs them apart."""
    needed = _in_kernels(needed) if criterion.options.is_alone else needed
    rule = criterion.rule._replace(start=start)
    if not (criterion.options.may_join and joining.pays(point.z)):
        return rule.confirm(point, needed, pace)
    point = point._replace(z=Joined.of(point.z), Fz=Joined.of(point.Fz))
    rule = rule._replace(vi=joining.joined(rule.vi))
    return apart(rule.confirm(point, needed, pace._replace(drift=Joined.of(pace.drift))))


def _in_kernels(flag: Array) -> Array:
    """The same flag. XLA for a CPU compiles the loops around a sort kernel by kernel, in parallel.

    It would otherwise make one function of a loop over small arrays, which pays only for the steps.
    """
    return lax.sort(jnp.stack([flag, jnp.zeros_like(flag)]))[1]


def _unless_moving(
    criterion: Criterion, state: State, signs: _Signs, verdict: Verdict
) -> tuple[State, _Signs]:
    """It is no stall while a small entry is on its way."""
    renewed = stalls.renew(state.watch, criterion.solver._position(state.solver), state.num_steps)
    state = state._replace(watch=_tree.where(signs.is_stuck & verdict.moving, renewed, state.watch))
    return state, signs._replace(is_stuck=signs.is_stuck & ~verdict.moving)


def _status(signs: _Signs, has_passed: Array, is_out_of_steps: Array) -> Array:
    """The first of these that holds."""
    is_broken = ~signs.is_alive | (signs.is_overflowing & (signs.is_stuck | is_out_of_steps))
    outcomes = {
        Status.CONVERGED: has_passed,
        Status.NO_SOLUTION: signs.no_solution,
        Status.DIVERGED: signs.has_diverged | (signs.is_far_off & (is_broken | signs.is_stuck)),
        Status.NONFINITE: is_broken,
        Status.STALLED: signs.is_stuck,
        Status.MAX_STEPS: is_out_of_steps,
    }
    status = jnp.int32(RUNNING)
    for code, holds in reversed(outcomes.items()):
        status = jnp.where(holds, int(code), status)
    return status


def _with_residual(criterion: Criterion, carry: Carry, verdict: Verdict) -> Carry:
    """Note the point's residual, and the point itself if it has passed or is the best so far."""
    inner = carry.state.solver
    point = _tree.where(verdict.passed, verdict.point, criterion.point(inner))
    measure = criterion.rule.measure(point) if criterion.resumed else carry.measure
    residual = criterion.rule.residual(point, measure)
    is_best = verdict.passed | ((residual < carry.best.residual) & ~criterion.is_stale(inner))
    best = _tree.where(is_best, Best(point.z, residual), carry.best)
    return carry._replace(residual=residual, best=best)


def report(steps: Any, residual: Any, status: Any) -> None:
    end = "" if status == RUNNING else f"  {Status(int(status)).name}\n"
    line = f"\rstep {int(steps):>8}  residual {float(residual):.3e}"
    print(line, end=end, file=sys.stderr, flush=True)
