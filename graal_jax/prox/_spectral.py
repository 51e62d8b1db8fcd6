"""Proxes that act on eigenvalues or singular values."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Conditions, PyTree, not_negative, require_scalar
from graal_jax.prox._base import Prox, ProxFn
from graal_jax.prox._matrix_functions import adjoint, clip_eigenvalues, shrink_singular_values


class PSDCone(Prox):
    def _apply(self, v: PyTree, step: Array) -> PyTree:
        def project(x: Array) -> Array:
            if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
                raise ValueError(f"psd_cone needs square matrices, got shape {x.shape}")
            y = clip_eigenvalues((x + adjoint(x)) / 2)
            return (y + adjoint(y)) / 2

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
            return shrink_singular_values(x, _tree.times(step, _tree.scalar(self.weight, x)))

        return jax.tree.map(shrink, v)

    def _penalty(self, z: PyTree) -> Array:
        return _tree.scalar(self.weight, z) * _tree.total(jax.tree.map(jnp.linalg.svdvals, z))


def psd_cone() -> ProxFn:
    """Projection onto the symmetric positive semidefinite matrices, over the last two axes."""
    return PSDCone()


def nuclear_norm(weight: Any = 1.0) -> ProxFn:
    """Prox of `weight` times the sum of the singular values, over the last two axes."""
    return NuclearNorm(weight)
