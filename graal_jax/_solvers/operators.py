"""Derivatives as matrix-free operators, in whichever modes a function has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.equilibration import Products, exp, sinkhorn
from graal_jax._tracing._staging import stage

Matvec = Callable[[Array], Array]


class Operator(NamedTuple):
    """A square matrix A. At least one of its two exact products is there."""

    forward: Matvec | None  # A x
    backward: Matvec | None  # A^T x
    rough: Matvec  # A x, well enough to tell the scale of a row


def dense(matvec: Matvec, like: Array) -> Array:
    return lax.map(matvec, jnp.eye(like.size, dtype=like.dtype), batch_size=32).T


def transposed(matvec: Matvec, like: Array) -> Matvec | None:
    """None if JAX cannot transpose it, as for a `while_loop`."""
    # The trial is cut off from the caller's tracers, which a failed trace would hold for good.
    staged = stage(matvec, like)
    trial = lambda data, w: jax.linear_transpose(lambda x: staged.computation(data, x), w)(w)
    try:
        jax.eval_shape(trial, staged.data, like)
    except Exception:  # the type depends on the operation that has no rule
        return None
    return lambda w: trial(staged.data, w)[0]


def linearise(fn: Matvec, x: Array, reverse_only: bool) -> tuple[Array, Operator]:
    if not reverse_only:
        value, forward = jax.linearize(fn, x)
        return value, Operator(forward, transposed(forward, x), forward)
    value, pullback = jax.vjp(fn, x)
    backward = lambda w: pullback(w)[0]

    def difference(u: Array) -> Array:
        size = _tree.largest(x)
        h = _tree.eps(x) ** 0.5 * _tree.ratio(jnp.where(size > 0, size, 1), _tree.largest(u), 1)
        return (fn(x + h * u) - value) / h

    either = transposed(backward, x)
    return value, Operator(either, backward, either or difference)


def equilibrate(A: Operator, like: Array) -> tuple[Array, Array, Array]:
    """Factors for the rows and the columns that make all their norms about 1, by random probes.

    The third result says that A is zero.
    """
    maps: tuple[Any, Any] = A.backward, A.rough  # the rows come first
    apply = lambda side, v: lax.stop_gradient(maps[side](v))
    found = sinkhorn(Products(apply, (like, like), (1, 0) if A.backward else (1,)))
    columns, rows = exp(found.logs)
    return rows, columns, ~jnp.any(found.norms[1] > 0)
