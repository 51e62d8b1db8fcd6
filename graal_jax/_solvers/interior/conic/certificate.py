"""Farkas's certificate for the affine rows of G, from the ray along which the path runs out."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers import farkas
from graal_jax._solvers.interior.conic.model import ConicModel

# Times the root of the slopes' error, by which a ray along a cone's edge may miss its work.
_EDGE_MARGIN = 4
_RAY_BEGINS = 100  # times the size of the start, before which no ray is looked for
_WORTH_POLISHING = 3e-2  # the residual of a direction that is worth polishing
_POLISHES = 3


def is_worth_seeking(w: Array, size: Array) -> Array:
    return _tree.largest(w) > _RAY_BEGINS * size


def proof(
    model: ConicModel, w: Array, G: Array, at_zero: Array, is_affine: bool
) -> tuple[Array, Array]:
    """Whether there is no solution, and the scaled direction that shows it.

    That is zero where multipliers are beside a ray of unknowns, which alone shows only that the
    problem is either infeasible or unbounded. Unless G `is_affine`, only the multipliers' rows are.
    """
    form, exact, cone = model.form, farkas.by_matrix(w).exact, _receding(model)
    counts = ~form.is_primal | is_affine
    at_zero = jnp.where(counts, at_zero, 0)

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A ray solves the problem without its constants. The path finds half its digits."""
        count, d, _ = carry
        slope = model.times(d)
        (moves, holds), b = cone.newton(d, slope, cone.residual(d, slope))
        d = cone.projection(d - slope + cone.factorise(moves, holds)(b))[0]
        d = _tree.ratio(d, _tree.largest(d))
        tried = jnp.stack([jnp.where(form.is_primal, 0, d), d])
        return count + 1, d, jax.vmap(lambda d: _holds(model, d, at_zero))(tried)

    going = lambda carry: (carry[0] < _POLISHES) & ~carry[2][0]
    d = _tree.ratio(w, _tree.largest(w))
    is_near = cone.residual(d, model.times(d)) < _WORTH_POLISHING
    first = jnp.where(is_near, jnp.int32(0), _POLISHES), d, jnp.zeros(2, bool)
    _, d, (conflicts, runs_off) = lax.while_loop(going, turn, first)
    # A G that jumps has constant slopes too.
    error = jnp.abs(G - model.times(w) - at_zero)
    is_true = jnp.all((error <= exact * (model.terms(w) + jnp.abs(at_zero))) | ~counts)
    is_shown = jnp.where(conflicts, ~form.is_primal, not form.vi.has_multipliers)
    return is_true & (conflicts | (runs_off & is_affine)), _cleaned(
        model, jnp.where(is_shown, d, 0)
    )


def _receding(model: ConicModel) -> ConicModel:
    """On the directions in which the set has no end."""
    lower, upper = (jnp.where(jnp.isfinite(x), 0, x) for x in (model.lower, model.upper))
    return model._replace(lower=lower, upper=upper)


def _cleaned(model: ConicModel, d: Array) -> Array:
    least = farkas.by_matrix(d).exact * _tree.largest(d)
    return jnp.where(model.form.algebra.norm(d) > least, d, 0)


def _holds(model: ConicModel, d: Array, at_zero: Array) -> Array:
    """Whether `<G, d>` is negative on all the set."""
    form, algebra, limits = model.form, model.form.algebra, farkas.by_matrix(d)
    d = _cleaned(model, d)
    slope = form.layout.transposed_times(model.matrix, d)
    terms = form.layout.transposed_times(jnp.abs(model.matrix), jnp.abs(d))
    bound = jnp.where(slope > 0, model.upper, model.lower)
    is_blocked = jnp.isfinite(bound)
    unblocked = jnp.where(algebra.in_cone, algebra.projection(slope)[0], slope)
    is_level = limits.is_level(algebra.norm(unblocked), algebra.norm(terms))
    works = jnp.stack([at_zero * d, jnp.where(is_blocked, bound, 0) * slope])
    size = jnp.maximum(
        jnp.sum(jnp.abs(works)), _tree.largest(jnp.where(d == 0, 0, at_zero)) * _tree.largest(d)
    )
    margin = _EDGE_MARGIN * limits.exact**0.5 * size
    return jnp.all(is_blocked | is_level) & (jnp.sum(works) + margin < 0)
