"""The third stage: certificates, descents, steps downhill and aGRAAL."""

import functools

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers import farkas
from graal_jax._solvers.agraal import AGRAAL, Iteration
from graal_jax._solvers.base import Case, has_run_far
from graal_jax._solvers.interior import certificate, descent, downhill, schedule
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.curvature import Aim
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.working import (
    AGRAAL_STEP,
    DESCENT,
    DOWNHILL,
    FIRST_DESCENT,
    FIRST_DOWNHILL,
    NEW_START,
    NEWTON,
    RETURN,
    Working,
)

PHASES = FIRST_DESCENT, DESCENT, FIRST_DOWNHILL, DOWNHILL, RETURN, AGRAAL_STEP
# Times the size of the start. A cost that still falls out there is unbounded, as Ipopt has it too.
_UNBOUNDED_SINGLE, _UNBOUNDED_DOUBLE = 1e12, 1e20
_ASTRAY = 1e8  # the same, for a flow that is given up
_STILL_STRETCH = 64  # units in the last place, by which aGRAAL's point moves in a stagnant stretch


def step(problem: BoxProblem, state: Working, case: Case) -> tuple[Working, Array]:
    """The search for a certificate counts as a part of the path's last step."""
    is_step = ~state.wants_certificate
    falls_back = is_step & state.is_in(AGRAAL_STEP)
    state = _tree.when(~falls_back, functools.partial(_by_model, problem), state)
    return _tree.when(falls_back, lambda x: _agraal(problem, x, case.may_stall), state), is_step


def _by_model(problem: BoxProblem, state: Working) -> Working:
    form, players, certifies = problem.form, problem.players, state.wants_certificate
    is_in = lambda *phases: ~certifies & state.is_in(*phases)
    w, by_rows = form.feasible(state.course.iterate.w * state.scaling.columns), None
    methods, rescales = [(certifies, _certify)], is_in(FIRST_DESCENT, FIRST_DOWNHILL)
    if problem.descends:
        methods.append((is_in(FIRST_DESCENT, DESCENT), _descend))
        w = jnp.where(methods[-1][0], state.descent.w, w)
        by_rows = is_in(FIRST_DESCENT) & (descent.manner(state.attempt, w.dtype).by_rows > 0)
    if players is not None:
        methods += [(is_in(FIRST_DOWNHILL, DOWNHILL), _downhill), (is_in(RETURN), _return)]
        start = downhill.start(form, players, state.w, schedule.has_escaped(state), state.round)
        w = jnp.where(is_in(DOWNHILL), state.walk.iterate.w, w)
        w = jnp.where(is_in(FIRST_DOWNHILL), start, jnp.where(is_in(RETURN), state.walk.base, w))
    here = form.evaluate(w)
    state, model = problem.linearised(state.charged(1), here, rescales | is_in(DOWNHILL), by_rows)
    state = state._replace(scaling=_tree.where(rescales, model.scaling, state.scaling))
    for is_due, method in methods:
        state = _tree.when(is_due, functools.partial(method, problem, model, here), state)
    return state


def _certify(problem: BoxProblem, model: Model, here: Sample, state: Working) -> Working:
    """A ray makes a problem unbounded only if it is feasible, which a further path settles."""
    form, was_seeking = problem.form, schedule.is_seeking(state)
    search = certificate.RaySearch(form, model, state.origin, here, problem.is_affine)
    found = search.examine(state.heading, state.wants_certificate & model.is_complete)
    is_new = found.holds & (found.is_conflict | ~was_seeking)
    ray = _tree.where(is_new, form.unravel(found.ray), state.ray)
    G, is_clear = model.scaled(here)[1], jnp.array(True)
    if form.vi.has_multipliers:
        excess = jnp.where(jnp.isfinite(model.lower), -G, jnp.abs(G))
        is_met = form.is_primal | (excess <= farkas.by_matrix(G).feasible * model.size)
        is_clear = found.is_conflict | jnp.all(is_met)
    gave_up, seeks = was_seeking & schedule.is_spent(state), found.holds & ~was_seeking
    return state.charged(found.num_evals)._replace(
        no_solution=(found.holds | was_seeking) & (is_clear | gave_up),
        ray=_tree.where(gave_up & ~is_clear, _tree.zeros_like(ray), ray),
        attempt=jnp.where(seeks, schedule.SEEKING, state.attempt),
        phase=jnp.where(seeks, NEW_START, state.phase),
        stagnates=state.stagnates & ~seeks,
        wants_certificate=jnp.array(False),
    )


