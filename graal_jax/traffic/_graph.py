"""Shortest paths, by SciPy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from graal_jax.traffic._network import Demand, Network

_ENTRIES_AT_ONCE = 2**23  # origins times nodes


class Graph:
    """A node that paths may not cross has a twin, from which its links leave."""

    def __init__(self, network: Network, demand: Demand) -> None:
        names = np.unique(np.r_[network.tail, network.head, demand.origin, demand.destination])
        first = network.first_thru_node
        closed = 0 if first is None else int(np.searchsorted(names, first))
        entering = lambda nodes: np.searchsorted(names, nodes)
        leaving = lambda nodes: entering(nodes) + len(names) * (entering(nodes) < closed)
        self.size = len(names) + closed
        self.keys: Any = leaving(network.tail) * self.size + entering(network.head)
        self.sources, self.source_of = np.unique(leaving(demand.origin), return_inverse=True)
        stays = demand.origin == demand.destination
        self.targets = np.where(stays, leaving(demand.origin), entering(demand.destination))

    def shortest(self, costs: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Each pair's least cost, the pairs for which it is `below` this, and their paths."""
        # Of parallel links, only the cheapest counts. A stored zero is a link that costs nothing.
        order = np.lexsort((costs, self.keys))
        keys, first = np.unique(self.keys[order], return_index=True)
        links = order[first]
        ends = tuple(x.astype(np.int32) for x in divmod(keys, self.size))
        graph = scipy.sparse.csr_array((costs[links], ends), (self.size, self.size))
        least, found = np.empty(len(self.targets)), [np.zeros((2, 0), int)]
        for pairs, rows, sources in self._batches():
            distances, parents = csgraph.dijkstra(graph, indices=sources, return_predecessors=True)
            least[pairs] = distances[rows, self.targets[pairs]]
            wanted = least[pairs] < below[pairs]
            pairs, rows = pairs[wanted], rows[wanted]
            nodes = self.targets[pairs]
            while len(pairs):  # back along all the paths at once
                before = parents[rows, nodes].astype(np.int64)
                pairs, rows, nodes, before = (x[before >= 0] for x in (pairs, rows, nodes, before))
                found.append(
                    np.stack([pairs, links[np.searchsorted(keys, before * self.size + nodes)]])
                )
                nodes = before
        owners, used = np.concatenate(found[::-1], 1)
        better = np.flatnonzero(least < below)
        starts = np.r_[0, np.cumsum(np.bincount(owners, minlength=len(least))[better])]
        entries = np.ones(len(used)), used[np.argsort(owners, kind="stable")], starts
        return least, better, scipy.sparse.csr_array(entries, (len(better), len(costs)))

    def _batches(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some origins' pairs, the place of each one's origin among those, and those origins."""
        count = max(_ENTRIES_AT_ONCE // self.size, 1)
        for start in range(0, len(self.sources), count):
            pairs = np.flatnonzero((self.source_of >= start) & (self.source_of < start + count))
            yield pairs, self.source_of[pairs] - start, self.sources[start : start + count]
