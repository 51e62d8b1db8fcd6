"""The linear model of G at a point, in scaled variables, and its one factorisation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.scaling import Scaling
from graal_jax._sparsity.layout import Layout, Sparse, lu, lu_solve

# Added to the diagonal, relative to the row, so that a singular system has an answer.
_SHIFT_SINGLE, _SHIFT_DOUBLE = 1e-7, 1e-12
_CLEAR_PIVOT = 100  # times the shift: a pivot whose sign rounding has not decided


def shift(x: Array) -> float:
    return _SHIFT_SINGLE if _tree.is_single(x) else _SHIFT_DOUBLE


def zeros_after(x: Array) -> Array:
    """Zeros that are known only once x is, so that a factorisation with them has to wait.

    On a CPU with jaxlib 0.10, two batches of LAPACK calls side by side can wait for each other's
    threads for ever.
    """
    return jnp.where(x < x, x, 0)


def cleaned(form: BoxForm, matrix: Array) -> Array:
    """The Jacobian of G without its fixed variables, and without infinite slopes."""
    layout, moves = form.layout, form.lower < form.upper
    kept = layout.of_rows(moves) & layout.of_columns(moves) & jnp.isfinite(matrix)
    return jnp.where(kept, matrix, 0)


def step_size(layout: Layout, matrix: Array) -> Array:
    """The reciprocal of the largest entry. One that underflowed would end the solve.

    It goes by rows, since a CPU reduces a whole matrix in padded tiles, at ten times the cost.
    """
    least = jnp.min(1 / layout.peaks(jnp.abs(matrix), 1), initial=jnp.inf)
    return jnp.where(least < jnp.inf, jnp.maximum(least, jnp.finfo(least.dtype).tiny), 1)


class DenseFactors(NamedTuple):
    """Of a matrix whose rows have been multiplied by positive weights. Calling it solves."""

    lu: Array
    swaps: Array
    order: Array
    weights: Array | None = None

    @classmethod
    def of(cls, matrix: Array, weights: Array | None = None) -> "DenseFactors":
        return cls(*lu(matrix), weights) if len(matrix) else cls(matrix, matrix, matrix)

    def __call__(self, b: Array) -> Array:
        return self.columns((b if self.weights is None else self.weights * b)[:, None])[:, 0]

    def columns(self, b: Array) -> Array:
        return lu_solve(self.lu, self.order, b) if len(b) else b

    def is_reversing(self) -> Array:
        """Whether the determinant is clearly negative, which no monotone matrix's is."""
        pivots, rows = jnp.diagonal(self.lu), jnp.arange(len(self.lu), dtype=self.swaps.dtype)
        signs = jnp.where((pivots < 0) ^ (self.swaps != rows), -1, 1)
        return jnp.prod(jnp.where(jnp.abs(pivots) > _CLEAR_PIVOT * shift(pivots), signs, 0)) < 0


class SparseFactors(NamedTuple):
    """The same, where the host holds the factors."""

    weights: Array
    layout: Sparse
    matrix: Array

    def __call__(self, b: Array) -> Array:
        return self.layout.solve(self.matrix, self.weights * b)

    def is_reversing(self) -> Array:
        return self.layout.sign(self.matrix) < 0


Factors = DenseFactors | SparseFactors


class Model(NamedTuple):
    layout: Layout
    scaling: Scaling
    matrix: Array
    peaks: Array  # the largest entry of each row, but 1 if that is less or the row is zero
    lower: Array
    upper: Array
    step_size: Array  # about the reciprocal of the slope of F
    size: Array  # of w and the residual at the start
    is_complete: Any = True  # a pattern from the user may miss entries

    @classmethod
    def of(cls, form: BoxForm, matrix: Array, scaling: Scaling, origin: Sample) -> "Model":
        (rows, columns), layout = scaling, form.layout
        scaled = layout.of_rows(rows) * matrix * layout.of_columns(columns)
        peaks = layout.peaks(jnp.abs(scaled), 1)
        peaks = jnp.where((peaks > 0) & (peaks < 1), peaks, 1)
        size = _tree.largest(jnp.maximum(abs(origin.w) / columns, scaling.residual(form, origin)))
        lower, upper = form.lower / columns, form.upper / columns
        return cls(layout, scaling, scaled, peaks, lower, upper, step_size(layout, matrix), size)

    def scaled(self, sample: Sample) -> tuple[Array, Array]:
        return sample.w / self.scaling.columns, sample.G * self.scaling.rows

    def residual(self, form: BoxForm, sample: Sample) -> Array:
        return self.scaling.residual(form, sample)

    def pressed(self, w: Array, G: Array) -> Array:
        """The bound against which G presses each scaled variable: -1, 1 or neither."""
        return jnp.where(w - self.lower <= G, -1, (w - self.upper >= G).astype(jnp.int8))

    def terms(self, sample: Sample) -> Array:
        """The size of what each row of G adds up, and so of its rounding error."""
        w = self.layout.of_columns(self.scaled(sample)[0])
        return self.layout.sums(jnp.abs(self.matrix * w), 1)

    def times(self, x: Array) -> Array:
        return self.layout.times(self.matrix, x)

    def factorise(self, held: Array, diagonal: Array, shifted: Array) -> Factors:
        """Solves with `matrix + diag(diagonal)`, in which the `held` rows are the identity's."""
        weights, matrix = self._weighted(held, diagonal, shifted)
        if isinstance(self.layout, Sparse):
            return SparseFactors(weights, self.layout, matrix)
        return DenseFactors.of(matrix, weights)

    def solve_holding(self, held: Array, b: Array) -> Array:
        weights, matrix = self._weighted(held, jnp.zeros_like(b), jnp.array(True))
        return self.layout.solve(matrix, weights * b)

    def _weighted(self, held: Array, diagonal: Array, shifted: Array) -> tuple[Array, Array]:
        diagonal += jnp.where(shifted, shift(diagonal) * self.peaks, 0)
        # A row with a steep barrier is then the pivot for its own variable, and for no other.
        weights = jnp.where(held, 1, lax.rsqrt(self.peaks * jnp.maximum(self.peaks, diagonal)))
        on_diagonal = self.layout.on_diagonal(jnp.where(held, 1, weights * diagonal))
        return weights, self.layout.of_rows(jnp.where(held, 0, weights)) * self.matrix + on_diagonal
