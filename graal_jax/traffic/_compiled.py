"""Solves on the known paths, in arrays whose shapes seldom change."""

import time
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from graal_jax import prox
from graal_jax._solve.api import solve
from graal_jax._solve.solution import ConvergenceWarning
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.agraal import AGRAAL
from graal_jax._sparse import sparse_matrix
from graal_jax.traffic import _choices
from graal_jax.traffic._choices import Choices
from graal_jax.traffic._classes import Classes
from graal_jax.traffic._paths import Pool
from graal_jax.traffic._search import LaneCost

_FIRST_STEPS, _MOST_STEPS = 100, 1600  # in a round; they double after each that gains nothing
# Of the residual in a round, after which other paths are likely to matter more.
_FALL_IN_A_ROUND = 0.03
_HEADROOM, _WASTE = 1.5, 4  # new arrays have this much room, and are kept until this much too large
_MOST_PIVOTED = 5000  # paths, whose Gram matrix is dense
_FEW_PATHS = 2**13  # paths, up to which padding costs less than compiling again
_PATHS_PER_GROUP, _LANES_PER_PATH = 2, 8  # the least room, in a small problem


class Room(NamedTuple):
    paths: int = 0
    entries: int = 0

    def holding(self, differences: Any, groups: int) -> "Room":
        paths, entries = differences.shape[0], differences.nnz
        grown = lambda count: 2 ** int(np.ceil(np.log2(max(_HEADROOM * count, 1))))
        ample = max(grown(paths), min(grown(_PATHS_PER_GROUP * groups), _FEW_PATHS))
        if paths <= self.paths < _WASTE * ample and entries <= self.entries:
            return self
        return Room(ample, max(grown(entries), _LANES_PER_PATH * ample))


def _padded(x: np.ndarray, size: int, filler: int = 0) -> np.ndarray:
    return np.pad(x, (0, size - len(x)), constant_values=filler)


def _packed(rows: Any, room: Room) -> Any:
    rows = scipy.sparse.coo_array(rows)
    rows.resize((room.paths, rows.shape[1]))
    return sparse_matrix(rows, capacity=room.entries)


def _excess_costs(
    flow: Array, differences: Any, base: Array, cost: LaneCost, weights: Any = 1
) -> Array:
    """What each path costs above the first of its group."""
    flows = base + flow @ differences
    return differences @ (weights * cost(jnp.where(flows < 0, 0, flows)))


def _quietly(*problem: Any, **options: Any) -> Any:
    """Only the gap on the whole network decides on convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(_excess_costs, *problem, **options)


class FirstOrder:
    """`Accelerated`, with each choice counted in a unit that evens out their stiffness."""

    def __init__(self, classes: Classes) -> None:
        self.room, self.pace = Room(), np.inf  # in steps a second, as of the last round
        self.weights = classes.weights if classes.is_symmetric else np.ones_like(classes.weights)

    def improved(self, choices: Choices, failures: int) -> np.ndarray:
        self.room = room = self.room.holding(choices.differences, len(choices.trips))
        local = choices.around(choices.flow, self.weights)
        units, ids = choices.stiffness(local) ** -0.5, choices.ids
        differences = scipy.sparse.diags_array(units[ids]) @ choices.differences
        # The padding is one more simplex, of total zero.
        totals = _padded(choices.totals / units, room.paths // 2 + 1)
        segments = _padded(ids, room.paths, room.paths // 2).astype(np.int32)
        steps, began = min(_FIRST_STEPS * 2**failures, _MOST_STEPS), time.monotonic()
        sol = _quietly(
            _padded(choices.flow / units[ids], room.paths),
            (_packed(differences, room), choices.base, choices.cost, self.weights),
            prox=prox.simplex(totals, segments=segments),
            solver=Accelerated(),
            rtol=_FALL_IN_A_ROUND,
            max_steps=int(min(steps, max(_FIRST_STEPS, self.pace * choices.time_left()))),
        )
        choices.evals += int(sol.num_evals)
        self.pace = int(sol.num_evals) / max(time.monotonic() - began, 1e-6)
        return np.asarray(sol.value)[: len(ids)] * units[ids]


def _spanning(rows: Any) -> Any:
    """Without those that the others imply, which would let rounding make the equations clash."""
    rows = rows[_choices.alike(rows)[0]]
    if rows.shape[0] > _MOST_PIVOTED:
        return rows
    gram = (rows @ rows.T).toarray()
    gram /= np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=1e-9)
    return rows[order[:rank] - 1]


def differentiable_flows(pool: Pool, detours: Any, trips: Array, cost: LaneCost) -> Array:
    """The flows on the lanes, as the root of the equations that all used paths cost the same.

    The pool is one of many ways to split the flows into paths. `detours` has what others can do.
    """
    leads = pool.leads()
    firsts, others = pool.take(np.flatnonzero(leads)), np.flatnonzero(~leads & (pool.flow > 0))
    room = Room().holding(firsts.lanes, len(trips))
    base = trips[_padded(firsts.group, room.paths)] @ _packed(firsts.lanes, room)
    differences = _choices.differences(pool, others)
    base += pool.flow[others] @ differences
    if not len(others) + detours.shape[0]:
        return base
    differences = _spanning(scipy.sparse.vstack([differences, detours], format="csr"))
    room = Room().holding(differences, 0)
    packed, shifts = _packed(differences, room), np.zeros(room.paths)
    options = {"solver": AGRAAL(), "tol": 0, "max_steps": 0, "differentiate": "always"}
    return base + _quietly(shifts, (packed, base, cost), **options).value @ packed
