"""A dense affine problem without its free entries, by a Schur complement."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._solvers.interior.model import DenseFactors


class Elimination:
    """Where the others' rows hold, the `kept` ones are `schur @ move + force`.

    The move is from the point at which the operator is G. A singular free block gives NaN.
    """

    def __init__(self, matrix: Array, G: Array, is_free: np.ndarray, is_primal: np.ndarray) -> None:
        bounded = np.flatnonzero(~is_free)
        has_gap = len(bounded) and len(bounded) <= bounded[-1] - bounded[0]
        if has_gap or is_primal[bounded].any():  # the free block would seldom be regular
            bounded = np.arange(len(matrix))
        self.kept = kept = slice(*((bounded[0], bounded[-1] + 1) if len(bounded) else (0, 0)))
        self.is_reduced = 0 < len(bounded) < len(matrix)
        rows = self.others(matrix)
        self.coupling = self.others(matrix[kept].T).T
        self.free = DenseFactors.of(self.others(rows.T).T)
        self.response = self.free.columns(jnp.column_stack([rows[:, kept], self.others(G)]))
        both = jnp.column_stack([matrix[kept, kept], G[kept]]) - self.coupling @ self.response
        self.schur, self.force = both[:, :-1], both[:, -1]

    def others(self, x: Array) -> Array:
        return jnp.concatenate([x[: self.kept.start], x[self.kept.stop :]])

    def joined(self, others: Array, kept: Array) -> Array:
        return jnp.concatenate([others[: self.kept.start], kept, others[self.kept.start :]])

    def following(self, move: Array) -> Array:
        """How the others move."""
        return -self.response @ jnp.append(move, jnp.ones((), move.dtype))

    def solve(self, reduced: Callable[[Array], Array], b: Array) -> Array:
        """For the columns of b, given the same for the kept entries alone."""
        first = self.free.columns(self.others(b))
        kept = reduced(b[self.kept] - self.coupling @ first)
        return self.joined(first - self.response[:, :-1] @ kept, kept)
