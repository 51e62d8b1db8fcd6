"""The first stage: semismooth Newton steps, with the bounds that look active held.

They go on while each halves the residual, or half a step takes off a quarter. A step first tests
the point that it would leave, so the later stages hand their answers back to this one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import Case
from graal_jax._solvers.interior import curvature, schedule, termination
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.crossover import Comparison, Crossover
from graal_jax._solvers.interior.curvature import Aim
from graal_jax._solvers.interior.model import Factors, Model, shift, zeros_after
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.working import FIRST, NEWTON, Working
from graal_jax._solvers.totals import totals

_ANY_GAIN = 0.999
_STILL_STEP = 16  # units in the last place of the largest entry: a step that gains only by luck
_SHORT_STEP = 64  # the same, unless it halves the residual
_LEVEL_COST = 16  # units in the last place of a cost: a change that may be rounding
_MET = 0.4  # a power of eps: the share of its terms within which a row holds
_AT_A_ROOT = 1e-3  # a step below this share of the point begins next to its root
_CURVED_PUSH = 3  # a curved G is pushed further than its model suggests
_FINE_MESH = 256  # unknowns
_SINGULAR_STEP = 1e-3  # a step this share of the residual over the shift is the shift's doing


class _NewtonStep(NamedTuple):
    model: Model
    solve: Factors
    dw: Array
    errors: Array  # what rounding may do to it, in float32: a bound, and then any samples
    sides: Array
    is_fit: Any  # it moves only the multipliers


def wants_step(state: Working, case: Case) -> Array:
    return state.is_in(FIRST, NEWTON) & case.may_step & ~state.stagnates


def step(problem: BoxProblem, state: Working, case: Case) -> tuple[Working, Array]:
    form, here = problem.form, state.best
    state, model = problem.linearised(state, here, True)
    state = state._replace(scaling=_tree.where(state.has_path, state.scaling, model.scaling))
    test = termination.BackwardError(case.is_nominated, case.is_nominated, 0)
    if case.meets is None:
        is_coarse = _tree.is_single(here.w) and not problem.is_affine
        is_plain = (state.round == 0) & problem.is_affine
        test = termination.verdict(form, model, state.origin, here, is_plain, is_coarse)
    found = _direction(problem, state, model, test)
    crossover = Crossover(form, model, state.origin, here, found.dw, found.sides, problem.is_affine)
    length, size, residual = totals([found.dw, model.scaled(here)[0], model.residual(form, here)])
    is_small, is_regular = test.is_small, shift(length) * length <= _SINGULAR_STEP * residual
    comparison = crossover.against(here, True, may_halve=~is_small & is_regular)
    state = state.charged(test.num_evals + comparison.num_evals)

    halves, runs_off = comparison.has_worked, jnp.array(False)
    gains = (comparison.after < _ANY_GAIN * comparison.before) & ~state.stagnates
    if not (problem.is_affine or _tree.is_single(here.w)):
        last_place = _tree.eps(size) * size
        gains &= length > jnp.where(halves, _STILL_STEP * last_place, _SHORT_STEP * last_place)
    if case.meets is not None:
        passes = case.is_nominated & ~schedule.is_leaving(state)
    else:
        passes = (test.is_rounding | (is_small & ~gains)) & problem.is_acceptable(state)
        if not problem.is_affine:
            ends, pace = (state.origin, here), schedule.pace(state)
            bound, samples = found.errors[0], found.errors[1:]
            runs_off = termination.is_running_off(form, model, ends, found.dw, bound, pace)
            if is_coarse:
                runs_off |= termination.is_on_a_slope(form, model, ends, found.dw, samples)
            runs_off &= passes
    is_minimum, is_uphill = _curvature(problem, state, found, comparison, passes)
    is_uphill &= ~is_small  # a stationary point is left once it has passed, with a nudge
    tested = schedule.after_pass(problem, state, model, is_minimum, case.may_step)
    is_passed = passes & (~runs_off | ~tested.passes)
    steps = wants_step(state, case) & ~is_passed

    goes_on = ((halves | (is_small & gains & ~runs_off)) & ~is_uphill) | found.is_fit
    is_taken = ~is_uphill
    if found.is_fit is not False:
        forces = _tree.largest(model.residual(form, here))
        is_taken &= ~found.is_fit | (comparison.after <= _tree.eps(forces) ** _MET * forces)
    new = state.at(form, _tree.where(is_taken, comparison.better(here), here))
    new = _after(problem, new, found, comparison, goes_on, case.may_stall & ~is_uphill)
    is_dropped = (runs_off & ~goes_on) | (is_uphill & (state.round == 0))
    if problem.has_way or not problem.is_affine:
        new = _tree.where(is_dropped, schedule.abandoned(problem, new), new)
    state = _tree.where(is_passed, tested, _tree.where(steps, new, state))
    return state._replace(is_tested=~steps), steps & jnp.logical_not(found.is_fit)


def _direction(
    problem: BoxProblem, state: Working, model: Model, test: termination.BackwardError
) -> _NewtonStep:
    """If the start is feasible, its multipliers are first fitted by least squares.

    So a start that is a solution already stays where it is. That does not count as a step.
    """
    (w, G), layout, players = model.scaled(state.best), model.layout, problem.players
    sides = model.pressed(w, G)
    to_bounds = jnp.where(sides < 0, model.lower, model.upper) - w
    diagonal = problem.fading_shift(model, state.best)
    system = model.matrix, sides, diagonal, jnp.where(sides != 0, to_bounds, -G)
    is_primal: Any = problem.form.is_primal if players is None else players.is_primal
    is_fit: Any = False
    if problem.form.vi.has_multipliers or (players and players.num_unknowns is None):
        is_active = ~is_primal & (jnp.abs(G) <= _tree.eps(w) ** _MET * model.terms(state.best))
        on = jnp.where(is_active, 0, model.pressed(w, jnp.zeros_like(w)))
        is_met = is_primal | is_active | (G * on.astype(G.dtype) < 0)
        is_fit = ~test.is_small & state.is_in(FIRST) & jnp.any(is_active) & jnp.all(is_met)
        normals = jnp.where(layout.of_rows(is_primal) ^ layout.of_columns(is_primal), system[0], 0)
        fit = normals, on, is_primal.astype(w.dtype), jnp.where(is_primal & (on == 0), -G, 0)
        system = _tree.where(is_fit, fit, system)
    matrix, sides, diagonal, b = system
    solve = model._replace(matrix=matrix).factorise(sides != 0, diagonal, jnp.array(True))
    dw = jnp.where(is_fit & is_primal, 0, solve(b))
    errors = zeros_after(dw)[None]
    if test.rounding is not None:  # the residual is then soon zero by luck
        bound = _tree.eps(w) * model.terms(state.best) * _tree.noise(w, 0)
        samples = jnp.where((sides == 0)[None], test.rounding, 0)
        errors = jax.vmap(solve.__call__)(errors + jnp.concatenate([bound[None], samples]))
    return _NewtonStep(model, solve, dw, errors, sides, is_fit)


def _curvature(
    problem: BoxProblem, state: Working, found: _NewtonStep, comparison: Comparison, passes: Array
) -> tuple[Array, Array]:
    """Whether a point that passes is a minimum, and whether the step goes against the players."""
    players, here, (model, solve, dw, _, sides, is_fit) = problem.players, state.best, found
    yes, no = jnp.array(True), jnp.array(False)
    if players is None or (players.aim is Aim.FLOW and not problem.recovers):
        return yes, no
    is_near = _tree.largest(dw) < _AT_A_ROOT * _tree.largest(model.scaled(here)[0])
    may_turn = ~passes & jnp.logical_not(is_fit)
    if players.aim is Aim.FLOW:
        repels = curvature.repels(model, dw) | solve.is_reversing()
        return yes, may_turn & (state.round == 0) & repels & ~is_near
    binds = schedule.has_tried_corners(state) | (not problem.recovers)
    held = termination.active_for_curvature(model, players, here, binds)
    held = jnp.where(passes, held, sides != 0) | (model.lower >= model.upper)
    tested = schedule.team(problem, unless=passes | state.is_downhill | is_near)
    is_definite = curvature.definiteness(model, tested, held, zeros_after(found.errors[0]))(0)
    if not problem.recovers:
        return is_definite, no
    best = comparison.better(here)
    is_uphill = ~is_definite & (~state.is_downhill | (curvature.rise(players, here, best) > 0))
    if players.aim is Aim.COST and not problem.is_affine and problem.form.is_primal.all():
        has_only_bounds = jnp.all(players.is_primal | (model.lower >= model.upper))
        is_uphill |= ~is_near & has_only_bounds & _climbs(problem, here, comparison)
    return is_definite, may_turn & is_uphill & (state.is_downhill | (state.round == 0))


def _climbs(problem: BoxProblem, here: Sample, comparison: Comparison) -> Array:
    """Where the gradient levels off, as a logistic loss's does, the residual hides an overshoot.

    A step that has failed among bounds may only have guessed them wrongly, which the path mends.
    Under other constraints a rise says nothing, since it may be the price of meeting them.
    """
    form = problem.form
    before, after = lax.map(form.cost, jnp.stack([here.w, comparison.candidate.w]))
    is_free = jnp.all(jnp.isinf(form.lower) & jnp.isinf(form.upper))
    has_risen = after - before > _LEVEL_COST * _tree.eps(before) * jnp.abs(before)
    return has_risen & (is_free | (comparison.after < comparison.before))


def _after(
    problem: BoxProblem,
    state: Working,
    found: _NewtonStep,
    comparison: Comparison,
    goes_on: Array,
    may_stall: Array,
) -> Working:
    form, model = problem.form, found.model
    residual, length = totals([model.residual(form, state.best), found.dw])
    reach = residual * (1 if problem.is_affine else _CURVED_PUSH)
    if form.n > _FINE_MESH and (problem.is_affine or not form.vi.has_multipliers):
        # On a fine mesh, a small residual may hide a far solution. A singular step is longer.
        most = min(form.n**2, _SINGULAR_STEP / shift(length))
        reach = jnp.maximum(reach, jnp.where(length <= most * residual, length, 0))
    tried = jnp.minimum(comparison.before, comparison.after)
    if not problem.is_affine:
        tried = _tree.norm(state.scaling.residual(form, state.best))
    stagnates = (comparison.before == 0) & may_stall & problem.is_acceptable(state)
    failed = schedule.after_newton(problem, state, reach, tried, stagnates)
    return _tree.where(goes_on, state._replace(phase=jnp.int32(NEWTON)), failed)
