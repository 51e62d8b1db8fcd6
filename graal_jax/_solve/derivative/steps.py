"""The steps at which the natural residual is differentiated, and the side that each tie takes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.derivative import ties
from graal_jax._solve.derivative.linear import minor_weight
from graal_jax._solvers.base import VI
from graal_jax._solvers.equilibration import ruiz
from graal_jax._solvers.interior.box_form import BoxForm
from graal_jax._solvers.operators import Operator, dense, equilibrate
from graal_jax.prox._base import cones, has_cones, is_separable, polyhedron

_LONGEST_PUSH = 100  # times the largest entry of z, whose digits decide what is active
_BIG_M_IN_TERMS = 100  # times the terms of the rows in use
_EVEN = 2  # the factor by which the largest entry of a row or column may differ from 1


class Steps(NamedTuple):
    """Of the flattened z."""

    t: Array
    nudge: Array  # of `z - t F`
    is_tied: Array
    unit: Array  # of the unknowns in the linear system


class Site(NamedTuple):
    """A solution, with nothing in it to differentiate."""

    vi: VI
    x: Array
    Fx: Array
    unflatten: Callable[[Array], PyTree]


def choose(site: Site, dF: Operator, step: Array, is_dense: bool) -> Steps:
    """For each entry about 1 / F' on its own scale. The solver's `step` may be far shorter."""
    vi, x, Fx, _ = site
    jacobian, ordinary = _dense(dF, x) if is_dense else None, jnp.ones_like(x)
    if jacobian is not None and not is_separable(vi.prox):
        ordinary = _ordinary(jacobian, Fx, x)
        jacobian = jnp.where((ordinary == 1)[None] & (ordinary == 1)[:, None], jacobian, 0)
    units, is_flat = _units(dF, jacobian, x)
    t = jnp.where(is_flat, _tree.scalar(step, x), units[0] * units[1])
    push = _LONGEST_PUSH * _tree.largest(x)
    t = jnp.minimum(t, _tree.inf_where(push == 0, _tree.ratio(push, jnp.abs(Fx), jnp.inf)))
    t = jnp.maximum(t, _tree.eps(x) ** 3 * jnp.max(t))  # a range that weighted proxes can take
    t = lax.stop_gradient(t)

    found, ones = _ties(site, jacobian, units, t), jnp.ones_like(t)
    if found is None:
        return Steps(t, _nudge_of_cones(site, t), jnp.zeros(t.shape, bool), ones)
    if is_separable(vi.prox):
        return Steps(t, found.nudge, found.is_tied, ones)
    small = minor_weight(t)
    # With a short step, a released entry leaves a simplex's level to the others.
    short = lambda v: jnp.where(found.is_released & (x == 0), small * v, v)
    # A strategy that stays out is more certain than any tie among the replies to it.
    unit = jnp.where(found.is_held & (x == 0), small**2 * ordinary, 1)
    return Steps(short(t), short(found.nudge), found.is_tied, unit)


def _nudge_of_cones(site: Site, t: Array) -> Array:
    z = site.unflatten(site.x)
    if not has_cones(site.vi.prox) or any(jnp.iscomplexobj(x) for x in jax.tree.leaves(z)):
        return jnp.zeros_like(t)
    return ties.off_the_edges(cones(site.vi.prox, z), site.x, t * site.Fx)


def _dense(dF: Operator, x: Array) -> Array:
    matrix = dense(dF.forward, x) if dF.forward else dense(dF.backward or dF.rough, x).T
    return lax.stop_gradient(jnp.where(jnp.isfinite(matrix), matrix, 0))


def _ordinary(jacobian: Array, Fx: Array, x: Array) -> Array:
    """1, but less for a zero under an F that dwarfs all others, as a forbidden strategy is."""
    terms = jnp.abs(jacobian) @ jnp.abs(x) + jnp.abs(Fx)
    level = _BIG_M_IN_TERMS * _tree.largest(jnp.where(x == 0, 0, terms))
    return jnp.where((x == 0) & (level > 0), jnp.minimum(level / jnp.abs(Fx), 1), 1)


def _units(dF: Operator, jacobian: Array | None, x: Array) -> tuple[Array, Array]:
    """Factors that make the rows and the columns of F' even, stacked, and whether it is zero."""
    if jacobian is None:
        *units, is_flat = equilibrate(dF, x)
        return lax.stop_gradient(jnp.stack(units)), is_flat
    logs = jnp.log(ruiz(jacobian, _EVEN))
    is_seen = jnp.stack([jnp.any(jacobian != 0, 1), jnp.any(jacobian != 0, 0)])
    typical = _tree.ratio(jnp.sum(logs), jnp.sum(is_seen.astype(logs.dtype)))
    return jnp.exp(jnp.where(is_seen, logs, typical)), ~jnp.any(is_seen)


def _ties(site: Site, jacobian: Array | None, units: Array, t: Array) -> ties.Ties | None:
    """None if they are left to the prox."""
    vi, z = site.vi, site.unflatten(site.x)
    if any(jnp.iscomplexobj(x) for x in jax.tree.leaves(z)):
        return None
    if jacobian is None and not (vi.has_multipliers and is_separable(vi.prox)):
        return None
    if polyhedron(vi.prox, z) is None:
        return None
    form = BoxForm(vi, z)
    at = form.lift(z, site.unflatten(site.Fx))
    if jacobian is None:
        return ties.by_rule(form, at, t)
    return ties.by_matrix(form, at, jacobian, units, t)
