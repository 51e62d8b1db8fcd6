"""Differentiate the solution by the implicit function theorem.

At a solution, `R(z, p) = z - prox(z - t F(z, p), t)` is zero for every step t, so
`dR/dz dz = -dR/dp dp`. Nothing is differentiated through the loop.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from graal_jax import _tree
from graal_jax._inputs import full_precision
from graal_jax._node import PyTree
from graal_jax._solve import linear
from graal_jax._solvers.base import VI
from graal_jax.prox._base import apply


def _closure(
    fn: Callable[..., PyTree], *example: PyTree
) -> tuple[Callable[..., PyTree], list[Any]]:
    """`fn` with the arrays that it closes over as a first argument, and those arrays."""
    closed, shape = jax.make_jaxpr(fn, return_shape=True)(*example)
    # The arrays become inputs, so that the jaxpr, which outlives this trace, holds none of them.
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr, structure = closed.jaxpr.replace(constvars=[], invars=inputs), jax.tree.structure(shape)

    def converted(captured: list[Any], *args: PyTree) -> PyTree:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, [], *captured, *jax.tree.leaves(args))
        )

    return converted, list(closed.consts)


def without_derivative(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, with no derivative flowing into it, not even through a closure."""
    converted, captured = _closure(fn)
    return converted(lax.stop_gradient(captured))


def attach(vi: VI, z: PyTree, step: Array, converged: Array) -> PyTree:
    """`z` itself, with the derivative of the solution of `vi`."""
    F, F_captured = _closure(vi.F, z)
    prox, prox_captured = _closure(lambda v, t: apply(vi.prox, v, t), z, step)
    captured, split = F_captured + prox_captured, len(F_captured)
    problem = lambda p: VI(lambda z: F(p[:split], z), (), lambda v, t: prox(p[split:], v, t))

    @jax.custom_jvp
    def solution(z: PyTree, step: Array, converged: Array, captured: list[Any]) -> PyTree:
        return z

    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        _, step, converged, captured = primals
        varied = {
            i: dp
            for i, dp in enumerate(tangents[3])
            if not isinstance(dp, SymbolicZero) and dp.dtype != jax.dtypes.float0
        }
        z = solution(*primals)  # so that a second derivative sees z move
        if not varied:
            return z, _tree.zeros_like(z)
        at = lambda values: problem([values.get(i, p) for i, p in enumerate(captured)])
        with full_precision():
            return z, _tangent(at, {i: captured[i] for i in varied}, varied, z, step, converged)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(z, step, converged, captured)


def _tangent(
    at: Callable[[PyTree], VI], p: PyTree, dp: PyTree, z: PyTree, step: Array, converged: Array
) -> PyTree:
    vi, fixed, z_fixed = at(p), at(lax.stop_gradient(p)), lax.stop_gradient(z)
    nudge = _nudge(fixed, z_fixed)
    t = _balanced_step(fixed, z_fixed, nudge, step)
    near = _tree.add(z, nudge)
    F_near, dF = jax.linearize(vi.F, near)
    # The value is F's at z, which decides what is active; the derivatives are those next to it.
    Fz = _tree.add(_tree.sub(F_near, lax.stop_gradient(F_near)), fixed.F(z_fixed))
    v = _tree.add_scaled(z, -t, Fz)
    dprox = jax.linearize(lambda v: apply(vi.prox, v, t), v)[1]
    forced = jax.jvp(lambda p: at(p).F(near), (p,), (dp,))[1]
    moved = jax.jvp(lambda p, v: apply(at(p).prox, v, t), (p, v), (dp, _tree.scale(-t, forced)))[1]
    b, unflatten = _flatten(moved)

    def matvec(x: Array) -> Array:
        dz = unflatten(x)
        # Grouped so that dz cancels exactly on free entries, however small t * dF is.
        return _flatten(_tree.add(_tree.sub(dz, dprox(dz)), dprox(_tree.scale(t, dF(dz)))))[0]

    def solve(matvec: linear.Matvec, b: Array) -> Array:
        # A zero right side gives zero, so that a failed instance can be masked out of a loss.
        x = linear.solve(matvec, jnp.where(converged, b, 0))
        return jnp.where(jnp.all(b == 0), 0, jnp.where(converged, x, jnp.nan))

    return unflatten(lax.custom_linear_solve(matvec, b, solve, solve))


def _nudge(vi: VI, z: PyTree) -> PyTree:
    """A shift of the entries at which F has an infinite slope, such as `sqrt(z)` at its bound.

    Their tangents are zero, and zero times a huge slope is zero where zero times inf is NaN.
    """
    tiny, eps = (1e-12 if _tree.is_single(z) else 1e-60), _tree.eps(z)

    def steep(shift: PyTree) -> PyTree:
        Fz, pull = jax.vjp(vi.F, _tree.add(z, shift))
        return jax.tree.map(lambda x: ~jnp.isfinite(x), pull(jax.tree.map(jnp.ones_like, Fz))[0])

    up = lambda x, bad: jnp.where(bad, jnp.maximum(eps * jnp.abs(x), tiny), 0).astype(x.dtype)
    shift = jax.tree.map(up, z, steep(_tree.zeros_like(z)))
    return jax.tree.map(lambda s, bad: jnp.where(bad, -s, s), shift, steep(shift))


def _balanced_step(vi: VI, z: PyTree, nudge: PyTree, step: Array) -> Array:
    """A step near 1 / |F'| on the free entries. The solver's own may be far shorter."""
    near = _tree.add(z, nudge)
    u = jax.tree.map(lambda u, x: u.astype(x.dtype), _tree.noise(z, 0), z)
    v = _tree.add_scaled(z, -step, vi.F(z))
    u = jax.jvp(lambda v: apply(vi.prox, v, step), (v,), (u,))[1]
    t = _tree.ratio(_tree.safe_norm(u), _tree.safe_norm(jax.jvp(vi.F, (near,), (u,))[1]))
    return jnp.where(jnp.isfinite(t) & (t > 0), jnp.minimum(t, 1e6 * step), step)


def _flatten(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """As one real vector, and the inverse."""
    split = lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x
    join = lambda x, part: lax.complex(*part) if jnp.iscomplexobj(x) else part
    vector, unravel = _tree.ravel(jax.tree.map(split, tree))
    return vector.ravel(), lambda x: jax.tree.map(join, tree, unravel(x))
