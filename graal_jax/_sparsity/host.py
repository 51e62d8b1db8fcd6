"""Solve sparse systems on the host, with SuperLU.

Factors cannot pass through a program. So each call brings the matrix's entries, and the factors of
the latest matrices are kept here. A call then depends on its arguments alone.
"""

import collections
import hashlib
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import splu

BYTES = 16  # for an entry of the factors, with its index and what SuperLU keeps spare
_KEPT_BYTES = 2**30  # beside the latest factors, for the other instances of a batch
_LEAST_PIVOT = 1e-9  # times the row's largest entry off the diagonal
_UNSTABLE = 1e-5  # a backward error, above which the factors are found again with pivoting
_GOAL, _MOST_TURNS = 1e-13, 10
_kept: collections.OrderedDict[Any, "_Factors"] = collections.OrderedDict()
_lock = threading.Lock()


class Plan:
    """A pattern with its diagonal, and the order of elimination. Equal ones share programs."""

    def __init__(self, pattern: csr_array, order: np.ndarray) -> None:
        numbered = csr_array((np.arange(pattern.nnz) + 1, pattern.indices, pattern.indptr))
        self.order, self.permuted = order, numbered[order][:, order].tocsc()
        self.permuted.sort_indices()
        self.sources = self.permuted.data - 1
        self.columns = np.repeat(np.arange(len(order)), np.diff(self.permuted.indptr))
        self.is_diagonal = self.permuted.indices == self.columns
        self.digest = digest(pattern.indptr, pattern.indices, order)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and other.digest == self.digest

    def matrix(self, entries: np.ndarray) -> csc_array:
        indices, shape = (self.permuted.indices, self.permuted.indptr), self.permuted.shape
        matrix = csc_array((entries, *indices), shape, copy=True)
        matrix.eliminate_zeros()
        return matrix


def digest(*arrays: Any) -> bytes:
    total = hashlib.sha256()
    for x in map(np.asarray, arrays):
        total.update(f"{x.dtype}{x.shape}".encode())
        total.update(x.tobytes())
    return total.digest()


class _Factors:
    """They pivot on the diagonal, which keeps the fill as predicted, for as long as that works.

    A monotone matrix with a positive diagonal needs no other pivots. So a tiny diagonal entry is
    raised, and the solve makes up for that by a few steps of a Krylov method.
    """

    def __init__(self, plan: Plan, values: np.ndarray) -> None:
        self.values, entries = values.copy(), values[plan.sources].astype(float)
        self.matrix, peaks = plan.matrix(entries), np.zeros(len(plan.order))
        np.maximum.at(peaks, plan.permuted.indices, np.where(plan.is_diagonal, 0, abs(entries)))
        diagonal, least = entries[plan.is_diagonal], _LEAST_PIVOT * peaks
        entries[plan.is_diagonal] = np.where(abs(diagonal) < least, least, diagonal)
        self.raised, self.has_pivoted = plan.matrix(entries), False
        self.norms = np.maximum(peaks, abs(diagonal))
        try:
            self.lu = splu(self.raised, "NATURAL", 0, 1, 4, {"SymmetricMode": True})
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
        size = abs(b).max() + self.norms.max() * abs(x).max()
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
    residual, directions = b - matrix @ x, []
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
    key = plan, values.dtype, float(values[::7].sum()), float(abs(values).sum())
    with _lock:
        found = _kept.pop(key, None)
        while len(_kept) >= instances or sum(x.bytes for x in _kept.values()) > _KEPT_BYTES:
            _kept.popitem(last=False)
    if found is None or not np.array_equal(found.values, values):
        found = _Factors(plan, values)
    with _lock:
        _kept[key] = found
    return found


def answer(plan: Plan, question: str, values: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The solution with the matrix or its transpose, or else the determinant's sign throughout.

    Leading axes are a batch. A failure gives NaN, which a solve turns into a status.
    """
    values, b = np.asarray(values), np.asarray(b)
    out = np.full_like(b, np.nan)
    for i in np.ndindex(b.shape[:-1]):
        if not (np.isfinite(values[i]).all() and np.isfinite(b[i]).all()):
            continue
        try:
            with np.errstate(all="ignore"):
                factors = _factors(plan, values[i], math.prod(b.shape[:-1]))
                if question == "sign":
                    out[i] = factors.sign()
                else:
                    permuted = b[i][plan.order].astype(float)
                    out[i][plan.order] = factors.solve(permuted, question == "transposed")
        except (RuntimeError, MemoryError, SystemError):  # singular, or too large after pivoting
            continue
    return out
