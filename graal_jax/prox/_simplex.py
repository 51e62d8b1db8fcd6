"""Projections onto the simplex and the l1 ball, which both come down to one threshold."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._inputs import lists_to_arrays
from graal_jax._node import Conditions, PyTree, not_negative, static
from graal_jax.prox._base import ProxFn, Weighted, require_real
from graal_jax.prox._slices import Axes, along

_PAIRWISE_LIMIT = 16


def _level(v: Array, scale: Array, total: Array, support: Array, axes: Axes) -> Array:
    """The `level` at which `v - level * scale` sums to `total` over `support`."""
    over = lambda x: jnp.sum(jnp.where(support, x, 0), axes, keepdims=True)
    return (over(v) - total) / over(scale)


def _support(v: Array, scale: Array, total: Array, axes: Axes) -> Array:
    """Which entries stay positive. It does without a sort, which is slow and does not shard."""
    key = v / scale
    if len(axes) == 1 and v.shape[axes[0]] <= _PAIRWISE_LIMIT:
        # An entry stays if lowering the level to it leaves less than `total` above.
        others = lambda x: x[None].swapaxes(0, axes[0] + 1)
        return jnp.sum(jnp.maximum(others(key) - key[None], 0) * others(scale), 0) <= total

    # Michelot's method: any superset of the support gives a level that is too low.
    def narrow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        support = carry[0]
        kept = support & (key >= jnp.minimum(_level(v, scale, total, support, axes), 0))
        return kept, jnp.any(kept != support)

    start = key >= jnp.minimum(jnp.max((v - total) / scale, axes, keepdims=True), 0)
    return lax.while_loop(lambda carry: carry[1], narrow, (start, jnp.array(True)))[0]


def _onto_simplex(v: Array, scale: Array, total: Array, axes: Axes) -> Array:
    # The projection ignores a shift, and without it large entries would swamp `total`.
    key = v / scale
    v = (key - lax.stop_gradient(jnp.max(key, axes, keepdims=True))) * scale
    support = _support(*lax.stop_gradient((v, scale, total)), axes)
    x = v - _level(v, scale, total, support, axes) * scale
    return jnp.where((support & (x >= 0)) | jnp.isnan(x), x, 0)


def _onto_l1_ball(v: Array, scale: Array, radius: Array, axes: Axes) -> Array:
    size = jnp.abs(v)
    inside = jnp.sum(size, axes, keepdims=True) <= radius
    kept = _onto_simplex(size, scale, jnp.where(inside, 1, radius), axes)
    return jnp.where(inside, v, _tree.times(kept, jnp.sign(v)))


class Simplex(Weighted):
    total: Any
    axis: int | None = static()

    def _conditions(self) -> Conditions:
        yield not_negative("total", self.total)

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        require_real(v, "simplex")
        return along(_onto_simplex, v, scale, self.total, self.axis)


class L1Ball(Weighted):
    radius: Any
    axis: int | None = static()

    def _conditions(self) -> Conditions:
        yield not_negative("radius", self.radius)

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        return along(_onto_l1_ball, v, scale, self.radius, self.axis)


def simplex(total: Any = 1.0, *, axis: int | None = None) -> ProxFn:
    """Projection onto `z >= 0, sum(z) = total`.

    With `axis`, each slice along it is a simplex of its own, and `total` may give one sum for each.

    >>> gj.prox.simplex(axis=1)([[2.0, 0.0], [1.0, 1.0]], 1.0).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    return Simplex(lists_to_arrays(total), axis)


def l1_ball(radius: Any = 1.0, *, axis: int | None = None) -> ProxFn:
    """Projection onto `sum |z_i| <= radius`; with `axis`, of each slice along it."""
    return L1Ball(lists_to_arrays(radius), axis)
