"""Pair the equations with the free variables, and sign them, from the Jacobian alone.

How the file has them then does not matter. Optimality conditions get their usual form,
which is symmetric among the variables, and skew between those and the multipliers.
"""

import collections

import numpy as np
from scipy.sparse import csgraph, csr_array

_SYMMETRIC = 0.95  # the share of entries with a mirror image, at which the file's pairs are kept


def _symmetry(matrix: csr_array) -> float:
    pattern = matrix != 0
    return (pattern * pattern.T).nnz / max(pattern.nnz, 1)


def order(matrix: csr_array, is_equation: np.ndarray) -> np.ndarray:
    """The row for each variable: the file's, unless large entries give a more symmetric pattern."""
    own, free = np.arange(len(is_equation)), np.flatnonzero(is_equation)
    if len(free) < 2 or (symmetry := _symmetry(matrix)) >= _SYMMETRIC:
        return own
    block = abs(matrix[free][:, free]).tocoo()
    block.eliminate_zeros()
    costs = 1 + np.log(block.max(1).toarray().ravel()[block.row] / block.data)
    block = csr_array((costs, block.coords), block.shape)
    # The file's pairs make sure that there is a matching.
    spare = np.flatnonzero(block.diagonal() == 0)
    block += csr_array((np.full(len(spare), 1e3), (spare, spare)), block.shape)
    rows, columns = csgraph.min_weight_full_bipartite_matching(block.ceil())
    matched = own.copy()
    matched[free[columns]] = free[rows]
    return matched if _symmetry(matrix[matched]) > symmetry else own


def signs(matrix: csr_array, is_equation: np.ndarray) -> np.ndarray:
    """They spread from the rows whose signs are given, and then from positive diagonal entries."""
    matrix = matrix.sign()
    matrix.eliminate_zeros()
    matrix.sort_indices()
    diagonal, mirrored = matrix.diagonal(), (matrix * matrix.T).tocoo()
    wanted: dict[int, list[tuple[int, float]]] = collections.defaultdict(list)
    for i, j, product in zip(*(x.tolist() for x in (*mirrored.coords, mirrored.data)), strict=True):
        if is_equation[j] and not (diagonal[i] and diagonal[j]):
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
            entries = matrix.data[matrix.indptr[i] : matrix.indptr[i + 1]]
            found[i] = diagonal[i] or (entries[0] if len(entries) else 1)
            spread([i])
    return found
