"""A system as the solver sees it: well paired, and padded to one of a few sizes."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from graal_jax._solvers.interior import sparse
from graal_jax._sparsity.layout import Sparse
from graal_jax.problems._nl import pairing
from graal_jax.problems._nl.graph import ExpressionGraph, Value
from graal_jax.problems._nl.system import Unknown
from graal_jax.problems._nl.tape import Tape

DENSE_UNKNOWNS = 256  # unknowns
_CHEAP_ENTRIES = 2**13
_ENTRIES_IN_A_ROW = 12  # that any sparse size has room for
_NUDGES = [sign * size for size in (1e-2, 1.0, 10.0, 1e3) for sign in (1, -1)] * 3


def _rounded_up(count: int, size: int) -> int:
    """Small sizes lie further apart, since their waste costs less than a program."""
    return size if count <= size else _rounded_up(count, size * (4 if size < _CHEAP_ENTRIES else 2))


class Padded:
    """Added unknowns are fixed at zero. The `least` size is `DENSE_UNKNOWNS` over a power of 4."""

    def __init__(
        self, graph: ExpressionGraph, unknowns: list[Unknown], cost: Value, least: int
    ) -> None:
        self.unknowns, self.count = unknowns, len(unknowns)
        self.tape = Tape(graph, [x.row for x in unknowns], [x.node for x in unknowns])
        self._cost = Tape(graph, [cost], [x.node for x in unknowns])
        self.size = _rounded_up(self.count, least)
        self.lower, self.upper = map(self.pad, np.array([x.bounds for x in unknowns], float).T)
        self.order, self.signs = self._arrangement()
        rows, columns = self.tape.pattern
        rows = np.argsort(self.order)[rows]
        self._entry_signs = self.signs[rows]
        self.layout: Sparse | None = None
        self._places, self._length = rows * self.size + columns, self.size**2
        if self.size > DENSE_UNKNOWNS:
            self._hold_sparse(rows, columns)

    def pad(self, x: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.size)
        padded[: self.count] = x
        return padded

    def _arrangement(self) -> tuple[np.ndarray, np.ndarray]:
        """By the Jacobian near the start, where no entry is zero by chance."""
        start = self.start(np.array([x.start for x in self.unknowns]))[: self.count]
        lower, upper = self.lower[: self.count], self.upper[: self.count]
        shares = np.random.default_rng(0).uniform(0.5, 1, self.count)
        move = shares * np.minimum(1e-3 * np.maximum(abs(start), 1e-3), (upper - lower) / 2)
        entries = self.tape.jacobian(np.where(start + move < upper, start + move, start - move))
        entries = np.nan_to_num(entries, posinf=1, neginf=-1)
        matrix = pairing.Matrix(
            self.count, *(x[entries != 0] for x in (*self.tape.pattern, entries))
        )
        is_equation = np.array([x.is_equation for x in self.unknowns])
        order = pairing.order(matrix, is_equation)
        return order, pairing.signs(matrix.with_rows(order), is_equation)

    def _hold_sparse(self, rows: np.ndarray, columns: np.ndarray) -> None:
        pattern = csr_array((np.ones(len(rows), bool), (rows, columns)), (self.size, self.size))
        pattern = csr_array(pattern + scipy.sparse.eye_array(self.size, dtype=bool))
        pattern.sort_indices()
        if isinstance(plan := sparse.planned(pattern), str):
            raise ValueError(plan)
        self.plan, every = plan[0], pattern.tocoo()
        self._length = _rounded_up(pattern.nnz, _ENTRIES_IN_A_ROW * self.size)
        self._places = np.searchsorted(every.row.astype(int) * self.size + every.col, self._places)
        self.layout = Sparse.padded(pattern, self._length, self.plan.token)

    def start(self, x: np.ndarray) -> np.ndarray:
        """Within the bounds, and off the edge of F's domain if a nudge does that."""
        lower, upper = self.lower[: self.count], self.upper[: self.count]
        x, (rows, columns) = np.clip(x, lower, upper), self.tape.pattern
        broken = lambda x: ~np.isfinite(self.tape(x))
        trouble = lambda x: (broken(x).sum(), np.isnan(self.tape(x)).sum())
        if not broken(x).any():
            return self.pad(x)
        rng = np.random.default_rng(0)
        for nudge in _NUDGES:
            if not (before := broken(x)).any():
                break
            is_steep = before[rows] & ~np.isfinite(self.tape.jacobian(x))
            suspects = np.unique(columns[is_steep if is_steep.any() else before[rows]])
            # Unequal moves also part variables whose difference is the trouble.
            shares, new = rng.uniform(0.5, 1.5, len(suspects)), x.copy()
            room = (upper - x if nudge > 0 else x - lower)[suspects] / 2
            new[suspects] += np.sign(nudge) * np.minimum(abs(nudge) * shares, room)
            x = new if trouble(new) < trouble(x) else x
        return self.pad(x)

    def cost(self, z: np.ndarray) -> np.ndarray:
        return self._cost(z[: self.count])

    def F(self, z: np.ndarray) -> np.ndarray:
        return self.pad(self.signs * self.tape(z[: self.count])[self.order])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The entries of the layout, or else of the whole matrix."""
        entries = np.zeros(self._length)
        entries[self._places] = self._entry_signs * self.tape.jacobian(z[: self.count])
        return entries
