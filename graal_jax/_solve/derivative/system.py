"""The linear system that the derivative of a solution satisfies.

At a solution, `R(z, p) = z - prox(z - t F(z, p), t)` is zero for every step t, so
`dR/dz dz = -dR/dp dp`. Each entry gets the step that suits its own scale, where the prox allows
that: with one step for all, weak rows would be lost in the rounding of the others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._node import PyTree
from graal_jax._solve.derivative import linear
from graal_jax._solve.derivative.operators import Matvec, Operator, equilibrate, linearise
from graal_jax._solvers.base import VI
from graal_jax.prox._base import pool, scaled

_LONGEST_PUSH = (
    100  # times the largest entry of z, whose digits decide which constraints are active
)


class System:
    """For the problem `at(p)` at its solution `z`. `step` is the solver's last."""

    def __init__(
        self, at: Callable[[PyTree], VI], p: PyTree, z: PyTree, step: Array, reverse_only: bool
    ) -> None:
        self.p = p
        x, unflatten = self.x, self.unflatten = _flatten(z)
        F = lambda p, x: _flatten(at(p).F(unflatten(x)))[0]
        fixed_p, fixed_x = lax.stop_gradient((p, x))
        near = x + _nudge(lambda x: F(fixed_p, x), fixed_x, reverse_only)
        Fx = F(fixed_p, fixed_x)
        F_near, dF = linearise(lambda x: F(p, x), near, reverse_only)

        if at(p).prox is None:
            self.image = lambda p: -F(p, near)
            self.matrix = dF
            return
        steps = _steps(at(fixed_p), dF, Fx, fixed_x, step, unflatten)
        t = _flatten(
            jax.tree.map(lambda t, x: lax.complex(t, t) if jnp.iscomplexobj(x) else t, steps, z)
        )[0]
        prox = lambda p, v: _flatten(scaled(at(p).prox, unflatten(v), jnp.ones_like(step), steps))[
            0
        ]
        # The value is F's at z, which decides what is active; the derivatives are those next to it.
        pushed = lambda value: x - t * (value - lax.stop_gradient(value) + Fx)
        self.image = lambda p: prox(p, pushed(F(p, near)))
        self.matrix = _residual_slope(
            dF, linearise(lambda v: prox(p, v), pushed(F_near), reverse_only)[1], t
        )

    def tangent(self, dp: PyTree) -> PyTree:
        """How the solution moves with p."""
        return self.unflatten(linear.solve(self.matrix, jax.linearize(self.image, self.p)[1](dp)))

    def gradient(self, w: PyTree) -> PyTree:
        """The transpose of `tangent`, for functions that have only a reverse mode."""
        flat = jax.vjp(self.unflatten, self.x)[1](w)[0]
        return jax.vjp(self.image, self.p)[1](linear.solve(self.matrix, flat, transposed=True))[0]


def _residual_slope(dF: Operator, dprox: Operator, t: Array) -> Operator:
    """dR/dz, grouped so that dz cancels exactly on free entries, however small `t * dF` is."""

    def forward(J: Matvec | None, P: Matvec | None) -> Matvec | None:
        return None if J is None or P is None else lambda u: (u - P(u)) + P(t * J(u))

    def backward(J: Matvec | None, P: Matvec | None) -> Matvec | None:
        return None if J is None or P is None else lambda w: (w - P(w)) + J(t * P(w))

    return Operator(
        forward(dF.forward, dprox.forward),
        backward(dF.backward, dprox.backward),
        lambda u: (u - dprox.rough(u)) + dprox.rough(t * dF.rough(u)),
    )


def _steps(
    vi: VI, dF: Operator, Fx: Array, x: Array, step: Array, unflatten: Callable[[Array], PyTree]
) -> PyTree:
    """For each entry about 1 / F' on its own scale. The solver's step may be far shorter."""
    rows, columns, is_flat = equilibrate(dF, x)
    t = jnp.where(is_flat, _tree.scalar(step, x), rows * columns)
    push = _LONGEST_PUSH * _tree.largest(x)
    t = jnp.minimum(t, _tree.inf_where(push == 0, _tree.ratio(push, jnp.abs(Fx), jnp.inf)))
    t = jnp.maximum(t, _tree.eps(x) ** 3 * jnp.max(t))  # a range that weighted proxes can take
    logs = jax.tree.map(lambda t: jnp.log(jnp.abs(t)), unflatten(t))
    return lax.stop_gradient(jax.tree.map(jnp.exp, pool(vi.prox, logs)))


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
