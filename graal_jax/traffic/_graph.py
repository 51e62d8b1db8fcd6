"""Shortest paths, by SciPy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from graal_jax.traffic._network import Demand, Network

_DISTANCES_AT_ONCE = 2**23  # origins times nodes


class Graph:
    """A node that paths may not cross has a twin, from which its links leave."""

    def __init__(self, network: Network, demand: Demand, is_closed: np.ndarray) -> None:
        self.is_closed = is_closed
        names = np.unique(np.r_[network.tail, network.head, demand.origin, demand.destination])
        first = network.first_thru_node
        twins = 0 if first is None else int(np.searchsorted(names, first))
        entering = lambda nodes: np.searchsorted(names, nodes)
        leaving = lambda nodes: entering(nodes) + len(names) * (entering(nodes) < twins)
        self.size = len(names) + twins
        self.keys: Any = leaving(network.tail) * self.size + entering(network.head)
        self.sources, self.source_of = np.unique(leaving(demand.origin), return_inverse=True)
        stays = demand.origin == demand.destination
        self.targets = np.where(stays, leaving(demand.origin), entering(demand.destination))

    def shortest(self, costs: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each pair's least cost, the pairs for which it is `below` this, and their paths."""
        least, better, paths = np.empty(len(self.targets)), [], []
        for pairs, trees in self._trees(costs):
            roots = self.source_of[pairs] - trees.first
            least[pairs] = trees.distances[roots, self.targets[pairs]]
            wanted = least[pairs] < below[pairs]
            better.append(pairs[wanted])
            paths.append(trees.paths(roots[wanted], self.targets[better[-1]]))
        return least, np.concatenate([np.zeros(0, int), *better]), _stacked(paths, len(costs))

    def detours(self, costs: np.ndarray, pairs: np.ndarray, paths: Any, slack: float) -> Any:
        """Differences between equally cheap ways from an origin to a node on one of its paths.

        They use only links that some path uses. `slack` is relative to the cost of the way.
        """
        is_used, found = paths.sum(0) > 0, []
        tails, heads = divmod(self.keys, self.size)
        owners = np.repeat(self.source_of[pairs], np.diff(paths.indptr))
        entries = np.ones(len(owners)), (owners, paths.indices)
        visits = scipy.sparse.csr_array(entries, (len(self.sources), len(costs)))
        links, every = np.arange(len(costs)), scipy.sparse.eye_array(len(costs), format="csr")
        into = scipy.sparse.csr_array((is_used * 1.0, (links, heads)), (len(costs), self.size))
        for _, trees in self._trees(np.where(is_used, costs, np.inf)):
            far = trees.distances
            roots, last = (visits[trees.first : trees.first + len(far)] @ into @ into.T).nonzero()
            ties = far[roots, tails[last]] + costs[last] <= (1 + slack) * far[roots, heads[last]]
            is_new = trees.entering(roots, heads[last]) != last
            roots, last = roots[ties & is_new], last[ties & is_new]
            rows = trees.paths(roots, tails[last]) + every[last] - trees.paths(roots, heads[last])
            found.append(rows[np.flatnonzero((rows < 0).sum(1))])  # and no loop that costs nothing
        return _stacked(found, len(costs))

    def _trees(self, costs: np.ndarray) -> Iterator[tuple[np.ndarray, "_Trees"]]:
        """For some origins at a time: their pairs, and their trees of shortest paths."""
        # Of parallel links, only the cheapest counts. A stored zero is a link that costs nothing.
        costs = np.where(self.is_closed, np.inf, costs)
        order = np.lexsort((costs, self.keys))
        keys, cheapest = np.unique(self.keys[order], return_index=True)
        links, ends = order[cheapest], tuple(x.astype(np.int32) for x in divmod(keys, self.size))
        graph = scipy.sparse.csr_array((costs[links], ends), (self.size, self.size))
        count = max(_DISTANCES_AT_ONCE // self.size, 1)
        for first in range(0, len(self.sources), count):
            pairs = np.flatnonzero((self.source_of >= first) & (self.source_of < first + count))
            sources = self.sources[first : first + count]
            found = csgraph.dijkstra(graph, indices=sources, return_predecessors=True)
            yield pairs, _Trees(first, found[0], found[1], keys, links, len(costs))


def _stacked(blocks: list[Any], links: int) -> Any:
    return scipy.sparse.vstack([scipy.sparse.csr_array((0, links)), *blocks], format="csr")


class _Trees(NamedTuple):
    first: int  # the index of the first tree's origin
    distances: np.ndarray
    parents: np.ndarray
    keys: np.ndarray  # of the graph's edges, in order
    links: np.ndarray  # that each edge stands for
    num_links: int

    def entering(self, roots: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The link by which each tree enters its node, or -1."""
        before = self.parents[roots, nodes].astype(np.int64)
        edges = np.searchsorted(self.keys, before * self.parents.shape[1] + nodes)
        return np.where(before >= 0, self.links[edges], -1)

    def paths(self, roots: np.ndarray, nodes: np.ndarray) -> Any:
        """A row for each, with its links in order. They are all walked back at once."""
        count, rows, found = len(roots), np.arange(len(roots)), [np.zeros((2, 0), int)]
        while len(rows):
            links = self.entering(roots, nodes)
            going = np.flatnonzero(links >= 0)
            rows, roots, nodes, links = (x[going] for x in (rows, roots, nodes, links))
            found.append(np.stack([rows, links]))
            nodes = self.parents[roots, nodes]
        owners, used = np.concatenate(found[::-1], 1)
        starts = np.r_[0, np.cumsum(np.bincount(owners, minlength=count))]
        entries = np.ones(len(used)), used[np.argsort(owners, kind="stable")], starts
        return scipy.sparse.csr_array(entries, (count, self.num_links))
