"""Two-player zero-sum games in mixed strategies."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees._inputs import full_precision
from graal_jax._solvers.base import Kind, of_kind
from graal_jax.problems._problem import Problem, as_matrix, precise
from graal_jax.prox import blocks, simplex


@of_kind(Kind.SADDLE)
@precise
def _operator(z: tuple[Array, Array], A: Any) -> tuple[Array, Array]:
    return A @ z[1], -(z[0] @ A)


class MatrixGame(Problem):
    def payoff(self, z: tuple[Array, Array]) -> Array:
        """`x^T A y`."""
        with full_precision():
            return z[0] @ (self.args[0] @ z[1])

    def gap(self, z: tuple[Array, Array]) -> Array:
        """The duality gap, `max(x^T A) - min(A y)`."""
        losses, negated_gains = _operator(z, *self.args)
        return -jnp.min(negated_gains) - jnp.min(losses)


def matrix_game(A: Any) -> MatrixGame:
    """The row player's x minimises `x^T A y`, and the column player's y maximises it.

    The solution is the pair `(x, y)`. The problem also has `.payoff(z)`, which at a solution is the
    value of the game, and `.gap(z)`, the duality gap.

    >>> game = gj.problems.matrix_game([[3, -1], [-2, 1]])
    >>> round(float(game.payoff(game.solve().value)), 3)
    0.143
    """
    A = as_matrix(A, "A")
    if 0 in A.shape:
        raise ValueError(f"each player needs at least one strategy, got A of shape {A.shape}")
    x0, y0 = (jnp.full(n, 1 / n, A.dtype) for n in A.shape)
    return MatrixGame(_operator, (x0, y0), (A,), blocks((simplex(), simplex())))
