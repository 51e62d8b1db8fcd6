"""Decide what follows a method that has got nowhere.

A path gives way to one from another start. Every second one has a proximal term, and between them
come descents, and ever longer stretches of aGRAAL steps.

All that presumes a convex problem. At the first sign that it is not, the solve goes downhill from
its start. If that gets nowhere, the others have their turn, and seek any stationary point. One that
is no minimum is left downhill again.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior import descent, downhill, termination
from graal_jax._solvers.interior.curvature import Aim, Players
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.starting import PUSHES
from graal_jax._solvers.interior.working import (
    AGRAAL_STEP,
    DOWNHILL,
    FIRST_DESCENT,
    FIRST_DOWNHILL,
    NEW_START,
    ON_PATH,
    RETURN,
    Working,
)

PATH_PATIENCE, _REGULARISED_PATIENCE = 6, 16  # steps of a path without progress
# Attempts.
SEEKING = -len(PUSHES)  # it is known that there is no solution, and a feasible point is sought
_FIRST_FALLBACK, _MOST_FADED = 5, 8
SEARCHES = 20  # with descents, before aGRAAL's stretches grow and the solve may stall
_FIRST_STRETCH, _MOST_DOUBLINGS = 200, 20
# Rounds. A cost that surely curves downwards gets more, since a try may end in an endless valley.
_FIRST_ESCAPE, _LAST_ESCAPE, _LAST_FOR_A_COST = 3, 7, 31
_QUICK_WALK = 30  # steps downhill


def is_regularised(state: Working) -> Array:
    return (state.attempt > 0) & (state.attempt % 2 == 0)


def is_seeking(state: Working) -> Array:
    return state.attempt == SEEKING


def is_spent(state: Working) -> Array:
    patience = jnp.where(is_regularised(state), jnp.int32(_REGULARISED_PATIENCE), PATH_PATIENCE)
    return state.course.idle >= patience


def has_escaped(state: Working) -> Array:
    return state.round >= _FIRST_ESCAPE


def has_tried_corners(state: Working) -> Array:
    return state.round >= _LAST_ESCAPE


def is_leaving(state: Working) -> Array:
    """Whether the point is known to be no answer, however small its residual."""
    return state.is_in(FIRST_DOWNHILL, RETURN) | (state.is_in(DOWNHILL) & (state.walk.shift > 0))


def pace(state: Working) -> tuple[Array, Array]:
    """Whether steps downhill have led to the point quickly, and whether they have become slow."""
    walk, applies = state.walk, state.is_downhill
    return applies & (walk.steps < _QUICK_WALK), applies & (walk.idle >= downhill.SLOW_WALK)


def team(problem: BoxProblem, unless: Any = False) -> Players:
    """Of a game's equilibria, those where the players are well off together come first."""
    assert problem.players is not None
    is_joint = problem.form.vi.has_multipliers and not problem.is_affine
    return problem.players.as_one(unless) if is_joint else problem.players


def _to(state: Working, phase: Any, **changes: Any) -> Working:
    no = jnp.array(False)
    flags = {"stagnates": no, "wants_certificate": no, "passes": no}
    return state._replace(phase=jnp.asarray(phase, jnp.int32), **flags, **changes)


def after_newton(
    problem: BoxProblem, state: Working, reach: Array, tried: Array, stagnates: Array
) -> Working:
    """It has failed, so the path or the walk goes on from where it was."""
    new = state._replace(
        phase=jnp.where(state.has_path, jnp.int32(ON_PATH), NEW_START),
        reach=jnp.where(~state.has_path & (state.attempt == 0), reach, state.reach),
        course=state.course._replace(tried=tried),
        stagnates=stagnates,
    )
    if not problem.has_way:
        return new
    # A wrong guess at the active set is no sign that only rounding errors are left.
    walk = state.walk
    stagnates &= ~(jnp.all(state.w == walk.iterate.w) & (walk.idle < downhill.SLOW_WALK))
    on = state._replace(phase=jnp.int32(DOWNHILL), stagnates=stagnates)
    on = _tree.where((walk.idle >= downhill.WALK_PATIENCE) & ~stagnates, returned(state), on)
    return _tree.where(state.is_downhill, on, new)


def after_path(problem: BoxProblem, state: Working, is_outgrown: Array) -> Working:
    number = jnp.where(is_outgrown, 1, jnp.maximum(state.attempt, 1) + 1)
    doublings = jnp.clip((number - _FIRST_FALLBACK) // 2, 0, _MOST_DOUBLINGS)
    phase, record = jnp.int32(NEW_START), state.descent
    if problem.descends and problem.recovers:
        phase = jnp.where(is_outgrown, phase, FIRST_DESCENT)
        doublings = jnp.where(number < SEARCHES, 0, doublings)
        afresh = descent.manner(number, state.w.dtype).starts_afresh > 0
        w = jnp.where(afresh, state.origin.w, state.w)
        record = record._replace(w=w, has_gained=jnp.array(False))
    phase = jnp.where((number >= _FIRST_FALLBACK) & (number % 2 == 1), AGRAAL_STEP, phase)
    return _to(state, phase, attempt=number, descent=record, left=_FIRST_STRETCH << doublings)


def after_pass(
    problem: BoxProblem, state: Working, model: Model, is_minimum: Array, may_step: Array
) -> Working:
    """The point stands, unless it is no minimum, or no lower than one that was left for it."""
    players, new = problem.players, state._replace(passes=jnp.array(True), is_minimum=is_minimum)
    if players is None or players.aim is Aim.FLOW or not problem.recovers:
        return new
    last = _LAST_FOR_A_COST if players.aim is Aim.COST else _LAST_ESCAPE
    away = _downhill(state, jnp.maximum((state.round + 1) | 1, _FIRST_ESCAPE))
    new = _tree.where(~is_minimum & may_step & (state.round < last), away, new)
    if players.aim is not Aim.COST:
        return new
    is_lower = termination.is_lower(problem.form, model, players, state.walk.base, state.best)
    returns = has_escaped(state) & state.is_downhill & may_step & ~is_lower
    return _tree.where(returns, returned(state), new)


def _downhill(state: Working, number: Array) -> Working:
    walk = state.walk._replace(base=state.w)
    return _to(state, FIRST_DOWNHILL, round=number, attempt=jnp.int32(0), walk=walk)


def returned(state: Working) -> Working:
    """To where the steps downhill began."""
    return _to(state, RETURN, round=state.round + 1, has_path=jnp.array(False))


def abandoned(problem: BoxProblem, state: Working) -> Working:
    """Without its best point. It goes downhill from the start, or else tries another."""
    if not problem.recovers:
        return _to(state, state.phase, has_diverged=jnp.array(True))
    state = state.at(problem.form, state.origin)
    number, even = jnp.maximum(state.attempt, 1) + 1, (state.round + 1) & ~1
    reach = jnp.where(state.reach > 0, state.reach, 1)
    new = _to(state, NEW_START, attempt=number, round=even, reach=reach)
    if not problem.has_way:
        return new
    return _tree.where(state.round == 0, _downhill(state, jnp.int32(1)), new)


def after_fading(problem: BoxProblem, state: Working) -> Working:
    """F is zero at the best point only by underflow."""
    given_up = _to(state, state.phase, has_diverged=jnp.array(True))
    return _tree.where(state.attempt >= _MOST_FADED, given_up, abandoned(problem, state))