def _handed_back(state: Working, ends: Array, has_gained: Array, otherwise: int) -> Working:
    """A new best point goes to Newton's step, which puts it on its bounds."""
    phase = jnp.where(ends, jnp.where(has_gained, jnp.int32(NEWTON), NEW_START), otherwise)
    return state._replace(phase=phase, has_path=~ends)


def _descend(problem: BoxProblem, model: Model, here: Sample, state: Working) -> Working:
    form, manner = problem.form, descent.manner(state.attempt, here.w.dtype)
    is_first = state.is_in(FIRST_DESCENT)
    record, new, spent = descent.step(form, model, here, state.descent, manner, is_first)
    after, before = (_tree.norm(model.residual(form, sample)) for sample in (new, state.best))
    record = record._replace(has_gained=record.has_gained | (after < before))
    state = state.at(form, _tree.where(after < before, new, state.best)).charged(spent)
    ends = record.idle >= descent.DESCENT_PATIENCE
    return _handed_back(state._replace(descent=record), ends, record.has_gained, DESCENT)


def _downhill(problem: BoxProblem, model: Model, here: Sample, state: Working) -> Working:
    form, players, base = problem.form, problem.players, state.walk.base
    assert players is not None
    method = downhill.DownhillStep(
        form, players, model, state.scaling, here, base, problem.is_affine
    )
    walk, new, is_ready, is_feasible, spent = method(state.walk, state.is_in(FIRST_DOWNHILL))
    state = state.at(form, _tree.where(_tree.all_finite(new.G), new, state.best)).charged(spent)
    state = state._replace(
        walk=walk,
        phase=jnp.where(is_ready, jnp.int32(NEWTON), DOWNHILL),
        has_path=jnp.array(True),
    )
    is_astray = _growth(state) > _ASTRAY
    if players.aim is Aim.COST:
        is_astray = is_unbounded(state) & ~is_feasible
    is_back = downhill.is_back(form, players, base, new.w) & (walk.shift == 0)
    gives_up = (is_back & schedule.has_escaped(state)) | is_astray
    gives_up |= (walk.idle >= downhill.WALK_PATIENCE) & ~is_ready
    state = _tree.where(gives_up, schedule.returned(state), state)
    return state._replace(has_diverged=state.is_in(DOWNHILL) & is_unbounded(state))


def _growth(state: Working) -> Array:
    return _tree.largest(state.w) / jnp.maximum(_tree.largest(state.origin.w), 1)


def is_unbounded(state: Working) -> Array:
    """Whether feasible steps downhill have gone on beyond any size."""
    far = _UNBOUNDED_SINGLE if _tree.is_single(state.w) else _UNBOUNDED_DOUBLE
    return state.is_downhill & (_growth(state) > far)


def _return(problem: BoxProblem, model: Model, here: Sample, state: Working) -> Working:
    return state.at(problem.form, here)._replace(phase=jnp.int32(NEWTON))


def _agraal(problem: BoxProblem, state: Working, may_stall: Array) -> Working:
    """The solve stagnates if a whole stretch leaves aGRAAL where it was."""
    form, old = problem.form, state.fallback
    iteration = Iteration.of(AGRAAL(), form.vi.prox, old.z)
    old = old._replace(step_size=jnp.where(old.num_evals == 0, state.step_size, old.step_size))
    z = iteration.propose(old)
    run = iteration.accept(old, z, form.vi.F(z))
    new = form.lift(run.z, run.Fz)
    after, before = (_tree.norm(state.scaling.residual(form, x)) for x in (new, state.best))
    ends = (state.left <= 1) | ~(run.step_size > 0) | (after == 0)
    size, moved = _tree.largest(new.w), _tree.largest(new.w - state.anchor)
    is_still = moved <= _STILL_STRETCH * _tree.eps(z) * size
    is_still &= (run.step_size <= old.step_size) | _tree.some(_tree.sub(run.z, old.z))
    is_last = (state.attempt >= schedule.SEARCHES) | (not problem.descends)
    state = state.at(form, _tree.where(after < before, new, state.best)).charged(1)
    return _handed_back(state, ends, after <= 2 * before, AGRAAL_STEP)._replace(
        step_size=jnp.where(run.step_size > 0, run.step_size, state.step_size),
        num_rejected=run.num_rejected,
        anchor=jnp.where(ends, new.w, state.anchor),
        fallback=run,
        left=state.left - 1,
        stagnates=ends & is_still & is_last & may_stall,
        has_diverged=ends & has_run_far(size, _tree.largest(state.origin.w)),
    )
