"""The second stage: follow a central path, until Newton's steps can take over."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import Case
from graal_jax._solvers.interior import certificate, curvature, path, schedule
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.crossover import Comparison, Crossover
from graal_jax._solvers.interior.curvature import Aim
from graal_jax._solvers.interior.model import Factors, Model, shift, zeros_after
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.working import (
    FIRST_ON_PATH,
    NEARER_START,
    NEWTON,
    ON_PATH,
    PathRecord,
    Working,
)
from graal_jax._solvers.totals import totals

_WILD = 1e6  # times its first value: a G from which a path would crawl back for long
_WORTH_ANOTHER_TRY = 0.1  # of the merit at which Newton's step last failed
_CLOSE = 100  # times the shift: a relative residual that is worth a try, whatever is active
_PATH_GAIN = 0.8
# After a step shorter than the first of these the proximal term grows, and after one above the
# second it fades, at most by the factor.
_FAILED, _WORKED, _WEIGHT_FACTOR = 0.1, 0.3, 10
# A first path that has gone this many times its size, and slowed down, began too near the bounds.
_OUTGROWN, _SLOW_LENGTH, _REGROWN = 100, 0.2, (10, 1e3)
_NEAR_FLOOR = 500  # times the largest rounding error


def step(problem: BoxProblem, state: Working, case: Case) -> tuple[Working, Array]:
    form, course, is_first = problem.form, state.course, state.is_in(FIRST_ON_PATH)
    on_path = form.feasible(course.iterate.w * state.scaling.columns)
    here = form.evaluate(jnp.where(is_first, course.start, on_path))
    state, model = problem.linearised(state, here, is_first)  # one scaling, so that merits compare
    course = _tree.where(is_first, _begun(problem, state, model, here), course)
    G = model.scaled(here)[1]
    offset: Any = 0
    if form.vi.has_multipliers and problem.recovers:  # to seek a feasible point, drop the cost
        offset = jnp.where(schedule.is_seeking(state) & form.is_primal, course.iterate.force - G, 0)
    weight: Any = course.regularisation if problem.recovers else 0.0
    at, size = course.iterate, course.size
    damping = path.damping(at, size) + problem.fading_shift(model, here)
    way = path.Path(model, at, G + offset, weight, size, problem.is_affine, damping)

    zero = jnp.zeros_like(way.at.dual)
    solve = model.factorise(way.fixed, way.diagonal, shifted=jnp.asarray(weight == 0))
    predictor = way.direction(solve(way.force(zero)), zero)
    sides = way.sides(predictor)
    crossover = Crossover(form, model, state.origin, here, predictor.w, sides, problem.is_affine)
    comparison = crossover.against(state.best, False)

    now = way.merit(course.iterate, way.G)
    # A proximal term changes the merit at every step, so earlier ones do not count.
    merits = jnp.where(is_first | (weight > 0), now, course.merits)
    merits = jnp.concatenate([merits[1:], now[None]])
    sample = lambda w: form.evaluate(form.feasible(w * model.scaling.columns))
    operator = lambda w: model.scaled(sample(w))[1] + offset
    outcome = way.step(solve, predictor, operator, (now, jnp.max(merits)))

    new = state.at(form, comparison.better(state.best)).charged(
        1 + comparison.num_evals + outcome.num_evals
    )
    new = new._replace(
        course=_recorded(course._replace(merits=merits, sides=sides), outcome, comparison),
        scaling=model.scaling,
        has_path=jnp.array(True),
    )
    is_settled = ~is_first & jnp.all(sides == course.sides)
    new = _next(problem, new, crossover, comparison, outcome, is_settled, case.may_stall)
    if not problem.is_affine:  # a wild start is tried again nearer to its base, until it is there
        forces, first = totals([here.G, state.origin.G])
        retreats = is_first & ~(forces < _WILD * first) & (course.size > _tree.eps(G) * state.reach)
        retreats &= jnp.any(abs(course.start - course.base) > _tree.eps(G) * abs(course.base))
        again = jnp.int32(NEARER_START), state.attempt, jnp.array(False)
        kept = new.phase, new.attempt, new.wants_certificate
        phase, attempt, wants = _tree.where(retreats, again, kept)
        new = new._replace(phase=phase, attempt=attempt, wants_certificate=wants)
    if problem.has_way:
        is_uphill = (state.round == 0) & _is_uphill(problem, crossover, solve, comparison, outcome)
        new = _tree.where(is_uphill, schedule.abandoned(problem, new), new)
    return new, jnp.array(True)


def _begun(problem: BoxProblem, state: Working, model: Model, here: Sample) -> PathRecord:
    course = state.course
    push = (course.start - course.base) / model.scaling.columns
    residual, size = totals([model.residual(problem.form, here), push])
    size = jnp.where(size > 0, size, residual)
    iterate, weight = path.begin(model, *model.scaled(here), size, residual)
    weight = jnp.where(schedule.is_regularised(state), weight, 0)
    return course._replace(
        size=size,
        iterate=iterate,
        regularisation=weight,
        least_regularisation=weight,
        least_merit=jnp.full_like(size, jnp.inf),
        idle=jnp.int32(0),
    )


def _recorded(course: PathRecord, outcome: path.PathOutcome, comparison: Comparison) -> PathRecord:
    length, weight = outcome.length, course.regularisation
    factor = jnp.where(length > _WORKED, jnp.maximum(1 - length, 1 / _WEIGHT_FACTOR), 1)
    weight *= jnp.where(length < _FAILED, _WEIGHT_FACTOR, factor)
    gained = outcome.merit < _PATH_GAIN * course.least_merit
    faded = weight < course.least_regularisation / 2
    is_progress = gained | faded | (comparison.after < _PATH_GAIN * comparison.before)
    return course._replace(
        iterate=outcome.iterate,
        regularisation=jnp.where(weight < _tree.eps(weight), 0, weight),
        least_regularisation=jnp.where(faded, weight, course.least_regularisation),
        least_merit=jnp.where(gained, outcome.merit, course.least_merit),
        idle=jnp.where(is_progress, 0, course.idle + 1),
    )


def _next(
    problem: BoxProblem,
    state: Working,
    crossover: Crossover,
    comparison: Comparison,
    outcome: path.PathOutcome,
    is_settled: Array,
    may_stall: Array,
) -> Working:
    """Newton's step is tried again when the active bounds have settled."""
    form, model, course = problem.form, crossover.model, state.course
    gone = course.iterate.w - course.start / model.scaling.columns
    gone, residual, floor, size = totals(
        [gone, model.residual(form, state.best), comparison.floor, model.scaled(state.best)[0]]
    )
    is_promising = comparison.after < jnp.minimum(
        comparison.before, _WORTH_ANOTHER_TRY * course.tried
    )
    is_close, is_seeking = residual <= _CLOSE * shift(size) * size, schedule.is_seeking(state)
    hands_back = (is_settled | is_close) & is_promising & ~is_seeking
    is_spent = schedule.is_spent(state)
    is_outgrown = (state.attempt == 0) & (outcome.length < _SLOW_LENGTH) & (course.idle > 1)
    is_outgrown &= gone > _OUTGROWN * course.size
    regrown = _REGROWN[0] * jnp.minimum(gone, _REGROWN[1] * course.size)
    new = state._replace(
        phase=jnp.where(hands_back, jnp.int32(NEWTON), ON_PATH),
        course=course._replace(size=jnp.where(is_outgrown, regrown, course.size)),
    )
    ends = (is_spent | is_outgrown) & ~is_seeking
    new = _tree.where(ends, schedule.after_path(problem, new, is_outgrown), new)
    stagnates = is_spent & (residual <= _NEAR_FLOOR * floor) & may_stall
    new = new._replace(stagnates=stagnates & problem.is_acceptable(state) & ~is_seeking)
    if not problem.recovers:
        return new
    search = certificate.RaySearch(form, model, state.origin, crossover.here, problem.is_affine)
    struggles = (course.idle > 0) | (state.attempt > 0)
    wants = (struggles & search.is_promising(outcome.direction)) | is_spent | is_seeking
    return new._replace(heading=outcome.direction, wants_certificate=wants)


def _is_uphill(
    problem: BoxProblem,
    crossover: Crossover,
    solve: Factors,
    comparison: Comparison,
    outcome: path.PathOutcome,
) -> Array:
    """Whether the step has shown that the path does not go the players' way."""
    players, model = problem.players, crossover.model
    assert players is not None
    if players.aim is Aim.FLOW:
        return curvature.repels(model, crossover.dw) | solve.is_reversing()
    if problem.is_affine:
        return ~problem.is_convex
    after = zeros_after(outcome.merit + comparison.after)
    return ~curvature.is_convex(model, schedule.team(problem), after)
