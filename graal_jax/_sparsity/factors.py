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

from graal_jax._host.calls import HostCallback, digest
from graal_jax._sparsity.superlu import LU

BYTES = 16  # for an entry of the factors, with its index and what SuperLU keeps spare
_KEPT_BYTES = 2**30  # beside the latest factors, for the other instances of a batch
# In turn: the least pivot, over its row's largest other entry, and whether rows may be exchanged.
_WAYS = ((1e-9, False), (1e-7, False), (1e-9, True))
_UNSTABLE = 1e-2  # factors that leave this share of the right side give way to the next
_ROUGH = 1e-6  # if the first leave this after refining, the second are tried, as they cost no more
_GOAL, _MOST_REFINEMENTS = 1e-11, 10
_kept: collections.OrderedDict[Any, "_Factors"] = collections.OrderedDict()
_lock = threading.Lock()


class Plan(HostCallback):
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

    def definite(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """As `Dense.definiteness` says, in every entry. The weights stand on the diagonal."""
        test = lambda A, groups, count: _is_definite(
            self.matrix(A[self.sources].astype(float)), groups
        )
        return self._each(test, values, groups)

    def _damped(self, values: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The residual is an unknown too, next to x in the order. That at most doubles a front."""
        A, size = self.matrix(values[self.sources].astype(float)), len(b)
        pairs = scipy.sparse.kron(A, [[0, 1], [0, 0]], "csc")
        pairs.eliminate_zeros()
        matrix = csc_array(pairs - pairs.T + scipy.sparse.eye_array(2 * size))
        both = np.stack([b, np.zeros(size)], 1).ravel()
        lu = _on_the_diagonal(matrix)
        return _refined(matrix, lu.solve, both, lu.solve(both))[1::2]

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


def _on_the_diagonal(matrix: csc_array) -> LU:
    return LU(matrix, "NATURAL", 0, 1, 4, {"SymmetricMode": True})


def _is_definite(matrix: csc_array, groups: np.ndarray) -> bool:
    """By the signs of the pivots of `[[H, B], [B', -1 / weights]]`, which is as sparse as B.

    Each group has its own copy of a column of B, next to the others in the order.
    """
    entries, weights, count = matrix.tocoo(), matrix.diagonal(), int(groups.max()) + 2
    (rows, columns), values = entries.coords, entries.data
    own, other = groups[rows].astype(int), groups[columns].astype(int)
    in_H, in_B = (own >= 0) & (own == other), (own >= 0) & (other < 0) & (weights[columns] > 0)
    halves = np.where(in_H & (rows != columns), abs(values) / 2, 0)
    beside = sum(np.bincount(x, halves, len(groups)) for x in (rows, columns))
    if (weights >= beside)[groups >= 0].all():  # Gershgorin's discs settle it
        return True
    kept = in_H | in_B
    labels = np.stack([rows[kept], columns[kept]]).astype(int) * count + own[kept]
    used, places = np.unique(labels, return_inverse=True)
    halved = np.where(in_H, values / 2, values)[kept]
    half = csc_array((halved, tuple(places.reshape(2, -1))), (len(used), len(used)))
    is_column = groups[used // count] < 0
    corner = np.where(is_column, -1 / np.where(is_column, weights[used // count], 1), 0)
    lu = _on_the_diagonal(csc_array(half + half.T + scipy.sparse.diags_array(corner)))
    return np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() < 0).sum() == is_column.sum()


class _Factors:
    """They pivot on the diagonal, which keeps the fill as predicted, for as long as that works.

    A monotone matrix with a positive diagonal needs no other pivots. So a tiny diagonal entry is
    raised, and the solve makes up for that by a few steps of a Krylov method.
    """

    def __init__(self, plan: Plan, values: np.ndarray) -> None:
        self.plan, self.values = plan, values.copy()
        entries = values[plan.sources].astype(float, copy=False)
        self.matrix, self.peaks = plan.matrix(entries), np.zeros(len(plan.order))
        entries[plan.diagonals] = 0
        np.maximum.at(self.peaks, plan.permuted.indices, abs(entries))
        self._made: dict[int, tuple[csc_array, LU] | None] = {}
        self._lock = threading.Lock()

    @property
    def bytes(self) -> int:
        made = filter(None, list(self._made.values()))
        return BYTES * (sum(lu.nnz for _, lu in made) + 8 * len(self.values))

    def _factorised(self, way: int) -> tuple[csc_array, LU] | None:
        """The raised matrix and its factors, or None if a pivot is zero."""
        (share, pivots), plan = _WAYS[way], self.plan
        raised, least = self.matrix, share * self.peaks
        if (is_tiny := abs(self.matrix.diagonal()) < least).any():
            entries = self.values[plan.sources].astype(float, copy=False)
            entries[plan.diagonals[is_tiny]] = least[is_tiny]
            raised = plan.matrix(entries)
        try:
            return raised, LU(raised, "COLAMD", 0.1) if pivots else _on_the_diagonal(raised)
        except RuntimeError:
            return None

    def _from(self, first: int) -> tuple[int, csc_array, LU]:
        """The first of the ways from that one on that has factors."""
        with self._lock:
            for way in range(first, len(_WAYS)):
                if way not in self._made:
                    self._made[way] = self._factorised(way)
                if (made := self._made[way]) is not None:
                    return way, *made
        raise RuntimeError("the matrix is singular")

    def solve(self, b: np.ndarray, transposed: bool, first: int = 0) -> np.ndarray:
        """Each call begins with the first way, so that no earlier one changes its answer."""
        way, raised, lu = self._from(first)
        matrix, raised = (x.T if transposed else x for x in (self.matrix, raised))
        inverse = lambda r: lu.solve(r, "T" if transposed else "N")
        miss = lambda A, x: abs(b - A @ x).max() / (abs(b).max() or 1)
        x = inverse(b)
        unrefined = miss(raised, x)
        if way + 1 < len(_WAYS) and not unrefined <= _UNSTABLE:
            return self.solve(b, transposed, way + 1)
        x = _refined(matrix, inverse, b, x)
        if way == 0 and unrefined > _ROUGH and miss(matrix, x) > _ROUGH:
            return min(x, self.solve(b, transposed, 1), key=lambda x: miss(matrix, x))
        return x

    def sign(self) -> float:
        """Of the determinant, or zero if a pivot is too small to tell or rows were exchanged."""
        lu = self._from(0)[2]
        pivots = lu.U.diagonal()
        is_clear = np.array_equal(lu.perm_r, lu.perm_c) and (abs(pivots) > 1e-10).all()
        return float(np.prod(np.sign(pivots))) if is_clear else 0.0


def _refined(
    matrix: Any, inverse: Callable[[np.ndarray], np.ndarray], b: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """By conjugate residuals, for as long as they gain."""
    residual = b - matrix @ x
    directions: list[tuple[np.ndarray, np.ndarray]] = []
    miss, goal = np.linalg.norm(residual), _GOAL * np.linalg.norm(b)
    while miss > goal and len(directions) < _MOST_REFINEMENTS:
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
