"""Projections onto half-spaces, hyperplanes and affine sets. They are exact in every metric."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax import _tree
from graal_jax._inputs import as_point, full_precision, lists_to_arrays, spread
from graal_jax._node import Conditions, PyTree, require_scalar, static
from graal_jax.prox._base import Prox, ProxFn, Weighted, act
from graal_jax.prox._separable import positive_part


class Plane(Weighted):
    normal: PyTree
    offset: Any
    half: bool = static()

    def _conditions(self) -> Conditions:
        require_scalar("offset", self.offset)
        nonzero: Any = False
        for leaf in jax.tree.leaves(self.normal):
            nonzero = nonzero | np.any(leaf != 0)
        yield nonzero, "normal must not be zero"

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        normal = spread(self.normal, v, "normal", real=False)
        unit = 1 / jax.lax.stop_gradient(_tree.largest(normal))
        normal, offset = _tree.scale(unit, normal), unit * _tree.scalar(self.offset, v)
        direction = normal if scale is None else act(scale, normal)
        excess = _tree.inner(normal, v) - offset
        excess = positive_part(excess) if self.half else excess
        return _tree.add_scaled(v, -excess / _tree.inner(normal, direction), direction)

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        return self._apply(v, step, inverse)


class Affine(Prox):
    matrix: Array
    target: Array
    pseudoinverse: Array

    def _conditions(self) -> Conditions:
        with full_precision():
            miss = self.matrix @ (self.pseudoinverse @ self.target) - self.target
        holds = _tree.largest(miss) <= _tree.eps(miss) ** 0.5 * _tree.largest(self.target)
        yield holds, "A z = b has no solution, so the affine set is empty"

    def _operands(self, v: PyTree) -> tuple[Array, Array, Any]:
        """A, the excess A v - b, and the map from a vector back to a tree."""
        x, unravel = _tree.ravel(v)
        if x.size != self.matrix.shape[1]:
            raise ValueError(f"A has {self.matrix.shape[1]} columns, but z has {x.size} entries")
        A = self.matrix.astype(x.dtype)
        return A, A @ x.ravel() - self.target.astype(x.dtype), unravel

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        A, excess, unravel = self._operands(v)
        return _tree.sub(v, unravel(self.pseudoinverse.astype(A.dtype) @ excess))

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        A, excess, unravel = self._operands(v)
        rows = jax.vmap(lambda a: _tree.ravel(act(inverse, unravel(a)))[0].ravel())(A.conj())
        return _tree.sub(v, unravel(jnp.linalg.lstsq(A @ rows.T, excess)[0] @ rows))


def halfspace(normal: PyTree, offset: Any) -> ProxFn:
    """Projection onto `<normal, z> <= offset`."""
    return Plane(lists_to_arrays(normal), offset, half=True)


def hyperplane(normal: PyTree, offset: Any) -> ProxFn:
    """Projection onto `<normal, z> = offset`."""
    return Plane(lists_to_arrays(normal), offset, half=False)


def affine(A: Any, b: Any) -> ProxFn:
    """Projection onto `A z = b`, with z read as one flat vector.

    `A` is dense and may have dependent rows. It is factorised here, once.
    """
    A, b = as_point(A, "A"), as_point(b, "b")
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(f"A must be a matrix with a row for each b, got {A.shape} and {b.shape}")
    dtype = np.result_type(A.dtype, b.dtype)
    with full_precision():
        return Affine(A.astype(dtype), b.astype(dtype), jnp.linalg.pinv(A.astype(dtype)))
