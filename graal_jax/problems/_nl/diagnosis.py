"""Tell a modeller why the steps stagnate, and whether a solution is isolated."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from graal_jax.problems._nl import restoration
from graal_jax.problems._nl.program import MOST_RESIDUAL
from graal_jax.problems._nl.restoration import Restoration, Restored

# Steps that leave over this share of the least residual. The wait doubles each time that it ends.
_DIAGNOSIS_PATIENCE, _PROGRESS = 200, 0.9
_RESCALINGS, _HIDDEN_MISS = 3, 1e-3  # and the miss beyond which such scales only hide a row
_OF_ITS_TERMS, _OF_THE_LARGEST = 1e-4, 1e-9  # a miss that says nothing of the row itself
_NOTABLE = 1e-2  # of the largest miss or move
_NULL = 1e-4  # of a random move
_MOVE = 1e-2  # of a variable, by which another solution is sought
_MOST_LISTED = 5


class Finding(NamedTuple):
    z: np.ndarray
    conflict: str = ""  # the rows, if z is locally infeasible
    is_accepted: bool = False  # or else it seems a solution, which the solver has yet to test


def listed(names: list[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(names[:most] + [f"{len(names) - most} more"] * (len(names) > most))


def meets_the_limit(rows: Restoration, z: np.ndarray) -> bool:
    """Neither a row that is small throughout nor one that rounding has drowned passes by that."""
    misses, terms = rows.misses(z), rows.terms(z)
    excused = _OF_THE_LARGEST * terms.max() * rows.tape.is_affine
    is_small = misses <= np.minimum(MOST_RESIDUAL, _OF_ITS_TERMS * terms + excused)
    is_inside = (rows.lower < z) & (z < rows.upper)
    return bool(is_small.all() and (np.spacing(terms[is_inside]) <= MOST_RESIDUAL).all())


class Doctor:
    """For one solve, from `start`. Its points are those of the `rows`."""

    def __init__(
        self,
        rows: Restoration,
        start: np.ndarray,
        is_program: bool,
        is_late: Callable[[], bool],
        *,
        accepts: bool,  # a stalled point within the limit, as it does not if there is a tolerance
        may_restart: bool,
        is_hasty: bool,  # whether another form of the model is yet to be tried
    ) -> None:
        self.rows, self.start, self.is_program, self.is_late = rows, start, is_program, is_late
        self.accepts, self.may_restart, self.is_hasty = accepts, may_restart, is_hasty
        self.finding: Finding | None = None
        self._least, self._idle, self._within, self._patience = math.inf, 0, 0, _DIAGNOSIS_PATIENCE
        self._from_start: Restored | None = None

    def stops(self, z: np.ndarray, residual: float) -> bool:
        """After each step, with the best point."""
        self._idle += 1
        self._within = self._within + 1 if residual <= MOST_RESIDUAL else 0
        if residual < _PROGRESS * self._least:
            self._least, self._idle = residual, 0
        if self.accepts and min(self._idle, self._within) >= _DIAGNOSIS_PATIENCE:
            self._within = 0
            if meets_the_limit(self.rows, z):
                self.finding = Finding(z, is_accepted=True)
        elif self._idle >= self._patience and (self.is_hasty or not self._within):
            self._patience *= 2
            self.finding = self.examined(z)
        else:
            return False
        return self.finding is not None or self.is_hasty

    def at_the_end(self, z: np.ndarray) -> Finding | None:
        """Where the solver has stalled."""
        if self.accepts and meets_the_limit(self.rows, z):
            return Finding(z, is_accepted=True)
        return self.examined(z, is_final=True)

    def _restored(self, z: np.ndarray) -> Restored:
        rows = self.rows
        moves = ~rows.is_dual & ~rows.is_further
        counts = rows.is_dual | (not self.is_program)
        run = lambda z, like: rows.run(z, like, counts, moves, self.is_late)
        z = np.where(moves, z, 0)
        if not (first := run(z, self.start)).is_minimum:
            return first
        # Where the start is of another size than the solution, its scales make a false minimum.
        for _ in range(_RESCALINGS):
            z = (restored := run(z, z)).z
            if restored.is_solved and rows.misses(z)[counts].max() <= _HIDDEN_MISS:
                return restored
        return first

    def examined(self, z: np.ndarray, is_final: bool = False) -> Finding | None:
        """A hard model has many local minima of its violation, and the solver may yet leave one.

        So unless this `is_final`, a conflict counts only if the start leads to the same worst row.
        """
        if len(z) > restoration.LARGEST_RESTORED:
            return None
        ends = [self._restored(z)]
        if not ends[0].is_solved:
            self._from_start = self._from_start or self._restored(self.start)
            ends.append(self._from_start)
        if ends[-1].is_solved:
            return Finding(ends[-1].z) if self.may_restart and not self.is_program else None
        lengths = np.nan_to_num([np.linalg.norm(x.misses) for x in ends], nan=np.inf)
        best = ends[lengths.argmin()]
        agree = all(x.is_minimum for x in ends) and len({abs(x.misses).argmax() for x in ends}) == 1
        if not best.is_minimum or not (agree or is_final):
            return None
        sizes, misses = abs(best.misses), self.rows.misses(best.z)
        is_named = sizes >= _NOTABLE * sizes.max()
        if misses[is_named].max() <= MOST_RESIDUAL:
            return None
        order = np.lexsort((-sizes, ~self.rows.is_further))
        names = dict.fromkeys(self.rows.unknowns[i].label for i in order if is_named[i])
        return Finding(best.z, listed(list(names)))


def freedom(rows: Restoration, z: np.ndarray, num_variables: int) -> list[str]:
    """The file's variables that can move together from this solution, to another."""
    if len(z) > restoration.LARGEST_RESTORED:
        return []
    is_off = (rows.lower < z) & (z < rows.upper)
    is_loose = (rows.lower < rows.upper) & ~is_off & ~rows.is_further
    if is_loose.any():  # on a bound, with no force to hold it there
        is_loose &= abs(rows.tape(z)) <= _OF_THE_LARGEST * rows.terms(z)
    names = _moving(rows, z, is_off, num_variables)
    return names or (_moving(rows, z, is_off | is_loose, num_variables) if is_loose.any() else [])


def _moving(rows: Restoration, z: np.ndarray, is_free: np.ndarray, num_variables: int) -> list[str]:
    """A null direction is only a sign, so the solution is sought again a little way along it."""
    is_own = np.array([x.node < num_variables for x in rows.unknowns])
    direction = np.where(is_own, rows.null_direction(z, is_free), 0)
    if not abs(direction[lead := abs(direction).argmax()]) > _NULL:
        return []
    units, moves = np.maximum(abs(z), 1), ~rows.is_further & (np.arange(len(z)) != lead)
    for sign in (1, -1):
        step = sign * _MOVE * direction / direction[lead]
        tried = np.clip(z + units * step, rows.lower, rows.upper)
        restored = rows.run(tried, tried, np.ones(len(z), bool), moves, lambda: False)
        moved = np.where(is_own, abs(restored.z - z), 0)
        if restored.is_solved and moved[lead] > 0:
            shares = moved / np.maximum(abs(z), _MOVE * units)
            return [
                x.name
                for x, share in zip(rows.unknowns, shares, strict=True)
                if share > _NULL * _MOVE
            ]
    return []
