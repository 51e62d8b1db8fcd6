"""The first steps on a dense affine problem: the primal-dual active set method.

It is that of Hintermüller, Ito and Kunisch (2002), and stops as Júdice and Pires's does (1994).
Unknowns with no bounds are eliminated once, so a step factorises only the Schur complement on the
inequalities. It needs no scaling and no F. A singular matrix leaves the start as it was.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import Case
from graal_jax._solvers.interior import curvature, termination
from graal_jax._solvers.interior.elimination import Elimination
from graal_jax._solvers.interior.model import step_size, zeros_after
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.working import FIRST, NEWTON, Guess, Working
from graal_jax._sparsity.layout import Dense

# Steps that change no fewer bounds than an earlier one, on the whole matrix and on a reduced one.
_GUESS_PATIENCE, _REDUCED_GUESS_PATIENCE = 3, 8
# More inequalities may be guessed active than there are unknowns. So the first step has a proximal
# term of this share of the diagonal, and each later one keeps that share of it.
_GUESS_REGULARISATION, _REGULARISATION_KEPT = 0.1, 0.3


class Trial(NamedTuple):
    guess: Guess
    w: Array  # the bounded entries, as the last step left them
    is_settled: Array


class Reduced(Elimination):
    """The problem in its bounded entries alone."""

    def __init__(self, problem: BoxProblem, state: Working, matrix: Array) -> None:
        form = problem.form
        super().__init__(matrix, state.origin.G, form.is_free, form.is_primal)
        self.problem, self.matrix, self.origin = problem, matrix, state.origin
        self.lower, self.upper, self.start = (
            x[self.kept] for x in (form.lower, form.upper, state.origin.w)
        )
        self.patience = _REDUCED_GUESS_PATIENCE if self.is_reduced else _GUESS_PATIENCE

    def first(self, state: Working) -> Trial:
        """A way downhill is not left to a guess."""
        guess, players = state.guess, self.problem.players
        on = lambda bound, sign: (self.start == bound) & (sign * self.force >= 0)
        sides = _sides(on(self.lower, 1) | (self.lower >= self.upper), on(self.upper, -1))
        fresh = sides, _tree.scalar(_GUESS_REGULARISATION * self.is_reduced, self.force)
        kept = guess.sides[self.kept], guess.regularisation
        sides, weight = _tree.where(jnp.isinf(guess.least_changes), fresh, kept)
        applies = state.is_in(FIRST) & _tree.all_finite(self.force)
        if players is not None:
            applies &= curvature.is_plainly_convex(
                players, self.matrix + zeros_after(self.response.sum())
            )
        guess = Guess(
            sides, weight, guess.least_changes, jnp.where(applies, guess.idle, self.patience)
        )
        return Trial(guess, self.start, jnp.array(False))

    def is_due(self, trial: Trial) -> Array:
        return trial.guess.idle < self.patience

    def step(self, trial: Trial) -> Trial:
        sides, weight, least, idle = trial.guess
        held, bound = sides != 0, jnp.where(sides < 0, self.lower, self.upper)
        b = jnp.where(held, bound - self.start, -self.force)
        dw = self._holding(held, weight, b[:, None])[:, 0]
        w, G = jnp.where(held, bound, self.start + dw), self.schur @ dw + self.force
        low = jnp.where(held, (sides < 0) & (G >= 0), w < self.lower) | (self.lower >= self.upper)
        new = _sides(low, jnp.where(held, (sides > 0) & (G <= 0), w > self.upper))
        changes = jnp.sum(jnp.where(jnp.isfinite(w), (new != sides).astype(w.dtype), w - w))
        is_settled, idle = (changes == 0) & (weight == 0), jnp.where(changes < least, 0, idle + 1)
        idle = jnp.where(is_settled | jnp.isnan(changes), self.patience, idle)
        least = jnp.fmin(least, jnp.where(changes > 0, changes, len(w) + 1))
        weight = jnp.where(changes > 0, _REGULARISATION_KEPT * weight, 0)
        return Trial(Guess(new, weight, least, idle), w, is_settled)

    def _holding(self, held: Array, weight: Any, b: Array) -> Array:
        """Solves with the Schur complement, in which the `held` rows are the identity's."""
        identity = jnp.eye(len(held), dtype=b.dtype)
        matrix = jnp.where(held[:, None], identity, self.schur * (1 + weight * identity))
        return Dense().solve_columns(matrix, b) if len(b) else b

    def last(self, state: Working, trial: Trial, case: Case) -> Working:
        """The point of a guess that has repeated is taken, if it is well determined."""
        form, origin = self.problem.form, self.origin
        move = self.following(trial.w - self.start)
        w = form.feasible(self.joined(self.others(origin.w) + move, trial.w))
        new = form.evaluate(jnp.where(trial.is_settled & _tree.all_finite(w), w, state.w))
        zeros = jnp.zeros(len(move), trial.guess.sides.dtype)
        sides, sizes = self.joined(zeros, trial.guess.sides), jnp.abs(self.matrix)
        terms = sizes @ jnp.abs(new.w) + form.forces(new)
        held = trial.guess.sides != 0
        holding = lambda b: self._holding(held, 0, jnp.where(held[:, None], 0, b))
        solve = lambda b: self.solve(holding, b)
        is_taken = trial.is_settled & _tree.all_finite(w + new.G)
        is_taken &= termination.is_well_determined(solve, sizes, terms, new.G)
        state = state.at(form, _tree.where(is_taken, new, state.best)).charged(1)
        if case.meets is None:
            passes = termination.is_rounding((form.lower, form.upper), new.w, new.G, terms, True)
        else:
            passes = case.meets(state)
        passes &= is_taken & self.problem.is_acceptable(state)
        return state._replace(
            phase=jnp.where(is_taken, NEWTON, state.phase),
            guess=trial.guess._replace(sides=sides),
            step_size=jnp.where(is_taken, step_size(Dense(), self.matrix), state.step_size),
            passes=passes,
            is_minimum=passes,
        )


def _sides(low: Array, high: Array) -> Array:
    return jnp.where(low, -1, high.astype(jnp.int8))
