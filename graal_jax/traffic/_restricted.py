"""The equilibrium on the known paths, in arrays whose shapes seldom change.

Each path is written as its difference from the first of its group, so shared links drop out, and
so do groups with one path. Groups with the same differences face the same choice, and are merged.
Each is then counted in a unit that evens out their stiffness.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from graal_jax import prox
from graal_jax._solve.api import solve
from graal_jax._solve.solution import ConvergenceWarning
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.agraal import AGRAAL
from graal_jax._sparse import sparse_matrix
from graal_jax.traffic._paths import Pool

Cost = Callable[[Array], Array]  # of the flows on all lanes
_FALL = 0.03  # of the residual in a round, after which other paths are likely to matter more
_HEADROOM, _WASTE = 1.5, 4  # new arrays have this much room, and are kept until this much too large
_HASH_BITS = 48  # for each lane, so that a path's sum fits in 63
_BUMP = 1e-3  # the relative change in the flows by which the slopes of the costs are found
_FLAT = 1e-12  # the least stiffness, relative to the cost and to the greatest
_SMALL = 2**13  # paths, up to which padding costs less than compiling again
_PATHS_PER_GROUP, _LANES_PER_PATH = 2, 8  # the least room, in a small problem


class Room(NamedTuple):
    paths: int = 0
    entries: int = 0

    def holding(self, differences: Any, groups: int) -> "Room":
        paths, entries = differences.shape[0], differences.nnz
        grown = lambda count: 2 ** int(np.ceil(np.log2(max(_HEADROOM * count, 1))))
        ample = max(grown(paths), min(grown(_PATHS_PER_GROUP * groups), _SMALL))
        if paths <= self.paths < _WASTE * ample and entries <= self.entries:
            return self
        return Room(ample, max(grown(entries), _LANES_PER_PATH * ample))


def _differences(pool: Pool, paths: np.ndarray) -> Any:
    firsts = np.flatnonzero(pool.leads())[np.cumsum(pool.leads())[paths] - 1]
    rows = pool.lanes[paths] - pool.lanes[firsts]
    rows.eliminate_zeros()
    return rows


def _padded(x: np.ndarray, size: int, filler: int = 0) -> np.ndarray:
    return np.pad(x, (0, size - len(x)), constant_values=filler)


def _packed(rows: Any, room: Room) -> Any:
    rows = scipy.sparse.coo_array(rows)
    rows.resize((room.paths, rows.shape[1]))
    return sparse_matrix(rows, capacity=room.entries)


def _excess_costs(flow: Array, differences: Any, base: Array, cost: Cost) -> Array:
    """What each path costs above the first of its group."""
    flows = base + flow @ differences
    return differences @ cost(jnp.where(flows < 0, 0, flows))


def _quietly(*problem: Any, **options: Any) -> Any:
    """Only the gap on the whole network decides on convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(_excess_costs, *problem, **options)


def _merged(pool: Pool) -> tuple[Pool, np.ndarray]:
    """The paths in a new order, and for each the one that stands for it in the first like group.

    Differences are compared by a hash. A collision would spoil one round, and never the answer.
    """
    weights = np.random.default_rng(0).integers(2**_HASH_BITS, size=pool.lanes.shape[1])
    hashes = pool.lanes.astype(np.int64) @ weights
    order = np.lexsort((hashes, pool.group))
    pool, hashes = pool.take(order), hashes[order]
    firsts, rank = np.flatnonzero(pool.leads()), np.cumsum(pool.leads()) - 1
    differences = (hashes - hashes[firsts][rank]).astype(np.uint64)
    mixed = (differences ^ (differences >> 29)) * np.uint64(0xBF58476D1CE4E5B9)
    sizes = np.diff(firsts, append=len(rank)).astype(np.uint64)
    signatures = (np.add.reduceat(mixed, firsts) >> 16 << 16) + sizes
    _, like, kind = np.unique(signatures, return_index=True, return_inverse=True)
    return pool, np.arange(len(rank)) + (firsts[like[kind]] - firsts)[rank]


def _stiffness(differences: Any, flows: np.ndarray, totals: np.ndarray, cost: Cost) -> np.ndarray:
    """About how fast each path's excess cost grows, if some paths that share its lanes move too.

    It is never so small that a step by its reciprocal would move far more than the group's trips.
    """
    bump = _BUMP * (flows + _BUMP * flows.max())
    costs, touched = np.asarray(cost(flows)), abs(differences)
    slopes = np.nan_to_num(abs(np.asarray(cost(flows + bump)) - costs) / bump, posinf=0)
    found = touched @ (slopes * np.sqrt(touched.sum(0)))
    least = (abs(differences @ costs) + _FLAT * (touched @ costs)) / totals
    return np.maximum(found + least, _FLAT * (found + least).max() or 1)


def improved(
    pool: Pool, trips: np.ndarray, cost: Cost, room: Room, steps: int
) -> tuple[Pool, Room, int]:
    """Better flows on the same paths, the room used, and the evaluations."""
    pool, twin = _merged(pool)
    leads, merged = pool.leads(), np.bincount(twin, pool.flow, len(twin))
    totals = np.bincount(pool.group, merged)
    free = np.flatnonzero(((np.bincount(pool.group) > 1) & (totals > 0))[pool.group])
    if not len(free):
        return pool, room, 0
    differences = _differences(pool, free)
    room = room.holding(differences, len(trips))
    base = np.where(leads, trips[pool.group], 0) @ pool.lanes
    starts, ranks = np.flatnonzero(leads[free]), np.cumsum(leads[free]) - 1
    totals = totals[pool.group[free[starts]]]
    stiffness = _stiffness(differences, pool.flow @ pool.lanes, totals[ranks], cost)
    units = np.maximum.reduceat(stiffness, starts) ** -0.5
    differences = scipy.sparse.diags_array(units[ranks]) @ differences
    # The padding is one more simplex, of total zero.
    totals = _padded(totals / units, room.paths // 2 + 1)
    segments = _padded(ranks, room.paths, room.paths // 2).astype(np.int32)
    sol = _quietly(
        _padded(merged[free] / units[ranks], room.paths),
        (_packed(differences, room), base, cost),
        prox=prox.simplex(totals, segments=segments),
        solver=Accelerated(),
        rtol=_FALL,
        max_steps=steps,
    )
    merged[free] = np.asarray(sol.value)[: len(free)] * units[ranks]
    return pool._replace(flow=merged[twin]).carrying(trips), room, int(sol.num_evals)


def differentiable_flows(pool: Pool, trips: Array, cost: Cost) -> Array:
    """The flows on the lanes, as the root of the equations that all used paths cost the same."""
    leads = pool.leads()
    firsts, others = pool.take(np.flatnonzero(leads)), np.flatnonzero(~leads & (pool.flow > 0))
    room = Room().holding(firsts.lanes, len(trips))
    base = trips[_padded(firsts.group, room.paths)] @ _packed(firsts.lanes, room)
    if not len(others):
        return base
    differences = _differences(pool, others)
    room = Room().holding(differences, 0)
    packed, flow = _packed(differences, room), _padded(pool.flow[others], room.paths)
    options = {"solver": AGRAAL(), "tol": 0, "max_steps": 0, "differentiate": "always"}
    return base + _quietly(flow, (packed, base, cost), **options).value @ packed
