"""The paths known so far, and their flows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """The paths in use. Their flows are seldom unique, and have no derivative.

    Attributes:
        pair: For each path, the index of its pair in the demand.
        vehicle: Its class of vehicle.
        flow: Its trips.
        incidence: A SciPy CSR array, with a one for each path and each of its links.
    """

    pair: np.ndarray
    vehicle: np.ndarray
    flow: np.ndarray
    incidence: Any
    _links: np.ndarray = dataclasses.field(repr=False)  # in order, whatever SciPy does to its own

    def links(self, path: int) -> np.ndarray:
        """The indices of one path's links, from its origin on."""
        path = range(len(self.flow))[path]
        return self._links[slice(*self.incidence.indptr[path : path + 2])]


class Pool(NamedTuple):
    """A group is one class on one pair, and a lane is one class on one link."""

    group: np.ndarray  # of each path
    flow: np.ndarray
    lanes: Any  # a row for each path, with its lanes in order

    def take(self, index: np.ndarray) -> "Pool":
        return Pool(self.group[index], self.flow[index], self.lanes[index])

    def joined(self, other: "Pool") -> "Pool":
        lanes = scipy.sparse.vstack([self.lanes, other.lanes], format="csr")
        return Pool(np.r_[self.group, other.group], np.r_[self.flow, other.flow], lanes)

    def leads(self) -> np.ndarray:
        """Whether each path is the first of its group, if they are in order."""
        return np.diff(self.group, prepend=-1) != 0

    def order(self, *keys: np.ndarray) -> np.ndarray:
        """By group, and within one by the keys, the last first. Most groups have one path."""
        order = np.argsort(self.group, kind="stable")
        several = np.flatnonzero(np.bincount(self.group)[self.group[order]] > 1)
        paths = order[several]
        order[several] = paths[np.lexsort([key[paths] for key in (*keys, self.group)])]
        return order

    def in_order(self, prices: np.ndarray) -> "Pool":
        """By group, with the busiest path first, or the cheapest if there is no flow."""
        return self.take(self.order(prices, -self.flow))

    def carrying(self, trips: np.ndarray) -> "Pool":
        """The same shares of these trips. The paths must be in order."""
        totals = np.bincount(self.group, self.flow, len(trips))[self.group]
        shares = np.divide(self.flow, totals, out=self.leads().astype(float), where=totals > 0)
        return self._replace(flow=shares * trips[self.group])

    def published(self, pairs: int, links: int) -> Paths:
        used = self.take(np.flatnonzero(self.flow > 0))
        vehicle, pair = divmod(used.group, max(pairs, 1))
        entries = used.lanes.data, used.lanes.indices % links, used.lanes.indptr
        incidence = scipy.sparse.csr_array(entries, (len(pair), links), copy=True)
        return Paths(pair, vehicle, used.flow, incidence, entries[1])

    @classmethod
    def of(cls, paths: Paths, pairs: int, lanes: int) -> "Pool":
        starts, links = paths.incidence.indptr, paths.incidence.shape[1]
        index = paths._links + np.repeat(paths.vehicle * links, np.diff(starts))
        rows = scipy.sparse.csr_array(
            (np.ones(len(index)), index, starts), (len(starts) - 1, lanes)
        )
        return cls(paths.vehicle * pairs + paths.pair, paths.flow, rows)
