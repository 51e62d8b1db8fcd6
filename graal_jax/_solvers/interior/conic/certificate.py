"""Farkas's certificate for an affine G, from the ray along which the path runs out."""

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers import farkas
from graal_jax._solvers.interior.conic.model import Model

_MARGIN = 100  # times the share of its terms that the work may be off by
_FAR = 100  # times the size of the start, before which no ray is looked for


def is_worth_seeking(w: Array, size: Array) -> Array:
    return _tree.largest(w) > _FAR * size


def proof(model: Model, w: Array, G: Array, at_zero: Array) -> tuple[Array, Array]:
    """Whether there is no solution, and the scaled direction that shows it.

    That is zero where multipliers are beside a ray of unknowns, which alone shows only that the
    problem is either infeasible or unbounded.
    """
    form, exact = model.form, farkas.by_products(w).exact
    conflicts, way = _holds(model, jnp.where(form.is_primal, 0, w), at_zero)
    runs_off, other = _holds(model, w, at_zero)
    # A G that jumps has constant slopes too.
    error = jnp.abs(G - model.times(w) - at_zero)
    is_affine = jnp.all(error <= exact * (model.terms(w) + jnp.abs(at_zero)))
    other = jnp.zeros_like(other) if form.vi.has_multipliers else other
    return is_affine & (conflicts | runs_off), jnp.where(conflicts, way, other)


def _holds(model: Model, w: Array, at_zero: Array) -> tuple[Array, Array]:
    """Whether `<G, d>` is negative on all the set, for the d that w leads to."""
    form, algebra, limits = model.form, model.form.algebra, farkas.by_products(w)
    receding = lambda bound: jnp.where(jnp.isfinite(bound), 0, bound)
    d = form.projection(_tree.ratio(w, _tree.largest(w)), *map(receding, model[3:]))[0]
    d = jnp.where(algebra.norm(d) > limits.exact, d, 0)
    slope = form.layout.transposed_times(model.matrix, d)
    terms = form.layout.transposed_times(jnp.abs(model.matrix), jnp.abs(d))
    bound = jnp.where(slope > 0, model.upper, model.lower)
    is_blocked = jnp.isfinite(bound)
    unblocked = jnp.where(algebra.in_cone, algebra.projection(slope)[0], slope)
    is_level = limits.is_level(algebra.norm(unblocked), algebra.norm(terms))
    works = jnp.stack([at_zero * d, jnp.where(is_blocked, bound, 0) * slope])
    margin = _MARGIN * limits.exact * jnp.sum(jnp.abs(works))
    return jnp.all(is_blocked | is_level) & (jnp.sum(works) + margin < 0), d
