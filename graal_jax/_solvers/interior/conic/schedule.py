"""Which step comes next on cones.

After the `opening`, an attempt begins with semismooth Newton steps, which are enough for a warm
start. If they fail it follows the path, and tries them again each time that the residual has fallen
well. Its points are projections, so they are exactly at an apex or on a bound. When the path is
spent, `Accelerated` takes a stretch of steps, twice as long each time, before the next attempt.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.conic import path
from graal_jax._solvers.interior.conic.model import ConicModel
from graal_jax._solvers.interior.conic.state import (
    FIRST_ORDER,
    ON_CONIC_PATH,
    SEMISMOOTH,
    ConicState,
    Course,
)

_NEWTON_GAIN = 0.5  # the share of the residual that Newton's step must take off
_TRIES = 2  # of Newton's steps that may fail, once the path has led near
_WARM = 0.1  # a residual below this share of the start: that is near too
_FIRST_GOAL, _NEXT_GOAL = 1e-3, 3e-2  # shares of the residual at which they are tried
_STAGNANT_ULPS = 4  # units in the last place of the largest terms
_NEAR_ROUNDING = 0.7  # a power of eps: the share of them that will do, if a step gains nothing
_SHORT_LENGTH, _MOST_SHORT_STEPS = 0.1, 8  # so many steps of the path, this short, end it
_LONGEST_PATH = 80  # steps of one path
_SHALLOWER, _DEPTHS = 0.1, 4
_FIRST_ACCELERATED, _FALLBACK_DOUBLINGS = 30, 21
_RESTART = 0.1  # of the residual: a gain for which the first-order steps begin anew


def opened(state: ConicState, w: Array, residual: Array, size: Array) -> tuple[Course, Array]:
    """At the start of an attempt, and whether that is far from a solution."""
    is_cold, never = residual > _WARM * size, jnp.full_like(residual, np.inf)
    course = state.course._replace(size=jnp.where(state.attempts == 0, size, state.course.size))
    course = course._replace(last=residual, least=residual, first=residual, best=w, goal=never)
    return course._replace(tries=jnp.where(is_cold, jnp.int32(1), _TRIES)), is_cold


def advanced(
    model: ConicModel, state: ConicState, new: Sample, length: Array, is_convex: Any
) -> ConicState:
    """With the new point if it is the best, and with what comes next."""
    form, course, residual = model.form, state.course, model.residual(*model.scaled(new))
    on_path, has_path = course.phase == ON_CONIC_PATH, jnp.isfinite(course.goal)
    is_better = (
        (residual < course.least) & is_convex & ~model.is_drowned(*model.scaled(new), course.size)
    )
    found = form.point(new.w), form.box.unravel(new.Fz), new.w, residual
    z, Fz, best, least = _tree.where(
        is_better, found, (state.z, state.Fz, course.best, course.least)
    )
    w = best / model.scale
    eps, terms = _tree.eps(w), _tree.largest(model.terms(w) + jnp.abs(w))

    gains = residual < _NEWTON_GAIN * course.last
    tries = jnp.where(gains, course.tries, course.tries - 1)
    is_done = (least <= _STAGNANT_ULPS * eps * terms) | (
        ~gains & (least <= eps**_NEAR_ROUNDING * terms)
    )
    is_done &= ~on_path
    # When they are first done the solve is likely to end, so no path is made ready.
    newton_ends = ~on_path & ((tries <= 0) | jnp.isinf(residual)) & ~(is_done & ~state.at_rest)
    cost = jnp.where(
        length == 0,
        _LONGEST_PATH,
        jnp.where(length < _SHORT_LENGTH, _LONGEST_PATH // _MOST_SHORT_STEPS, 1),
    )
    patience = jnp.where(on_path, course.patience - cost.astype(jnp.int32), course.patience)
    patience = jnp.where(has_path, patience, _LONGEST_PATH)
    hands_over = on_path & ((residual <= course.goal) | (patience <= 0))
    ends = (newton_ends & (patience <= 0)) | jnp.logical_not(is_convex)

    phase = jnp.where(hands_over | (~on_path & ~newton_ends), SEMISMOOTH, ON_CONIC_PATH)
    # Later paths begin at various depths, since one that hugs a failed point fails there again.
    depth = _SHALLOWER ** (state.attempts % _DEPTHS).astype(w.dtype)
    size = jnp.where(state.attempts > 0, depth * jnp.maximum(course.size, _tree.largest(w)), 0)
    size = jnp.maximum(size, jnp.maximum(course.first, eps**0.5 * _tree.largest(w)))

    def begun(_: path.ConicIterate) -> path.ConicIterate:
        G = model.tempered(model.scaled(form.with_F(best, _tree.flat(Fz)))[1], course.size)
        return path.begin(model, w, G, jnp.where(size > 0, size, 1))

    goal = jnp.where(hands_over, _NEXT_GOAL * residual, course.goal)
    course = course._replace(
        phase=jnp.where(ends, FIRST_ORDER, phase).astype(jnp.int32),
        w=jnp.where(on_path, course.iterate.w * model.scale, new.w),
        last=residual,
        tries=jnp.where(hands_over, _TRIES, tries),
        best=best,
        least=least,
        iterate=_tree.when(newton_ends & ~has_path, begun, course.iterate),
        goal=jnp.where(has_path | ~newton_ends, goal, _FIRST_GOAL * course.first),
        patience=patience,
    )
    stretch = _FIRST_ACCELERATED << jnp.minimum(state.attempts, _FALLBACK_DOUBLINGS)
    return state._replace(
        z=z,
        Fz=Fz,
        course=course,
        attempts=state.attempts + ends.astype(jnp.int32),
        left=jnp.where(is_convex, stretch, np.iinfo(np.int32).max),
        restarts=(state.attempts == 0) | (least < _RESTART * course.first),
        at_rest=is_done,
        is_convex=jnp.asarray(is_convex),
    )
