"""One proximal step on the linearised problem, by a semismooth Newton method on its dual.

The dual has one unknown for each link (as in Li, Sun and Toh, arXiv:1607.05428). So it does not
matter how many paths share a link, which is what slows a first-order method on a congested grid.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from graal_jax.prox import _threshold
from graal_jax.traffic import _blas
from graal_jax.traffic._choices import Choices

_DUAL_ACCURACY, _OF_A_TURN = 1e-2, 1e-3  # of the dual, and of the linear solve in each turn
_LINE_TRIALS = 30  # along a line
# A product with the Hessian takes as long as this many operations of a factorisation: for each
# entry of the paths, and for the call.
_PER_ENTRY, _PER_PRODUCT = 60, 2e6
_FEWEST_PRODUCTS = 20
_THREADED = 3000  # the order from which a factorisation gains by threads, or at worst ties


def reach(gain: Callable[[float], float]) -> float:
    """A share of a move at which this falling function is about zero, or all if it is no lower."""
    (low, above), (high, below) = (0.0, gain(0.0)), (1.0, gain(1.0))
    enough = 0.1 * above
    if not above > 0:
        return 0.0
    if below >= -enough:
        return 1.0
    for _ in range(_LINE_TRIALS):
        secant = above / (above - below) if np.isfinite(below) else 0.5
        share = low + (high - low) * float(np.clip(secant, 0.2, 0.8))
        if abs(value := gain(share)) <= enough:
            return share
        if value > 0:
            low, above = share, value
        else:
            high, below = share, value
    return low


class Linearised:
    """At `flow` the paths have these `excess` costs, with the Jacobian `factor @ factor.T`."""

    def __init__(
        self, choices: Choices, flow: np.ndarray, excess: np.ndarray, factor: Any, steps: np.ndarray
    ) -> None:
        self.choices, self.flow, self.factor, self.steps = choices, flow, factor, steps
        self.dual, self.forward = np.zeros(factor.shape[1]), flow - steps * excess
        self.target, self.iterates = self._projected(self.forward), True

    def solve(self, most: int) -> int:
        """It leaves the new flows in `target`, and returns the turns that it took."""
        transposed = self.factor.T  # SciPy would build it for each product
        for turn in range(most):
            residual = transposed @ (self.target - self.flow) - self.dual
            is_solved = np.linalg.norm(residual) <= _DUAL_ACCURACY * np.linalg.norm(self.dual)
            if is_solved or (turn and self.choices.time_left() <= 0):
                return turn
            self._advance(self._direction(residual))
        return most

    def _projected(self, forward: np.ndarray) -> np.ndarray:
        choices = self.choices
        return _threshold.in_numpy(forward, choices.totals, choices.ids, choices.starts)

    def _advance(self, move: np.ndarray) -> None:
        push, targets = self.factor @ move, {0.0: self.target}
        forward = lambda share: self.forward - share * self.steps * push

        def slope(share: float) -> float:
            if share not in targets:
                targets[share] = self._projected(forward(share))
            return push @ (targets[share] - self.flow) - move @ (self.dual + share * move)

        share = reach(slope)
        self.dual, self.forward = self.dual + share * move, forward(share)
        self.target = targets[share]

    def _direction(self, residual: np.ndarray) -> np.ndarray:
        """The dual's Hessian is the identity plus the scatter of the used rows in each choice."""
        ids, used = self.choices.ids, self.target > 0
        counts = np.bincount(ids, used)[ids]
        paths = np.flatnonzero(used & (counts > 1))
        rows, move = self.factor[paths], residual.copy()
        rows.data *= np.repeat(np.sqrt(self.steps[paths]), np.diff(rows.indptr))
        rows.eliminate_zeros()
        if len(links := np.flatnonzero(np.bincount(rows.indices))):
            rows, members = rows[:, links], (ids[paths], np.arange(len(paths)))
            means = scipy.sparse.csr_array((counts[paths] ** -0.5, members)) @ rows
            found = _by_products(rows, means, residual[links]) if self.iterates else None
            self.iterates = found is not None  # later turns are much alike
            move[links] = _by_factors(rows, means, residual[links]) if found is None else found
        return move


def _squares(rows: Any) -> np.ndarray:
    return np.bincount(rows.indices, rows.data**2, rows.shape[1])


def _by_products(rows: Any, means: Any, b: np.ndarray) -> np.ndarray | None:
    """By conjugate gradients, or None if they need longer than a factorisation would."""
    budget = int(len(b) ** 3 / 3 / (_PER_ENTRY * (rows.nnz + means.nnz) + _PER_PRODUCT))
    if budget < _FEWEST_PRODUCTS:
        return None
    both, signs = scipy.sparse.vstack([rows, means], format="csr"), np.ones(rows.shape[0])
    back, signs = both.T, np.r_[signs, -np.ones(means.shape[0])]
    diagonal = 1 + np.maximum(_squares(rows) - _squares(means), 0)
    operator = lambda fn: scipy.sparse.linalg.LinearOperator((len(b), len(b)), fn, dtype=float)
    hessian = operator(lambda x: x + back @ (signs * (both @ x)))
    options = {"rtol": _OF_A_TURN, "maxiter": min(budget, len(b))}
    x, failed = scipy.sparse.linalg.cg(hessian, b, M=operator(lambda r: r / diagonal), **options)
    return None if failed else x


def _by_factors(rows: Any, means: Any, b: np.ndarray) -> np.ndarray:
    hessian = (rows.T @ rows - means.T @ means).toarray(order="F")
    hessian[np.diag_indices(len(b))] += 1 + 1e-14 * _squares(rows)  # for rounding
    with _blas.all_threads() if len(b) >= _THREADED else contextlib.nullcontext():
        lower = scipy.linalg.cho_factor(hessian, lower=True, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(lower, b, check_finite=False)
