"""Derivatives as matrix-free operators, in whichever modes a function has."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._tracing._staging import stage

Matvec = Callable[[Array], Array]

_PROBES = 8
_MOST_ROUNDS = 6
_NOISE = 1  # differences in a log norm up to this are mostly the probes' own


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
    value, pull = jax.vjp(fn, x)
    backward = lambda w: pull(w)[0]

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

    def correction(matvec: Matvec, seed: Array) -> tuple[Array, Array, Array]:
        def probe(i: Array, norms: Array) -> Array:
            out = lax.stop_gradient(matvec(_tree.noise(like, _PROBES * seed + i)))
            return jnp.hypot(norms, jnp.where(jnp.isfinite(out), out, 0))

        norms = lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), probe, jnp.zeros_like(like))
        seen = norms > 0
        logs = jnp.log(jnp.where(seen, norms * (3 / _PROBES) ** 0.5, 1))  # noise has variance 1 / 3
        level = _tree.ratio(jnp.sum(logs), jnp.sum(seen.astype(like.dtype)))
        own = jnp.where(seen, logs - level, 0)
        own -= jnp.clip(own, -_NOISE, _NOISE)
        return jnp.exp(-level - own), _tree.largest(own), ~jnp.any(seen)

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, rows, columns, _ = carry
        factor, change, is_zero = correction(lambda u: rows * A.rough(columns * u), 2 * count)
        rows *= factor
        if (backward := A.backward) is not None:
            factor, other, _ = correction(lambda w: columns * backward(rows * w), 2 * count + 1)
            columns, change = columns * factor, jnp.maximum(change, other)
        return count + 1, change > _NOISE / 2, rows, columns, is_zero

    ones = jnp.ones_like(like)
    first: tuple[Array, ...] = (jnp.int32(0), jnp.array(True), ones, ones, jnp.array(False))
    return lax.while_loop(lambda c: c[1] & (c[0] < _MOST_ROUNDS), turn, first)[2:]  # type: ignore[return-value]
