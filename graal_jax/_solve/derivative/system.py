"""The linear system that the derivative of a solution satisfies.

At a solution, `R(z, p) = z - prox(z - t F(z, p), t)` is zero for every step t, so
`dR/dz dz = -dR/dp dp`. Each entry gets the step that suits its own scale, where the prox allows
that: with one step for all, weak rows would be lost in the rounding of the others.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.derivative import linear
from graal_jax._solve.derivative.steps import Site, Steps, choose
from graal_jax._solve.tolerance import default_accuracy
from graal_jax._solvers.base import VI
from graal_jax._solvers.operators import Matvec, Operator, linearise
from graal_jax._tracing._instancewise import in_chunks
from graal_jax.prox._base import has_cones, pool, scaled

_DENSE_AFTER_SPARSE = 4096  # unknowns, where the pattern does not serve the derivative


class System:
    """For the problem `at(p)` at its solution `z`. `step` is the solver's last."""

    def __init__(
        self,
        at: Callable[[PyTree], VI],
        p: PyTree,
        z: PyTree,
        step: Array,
        reverse_only: bool,
        is_dense: bool,
    ) -> None:
        self.p = p
        x, unflatten = self.x, self.unflatten = _flatten(z)
        F = lambda p, x: _flatten(at(p).F(unflatten(x)))[0]
        fixed_p, fixed_x = lax.stop_gradient((p, x))
        near = x + _nudge(lambda x: F(fixed_p, x), fixed_x, reverse_only)
        Fx = F(fixed_p, fixed_x)
        F_near, dF = linearise(lambda x: F(p, x), near, reverse_only)
        vi = at(fixed_p)
        # The pattern is that of dR/dz too, if the box form has no variables but z.
        is_sparse = vi.layout is not None and vi.layout.size == x.size
        self.layout = vi.layout._replace(is_optional=True) if is_sparse else None
        if vi.layout is not None:
            is_dense = is_dense and not is_sparse and x.size <= _DENSE_AFTER_SPARSE
        is_dense |= x.size <= linear.DIRECT_LIMIT
        self.unit: Any = 1
        self.noise: Any = 1
        self.minor = jnp.zeros(x.shape, bool) if is_dense else None
        if at(p).prox is None:
            self.image = lambda p: -F(p, near)
            self.matrix = dF
            return

        def steps_here() -> Steps:
            slope = linearise(lambda x: F(fixed_p, x), lax.stop_gradient(near), reverse_only)[1]
            return choose(Site(vi, fixed_x, Fx, unflatten), slope, step, is_dense)

        is_large = x.size > linear.DIRECT_LIMIT
        chosen = in_chunks(steps_here, x.size**2, is_large) if is_dense else steps_here()
        logs = jax.tree.map(lambda t: jnp.log(jnp.abs(t)), unflatten(chosen.t))
        steps = jax.tree.map(jnp.exp, pool(vi.prox, logs))
        twice = lambda t, x: lax.complex(t, t) if jnp.iscomplexobj(x) else t
        t, one = _flatten(jax.tree.map(twice, steps, z))[0], jnp.ones_like(step)
        prox = lambda p, v: _flatten(scaled(at(p).prox, unflatten(v), one, steps))[0]
        # The value is F's at z, which decides what is active; the derivatives are those next to it.
        pushed = lambda value: x - t * (value - lax.stop_gradient(value) + Fx) + chosen.nudge
        self.image = lambda p: prox(p, pushed(F(p, near)))
        dprox = linearise(lambda v: prox(p, v), pushed(F_near), reverse_only)[1]
        self.matrix, self.unit = _residual_slope(dF, dprox, t, chosen.unit), chosen.unit
        self.minor = None if self.minor is None else self.minor | chosen.is_tied
        if has_cones(vi.prox):
            self.noise = _noise(fixed_x, prox(fixed_p, fixed_x - t * Fx))

    def tangent(self, dp: PyTree) -> PyTree:
        """How the solution moves with p."""
        change = jax.linearize(self.image, self.p)[1](dp)
        return self.unflatten(
            self.unit * linear.solve(self.matrix, change, self.minor, self.layout, self.noise)
        )

    def gradient(self, w: PyTree) -> PyTree:
        """The transpose of `tangent`, for functions that have only a reverse mode."""
        flat = self.unit * jax.vjp(self.unflatten, self.x)[1](w)[0]
        adjoint = linear.solve(
            self.matrix, flat, self.minor, self.layout, self.noise, transposed=True
        )
        return jax.vjp(self.image, self.p)[1](adjoint)[0]


def _noise(x: Array, image: Array) -> Array:
    """In last places. A cone's slopes turn with the point, so they have its error too.

    Among solutions that are not isolated, that error alone makes the matrix regular.
    """
    error = _tree.ratio(_tree.largest(x - image), _tree.largest(x))
    return lax.stop_gradient(1 + jnp.minimum(error, default_accuracy(x)) / _tree.eps(x))


def _residual_slope(dF: Operator, dprox: Operator, t: Array, unit: Any) -> Operator:
    """dR/dz, grouped so that dz cancels exactly on free entries, however small `t * dF` is."""

    def forward(J: Matvec, P: Matvec) -> Matvec:
        return lambda u: (unit * u - P(unit * u)) + P(t * J(unit * u))

    def backward(J: Matvec, P: Matvec) -> Matvec:
        return lambda w: unit * ((w - P(w)) + J(t * P(w)))

    return Operator(
        forward(dF.forward, dprox.forward) if dF.forward and dprox.forward else None,
        backward(dF.backward, dprox.backward) if dF.backward and dprox.backward else None,
        forward(dF.rough, dprox.rough),
    )


def _nudge(F: Matvec, x: Array, reverse_only: bool) -> Array:
    """A shift of the entries at which F has an infinite slope, such as `sqrt(z)` at its bound.

    Their tangents are zero, and zero times a huge slope is zero where zero times inf is NaN.
    """

    def steep(shift: Array) -> Array:
        dF = linearise(F, x + shift, reverse_only)[1]
        return ~jnp.isfinite((dF.backward or dF.rough)(jnp.ones_like(x)))

    tiny = 1e-12 if _tree.is_single(x) else 1e-60
    up = jnp.maximum(_tree.eps(x) * jnp.abs(x), tiny)

    def turn(i: Array, shift: Array) -> Array:  # up, and down where that did not help
        return jnp.where(steep(shift), jnp.where(i == 0, up, -shift), shift)

    return lax.fori_loop(jnp.int32(0), jnp.int32(2), turn, jnp.zeros_like(x))


def _flatten(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """As one real vector, and the inverse."""
    split = lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x
    join = lambda x, part: lax.complex(*part) if jnp.iscomplexobj(x) else part
    vector, unravel = _tree.ravel(jax.tree.map(split, tree))
    return vector.ravel(), lambda x: jax.tree.map(join, tree, unravel(x))
