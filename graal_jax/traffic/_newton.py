"""Proximal Newton steps on the known paths, in NumPy, with each link's slope in its own flow."""

from typing import Any

import numpy as np
import scipy.sparse

from graal_jax.traffic._choices import Choices, Local, alike, bump
from graal_jax.traffic._classes import Classes
from graal_jax.traffic._dual import Linearised, reach

_CHEAP_ORDER, _POSSIBLE_ORDER = 3500, 8000  # stretches, whose number is the order of a dense matrix
_NEWTON_STEPS = 2  # in a round
_DUAL_TURNS, _MOST_EFFORT = 12, 8  # in a step, and a factor on them where they are cheap or too few
_SMALL_ORDER = 1000  # an order below which turns are cheap
_MODEL_ACCURACY = 1e-2  # of the slopes as a model of the cost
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
        return self.classes.links <= _POSSIBLE_ORDER or self._order(choices) <= _POSSIBLE_ORDER

    def is_apt(self, choices: Choices) -> bool:
        """Whether it is cheap, and each link's cost seems to depend only on its own total flow."""
        links, cars, weights, _ = self.classes
        loads, costs, _ = local = choices.around(choices.flow, weights)
        change = bump(loads) * np.random.default_rng(0).integers(2, size=len(loads))
        rises = (weights / cars * choices.rises(loads, costs / weights, change)).reshape(-1, links)
        error = rises - self._slopes(local) * self.classes.by_link(change)
        return (
            self._order(choices) <= _CHEAP_ORDER
            and abs(error).sum() <= _MODEL_ACCURACY * abs(rises).sum()
        )

    def improved(self, choices: Choices, failures: int) -> np.ndarray:
        flow, (by_stretch, stretches) = choices.flow, self._stretches(choices)
        effort = min(max((_SMALL_ORDER / by_stretch.shape[1]) ** 2, 1) + failures, _MOST_EFFORT)
        for _ in range(_NEWTON_STEPS):
            local, most = choices.around(flow, self.classes.weights), int(_DUAL_TURNS * effort)
            slopes = np.bincount(stretches, self._slopes(local))
            factor = by_stretch @ scipy.sparse.diags_array(np.sqrt(slopes))
            steps = (self.length / choices.stiffness(local))[choices.ids]
            step = Linearised(choices, flow, choices.differences @ local.costs, factor, steps)
            turns = step.solve(most)
            flow = self._towards(choices, flow, step.target)
            if choices.time_left() <= 0:
                break
            growth = 10 if turns <= 3 else 3 if 2 * turns <= most else 1 if turns < most else 0.1
            self.length = float(np.clip(self.length * growth, 1, _LONGEST))
        return flow

    def _towards(self, choices: Choices, flow: np.ndarray, target: np.ndarray) -> np.ndarray:
        """As far as the true costs favour the move, which makes it safe for any monotone cost."""
        move = target - flow
        share = reach(lambda share: -move @ self._excess(choices, flow + share * move))
        return target if share == 1 else flow + share * move
