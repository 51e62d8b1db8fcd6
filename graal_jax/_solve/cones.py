"""A second-order cone among the inequalities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees._node import PyTree
from graal_jax.prox import blocks, nonnegative
from graal_jax.prox._base import ProxFn
from graal_jax.prox._euclidean import ConeOfPair, length


class Cone(NamedTuple):
    """`|x| <= t` along the last axis of x. Stored states name this class and its fields."""

    t: Any
    x: Any


def cone(t: Any, x: Any) -> Cone:
    """Among what `inequalities` returns: the norm of x along its last axis is at most t.

    t is one number, or one for each cone, and both should be affine in the unknowns. Unlike
    `norm(x) - t`, this has no kink at the apex. Its multiplier is a cone too, with the fields `t`
    and `x`, and the Lagrangian gains `-(y.t * t + y.x @ x)`.

    >>> within = lambda z: gj.cone(1.0, z)
    >>> cost = lambda z: jnp.sum((z - jnp.array([6.0, 8.0])) ** 2)
    >>> sol = gj.minimize(cost, jnp.zeros(2), inequalities=within, solver=gj.Auto())
    >>> [round(float(z), 3) for z in sol.value]
    [0.6, 0.8]
    """
    t, x = jnp.asarray(t), jnp.asarray(x)
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(f"cone needs an x with entries along its last axis, got shape {x.shape}")
    if jnp.iscomplexobj(t) or jnp.iscomplexobj(x):
        raise TypeError("cone needs real values: put the real and imaginary parts side by side")
    try:
        return Cone(jnp.broadcast_to(t, x.shape[:-1]), x)
    except ValueError:
        raise ValueError(
            f"cone needs one t, or one for each cone, of shape {x.shape[:-1]}, got {t.shape}"
        ) from None


def _is_cone(x: Any) -> bool:
    return isinstance(x, Cone)


def has_cones(rows: PyTree) -> bool:
    return any(map(_is_cone, jax.tree.leaves(rows, _is_cone)))


def each(
    of_cone: Callable[..., Any], of_row: Callable[..., Any], rows: PyTree, *others: PyTree
) -> PyTree:
    """As `jax.tree.map`, with each cone taken whole."""
    either = lambda x, *more: (of_cone if _is_cone(x) else of_row)(x, *more)
    return jax.tree.map(either, rows, *others, is_leaf=_is_cone)


def negated(rows: PyTree) -> PyTree:
    """Minus a cone is in the polar cone, as an inequality's value is in that of its multiplier."""
    return each(lambda c: Cone(-c.t, -c.x), lambda h: h, rows)


def as_rows(rows: PyTree) -> PyTree:
    """With `|x| - t` for each cone that has been `negated`."""

    def row(c: Cone) -> Array:
        return length(c.x) + c.t

    return each(row, lambda h: h, rows)


def of_multipliers(rows: PyTree) -> ProxFn:
    """The projection onto the multipliers that these inequalities may have."""
    if not has_cones(rows):
        return nonnegative()
    return blocks(each(lambda _: ConeOfPair(), lambda _: nonnegative(), rows))
