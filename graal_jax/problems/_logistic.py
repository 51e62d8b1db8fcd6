"""Logistic regression with an l1 penalty."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import require
from graal_jax.problems._problem import Problem, as_matrix, one_for_each_row, precise
from graal_jax.prox import l1


@precise
def _operator(x: Array, A: Any, b: Array) -> Array:
    return (-b * jax.nn.sigmoid(-b * (A @ x))) @ A


class LogisticRegression(Problem):
    def objective(self, x: Array) -> Array:
        """The loss plus the penalty."""
        A, b = self.args
        with full_precision():
            return jnp.sum(jax.nn.softplus(-b * (A @ x))) + jnp.sum(self.gamma * jnp.abs(x))

    @property
    def gamma(self) -> Array:
        return self.prox.l1  # type: ignore[union-attr]


def logistic_regression(A: Any, b: Any, gamma: Any = None) -> LogisticRegression:
    """Minimise `sum(log(1 + exp(-b * (A @ x)))) + gamma * |x|_1`, from zero and with no intercept.

    The problem also has `.gamma` and `.objective(x)`.

    Args:
        A: One sample in each row: dense, or sparse from SciPy, JAX or `sparse_matrix`.
        b: Labels, each -1 or +1.
        gamma: The penalty. The default is the paper's, `0.005 * max |A^T b|`.
    """
    A = as_matrix(A, "A")
    b = one_for_each_row(b, "b", A)
    signs = jnp.abs(b) == 1
    require(iter([(signs, "b must hold only the labels -1 and +1")]))
    b = jnp.where(signs, b, jnp.nan)  # traced labels fail the solve instead
    if gamma is None:
        with full_precision():
            gamma = 0.005 * jnp.max(jnp.abs(b @ A))
    return LogisticRegression(_operator, jnp.zeros(A.shape[1], A.dtype), (A, b), l1(gamma))
