"""Bring all the rows of a system as near to holding as they will go, on the host.

It is the projected Levenberg-Marquardt method of Kanzow, Yamashita and Fukushima (2004), on the
Fischer-Burmeister function. Unlike the solver it takes more rows than unknowns, and ends on a local
minimum of the violation, which shows the rows in conflict.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from graal_jax.problems._nl.system import Unknown
from graal_jax.problems._nl.tape import Tape

# Unknowns. Its factors have no plan, so their size is not known beforehand.
LARGEST_RESTORED = 20_000
_LAPACK_ORDER = 200  # the order up to which LAPACK is quicker than SuperLU
_MOST_RESTORING_TRIALS = 100
_SOLVED_ROW = 1e-12  # a scaled row
_WINDOW, _LEAST_GAIN = 10, 1e-3  # trials, and the share of the violation that they must take off
_FIRST_DAMPING, _EASED, _RAISED = 0.1, 3, 4
_SINGULAR_VALUE = 1e-9  # a scaled singular value


class Restored(NamedTuple):
    z: np.ndarray
    misses: np.ndarray  # scaled, of each row
    is_minimum: bool  # of a violation that is not zero

    @property
    def is_solved(self) -> bool:
        return bool(abs(self.misses).max(initial=0) <= _SOLVED_ROW)


def residual(z: np.ndarray, Fz: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return abs(np.clip(Fz, z - upper, z - lower))


def _smooth_minimum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fischer and Burmeister's, and its slopes. `a` is not negative, and may be inf."""
    is_free = np.isinf(a)
    a = np.where(is_free, 0, a)
    length = np.maximum(np.hypot(a, b), 1e-300)
    value = np.where(b > 0, 2 * a * (b / (a + b + length)), a + b - length)
    slopes = np.where(is_free, 0, 1 - a / length), np.where(is_free, 1, 1 - b / length)
    return np.where(is_free, b, value), *slopes


class Restoration:
    """Row i belongs to unknown i. The multipliers of a program, and of further rows, are zero."""

    def __init__(self, unknowns: list[Unknown], tape: Tape) -> None:
        self.unknowns, self.tape = unknowns, tape
        self.lower, self.upper = np.array([x.bounds for x in unknowns], float).T
        self.is_dual = np.array([x.dual_of is not None for x in unknowns])
        self.is_further = np.array([x.is_further for x in unknowns])

    def misses(self, z: np.ndarray) -> np.ndarray:
        return np.nan_to_num(residual(z, self.tape(z), self.lower, self.upper), nan=np.inf)

    def terms(self, z: np.ndarray) -> np.ndarray:
        """The size of what each row adds up."""
        rows, columns = self.tape.pattern
        return np.bincount(rows, abs(self._slopes(z) * z[columns]), len(z))

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        entries = self.tape.jacobian(z)
        return np.where(np.isfinite(entries), entries, 0)

    def _scales(self, z: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factors for the rows, and units for the unknowns."""
        (rows, columns), units = self.tape.pattern, np.maximum(abs(z), 1)
        peaks = np.zeros(len(z))
        np.maximum.at(peaks, rows, abs(slopes) * units[columns])
        return 1 / np.where(peaks > 1e-300, peaks, 1), units

    @np.errstate(all="ignore")
    def run(
        self,
        z: np.ndarray,
        like: np.ndarray,
        counts: np.ndarray,
        moves: np.ndarray,
        is_late: Callable[[], bool],
    ) -> Restored:
        """From z, with the rows that `count`. They are scaled as at the point `like`."""
        factors, units = self._scales(like, self._slopes(like))
        (rows, columns), own = self.tape.pattern, np.arange(len(z))
        pattern = np.r_[rows, own], np.r_[columns, own]

        def measured(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """The misses, and their slopes in the scaled unknown and in its scaled row."""
            inner, in_room, in_row = _smooth_minimum(
                (self.upper - z) / units, -factors * self.tape(z)
            )
            outer, in_slack, in_inner = _smooth_minimum((z - self.lower) / units, -inner)
            found = outer, in_slack + in_inner * in_room, in_inner * in_row
            misses, in_own, in_row = (np.where(counts, x, 0) for x in found)
            return misses, in_own, in_row

        now, damping, lengths, entries = measured(z), _FIRST_DAMPING, [], None
        for _ in range(_MOST_RESTORING_TRIALS):
            misses, length = now[0], float(np.linalg.norm(now[0]))
            lengths.append(length)
            if not np.isfinite(length) or abs(misses).max() <= _SOLVED_ROW or is_late():
                break
            if len(lengths) > _WINDOW and length > (1 - _LEAST_GAIN) * lengths[-1 - _WINDOW]:
                return Restored(z, misses, True)
            if entries is None:
                slopes = (now[2] * factors)[rows] * self._slopes(z) * units[columns]
                entries = np.r_[slopes, now[1]]
                force = np.bincount(pattern[1], entries * misses[pattern[0]], len(z))
                is_held = ~moves | np.where(force > 0, z <= self.lower, z >= self.upper)
                entries = np.where(is_held[pattern[1]], 0, entries)
            weight = max(damping * min(length, 1), _SINGULAR_VALUE)
            step = _least_squares(pattern, entries, misses, weight)
            new = np.clip(z - units * step, self.lower, self.upper)
            if np.linalg.norm((tried := measured(new))[0]) < length:
                z, now, damping, entries = new, tried, damping / _EASED, None
            else:
                damping = weight / min(length, 1) * _RAISED
        return Restored(z, now[0], False)

    @np.errstate(all="ignore")
    def null_direction(self, z: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """At a solution, a scaled move of the free unknowns that leaves their rows, to first order.

        It is what least squares on those rows cannot recover of a random move.
        """
        (rows, columns), slopes = self.tape.pattern, self._slopes(z)
        factors, units = self._scales(z, slopes)
        moves = is_free & ~self.is_further
        entries = np.where(
            is_free[rows] & moves[columns], factors[rows] * slopes * units[columns], 0
        )
        move = np.where(moves, np.sin(np.arange(1, len(z) + 1) ** 2.0), 0)
        change = np.bincount(rows, entries * move[columns], len(z))
        return move - _least_squares((rows, columns), entries, change, _SINGULAR_VALUE)


def _least_squares(
    pattern: tuple[np.ndarray, np.ndarray], entries: np.ndarray, b: np.ndarray, weight: float
) -> np.ndarray:
    """The least `|A x - b|^2 + |weight * x|^2`, by the augmented system, which keeps A sparse."""
    size, (rows, columns) = len(b), pattern
    own, ones = np.arange(2 * size), np.full(size, weight)
    rows, columns = (
        np.concatenate(x) for x in ([rows, size + columns, own], [size + columns, rows, own])
    )
    entries, b = np.concatenate([entries, entries, ones, -ones]), np.concatenate([b, 0 * ones])
    try:
        if len(b) <= _LAPACK_ORDER:
            matrix = np.bincount(rows * len(b) + columns, entries, len(b) ** 2)
            return np.linalg.solve(matrix.reshape(len(b), -1), b)[size:]
        kept = entries != 0
        matrix = scipy.sparse.csc_array((entries[kept], (rows[kept], columns[kept])))
        return scipy.sparse.linalg.splu(matrix).solve(b)[size:]
    except (RuntimeError, np.linalg.LinAlgError):  # rounding has made it singular
        return np.full(size, np.nan)
