"""The linear model of G at a point, in scaled variables, and its one factorisation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.scaling import Scaling

# Added to the diagonal, relative to the row, so that a singular system has an answer.
_SHIFT_SINGLE, _SHIFT_DOUBLE = 1e-7, 1e-12


def shift(x: Array) -> float:
    return _SHIFT_SINGLE if _tree.is_single(x) else _SHIFT_DOUBLE


def cleaned(form: BoxForm, jacobian: Array) -> Array:
    """The Jacobian of G without its fixed variables, and without infinite slopes."""
    matrix = form.matrix(jnp.where(jnp.isfinite(jacobian), jacobian, 0))
    moves = form.lower < form.upper
    return jnp.where(moves[:, None] & moves[None], matrix, 0)


class Model(NamedTuple):
    scaling: Scaling
    matrix: Array
    peaks: Array  # the largest entry of each row, but 1 if that is less or the row is zero
    lower: Array
    upper: Array
    step_size: Array  # about the reciprocal of the slope of F

    @classmethod
    def of(cls, form: BoxForm, matrix: Array, scaling: Scaling) -> "Model":
        rows, columns = scaling
        scaled = rows[:, None] * matrix * columns[None]
        peaks = jnp.max(jnp.abs(scaled), 1, initial=0)
        peaks = jnp.where((peaks > 0) & (peaks < 1), peaks, 1)
        step = _tree.ratio(1, _tree.largest(matrix), 1)
        return cls(scaling, scaled, peaks, form.lower / columns, form.upper / columns, step)

    def scaled(self, sample: Sample) -> tuple[Array, Array]:
        return sample.w / self.scaling.columns, sample.G * self.scaling.rows

    def terms(self, sample: Sample) -> Array:
        """The size of what each row of G adds up, and so of its rounding error."""
        return jnp.sum(jnp.abs(self.matrix * self.scaled(sample)[0][None]), 1)

    def factorise(self, held: Array, diagonal: Array, shifted: Array) -> Callable[[Array], Array]:
        """Solves with `matrix + diag(diagonal)`, in which the `held` rows are the identity's."""
        diagonal += jnp.where(shifted, shift(diagonal) * self.peaks, 0)
        # With rows of like size, the pivots are chosen well however steep the barrier is.
        weights = jnp.where(held, 1, 1 / jnp.maximum(self.peaks, diagonal))
        on_diagonal = jnp.diag(jnp.where(held, 1, weights * diagonal))
        lu, _, order = lax.linalg.lu(
            jnp.where(held, 0, weights)[:, None] * self.matrix + on_diagonal
        )

        def solve(b: Array) -> Array:
            b = (weights * b).at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)
            x = lax.linalg.triangular_solve(
                lu, b[:, None], left_side=True, lower=True, unit_diagonal=True
            )
            return lax.linalg.triangular_solve(lu, x, left_side=True, lower=False)[:, 0]

        return solve
