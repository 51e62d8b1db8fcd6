"""An equation that is not monotone, but meets the Minty condition."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.problems._problem import Problem, as_key, as_matrix, precise


@precise
def _operator(z: Array, A: Array, B: Array) -> Array:
    t1, t2 = A @ jnp.sin(z), B @ jnp.exp(z)
    return t1 * (t1 @ z) + t2 * (t2 @ z)


def nonmonotone(A: Any, B: Any) -> Problem:
    """Solve `M(z) z = 0` from `z = 1`, where `M(z) = s s^T + t t^T`, `s = A sin z`, `t = B exp z`.

    M is never formed. Zero is a trivial solution; the interest is in the others.
    """
    A, B = as_matrix(A, "A"), as_matrix(B, "B")
    if A.shape != B.shape or A.shape[0] != A.shape[1]:
        raise ValueError(f"A and B must be square and of one size, got {A.shape} and {B.shape}")
    return Problem(_operator, jnp.ones(A.shape[0], A.dtype), (A, B))


def random_nonmonotone(key: Any, n: int = 100) -> Problem:
    """The paper's instance, with standard normal `n x n` matrices."""
    return nonmonotone(*(jax.random.normal(k, (n, n)) for k in jax.random.split(as_key(key))))
