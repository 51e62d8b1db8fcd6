"""A point of a curved G whose residual is small, and which is no solution all the same.

In a valley that falls for ever, the residual vanishes while Newton's steps stay long. And Newton's
method takes a saddle of a cost as readily as a minimum. The default test sees neither, so it waits
until a Newton step from the point has cleared it.
"""

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Factors, Model
from graal_jax._solvers.interior.scaling import Scaling
from graal_jax._solvers.totals import totals

_PASSABLE_SINGLE, _PASSABLE_DOUBLE = 2e-3, 1e-6  # well above the default test's accuracy
_SETTLED = 0.4  # a power of eps: the relative length of a step that leads nowhere
# Units in the last place of the work along a step, which may then be all rounding.
_FLOOR_SINGLE, _FLOOR_DOUBLE = 8, 100
# Such a step counts only if it is this long, and both w and the terms of G have grown this much.
_LONG, _GROWN = 1e-3, 10
# Equations often have a ray of solutions, and in float64 a valley hides its residual only far out.
_GROWN_FOR_EQUATIONS = 1e3


def passable(size: Array) -> Array:
    """The residual up to which the default test might pass a point, if G has terms of this size."""
    return size * (_PASSABLE_SINGLE if _tree.is_single(size) else _PASSABLE_DOUBLE)


def may_pass(form: BoxForm, model: Model, point: Sample) -> Array:
    """In the path's units, or in the user's if those were found somewhere very different."""
    terms, plain = model.terms(point), Scaling.none(point.w).residual(form, point)
    scaled, terms, plain, plain_terms = totals(
        [model.residual(form, point), terms, plain, terms / model.scaling.rows]
    )
    return (scaled <= passable(terms)) | (plain <= passable(plain_terms))


def is_running_off(
    form: BoxForm, model: Model, origin: Sample, here: Sample, dw: Array, solve: Factors
) -> Array:
    """Given Newton's step from the point, and the factors that made it."""
    (w, G), eps, terms = model.scaled(here), _tree.eps(dw), model.terms(here)
    primal = lambda x: jnp.where(form.is_primal, x, 0)
    dw = step = primal(dw)
    if _tree.is_single(w):  # the residual is then soon zero by luck
        step = jnp.abs(dw) + jnp.abs(primal(solve(eps * terms * _tree.noise(w, 0))))
    floor = _FLOOR_SINGLE if _tree.is_single(w) else _FLOOR_DOUBLE
    outward = jnp.maximum(jnp.abs(w + dw) - jnp.abs(w), 0)
    is_held = (w - model.lower < G) | (w - model.upper > G)  # such a row may be slack by any amount
    acting = jnp.where(is_held, 0, terms / model.scaling.rows)
    size, outward, step, now, then, forces, first_forces, work, rounding = totals(
        [w, outward, step, primal(here.w), origin.w, acting, origin.G],
        [dw * G, floor * eps * jnp.abs(dw) * terms],
    )
    leads_out = (outward > eps**_SETTLED * size) & (jnp.abs(work) > rounding)
    grown = _GROWN if form.vi.is_minimisation or _tree.is_single(w) else _GROWN_FOR_EQUATIONS
    has_grown = (now > grown * then) & (forces > _GROWN * first_forces)
    return leads_out | (has_grown & (step > _LONG * size))
