"""The pool of paths: how it grows, and how far it is from an equilibrium."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import Node
from graal_jax._tracing._staging import Staged, stage
from graal_jax.traffic._graph import Graph
from graal_jax.traffic._network import NEVER, Demand, Network, require_amounts
from graal_jax.traffic._paths import Paths, Pool

_SHORTER = 1e-14  # the share by which a new path must beat the known ones, beyond rounding
_KEPT_PATH = 1e-3  # an unused path is kept while it costs at most this share above the cheapest
_ANY_LOAD = {
    True: ", even with all trips on one path. Continue a cost with a pole along its tangent",
    False: ", even with all trips on one path. If it overflows, turn on jax_enable_x64",
}
_OPEN_PATH = "open path: a link whose free flow time is inf is closed"
_BESIDE_CLOSED = ". A closed link's time is inf, and must not enter the cost of an open one"
_TIED_PATH, _MOST_TIED = 30, 1e-5  # times the gap, and at most: the share by which a tie may be off


def _value(x: Any) -> Any:
    """Under differentiation alone, it is known."""
    try:
        return jax.extend.core.concrete_or_error(None, x)
    except jax.errors.ConcretizationTypeError:
        raise TypeError(
            "traffic.equilibrium searches for paths between its compiled solves, so it cannot be "
            "under jit, vmap or scan. Call it outside those; jax.grad works."
        ) from None


class LaneCost(Node):
    """The cost, from one vector of all classes' flows to another.

    Calling it gives zero on the closed lanes, which no path uses, so that sums stay finite.
    """

    staged: Staged
    is_closed: np.ndarray

    @classmethod
    def of(
        cls, cost: Callable[[Array], Array], network: Network, shape: tuple[int, ...]
    ) -> "LaneCost":
        def flat(flows: Array) -> Array:
            out = jnp.asarray(cost(flows.reshape(shape)), flows.dtype)
            if out.shape not in (shape, shape[-1:]):
                raise ValueError(
                    f"cost must return the shape of the flows, {shape}, got {out.shape}"
                )
            return jnp.broadcast_to(out, shape).ravel()

        is_closed = np.broadcast_to(np.isinf(_value(network.free_flow_time)), shape).ravel()
        flows = jax.ShapeDtypeStruct(is_closed.shape, jnp.result_type(float))
        with full_precision():
            return cls(stage(flat, flows), is_closed)

    def detached(self) -> "LaneCost":
        return self._replace(staged=self.staged._replace(data=list(map(_value, self.staged.data))))

    def for_derivatives(self) -> "LaneCost":
        """With a huge time on the closed links, since a zero cotangent times inf would be NaN."""
        if not self.is_closed.any():
            return self
        is_float = lambda x: jnp.issubdtype(jnp.result_type(x), jnp.floating)
        finite = lambda x: jnp.where(x == jnp.inf, NEVER, x) if is_float(x) else x
        return self._replace(staged=self.staged._replace(data=list(map(finite, self.staged.data))))

    def __call__(self, flows: Array) -> Array:
        return jnp.where(self.is_closed, 0, self.staged(flows))

    def on_host(self, flows: np.ndarray) -> np.ndarray:
        return np.where(self.is_closed, 0, np.asarray(_value(self.staged(flows)), float))


class PathSearch:
    def __init__(
        self, network: Network, demand: Demand, cost: LaneCost, start: Paths | None
    ) -> None:
        self.graph = Graph(network, demand, cost.is_closed[: len(network.tail)])
        self.cost, self.total = cost, np.inf
        require_amounts(trips := np.asarray(_value(demand.trips), float), "trips")
        trips = np.atleast_2d(trips)
        self.trips, self.links, (classes, pairs) = trips.ravel(), len(network.tail), trips.shape
        lanes, self.shape = classes * self.links, (*demand.trips.shape[:-1], self.links)
        self.pool = Pool(np.zeros(0, int), np.zeros(0), scipy.sparse.csr_array((0, lanes)))
        if start is not None:
            pool = Pool.of(start, pairs, lanes)
            self.pool = pool.take(np.flatnonzero(pool.lanes @ cost.is_closed == 0))
        least = self._extend(self._costs())
        if len(lost := np.flatnonzero(np.isinf(least) & (self.trips > 0)) % max(pairs, 1)):
            ends = f"from node {demand.origin[lost[0]]} to node {demand.destination[lost[0]]}"
            path = _OPEN_PATH if cost.is_closed.any() else "path"
            raise ValueError(f"{demand._place(lost[0])}: there are trips {ends}, but no {path}")
        self.pool = self.pool.carrying(self.trips)

    def _costs(self) -> np.ndarray:
        costs = self.cost.on_host(self.pool.flow @ self.pool.lanes)
        advice = _ANY_LOAD[jax.enable_x64.value] + _BESIDE_CLOSED * bool(self.cost.is_closed.any())
        require_amounts(costs.reshape(self.shape), "cost(flows)", advice)
        return costs

    def _extend(self, costs: np.ndarray) -> np.ndarray:
        """Drop dear paths that are unused, add cheaper ones, and return each group's least cost."""
        pool, known = self.pool, np.full(len(self.trips), np.inf)
        prices = pool.lanes @ costs
        np.minimum.at(known, pool.group, prices)
        pool = pool.take(
            np.flatnonzero((pool.flow > 0) | (prices <= (1 + _KEPT_PATH) * known[pool.group]))
        )
        least, classes = [], len(costs) // self.links
        for vehicle, (own, below) in enumerate(
            zip(*(np.split(x, classes) for x in (costs, known)), strict=True)
        ):
            found, pairs, rows = self.graph.shortest(own, (1 - _SHORTER) * below)
            entries = rows.data, rows.indices + vehicle * self.links, rows.indptr
            lanes = scipy.sparse.csr_array(entries, (len(pairs), len(costs)))
            pool = pool.joined(Pool(pairs + vehicle * len(below), np.zeros(len(pairs)), lanes))
            least.append(found)
        self.pool = pool.in_order(pool.lanes @ costs)
        return np.concatenate(least)

    def detours(self, gap: float) -> Any:
        """By lane, the differences between ways that tie, as far as this gap lets one tell."""
        slack = min(_TIED_PATH * max(gap, float(jnp.finfo(jnp.result_type(float)).eps)), _MOST_TIED)
        costs = self._costs().reshape(-1, self.links)
        used = self.pool.published(len(self.trips) // len(costs), self.links)
        paths = [np.flatnonzero(used.vehicle == vehicle) for vehicle in range(len(costs))]
        blocks = [
            self.graph.detours(own, used.pair[index], used.incidence[index], slack)
            for own, index in zip(costs, paths, strict=True)
        ]
        return scipy.sparse.block_diag(blocks, format="csr")

    def add_paths(self) -> float:
        """Returns the relative gap, summed path by path so that nothing large cancels."""
        costs = self._costs()
        least = self._extend(costs)
        prices, flow = self.pool.lanes @ costs, self.pool.flow
        self.total = float(flow @ prices)
        excess = float(flow @ np.maximum(prices - least[self.pool.group], 0))
        return excess / self.total if self.total else 0.0
