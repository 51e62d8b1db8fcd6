"""The problem as complementarity on bounds and standard cones `|x| <= t`, in one vector w.

w holds the variables of the box form, then a t for each ball and each norm, and then the
multipliers that keep each ball's t at its radius.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.conic.jordan import Algebra, Spectral
from graal_jax._sparsity.layout import Dense, Layout
from graal_jax.prox._base import cones, without_cones
from graal_jax.prox._cones import Height

_BY_PRODUCT = 128  # variables, up to which a product is the quickest way to add


class ConeForm:
    def __init__(self, vi: VI, z: PyTree) -> None:
        self.vi, self.box = vi, BoxForm(vi._replace(prox=without_cones(vi.prox)), z)
        box, found = self.box, cones(vi.prox, z)
        self.layout: Layout = vi.layout or Dense()
        added = np.flatnonzero(found.heights != Height.ENTRY).astype(np.int32)
        self.is_ball = found.heights[added] == Height.RADIUS
        self.balls, self.levels = np.flatnonzero(self.is_ball), found.levels[added]
        self.inner, self.count = box.k + box.m, len(found.heights)
        self.size = self.inner + len(added) + len(self.balls)
        more = self.size - self.inner

        def spread(values: Any, otherwise: int) -> Array:
            fill = np.array(otherwise, values.dtype)
            own = jnp.where(box.is_slack, fill, values[box.owner])
            return jnp.concatenate([own, jnp.full(self.size - box.k, fill)])

        self.gain, self.offset = spread(found.gain, 1), spread(found.offset, 0)
        self.labels = spread(found.labels, -1).at[self.inner : self.inner + len(added)].set(added)
        in_cone = (self.labels >= 0) & ~spread(found.is_loose, 0)
        is_tail = in_cone & ~spread(found.is_head, 0) & (np.arange(self.size) < self.inner)
        self.algebra = self._algebra(in_cone, is_tail)
        self.lower = jnp.pad(box.lower, (0, more), constant_values=-np.inf)
        self.upper = jnp.pad(box.upper, (0, more), constant_values=np.inf)
        self.is_primal = np.r_[box.is_primal, np.arange(more) < len(added)]
        is_plain = (
            found.labels < 0 if isinstance(found.labels, np.ndarray) else np.zeros(box.n, bool)
        )
        self.is_free = np.pad(
            box.is_free & np.r_[is_plain[box.owner], np.ones(box.m, bool)], (0, more)
        )

    def part(self, entries: slice) -> "ConeForm":
        """Only the bounds and the cones of these entries, which must split no cone."""
        part, algebra = copy.copy(self), self.algebra
        part.labels, part.lower, part.upper = (
            x[entries] for x in (self.labels, self.lower, self.upper)
        )
        part.size = len(part.labels)
        part.algebra = part._algebra(algebra.in_cone[entries], algebra.is_tail[entries])
        return part

    def _together(self, in_cone: Array) -> Array:
        """For each pair of entries, whether they are of one cone."""
        same = (self.labels[:, None] == self.labels[None]) & in_cone[:, None] & in_cone[None]
        return same | jnp.eye(self.size, dtype=bool)

    def dense(self, spectral: Spectral) -> Array:
        """Its matrix."""
        algebra, unit, (plus, minus, rest) = spectral
        head, mean, half = (
            (~algebra.is_tail).astype(unit.dtype),
            (plus + minus) / 2,
            (plus - minus) / 2,
        )
        on_head, on_unit = mean * head + half * unit, half * head + (mean - rest) * unit
        block = on_head[:, None] * head[None] + on_unit[:, None] * unit[None]
        return jnp.where(self._together(algebra.in_cone), block, 0) + jnp.diag(rest * (1 - head))

    def _algebra(self, in_cone: Array, is_tail: Array) -> Algebra:
        if self.size <= _BY_PRODUCT and self.vi.layout is None:
            same = self._together(in_cone).astype(self.gain.dtype)
            heads = jnp.where(is_tail[:, None], 0, same)
            return Algebra(in_cone, is_tail, lambda x: x @ same, lambda x: x @ heads)
        labels = jnp.maximum(self.labels, 0)

        def total(x: Array) -> Array:
            sums = jax.ops.segment_sum(jnp.where(in_cone, x, 0), labels, self.count)
            return jnp.where(in_cone, sums[labels], x)

        return Algebra(in_cone, is_tail, total, lambda x: total(jnp.where(is_tail, 0, x)))

    def coupled(self, v: Array) -> Array:
        """A linear map whose pattern joins all the entries of each cone."""
        places = jnp.where(
            self.labels >= 0, self.labels, self.count + np.arange(self.size, dtype="i4")
        )
        return jax.ops.segment_sum(v, places, self.count + self.size)[places]

    def _in_box(self, w: Array) -> Array:
        return (self.offset + self.gain * w)[: self.inner]

    def _whole(self, w: Array, part: Sample) -> Sample:
        t, pins = jnp.split(w[self.inner :], [len(self.levels)])
        prices = self.levels.at[self.balls].set(pins)
        G = jnp.concatenate([part.G, prices, (self.levels - t)[self.balls]])
        return Sample(w, self.gain * G, part.Fz)

    def evaluate(self, w: Array) -> Sample:
        return self._whole(w, self.box.evaluate(self._in_box(w)))

    def with_F(self, w: Array, Fz: Array) -> Sample:
        return self._whole(w, self.box.with_F(self._in_box(w), Fz))

    def point(self, w: Array) -> PyTree:
        return self.box.unravel(self.box.entries(self._in_box(w)))

    def feasible(self, w: Array) -> Array:
        """From a point within the bounds and the cones, a near one whose z is in dom g."""
        if self.box.m:
            w = w.at[: self.inner].set(self.box.feasible(w[: self.inner]))
        if not len(self.balls):
            return w
        heads = self.inner + self.balls
        radii = jnp.zeros_like(w).at[heads].set(self.levels[self.balls])
        radii, t = self.algebra.head(radii), self.algebra.head(w)
        return (
            jnp.where(radii > 0, jnp.where(t > 0, w * _tree.ratio(radii, t), 0), w)
            .at[heads]
            .set(self.levels[self.balls])
        )

    def lift(self, z: PyTree, Fz: PyTree) -> Sample:
        """The w of a point in dom g. Its added variables are exact if that is a solution."""
        part, algebra = self.box.lift(z, Fz), self.algebra
        w, G = (jnp.pad(x, (0, self.size - self.inner)) for x in (part.w, part.G))
        w = _tree.ratio(w - self.offset, self.gain)
        heads = slice(self.inner, self.inner + len(self.levels))
        lengths, work = algebra.norm(algebra.tail(w)), algebra.sum(algebra.tail(w * G))
        pins = jnp.maximum(-work[heads] / self.levels, 0)[self.balls]
        added = jnp.concatenate([jnp.where(self.is_ball, self.levels, lengths[heads]), pins])
        return self._whole(w.at[self.inner :].set(added), part)

    def projection(self, v: Array, lower: Array, upper: Array) -> tuple[Array, Spectral]:
        """Onto the cones and these bounds, and its derivative."""
        point, slope = self.algebra.projection(v)
        in_cone, is_between = self.algebra.in_cone, (lower < v) & (v < upper)
        slope = slope.mapped(lambda x: jnp.where(in_cone, x, is_between.astype(v.dtype)))
        return jnp.where(in_cone, point, jnp.clip(v, lower, upper)), slope
