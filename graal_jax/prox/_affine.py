"""The projection onto an affine set. It is exact in every metric."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import as_point, full_precision
from graal_jax._pytrees._node import Conditions, PyTree, is_traced
from graal_jax.prox._base import Prox, ProxFn, act
from graal_jax.prox._polyhedra import Polyhedron, free

_FEW_ROWS = 16  # up to here, a factorisation in every step is worth a step size for each entry
_SCALING_ROUNDS = 6
_DEPENDENT = 8  # singular values up to this many last places of the largest are rounding error


class Affine(Prox):
    """`rows @ z = levels`. Each row is zero, or of unit length and orthogonal to the others."""

    rows: Array
    levels: Array
    is_consistent: Array

    def _conditions(self) -> Conditions:
        yield self.is_consistent, "A z = b has no solution, so the affine set is empty"

    def _operands(self, v: PyTree) -> tuple[Array, Array, Any]:
        """The rows, their excess at v, and the map from a vector back to a tree."""
        x, unravel = _tree.ravel(v)
        if x.size != self.rows.shape[1]:
            raise ValueError(f"A has {self.rows.shape[1]} columns, but z has {x.size} entries")
        rows = self.rows.astype(x.dtype)
        return rows, rows @ x.ravel() - self.levels.astype(x.dtype), unravel

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        rows, excess, unravel = self._operands(v)
        return _tree.sub(v, unravel(excess @ rows.conj()))

    def _polyhedron(self, z: PyTree) -> Polyhedron:
        rows = self._operands(z)[0]
        return free(_tree.flat(z))._replace(rows=rows, levels=self.levels.astype(rows.dtype))

    def _pool(self, log_scale: PyTree) -> PyTree:
        return log_scale if len(self.rows) <= _FEW_ROWS else super()._pool(log_scale)

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        if len(self.rows) > _FEW_ROWS:
            return self._apply(v, step)
        rows, _, unravel = self._operands(v)
        root = jnp.sqrt(_tree.ravel(scale)[0].ravel()).astype(rows.dtype)
        root /= _tree.largest(root).astype(rows.dtype)
        # The normal equations would square the ratio of the scales.
        dropped = jnp.diag(jnp.all(rows == 0, 1)).astype(rows.dtype)
        weighted = root[None] * rows
        R = jnp.linalg.qr(jnp.concatenate([weighted.conj().T, dropped]))[1]
        # Found from R, the basis is accurate in every entry, however small.
        basis = solve_triangular(R, weighted, trans="C").conj()
        for _ in range(2):  # once more, for what an uneven metric loses
            y = solve_triangular(R, self._operands(v)[1], trans="C")
            v = _tree.sub(v, unravel(root * (y @ basis)))
        return v

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        rows, _, unravel = self._operands(v)
        moves = jax.vmap(lambda a: _tree.ravel(act(inverse, unravel(a)))[0].ravel())(rows.conj())
        gram = rows @ moves.T
        gram += jnp.diag(jnp.diagonal(gram) == 0).astype(gram.dtype)
        for _ in range(2):  # once more, for what an uneven metric loses
            v = _tree.sub(v, unravel(jnp.linalg.solve(gram, self._operands(v)[1]) @ moves))
        return self._apply(v, step)


def _balance(xp: Any, A: Any) -> tuple[Any, Any]:
    """Factors for the rows and the columns, so that no unit decides what counts as dependent."""
    entries = xp.abs(A)

    def reciprocal(scaled: Any, axis: int) -> Any:
        peak = xp.max(scaled, axis, initial=0)
        return 1 / xp.where(peak > 0, peak, 1)

    rows, columns = reciprocal(entries, 1), xp.ones(A.shape[1], entries.dtype)
    for _ in range(_SCALING_ROUNDS):
        columns = columns * reciprocal(rows[:, None] * entries * columns[None], 0)
        squares = xp.sum((rows[:, None] * entries * columns[None]) ** 2, 1)
        rows = rows / xp.sqrt(xp.where(squares > 0, squares, 1))
    return rows, columns


def _independent(xp: Any, A: Any, b: Any, eps: float) -> tuple[Any, Any, Any]:
    """Mixtures of the equations that say as much, which of them are kept, and if all can hold."""
    rows, columns = (x.astype(A.dtype) for x in _balance(xp, A))
    A, b = rows[:, None] * A * columns[None], rows * b
    U, values, Vh = xp.linalg.svd(A, full_matrices=False)
    kept = values > _DEPENDENT * eps * xp.max(values, initial=0)
    U = xp.where(kept[None], U, 0)
    mix = U.conj().T / xp.where(kept, values, 1).astype(A.dtype)[:, None]
    solve = lambda r: (mix @ r) @ Vh.conj()
    z = solve(b)
    z = z + solve(b - A @ z)
    # An equation may miss by a share of the terms of those that it depends on, and of no others.
    dependence = xp.eye(len(b), dtype=A.dtype) - U @ U.conj().T
    terms = xp.abs(A) @ xp.abs(z) + xp.abs(b)
    of_all = float(np.finfo(A.dtype).eps) ** 1.5 * xp.max(terms, initial=0)  # after the refinement
    allowed = eps**0.5 * (xp.abs(dependence) @ terms) + of_all
    return mix * rows[None], kept, xp.all(xp.abs(dependence @ (A @ z - b)) <= allowed)


def _orthonormal(xp: Any, A: Any, b: Any, kept: Any) -> tuple[Any, Any]:
    """Equations with orthonormal rows. Those not kept are zero, and get an unknown of their own."""
    # Householder's method keeps small entries accurate if the large ones come first.
    order = xp.argsort(-xp.max(xp.abs(A), 0, initial=0))
    Q, R = xp.linalg.qr(xp.concatenate([A.conj().T[order], xp.diag(~kept).astype(A.dtype)]))
    rows = xp.where(kept[:, None], Q[xp.argsort(order)].conj().T, 0)
    return rows, xp.linalg.solve(R.conj().T, b)


def affine(A: Any, b: Any) -> ProxFn:
    """Projection onto `A z = b`, with z read as one flat vector.

    `A` is dense, and its rows may be on any scales. It is factorised here, once. Rows count as
    dependent only if they are so up to the rounding of their entries.
    """
    given = (A, b)
    A, b = as_point(A, "A"), as_point(b, "b")
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(f"A must be a matrix with a row for each b, got {A.shape} and {b.shape}")
    dtype, eps = np.result_type(A.dtype, b.dtype), _tree.eps((A, b))
    if is_traced(given):
        with full_precision():
            A, b = A.astype(dtype), b.astype(dtype)
            mix, kept, consistent = _independent(jnp, *lax.stop_gradient((A, b)), eps)
            return Affine(*_orthonormal(jnp, mix @ A, mix @ b, kept), consistent)

    # Known data is factorised on the host, in double precision whatever JAX's setting.
    A, b = (np.asarray(x).astype(np.result_type(dtype, np.float64)) for x in given)
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise ValueError("A and b must be finite")
    mix, kept, consistent = _independent(np, A, b, eps)
    rows, levels = _orthonormal(np, mix @ A, mix @ b, kept)
    return Affine(jnp.asarray(rows.astype(dtype)), jnp.asarray(levels.astype(dtype)), consistent)
