"""An order of elimination for a pattern and its transpose, and what the factors will cost."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import spilu

_CROWDED = 10  # times the root of the size: a node with more neighbours goes last, as in AMD
_QUICK_TO_ORDER = 20_000  # nodes, up to which ordering is quick whatever the graph is
_WIDE = 12  # times the root of the size: no mesh in two dimensions has so wide a front


class Ordering(NamedTuple):
    order: np.ndarray  # the unknown that is eliminated in each turn
    entries: int  # of both factors
    work: float  # operations to find them


def find(pattern: csr_array) -> Ordering | None:
    """None for a large graph that spreads too fast to have small separators."""
    size = pattern.shape[0]
    graph = csr_array(pattern + pattern.T)
    is_crowded = np.diff(graph.indptr) > max(_CROWDED * math.sqrt(size), 16)
    rest = np.flatnonzero(~is_crowded)
    inner = graph[rest][:, rest]
    if len(rest) > _QUICK_TO_ORDER and _widest_front(_core(inner)) > _WIDE * math.sqrt(size):
        return None
    order = np.r_[rest[_minimum_degree(inner)], np.flatnonzero(is_crowded)]
    parents = _elimination_tree(graph[order][:, order])
    post = _postorder(parents)
    places = np.append(np.argsort(post), size)
    order = order[post]
    counts = _column_counts(graph[order][:, order], places[parents[post]]).astype(float)
    return Ordering(order, int(2 * counts.sum()), float(2 * counts @ counts))


def _core(graph: csr_array) -> csr_array:
    """Without the trees that hang on it, which are wide and cause no fill."""
    for _ in range(16):
        kept = np.flatnonzero(np.diff(graph.indptr) > 2)  # the diagonal counts as one
        if len(kept) > 0.99 * graph.shape[0]:
            break
        graph = graph[kept][:, kept]
    return graph


def _widest_front(graph: csr_array) -> int:
    """The largest connected piece of what lies at one distance or the next from some node."""
    if graph.shape[0] == 0:
        return 0
    labels = csgraph.connected_components(graph)[1]
    start = np.argmax(labels == np.bincount(labels).argmax())
    distances = csgraph.dijkstra(graph, indices=start, unweighted=True)
    width = np.bincount(distances[np.isfinite(distances)].astype(int))
    front = np.flatnonzero(distances >= width.argmax())
    labels = csgraph.connected_components(graph[front][:, front])[1]
    return int(np.bincount(labels[distances[front] == width.argmax()]).max())


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """SciPy gives SuperLU's ordering only with factors, so these are ones that drop everything."""
    size = graph.shape[0]
    if size == 0:
        return np.zeros(0, int)
    matrix = (graph * 1e-30 + scipy.sparse.eye_array(size)).tocsc()
    options = {"SymmetricMode": True, "Equil": False}
    factors = spilu(matrix, 1, 1, "basic", "MMD_AT_PLUS_A", 0, 1, 1, options)
    return np.argsort(factors.perm_c)


def _elimination_tree(graph: csr_array) -> np.ndarray:
    """Each node's parent, or the size for a root. The earliest spanning tree has the same."""
    size, edges = graph.shape[0], scipy.sparse.tril(graph, -1).tocoo()
    tree = csgraph.minimum_spanning_tree(csr_array((edges.row * 1.0, edges.coords), graph.shape))
    late, early = np.sort(tree.tocoo().coords, 0)[::-1]
    turns = np.argsort(late, kind="stable")
    parents, tops = [size] * size, list(range(size))
    for node, top in zip(late[turns].tolist(), early[turns].tolist(), strict=True):
        while tops[top] != top:
            tops[top] = tops[tops[top]]
            top = tops[top]
        parents[top] = tops[top] = node
    return np.array(parents)


def _postorder(parents: np.ndarray) -> np.ndarray:
    """The nodes, with each subtree in one stretch that ends at its root."""
    size, above = len(parents), parents.tolist()
    weights = [1] * (size + 1)
    for node, parent in enumerate(above):
        weights[parent] += weights[node]
    places, free = [0] * size, [size] * (size + 1)
    for node in reversed(range(size)):
        places[node] = free[node] = free[above[node]] - 1
        free[above[node]] -= weights[node]
    return np.argsort(places)


def _column_counts(graph: csr_array, parents: np.ndarray) -> np.ndarray:
    """Of the lower factor, for nodes in postorder, by the method of Gilbert, Ng and Peyton.

    A row of the factor is the union of the paths from the row's entries up to its diagonal. Weights
    at the ends and the joints of those paths add up, over a subtree, to the rows through its root.
    """
    size, lower = len(parents), scipy.sparse.tril(graph, format="csr")
    lower.sort_indices()
    follows = np.ones(lower.nnz, bool)
    follows[lower.indptr[:-1]] = False
    joints = _range_maxima(parents, lower.indices[:-1][follows[1:]], lower.indices[follows])
    count = lambda nodes: np.bincount(nodes, minlength=size + 1)
    weights = (count(lower.indices) - count(joints) - count(parents)).tolist()
    for node, parent in enumerate(parents.tolist()):
        weights[parent] += weights[node]
    return np.array(weights[:size])


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """In postorder, the greatest parent from one node up to another is their common ancestor."""
    levels, found = np.frexp(stops - starts)[1] - 1, np.empty(len(starts), int)
    for level in range(levels.max(initial=-1) + 1):
        these, span = levels == level, 2**level
        found[these] = np.maximum(values[starts[these]], values[stops[these] - span])
        values = np.maximum(values[:-span], values[span:])
    return found
