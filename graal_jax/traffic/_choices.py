"""The equilibrium on the known paths, as a problem on simplices.

Each path is written as its difference from the first of its group, so shared links drop out, and
so do groups with one path. Groups with the same differences face the same choice, and are merged.
"""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from graal_jax.traffic._paths import Pool
from graal_jax.traffic._search import LaneCost

_HASH_BITS = 40  # for each lane, so that the sum over a path of 8,192 is exact in float64
_BUMP = 1e-3  # the relative change in the flows by which the slopes of the costs are found
_EMPTY_FLOW = 1e-7  # the share of the greatest flow that stands in for none
_FLAT = 1e-12  # the least stiffness, relative to the cost


def differences(pool: Pool, paths: np.ndarray) -> Any:
    firsts = np.flatnonzero(pool.leads())[np.cumsum(pool.leads())[paths] - 1]
    rows = pool.lanes[paths] - pool.lanes[firsts]
    rows.eliminate_zeros()
    return rows


def _hashes(rows: Any) -> np.ndarray:
    """Linear in the rows, so that the hash of a difference is the difference of the hashes."""
    return rows @ np.random.default_rng(0).integers(2**_HASH_BITS, size=rows.shape[1])


def _kinds(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(hashes, return_index=True, return_inverse=True)[1:]


def alike(rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, up to sign, and each row's kind. They are told by a hash."""
    return _kinds(abs(_hashes(rows)))


def _merged(pool: Pool) -> tuple[Pool, np.ndarray]:
    """The paths in a new order, and for each the one that stands for it in the first like group.

    Differences are compared by a hash. A collision would spoil one round, and never the answer.
    """
    hashes = _hashes(pool.lanes)
    order = pool.order(hashes)
    pool, hashes = pool.take(order), hashes[order]
    firsts, rank = np.flatnonzero(pool.leads()), np.cumsum(pool.leads()) - 1
    offsets = (hashes - hashes[firsts][rank]).astype(np.uint64)
    mixed = (offsets ^ (offsets >> 29)) * np.uint64(0xBF58476D1CE4E5B9)
    sizes = np.diff(firsts, append=len(rank)).astype(np.uint64)
    signatures = (np.add.reduceat(mixed, firsts) >> 16 << 16) + sizes
    like, kind = _kinds(signatures)
    return pool, np.arange(len(rank)) + (firsts[like[kind]] - firsts)[rank]


def bump(flows: np.ndarray) -> np.ndarray:
    return _BUMP * (flows + (_EMPTY_FLOW if jax.enable_x64.value else _BUMP) * flows.max())


class Local(NamedTuple):
    """The costs at some loads, and how much they rise when each load takes its `bump`."""

    loads: np.ndarray
    costs: np.ndarray
    rises: np.ndarray


class Choices:
    """A choice is a merged group with several paths. Only the paths of choices are counted here."""

    def __init__(self, pool: Pool, trips: np.ndarray, cost: LaneCost, deadline: float) -> None:
        pool, twin = _merged(pool)
        leads, merged = pool.leads(), np.bincount(twin, pool.flow, len(twin))
        totals = np.bincount(pool.group, merged)
        free = np.flatnonzero(((np.bincount(pool.group) > 1) & (totals > 0))[pool.group])
        self._whole = pool, twin, merged, free
        self.trips, self.cost, self.deadline, self.evals = trips, cost, deadline, 0
        self.flow, self.differences = merged[free], differences(pool, free)
        self.base = np.where(leads, trips[pool.group], 0) @ pool.lanes
        self.starts, self.ids = np.flatnonzero(leads[free]), np.cumsum(leads[free]) - 1
        self.totals = totals[pool.group[free[self.starts]]]

    def pool(self, flow: np.ndarray) -> Pool:
        pool, twin, merged, free = self._whole
        merged = merged.copy()
        merged[free] = flow
        return pool._replace(flow=merged[twin]).carrying(self.trips)

    def time_left(self) -> float:
        return self.deadline - time.monotonic()

    def loads(self, flow: np.ndarray) -> np.ndarray:
        return np.maximum(self.base + flow @ self.differences, 0)

    def costs(self, loads: np.ndarray) -> np.ndarray:
        self.evals += 1
        return self.cost.on_host(loads)

    def rises(self, loads: np.ndarray, costs: np.ndarray, change: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.costs(loads + change) - costs, posinf=0, neginf=0)

    def around(self, flow: np.ndarray, weights: np.ndarray) -> Local:
        loads = self.loads(flow)
        costs = self.costs(loads)
        return Local(loads, weights * costs, weights * abs(self.rises(loads, costs, bump(loads))))

    def stiffness(self, local: Local) -> np.ndarray:
        """About how fast excess costs grow in each choice, if some that share its lanes move too.

        It is never so small that a step by its reciprocal would move far more than its trips.
        """
        costs, touched = local.costs, abs(self.differences)
        slopes = local.rises / bump(local.loads)
        found = touched @ (slopes * np.sqrt(touched.sum(0)))
        found += (abs(self.differences @ costs) + _FLAT * (touched @ costs)) / self.totals[self.ids]
        found = np.maximum.reduceat(found, self.starts)
        return np.where(found > 0, found, found.max() or 1)
