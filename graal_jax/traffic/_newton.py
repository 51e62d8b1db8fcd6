"""Proximal Newton steps on the known paths, in NumPy, with each link's slope in its own flow.

A step solves the linearised problem by a semismooth Newton method on its dual, which has one
unknown for each link (as in Li, Sun and Toh, arXiv:1607.05428). So it does not matter how many
paths share a link, which is what slows a first-order method on a congested grid.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from graal_jax.traffic._choices import Choices, Local, alike, bump
from graal_jax.traffic._classes import Classes

_CHEAP, _POSSIBLE = 3500, 8000  # stretches, whose number is the order of a dense matrix
_STEPS, _SEARCHES = 2, 30  # in a round, and along a line
_TURNS, _MOST_EFFORT = 12, 8  # in a step, and a factor on them where they are cheap or too few
_SMALL = 1000  # an order below which turns are cheap
_ACCURACY = 1e-2  # of a step's dual, and of the slopes as a model of the cost
_LONGEST = 1e10


class Newton:
    def __init__(self, classes: Classes) -> None:
        self.classes, self.length = classes, 10.0  # the second is of a step, times the stiffness
        self._last: tuple[Choices, Any, np.ndarray] | None = None

    def _slopes(self, local: Local) -> np.ndarray:
        by_link = self.classes.by_link
        return by_link(local.rises) / (by_link(self.classes.cars) * by_link(bump(local.loads)))

    def _excess(self, choices: Choices, flow: np.ndarray) -> np.ndarray:
        return choices.differences @ (self.classes.weights * choices.costs(choices.loads(flow)))

    def _stretches(self, choices: Choices) -> tuple[Any, np.ndarray]:
        """The differences by stretch, and each link's. Its links are always loaded alike."""
        if self._last is None or self._last[0] is not choices:
            rows, links = choices.differences, self.classes.links
            entries = rows.data * self.classes.cars[rows.indices], rows.indices % links, rows.indptr
            by_link = scipy.sparse.csr_array(entries, (rows.shape[0], links), copy=True)
            firsts, stretches = alike(by_link.T)
            self._last = choices, by_link[:, firsts], stretches
        return self._last[1:]

    def _order(self, choices: Choices) -> int:
        return self._stretches(choices)[0].shape[1]

    def is_possible(self, choices: Choices) -> bool:
        return self.classes.links <= _POSSIBLE or self._order(choices) <= _POSSIBLE

    def is_apt(self, choices: Choices) -> bool:
        """Whether it is cheap, and each link's cost seems to depend only on its own total flow."""
        links, cars, weights, _ = self.classes
        loads, costs, _ = local = choices.around(choices.flow, weights)
        change = bump(loads) * np.random.default_rng(0).integers(2, size=len(loads))
        rises = (weights / cars * choices.rises(loads, costs / weights, change)).reshape(-1, links)
        error = rises - self._slopes(local) * self.classes.by_link(change)
        return self._order(choices) <= _CHEAP and abs(error).sum() <= _ACCURACY * abs(rises).sum()

    def improved(self, choices: Choices, failures: int) -> np.ndarray:
        flow, (by_stretch, stretches) = choices.flow, self._stretches(choices)
        effort = min(max((_SMALL / by_stretch.shape[1]) ** 2, 1) + failures, _MOST_EFFORT)
        for _ in range(_STEPS):
            local, most = choices.around(flow, self.classes.weights), int(_TURNS * effort)
            slopes = np.bincount(stretches, self._slopes(local))
            factor = by_stretch @ scipy.sparse.diags_array(np.sqrt(slopes))
            steps = (self.length / choices.stiffness(local))[choices.ids]
            forward = flow - steps * (choices.differences @ local.costs)
            target, turns = _linearised(choices, flow, forward, factor, steps, most)
            flow = self._towards(choices, flow, target)
            growth = 10 if turns <= 3 else 3 if 2 * turns <= most else 1 if turns < most else 0.1
            self.length = float(np.clip(self.length * growth, 1, _LONGEST))
        return flow

    def _towards(self, choices: Choices, flow: np.ndarray, target: np.ndarray) -> np.ndarray:
        """As far as the true costs favour the move, which makes it safe for any monotone cost."""
        move = target - flow
        share = _reach(lambda share: -move @ self._excess(choices, flow + share * move))
        return target if share == 1 else flow + share * move


