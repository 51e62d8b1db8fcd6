"""Choose where the next path begins."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior import inactive
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.working import FIRST_ON_PATH, NEARER_START, Working

PUSHES = (1, 1, 1, 10, 1, 0.1, 10, 100)  # for each attempt in turn, to vary the starts
_FIRST_VARIED = 3  # from this attempt on, the start may be far from the others
_RETREAT = 0.1  # the share of its push that a start keeps


def chosen(problem: BoxProblem, state: Working) -> Working:
    """With a new start, or else with the last one nearer to its base."""
    course = state.course
    base = jnp.where((state.attempt == 0) | (state.attempt % 4 == 2), state.w, state.anchor)
    start = _start(problem, state, base)
    if not problem.is_affine:
        nearer = course.base, _tree.towards(course.base, _RETREAT, course.start)
        base, start = _tree.where(state.is_in(NEARER_START), nearer, (base, start))
    course = course._replace(base=base, start=start, tried=jnp.full_like(course.tried, jnp.inf))
    return state._replace(phase=jnp.int32(FIRST_ON_PATH), course=course)


def _start(problem: BoxProblem, state: Working, base: Array) -> Array:
    """Away from the bounds, but for the variables that a big-M force holds on theirs."""
    form, is_affine, number = problem.form, problem.is_affine, state.attempt
    rows, columns = state.scaling
    push = jnp.asarray(np.array(PUSHES, base.dtype))[number % len(PUSHES)]
    size = jnp.where(number == 1, state.course.size, push * state.reach)
    forces, centre = jnp.abs(state.G * rows), base
    if is_affine and problem.recovers:
        limits = jnp.stack([forces, (base - form.lower) / columns, (form.upper - base) / columns])
        size = _out_at_a_limit(limits, state.reach, number, size)
    distance = size * columns
    if not is_affine and problem.recovers:  # where the model has misled, trust the user's units
        distance = jnp.where(number > 1, push * jnp.maximum(jnp.abs(base), 1), distance)
        is_free = jnp.isinf(form.lower) & jnp.isinf(form.upper) & form.is_primal
        aside = 2 * distance * _tree.noise(base, number)
        centre += jnp.where(is_free & (number >= _FIRST_VARIED), aside, 0)
    if is_affine or form.vi.has_multipliers:
        bound = jnp.where(state.G > 0, form.lower, form.upper)
        is_held = (forces > inactive.ceiling(forces, size)) & (is_affine | ~form.is_primal)
        is_held &= jnp.abs(base - bound) <= inactive.INACTIVE_GAP * distance
        centre, distance = jnp.where(is_held, bound, centre), jnp.where(is_held, 0, distance)
    return form.inside(centre, distance)


def _out_at_a_limit(limits: Array, reach: Array, number: Array, otherwise: Array) -> Array:
    """A limit that looked inactive may be what stops the paths, so two of them begin that far out.

    Beyond the dtype's digits, the other constants would be lost there.
    """
    nearest = inactive.beyond(limits, reach)
    far = jnp.where(number == _FIRST_VARIED, nearest, inactive.beyond(limits, nearest))
    is_due = (number == _FIRST_VARIED) | (number == _FIRST_VARIED + 2)
    return jnp.where(is_due & (far * _tree.eps(far) < reach), far, otherwise)
