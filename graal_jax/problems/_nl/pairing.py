"""Pair the equations with the free variables, and sign them, from the Jacobian alone.

How the file has them then does not matter. Optimality conditions get their usual form,
which is symmetric among the variables, and skew between those and the multipliers.
"""

import collections
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

_SYMMETRIC = 0.95  # the share of entries with a mirror image, at which the file's pairs are kept


class Matrix(NamedTuple):
    """Its entries that are not zero, sorted. SciPy's classes cost more than a small solve."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    def with_rows(self, order: np.ndarray) -> "Matrix":
        rows = np.argsort(order)[self.rows]
        places = np.argsort(rows, kind="stable")
        return Matrix(self.size, rows[places], self.columns[places], self.entries[places])

    def mirrored(self) -> np.ndarray:
        """For each entry, the transpose's in the same place."""
        keys, wanted = self.rows * self.size + self.columns, self.columns * self.size + self.rows
        places = np.searchsorted(keys, wanted) % max(len(keys), 1)
        return np.where(keys[places] == wanted, self.entries[places], 0)


def _symmetry(matrix: Matrix) -> float:
    return np.count_nonzero(matrix.mirrored()) / max(len(matrix.entries), 1)


def order(matrix: Matrix, is_equation: np.ndarray) -> np.ndarray:
    """The row for each variable: the file's, unless large entries give a more symmetric pattern."""
    own, free = np.arange(len(is_equation)), np.flatnonzero(is_equation)
    if len(free) < 2 or (symmetry := _symmetry(matrix)) >= _SYMMETRIC:
        return own
    places, kept = (
        np.cumsum(is_equation) - 1,
        is_equation[matrix.rows] & is_equation[matrix.columns],
    )
    rows, columns = places[matrix.rows[kept]], places[matrix.columns[kept]]
    sizes, peaks = abs(matrix.entries[kept]), np.zeros(len(free))
    np.maximum.at(peaks, rows, sizes)
    # The file's pairs make sure that there is a matching.
    spare = np.flatnonzero(np.bincount(rows[rows == columns], minlength=len(free)) == 0)
    costs = np.concatenate([np.ceil(1 + np.log(peaks[rows] / sizes)), np.full(len(spare), 1e3)])
    pattern = [np.concatenate([x, spare]).astype(np.int32) for x in (rows, columns)]
    rows, columns = csgraph.min_weight_full_bipartite_matching(csr_array((costs, pattern)))
    matched = own.copy()
    matched[free[columns]] = free[rows]
    return matched if _symmetry(matrix.with_rows(matched)) > symmetry else own


def signs(matrix: Matrix, is_equation: np.ndarray) -> np.ndarray:
    """They spread from the rows whose signs are given, and then from positive diagonal entries."""
    size, rows, columns, entries = matrix = matrix._replace(entries=np.sign(matrix.entries))
    diagonal, products = (
        np.bincount(rows, entries * (rows == columns), size),
        entries * matrix.mirrored(),
    )
    starts, pairs = (
        np.searchsorted(rows, np.arange(size + 1)),
        (products != 0) & is_equation[columns],
    )
    wanted: dict[int, list[tuple[int, float]]] = collections.defaultdict(list)
    for i, j, product in zip(*(x[pairs].tolist() for x in (rows, columns, products)), strict=True):
        if not (diagonal[i] and diagonal[j]):
            wanted[i].append((j, -product))
    found = np.where(is_equation, 0.0, 1.0)

    def spread(first: list[int]) -> None:
        for i in first:  # the list grows
            for j, relative in wanted.get(i, ()):
                if not found[j]:
                    found[j] = relative * found[i]
                    first.append(j)

    spread(np.flatnonzero(found).tolist())
    for i in np.argsort(diagonal == 0, kind="stable").tolist():
        if not found[i]:
            found[i] = diagonal[i] or (entries[starts[i]] if starts[i] < starts[i + 1] else 1)
            spread([i])
    return found
