"""Projections onto the simplex and the l1 ball."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import lists_to_arrays
from graal_jax._pytrees._node import Conditions, PyTree, not_negative, static
from graal_jax.prox._base import ProxFn, Weighted, require_real
from graal_jax.prox._polyhedra import Polyhedron, orthant, slacks, together, with_sums
from graal_jax.prox._slices import Axes, along, slices
from graal_jax.prox._threshold import AlongAxes, ByLabels, onto_simplices


def _onto_simplex(v: Array, scale: Array, total: Array, axes: Axes, is_even: bool) -> Array:
    return onto_simplices(AlongAxes(axes), v, scale, total, is_even)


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
        (totals, labels), s = self._labels(x), jnp.ones_like(x) if scale is None else scale
        problem = ByLabels(labels, len(totals)), x.ravel(), _tree.flat(s), totals
        return unravel(onto_simplices(*problem, is_even=scale is None)) if x.size else v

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
