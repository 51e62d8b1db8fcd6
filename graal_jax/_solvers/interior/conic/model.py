"""The linear model of G in scaled variables, and the one factorisation of a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import MOST_ALONE
from graal_jax._solvers.equilibration import ruiz
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.conic.form import ConeForm
from graal_jax._solvers.interior.conic.jordan import Spectral, Values
from graal_jax._solvers.interior.model import DenseFactors, shift, step_size
from graal_jax._sparsity.layout import Sparse

_EVEN = 2  # the factor by which the largest entries of rows may differ from 1
_NEWTON_DAMPING = 1e-2  # of the relative residual
FAR = 300  # times the size of the start
_FAR_GAP = 0.4  # a power of eps: the share of the cost that a far point may be off by


def equilibrated(form: ConeForm, matrix: Array, needed: Array, old: Array) -> Array:
    """One factor for a row and its column, which keeps G monotone, and one for each cone."""
    sizes = form.algebra.sum(jnp.ones_like(old))
    pooled = lambda peaks: jnp.stack([form.algebra.sum(jnp.max(peaks, 0)) / sizes] * 2)
    return ruiz(matrix, _EVEN, needed, jnp.stack([old, old]), form.layout, pooled)[0]


def balanced(model: "ConicModel", at_zero: Array) -> Array:
    """The matrix leaves the unit of the cost open, as far as its curvature is below the rest."""
    form, layout = model.form, model.form.layout
    sizes = jnp.abs(at_zero * model.scale)

    def typical(counts: Array) -> Array:
        counts &= sizes > 0
        logs = jnp.log(jnp.where(counts, sizes, 1))
        return jnp.exp(jnp.sum(logs) / jnp.sum(counts.astype(logs.dtype)))

    is_primal = jnp.asarray(form.is_primal)
    limits, costs = typical(~is_primal & (sizes < MOST_ALONE)), typical(is_primal)
    ratio = limits / costs  # NaN if either has none
    bends = jnp.where(layout.of_rows(is_primal) & layout.of_columns(is_primal), model.matrix, 0)
    bend = jnp.minimum(jnp.max(layout.peaks(jnp.abs(bends), 1)), 1)
    factor = jnp.sqrt(jnp.where(ratio > 0, jnp.clip(ratio, bend, 1 / bend), 1))
    return model.scale * jnp.where(form.is_primal, factor, 1 / factor)


class ConicModel(NamedTuple):
    form: ConeForm
    scale: Array  # w is this times the scaled variables
    matrix: Array
    lower: Array
    upper: Array
    step_size: Array  # about the reciprocal of the slope of F

    @classmethod
    def of(cls, form: ConeForm, matrix: Array, scale: Array) -> "ConicModel":
        scaled = form.layout.of_rows(scale) * matrix * form.layout.of_columns(scale)
        bounds = form.lower / scale, form.upper / scale
        return cls(form, scale, scaled, *bounds, step_size(form.layout, matrix))

    def rescaled(self, scale: Array) -> "ConicModel":
        matrix = ConicModel.of(self.form, self.matrix, scale / self.scale).matrix
        lower, upper = self.form.lower / scale, self.form.upper / scale
        return self._replace(scale=scale, matrix=matrix, lower=lower, upper=upper)

    def scaled(self, at: Sample) -> tuple[Array, Array]:
        return at.w / self.scale, at.G * self.scale

    def tempered(self, G: Array, size: Array) -> Array:
        """A force far beyond `size` holds its variable as well when it is less, and rounds less."""
        algebra, most = self.form.algebra, size / _tree.eps(G) ** 0.5
        heads = jnp.minimum(G, algebra.norm(algebra.tail(G)) + most)
        is_held = jnp.isfinite(jnp.where(G > 0, self.lower, self.upper))
        others = jnp.where(is_held, jnp.clip(G, -most, most), G)
        return jnp.where(algebra.in_cone & ~algebra.is_tail, heads, others)

    def is_drowned(self, w: Array, G: Array, size: Array) -> Array:
        """Far out, a residual that is small beside w can leave a gap as large as the cost."""
        norm, eps, slope = self.form.algebra.norm, _tree.eps(w), self.times(w)
        G, lengths = self.tempered(G, size + _tree.largest(w)), norm(w)
        gap = (lengths + norm(G)) @ jnp.abs(w - self.projection(w - G)[0])
        cost = jnp.abs(w) @ jnp.abs(G - slope) + jnp.abs(w @ slope)
        is_sound = gap + eps * lengths @ self.terms(w) <= eps**_FAR_GAP * cost
        return (_tree.largest(w) > FAR * size) & ~is_sound

    def unscaled(self, w: Array) -> Array:
        """Exactly on the bounds that it has reached."""
        form = self.form
        return jnp.where(
            w <= self.lower, form.lower, jnp.where(w >= self.upper, form.upper, w * self.scale)
        )

    def times(self, x: Array) -> Array:
        return self.form.layout.times(self.matrix, x)

    def terms(self, x: Array) -> Array:
        return self.form.layout.times(jnp.abs(self.matrix), jnp.abs(x))

    def projection(self, v: Array) -> tuple[Array, Spectral]:
        return self.form.projection(v, self.lower, self.upper)

    def residual(self, w: Array, G: Array) -> Array:
        """The natural residual's largest entry, or inf."""
        found = _tree.largest(w - self.projection(w - G)[0])
        return _tree.inf_where(~_tree.all_finite(G) | jnp.isnan(found), found)

    def newton(self, w: Array, G: Array, share: Array) -> tuple[tuple[Spectral, Values], Array]:
        """What to `factorise`, and the right-hand side for the change in `w - G`.

        It is Newton's step for Robinson's normal map. A proximal term that falls with the `share`
        of the residual keeps it short where the solution is not unique.
        """
        (nearest, active_set), damping = self.projection(w - G), shift(w) + _NEWTON_DAMPING * share
        b = (nearest - w) * (1 - damping) - self.times(nearest - w)
        return (active_set, active_set.mapped(lambda x: 1 - x + damping * x).values), b

    def factorise(self, moves: Spectral, holds: Values) -> Callable[[Array], Array]:
        """Solves with `J P + Q`. P `moves`, and Q has the eigenvalues `holds`.

        A step of the path and one of Newton's both have this form, with P and Q between 0 and 1.
        So a steep barrier drowns no part of J, though its normal is along no axis.
        """
        layout, held = self.form.layout, moves._replace(values=holds)
        if isinstance(layout, Sparse):
            forward = lambda u: self.times(moves(u)) + held(u)
            backward = lambda u: moves(layout.transposed_times(self.matrix, u)) + held(u)
            entries = layout.entries(forward, backward, moves.unit.dtype)
            return lambda b: layout.solve(entries, b)
        dense = self.form.dense
        return DenseFactors.of(self.matrix @ dense(moves) + dense(held)).__call__
