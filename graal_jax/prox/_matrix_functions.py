"""Functions of eigenvalues and singular values, with derivatives of every order.

JAX's derivatives of `eigh` and `svd` are infinite where values repeat, as they do at every low-rank
solution, though the functions are smooth there. So the first derivative comes from the divided
differences of Daleckii and Krein, at a fixed point. How it varies with the point comes from an
equation that has no eigenvectors in it, but would be less accurate for small values.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision

# A matrix this tall is too dear to embed in a square one. Its Gram matrix squares the condition
# number, so a second derivative is NaN where that would cost more than this share.
_TALL, _MANY_ROWS, _GRAM_ERROR = 4, 128, 1e-4


def adjoint(x: Array) -> Array:
    return jnp.conj(x.mT)


def _compose(left: Array, values: Array, right: Array) -> Array:
    return _tree.times(values[..., None, :], left) @ right


def _pair_sums(values: Array) -> Array:
    return values[..., :, None] + values[..., None, :]


def _slopes(values: Array, level: Array) -> Array:
    """Divided differences of `max(value - level, 0)` between each pair of values."""
    a, b = values[..., :, None] - level, values[..., None, :] - level
    across = _tree.ratio(jnp.maximum(a, 0) - jnp.maximum(b, 0), a - b)
    return jnp.where((a > 0) & (b > 0), 1, across)


def _variation(tangent: Callable[..., Array], primals: Any) -> Array:
    """Zero, with the derivative that `tangent` has in the primals."""
    return tangent(*primals) - tangent(*lax.stop_gradient(primals))


def _sylvester(A: Array, C: Array) -> Array:
    """The X with `A X + X A = C`, for a positive semidefinite A. It is zero on A's null space."""
    values, Q = jnp.linalg.eigh(lax.stop_gradient(A))
    weights = _tree.ratio(1, _pair_sums(jnp.abs(values)))
    solve = lambda _, C: Q @ _tree.times(weights, adjoint(Q) @ C @ Q) @ adjoint(Q)
    return lax.custom_linear_solve(
        lambda X: A @ X + X @ A, C, solve, lambda _, C: jnp.conj(solve(_, jnp.conj(C)))
    )


@jax.custom_jvp
def clip_eigenvalues(x: Array) -> Array:
    """The positive part of a Hermitian matrix."""
    values, vectors = jnp.linalg.eigh(x)
    return _compose(vectors, jnp.maximum(values, 0), adjoint(vectors))


@clip_eigenvalues.defjvp
def _clip_eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def by_equation(x: Array, positive: Array) -> Array:
        return _sylvester(2 * positive - x, positive @ dx + dx @ positive)

    (x,), (dx,) = primals, tangents
    with full_precision():
        positive, (values, Q) = clip_eigenvalues(x), jnp.linalg.eigh(lax.stop_gradient(x))
        change = _tree.times(_slopes(values, jnp.zeros((), values.dtype)), adjoint(Q) @ dx @ Q)
        return positive, Q @ change @ adjoint(Q) + _variation(by_equation, (x, positive))


@jax.custom_jvp
def _square_root(x: Array) -> Array:
    """Of a positive definite matrix, kept so against rounding."""
    values, vectors = jnp.linalg.eigh(x)
    floor = _tree.eps(x) * jnp.maximum(values[..., -1:], _tree.eps(x))
    return _compose(vectors, jnp.sqrt(jnp.maximum(values, floor)), adjoint(vectors))


@_square_root.defjvp
def _square_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    with full_precision():
        root = _square_root(*primals)
        return root, _sylvester(root, *tangents)


def _shrink_by_embedding(x: Array, level: Array) -> Array:
    """The Hermitian matrix with x off its diagonal has the singular values as eigenvalues."""
    rows, columns = x.shape[-2:]
    upper = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, columns), (rows, 0)])
    identity = jnp.broadcast_to(jnp.eye(rows + columns, dtype=x.dtype), upper.shape)
    shifted = upper + adjoint(upper) - _tree.times(level, identity)
    return 2 * clip_eigenvalues(shifted)[..., :rows, rows:]


@jax.custom_jvp
def _differentiable_if(condition: Array, x: Array) -> Array:
    return x


@_differentiable_if.defjvp
def _differentiable_if_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    condition, x = primals
    return x, jnp.where(condition, jnp.ones_like(x), jnp.full_like(x, jnp.nan)) * tangents[1]


def _shrink_by_gram(x: Array, level: Array) -> Array:
    """`x - level * x / max(|x|, level)`, with `|x|` the square root of `x^H x`."""
    peak = lax.stop_gradient(jnp.maximum(_tree.largest(x), level))
    unit = _tree.ratio(1, peak, 1)
    u, level = _tree.times(unit, x), unit * level
    gram = adjoint(u) @ u
    shift = _tree.times(level**2, jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), gram.shape))
    longer = _square_root(shift + clip_eigenvalues(gram - shift))
    return x - _tree.times(level, x @ jnp.linalg.inv(longer))


@jax.custom_jvp
def shrink_singular_values(x: Array, level: Array) -> Array:
    """For a matrix with no more columns than rows."""
    U, values, Vh = jnp.linalg.svd(x, full_matrices=False)
    return _compose(U, jnp.maximum(values - level, 0), Vh)


@shrink_singular_values.defjvp
def _shrink_singular_values_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, level), (dx, dlevel) = lax.stop_gradient(primals), tangents
    with full_precision():
        U, values, Vh = jnp.linalg.svd(x, full_matrices=False)
        kept = jnp.maximum(values - level, 0)
        turned = dx @ adjoint(Vh)
        core = adjoint(U) @ turned
        change = _tree.times(_slopes(values, level) / 2, core + adjoint(core))
        twist = _tree.ratio(_pair_sums(kept), _pair_sums(values)) / 2
        change += _tree.times(twist, core - adjoint(core))
        outside = _compose(turned - U @ core, _tree.ratio(kept, values), Vh)
        lowered = _compose(U, jnp.where(kept > 0, dlevel, 0), Vh)
        first = U @ change @ Vh + outside - lowered
        shrink, varied = _shrink_by_embedding, primals
        if x.shape[-2] > max(_TALL * x.shape[-1], _MANY_ROWS):
            accurate = _tree.eps(x) * _tree.largest(values) ** 2 <= _GRAM_ERROR * level**2
            shrink, varied = (
                _shrink_by_gram,
                tuple(_differentiable_if(accurate, p) for p in primals),
            )
        by_equation = lambda *at: jax.jvp(shrink, at, tangents)[1]
        return shrink_singular_values(*primals), first + _variation(by_equation, varied)
