"""A problem packed up, ready to solve."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees._inputs import as_point, full_precision
from graal_jax._pytrees._node import Node, PyTree, static
from graal_jax._solve.api import solve
from graal_jax._solve.solution import Solution
from graal_jax._sparse import SparseMatrix, sparse_matrix
from graal_jax._tracing._staging import pure
from graal_jax.prox._base import ProxFn


class Problem(Node):
    """A variational inequality with its data and start, as a pytree.

    Attributes:
        operator: F, called as `operator(z, *args)`.
        z0: The start.
        args: The data.
        prox: The prox, or `None`.
    """

    operator: Callable[..., PyTree] = static()
    z0: PyTree
    args: tuple[Any, ...] = ()
    prox: ProxFn | None = None

    def solve(self, **options: Any) -> Solution:
        """Solve it, with any options of `solve`. `z0=` replaces the start."""
        return solve(
            self.operator, **{"z0": self.z0, "args": self.args, "prox": self.prox} | options
        )


def precise(operator: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A `pure` operator whose products a GPU does not round, even when called outside a solve."""

    @functools.wraps(operator)
    def unrounded(*args: Any, **kwargs: Any) -> PyTree:
        with full_precision():
            return operator(*args, **kwargs)

    return pure(unrounded)


def as_key(key: Any) -> Array:
    """A PRNG key, or an integer as its seed."""
    is_seed = isinstance(key, int) or (key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer))
    return jax.random.key(key) if is_seed else key


def as_matrix(A: Any, name: str) -> Array | SparseMatrix:
    """A dense array, or any sparse matrix packed for fast products."""
    if hasattr(A, "tocoo") and 3 * A.nnz > math.prod(A.shape):
        A = A.toarray()  # no larger than the two packed copies, and several times faster
    if isinstance(A, SparseMatrix) or hasattr(A, "tocoo") or hasattr(A, "nse"):
        return sparse_matrix(A)
    A = as_point(A, name)
    if getattr(A, "ndim", None) != 2:
        raise ValueError(f"{name} must be a matrix, got shape {getattr(A, 'shape', None)}")
    return A


def one_for_each_row(values: Any, name: str, matrix: Any) -> Array:
    """A vector in the dtype of `matrix`."""
    values = as_point(values, name)
    if getattr(values, "shape", None) != matrix.shape[:1]:
        raise ValueError(
            f"{name} must have shape {matrix.shape[:1]}, one entry for each row, "
            f"got {getattr(values, 'shape', None)}"
        )
    return values.astype(matrix.dtype)
