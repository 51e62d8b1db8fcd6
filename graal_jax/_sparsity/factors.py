"""Solve sparse systems on the host, with SuperLU.

Factors cannot pass through a program. So each call brings the matrix's entries, and the factors of
the latest matrices are kept here. A call then depends on its arguments alone.
"""

import collections
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

from graal_jax._host.calls import Servant, digest

BYTES = 16  # for an entry of the factors, with its index and what SuperLU keeps spare
_KEPT_BYTES = 2**30  # beside the latest factors, for the other instances of a batch
_LEAST_PIVOT = 1e-9  # times the row's largest entry off the diagonal
_UNSTABLE = 1e-5  # a backward error, above which the factors are found again with pivoting
_GOAL, _MOST_TURNS = 1e-13, 10
_kept: collections.OrderedDict[Any, "_Factors"] = collections.OrderedDict()
_lock = threading.Lock()


class Plan(Servant):
    """A pattern with its diagonal, and the order of elimination.

    Its answers are for the matrix with the given entries. A failure gives NaN, which a solve turns
    into a status.
    """

    def __init__(self, pattern: csr_array, order: np.ndarray) -> None:
        numbered = csr_array((np.arange(pattern.nnz) + 1, pattern.indices, pattern.indptr))
        self.order, self.permuted = order, numbered[order][:, order].tocsc()
        self.permuted.sort_indices()
        self.sources = self.permuted.data - 1
        columns = np.repeat(np.arange(len(order)), np.diff(self.permuted.indptr))
        self.diagonals = np.flatnonzero(self.permuted.indices == columns)
        super().__init__(digest(pattern.indptr, pattern.indices, order))

    def matrix(self, entries: np.ndarray) -> csc_array:
        indices, shape = (self.permuted.indices, self.permuted.indptr), self.permuted.shape
        matrix = csc_array((entries, *indices), shape, copy=True)
        matrix.eliminate_zeros()
        return matrix

    def solution(self, values: np.ndarray, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._each(
            lambda A, b, count: _factors(self, A, count).solve(b, transposed), values, b
        )

    def transposed(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.solution(values, b, transposed=True)

    def sign(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Of the determinant, in every entry."""
        return self._each(lambda A, b, count: _factors(self, A, count).sign(), values, b)

    def least_squares(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The x with the least `|A x - b|^2 + |x|^2`."""
        return self._each(lambda A, b, count: self._damped(A, b), values, b)

    def _damped(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The residual is an unknown too, next to x in the order. That at most doubles a front."""
        A, size = self.matrix(values[self.sources].astype(float)), len(b)
        pairs = scipy.sparse.kron(A, [[0, 1], [0, 0]], "csc")
        pairs.eliminate_zeros()
        matrix = csc_array(pairs - pairs.T + scipy.sparse.eye_array(2 * size))
        both = np.stack([b, np.zeros(size)], 1).ravel()
        inverse = _on_the_diagonal(matrix).solve
        return _refined(matrix, inverse, both, inverse(both))[1::2]

    def _each(self, answer: Callable[..., Any], values: np.ndarray, b: np.ndarray) -> np.ndarray:
        out, count = np.zeros_like(b), math.prod(b.shape[:-1])
        for i in np.ndindex(b.shape[:-1]):
            try:
                if not (np.isfinite(values[i]).all() and np.isfinite(b[i]).all()):
                    raise RuntimeError
                out[i][self.order] = answer(values[i], b[i][self.order].astype(float), count)
            except (RuntimeError, MemoryError, SystemError):  # singular, or too large once pivoted
                out[i] = np.nan
        return out


def _on_the_diagonal(matrix: csc_array) -> Any:
    return splu(matrix, "NATURAL", 0, 1, 4, {"SymmetricMode": True})


class _Factors:
    """They pivot on the diagonal, which keeps the fill as predicted, for as long as that works.

    A monotone matrix with a positive diagonal needs no other pivots. So a tiny diagonal entry is
    raised, and the solve makes up for that by a few steps of a Krylov method.
    """

    def __init__(self, plan: Plan, values: np.ndarray) -> None:
        self.values, entries = values.copy(), values[plan.sources].astype(float, copy=False)
        self.matrix, peaks, sizes = plan.matrix(entries), np.zeros(len(plan.order)), abs(entries)
        self.norm, sizes[plan.diagonals] = sizes.max(), 0
        np.maximum.at(peaks, plan.permuted.indices, sizes)
        is_tiny = abs(entries[plan.diagonals]) < _LEAST_PIVOT * peaks
        entries[plan.diagonals[is_tiny]] = _LEAST_PIVOT * peaks[is_tiny]
        self.raised, self.has_pivoted = (
            plan.matrix(entries) if is_tiny.any() else self.matrix,
            False,
        )
        try:
            self.lu = _on_the_diagonal(self.raised)
        except RuntimeError:  # a pivot is zero
            self._pivot()

    @property
    def bytes(self) -> int:
        return BYTES * (self.lu.nnz + 8 * len(self.values))

    def _pivot(self) -> None:
        self.has_pivoted, self.lu = True, splu(self.raised, "COLAMD", 0.1)

    def solve(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        matrix, raised = (x.T if transposed else x for x in (self.matrix, self.raised))
        inverse = lambda r: self.lu.solve(r, "T" if transposed else "N")
        x = inverse(b)
        size = abs(b).max() + self.norm * abs(x).max()
        if not (self.has_pivoted or abs(b - raised @ x).max() <= _UNSTABLE * size):
            self._pivot()
            x = inverse(b)
        return _refined(matrix, inverse, b, x)

    def sign(self) -> float:
        """Of the determinant, or zero if a pivot is too small to tell or rows were exchanged."""
        pivots = self.lu.U.diagonal()
        is_clear = np.array_equal(self.lu.perm_r, self.lu.perm_c) and (abs(pivots) > 1e-10).all()
        return float(np.prod(np.sign(pivots))) if is_clear else 0.0


def _refined(
    matrix: Any, inverse: Callable[[np.ndarray], np.ndarray], b: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """By conjugate residuals, for as long as they gain."""
    residual = b - matrix @ x
    directions: list[tuple[np.ndarray, np.ndarray]] = []
    miss, goal = np.linalg.norm(residual), _GOAL * np.linalg.norm(b)
    while miss > goal and len(directions) < _MOST_TURNS:
        step = inverse(residual)
        image = matrix @ step
        for old_step, old_image in directions:
            overlap = old_image @ image
            step, image = step - overlap * old_step, image - overlap * old_image
        length = np.linalg.norm(image)
        directions.append((step / length, image / length))
        new = x + (image @ residual) / length**2 * step
        residual = b - matrix @ new
        last, miss = miss, np.linalg.norm(residual)
        x = new if miss < last else x
        if not miss < 0.7 * last:
            break
    return x


def _factors(plan: Plan, values: np.ndarray, instances: int) -> _Factors:
    key = plan.name, values.dtype, float(values[::7].sum()), float(values.sum())
    with _lock:
        found = _kept.pop(key, None)
        while len(_kept) >= instances or sum(x.bytes for x in _kept.values()) > _KEPT_BYTES:
            _kept.popitem(last=False)
    if found is None or not np.array_equal(found.values, values):
        found = _Factors(plan, values)
    with _lock:
        _kept[key] = found
    return found
