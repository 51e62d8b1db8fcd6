"""Proxes that act on eigenvalues or singular values.

JAX's derivatives of `eigh` and `svd` are infinite where values repeat, as they do at every
low-rank solution. The proxes are smooth there, so they carry their own derivative rules, by the
divided differences of Daleckii and Krein.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree
from graal_jax._inputs import full_precision
from graal_jax._node import Conditions, PyTree, not_negative, require_scalar
from graal_jax.prox._base import Prox, ProxFn


def _adjoint(x: Array) -> Array:
    return jnp.conj(x.mT)


def _compose(left: Array, values: Array, right: Array) -> Array:
    return _tree.times(values[..., None, :], left) @ right


def _slopes(values: Array, level: Array) -> Array:
    """Divided differences of `max(value - level, 0)` between each pair of values."""
    a, b = values[..., :, None] - level, values[..., None, :] - level
    across = _tree.ratio(jnp.maximum(a, 0) - jnp.maximum(b, 0), a - b)
    return jnp.where((a > 0) & (b > 0), 1, across)


@jax.custom_jvp
def _clip_eigenvalues(x: Array) -> Array:
    values, vectors = jnp.linalg.eigh(x)
    return _compose(vectors, jnp.maximum(values, 0), _adjoint(vectors))


@_clip_eigenvalues.defjvp
def _clip_eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    with full_precision():
        values, Q = jnp.linalg.eigh(primals[0])
        slopes = _slopes(values, jnp.zeros((), values.dtype))
        change = _tree.times(slopes, _adjoint(Q) @ tangents[0] @ Q)
        return _compose(Q, jnp.maximum(values, 0), _adjoint(Q)), Q @ change @ _adjoint(Q)


@jax.custom_jvp
def _shrink_singular_values(x: Array, level: Array) -> Array:
    """For a matrix with no more columns than rows."""
    U, values, Vh = jnp.linalg.svd(x, full_matrices=False)
    return _compose(U, jnp.maximum(values - level, 0), Vh)


@_shrink_singular_values.defjvp
def _shrink_singular_values_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, level), (dx, dlevel) = primals, tangents
    with full_precision():
        U, values, Vh = jnp.linalg.svd(x, full_matrices=False)
        kept = jnp.maximum(values - level, 0)
        sums = lambda s: s[..., :, None] + s[..., None, :]
        turned = dx @ _adjoint(Vh)
        core = _adjoint(U) @ turned
        change = _tree.times(_slopes(values, level) / 2, core + _adjoint(core))
        change += _tree.times(_tree.ratio(sums(kept), sums(values)) / 2, core - _adjoint(core))
        outside = _compose(turned - U @ core, _tree.ratio(kept, values), Vh)
        lowered = _compose(U, jnp.where(kept > 0, dlevel, 0), Vh)
        return _compose(U, kept, Vh), U @ change @ Vh + outside - lowered


class PSDCone(Prox):
    def _apply(self, v: PyTree, step: Array) -> PyTree:
        def project(x: Array) -> Array:
            if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
                raise ValueError(f"psd_cone needs square matrices, got shape {x.shape}")
            y = _clip_eigenvalues((x + _adjoint(x)) / 2)
            return (y + _adjoint(y)) / 2

        return jax.tree.map(project, v)


class NuclearNorm(Prox):
    weight: Any

    def _conditions(self) -> Conditions:
        require_scalar("weight", self.weight)
        yield not_negative("weight", self.weight)

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        def shrink(x: Array) -> Array:
            if x.ndim < 2:
                raise ValueError(f"nuclear_norm needs matrices, got shape {x.shape}")
            if x.shape[-2] < x.shape[-1]:
                return shrink(x.mT).mT
            return _shrink_singular_values(x, _tree.times(step, _tree.scalar(self.weight, x)))

        return jax.tree.map(shrink, v)


def psd_cone() -> ProxFn:
    """Projection onto the symmetric positive semidefinite matrices, over the last two axes."""
    return PSDCone()


def nuclear_norm(weight: Any = 1.0) -> ProxFn:
    """Prox of `weight` times the sum of the singular values, over the last two axes."""
    return NuclearNorm(weight)
