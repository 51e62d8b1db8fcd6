"""What the compiled program calls in one solve."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from graal_jax._host.calls import HostCallback
from graal_jax.problems._nl.padded import Padded
from graal_jax.problems._nl.restoration import residual

Report = Callable[[int, float], None]  # of the steps so far, and the largest residual


def for_each(fn: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """Over the leading axes."""
    return fn(x) if x.ndim == 1 else np.apply_along_axis(fn, -1, x)


class Evaluator(HostCallback):
    def __init__(
        self, padded: Padded, seconds: float = math.inf, report: Report | None = None
    ) -> None:
        super().__init__(os.urandom(32))
        self.padded, self._seconds, self._report = padded, seconds, report
        self._steps, self._began, self.is_late = 0, 0.0, False
        self.stops: Callable[[np.ndarray, float], bool] | None = None  # given a point's residual
        self.is_infeasible = False  # whether it has ended on a local minimum of the violation

    def F(self, z: np.ndarray) -> np.ndarray:
        self._began = self._began or time.monotonic()  # so that compiling does not count
        return for_each(self.padded.F, z)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return for_each(self.padded.jacobian, z)

    def cost(self, z: np.ndarray) -> np.ndarray:
        return for_each(self.padded.cost, z)

    def is_out_of_time(self) -> bool:
        self.is_late = time.monotonic() - self._began > self._seconds
        return self.is_late

    def goes_on(self, z: np.ndarray, Fz: np.ndarray) -> np.ndarray:
        self._steps += 1
        worst = residual(z, Fz, self.padded.lower, self.padded.upper).max()
        if self._report:
            self._report(self._steps, worst)
        ends = self.is_out_of_time() or (self.stops is not None and self.stops(z, worst))
        return np.full((*z.shape[:-1], 1), not ends)