def _reach(gain: Callable[[float], float]) -> float:
    """A share of a move at which this falling function is about zero, or all if it is no lower."""
    (low, above), (high, below) = (0.0, gain(0.0)), (1.0, gain(1.0))
    enough = 0.1 * above
    if not above > 0:
        return 0.0
    if below >= -enough:
        return 1.0
    for _ in range(_SEARCHES):
        secant = above / (above - below) if np.isfinite(below) else 0.5
        share = low + (high - low) * float(np.clip(secant, 0.2, 0.8))
        if abs(value := gain(share)) <= enough:
            return share
        if value > 0:
            low, above = share, value
        else:
            high, below = share, value
    return low


def _projected(choices: Choices, flow: np.ndarray) -> np.ndarray:
    """Michelot's method, as in `prox.simplex`, which would have to compile for each shape."""
    starts, ids, totals = choices.starts, choices.ids, choices.totals
    flow, level = flow - np.maximum.reduceat(flow, starts)[ids], -totals
    while True:
        used = (flow >= level[ids]).astype(float)
        higher = (np.add.reduceat(flow * used, starts) - totals) / np.add.reduceat(used, starts)
        if not (higher > level).any():
            return np.maximum(flow - level[ids], 0)
        level = np.maximum(higher, level)


def _linearised(
    choices: Choices,
    flow: np.ndarray,
    forward: np.ndarray,
    factor: Any,
    steps: np.ndarray,
    most: int,
) -> tuple[np.ndarray, int]:
    """The backward step if the Jacobian is `factor @ factor.T`, and the turns that it took."""
    primal = lambda dual: _projected(choices, forward - steps * (factor @ dual))
    transposed = factor.T  # SciPy would build it for each product
    ascent = lambda dual, target: transposed @ (target - flow) - dual

    def slope(dual: np.ndarray, move: np.ndarray, share: float) -> float:
        there = dual + share * move
        return ascent(there, primal(there)) @ move

    dual = np.zeros(factor.shape[1])
    for turn in range(most):
        target = primal(dual)
        if np.linalg.norm(residual := ascent(dual, target)) <= _ACCURACY * np.linalg.norm(dual):
            return target, turn
        move = _solved(choices.ids, target > 0, factor, steps, residual)
        dual += move * _reach(functools.partial(slope, dual, move))
    return primal(dual), most


def _solved(
    ids: np.ndarray, used: np.ndarray, factor: Any, steps: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """The dual's Hessian is the identity plus the scatter of the used rows within each choice."""
    counts = np.bincount(ids, used)[ids]
    paths = np.flatnonzero(used & (counts > 1))
    rows = scipy.sparse.diags_array(np.sqrt(steps[paths])) @ factor[paths]
    rows.eliminate_zeros()
    links, move = np.unique(rows.indices), residual.copy()
    if len(links):
        rows, members = rows[:, links], (ids[paths], np.arange(len(paths)))
        means = scipy.sparse.csr_array((counts[paths] ** -0.5, members)) @ rows
        hessian = (rows.T @ rows - means.T @ means).toarray(order="F")
        hessian[np.diag_indices(len(links))] += 1 + 1e-14 * rows.power(2).sum(0)  # for rounding
        lower = scipy.linalg.cho_factor(hessian, lower=True, overwrite_a=True, check_finite=False)
        move[links] = scipy.linalg.cho_solve(lower, residual[links], check_finite=False)
    return move
