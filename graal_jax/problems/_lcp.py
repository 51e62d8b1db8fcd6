"""The linear complementarity problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax.problems._problem import Problem, as_matrix, one_for_each_row, precise
from graal_jax.prox import nonnegative


@precise
def _operator(z: Array, M: Any, q: Array) -> Array:
    return M @ z + q


def linear_complementarity(M: Any, q: Any) -> Problem:
    """Find `z >= 0` with `M z + q >= 0` and `z^T (M z + q) = 0`, from zero.

    `M` is dense or sparse. The problem is monotone if `M + M^T` is positive semidefinite.
    """
    M = as_matrix(M, "M")
    if M.shape[0] != M.shape[1]:
        raise ValueError(f"M must be square, got shape {M.shape}")
    q = one_for_each_row(q, "q", M)
    return Problem(_operator, jnp.zeros_like(q), (M, q), nonnegative())
