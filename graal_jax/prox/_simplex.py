"""Projections onto the simplex and the l1 ball, which both come down to one threshold.

XLA may compute one array anew in each kernel that reads it, with other rounding. So nothing here
may need an entry to equal itself.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import lists_to_arrays
from graal_jax._pytrees._node import Conditions, PyTree, not_negative, static
from graal_jax.prox._base import ProxFn, Weighted, require_real
from graal_jax.prox._michelot import narrowed
from graal_jax.prox._polyhedra import Polyhedron, orthant, slacks, together, with_sums
from graal_jax.prox._segments import onto_segments
from graal_jax.prox._slices import Axes, along, slices

_PAIRWISE, _PAIRWISE_ON_DEVICE = 16, 128
_SHORT = 1024


def _sums(support: Array, a: Array, b: Array, axes: Axes) -> tuple[Array, ...]:
    masked = (jnp.where(support, a, 0), jnp.where(support, b, 0))
    if math.prod(a.shape[axis] for axis in axes) > _SHORT:
        return tuple(jnp.sum(x, axes, keepdims=True) for x in masked)
    # One kernel instead of six. Longer sums need the accuracy of `sum`, which adds pairwise.
    zero = np.zeros((), a.dtype)
    both = lax.reduce(masked, (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), axes)
    return tuple(jnp.expand_dims(x, axes) for x in both)


def _alone(key: Array, scale: Array, total: Array, axes: Axes) -> Array:
    """The highest level at which one entry would make up the total."""
    return jnp.max(key - total / scale, axes, keepdims=True)


def _by_pairs(key: Array, scale: Array, total: Array, axes: Axes) -> Array:
    """An entry is in the support if the others stand above it by no more than the total."""
    others = lambda x: x[None].swapaxes(0, axes[0] + 1)
    above = jnp.where(others(key) > key[None], others(scale) * (others(key) - key[None]), 0)
    mass, weight = _sums(jnp.sum(above, 0) <= total, key * scale, scale, axes)
    return _tree.ratio(mass - total, weight, np.inf)  # only a total of about zero has no support


def _by_narrowing(key: Array, scale: Array, total: Array, axes: Axes) -> Array:
    sums = functools.partial(_sums, axes=axes)
    return narrowed(key, scale, total, _alone(key, scale, total, axes), sums, lambda x: x)


def _by_sorting(key: Array, scale: Array, total: Array, axes: Axes) -> Array:
    """The largest bound from the leading entries. It has no loop, at which a GPU would wait."""
    if len(axes) != 1:  # they are all the axes
        level = _by_sorting(key.ravel(), scale.ravel(), total.ravel(), (0,))
        return level.reshape(total.shape)
    if key.shape[axes[0]] <= _PAIRWISE_ON_DEVICE:
        return _by_pairs(key, scale, total, axes)
    depth, scale = lax.sort((-key, scale), axes[0], is_stable=False, num_keys=1)
    mass, weight = (jnp.cumsum(x, axes[0]) for x in (-depth * scale, scale))
    return jnp.max((mass - total) / weight, axes, keepdims=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _level(key: Array, scale: Array, total: Array, axes: Axes, is_even: bool) -> Array:
    """Where `scale * max(key - level, 0)` sums to `total`. If `is_even`, the top key is zero."""
    if len(axes) == 1 and key.shape[axes[0]] <= _PAIRWISE:
        level = _by_pairs(key, scale, total, axes)
    else:
        on_cpu, on_device = (functools.partial(f, axes=axes) for f in (_by_narrowing, _by_sorting))
        level = lax.platform_dependent(key, scale, total, cpu=on_cpu, default=on_device)
    # Rounding must not lift the level above every key, which would leave no entry.
    return jnp.minimum(level, 0 if is_even else jnp.max(key, axes, keepdims=True))


@_level.defjvp
def _level_jvp(axes: Axes, is_even: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (key, scale, _), (dkey, dscale, dtotal) = primals, tangents
    level = _level(*primals, axes, is_even)
    over = lambda x: jnp.sum(jnp.where(key >= level, x, 0), axes, keepdims=True)
    return level, (over(scale * dkey + (key - level) * dscale) - dtotal) / over(scale)


@functools.partial(jax.jit, static_argnames=("axes", "is_even"))  # traced once for its many uses
def _onto_simplex(v: Array, scale: Array, total: Array, axes: Axes, is_even: bool) -> Array:
    # The projection ignores a shift, and without it large entries would swamp `total`. The key to
    # shift by is that of the entry which alone would make up the total at the highest level.
    key = leading = v / scale
    if not is_even:
        top = _alone(key, scale, total, axes)
        leading = jnp.where(key - total / scale >= top, key, top)
    key -= lax.stop_gradient(jnp.max(leading, axes, keepdims=True))
    height = key - _level(key, scale, total, axes, is_even)
    return scale * jnp.where(height < 0, 0, height)


def _onto_l1_ball(v: Array, scale: Array, radius: Array, axes: Axes, is_even: bool) -> Array:
    size = jnp.abs(v)
    inside = jnp.sum(size, axes, keepdims=True) <= radius
    kept = _onto_simplex(size, scale, jnp.where(inside, 1, radius), axes, is_even)
    return jnp.where(inside, v, _tree.times(kept, jnp.sign(v)))


class Simplex(Weighted):
    total: Any
    axis: int | None = static()

    def _conditions(self) -> Conditions:
        yield not_negative("total", self.total)

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        require_real(v, "simplex")
        project = functools.partial(_onto_simplex, is_even=scale is None)
        return along(project, v, scale, self.total, self.axis)

    def _polyhedron(self, z: PyTree) -> Polyhedron:
        return with_sums(orthant(_tree.flat(z)), *slices(z, self.total, self.axis))


class Segments(Weighted):
    total: Any
    segments: Any

    @property
    def _count(self) -> int:
        return len(self.total) if np.ndim(self.total) else self.segments.size

    def _conditions(self) -> Conditions:
        yield not_negative("total", self.total)
        holds = (self.segments >= 0) & (self.segments < self._count)
        yield holds, f"segments must hold labels from 0 to {self._count - 1}"

    def _labels(self, x: Array) -> tuple[Array, Array]:
        if self.segments.shape != x.shape:
            got = self.segments.shape
            raise ValueError(f"segments must have the shape of z, {x.shape}, got {got}")
        totals = jnp.broadcast_to(_tree.scalar(self.total, x), self._count)
        return totals, jnp.ravel(self.segments).astype(jnp.int32)

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        require_real(v, "simplex")
        x, unravel = _tree.ravel(v)
        labels, s = self._labels(x), jnp.ones_like(x) if scale is None else _tree.flat(scale)
        return unravel(onto_segments(x.ravel(), s.ravel(), *labels)) if x.size else v

    def _polyhedron(self, z: PyTree) -> Polyhedron:
        totals, ids = self._labels(_tree.ravel(z)[0])
        is_used = jnp.zeros(len(totals), bool).at[ids].set(True)
        return with_sums(orthant(_tree.flat(z)), ids, jnp.where(is_used, totals, 0))


class L1Ball(Weighted):
    radius: Any
    axis: int | None = static()

    def _conditions(self) -> Conditions:
        yield not_negative("radius", self.radius)

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        project = functools.partial(_onto_l1_ball, is_even=scale is None)
        return along(project, v, scale, self.radius, self.axis)

    def _polyhedron(self, z: PyTree) -> Polyhedron:
        x, (labels, radii) = _tree.flat(z), slices(z, self.radius, self.axis)
        shares = together([orthant(x), orthant(x, -1), slacks(radii)])
        return with_sums(shares, np.r_[labels, labels, : len(radii)], radii)._replace(
            levels=jnp.zeros_like(radii)
        )


def simplex(total: Any = 1.0, *, axis: int | None = None, segments: Any = None) -> ProxFn:
    """Projection onto `z >= 0, sum(z) = total`.

    With `axis`, each slice along it is a simplex of its own, and `total` may give one sum for each.

    With `segments`, the simplices may differ in length. It is an integer array with the shape of z
    that gives each entry's simplex, counted from zero and in any order. `total` has a sum for each
    label, or is one number, and then the labels must be below the size of z. A label with no
    entries is ignored. New labels do not recompile a solve.

    >>> gj.prox.simplex([1, 4], segments=[0, 1, 1])([5.0, 1.0, 0.0], 1.0).tolist()
    [1.0, 2.5, 1.5]
    >>> gj.prox.simplex(axis=1)([[2.0, 0.0], [1.0, 1.0]], 1.0).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    total, segments = lists_to_arrays(total), lists_to_arrays(segments)
    if segments is None:
        return Simplex(total, axis)
    if axis is not None:
        raise TypeError("give simplex either axis or segments, not both")
    if not jnp.issubdtype(getattr(segments, "dtype", float), jnp.integer):
        raise TypeError("segments must be an integer array with the simplex of each entry of z")
    if np.ndim(total) > 1:
        raise ValueError(f"total must be a number or a vector, got shape {np.shape(total)}")
    return Segments(total, segments)


def l1_ball(radius: Any = 1.0, *, axis: int | None = None) -> ProxFn:
    """Projection onto `sum |z_i| <= radius`; with `axis`, of each slice along it."""
    return L1Ball(lists_to_arrays(radius), axis)
