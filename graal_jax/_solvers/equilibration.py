"""Ruiz's method, for a matrix whose entries are at hand."""

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._sparsity.layout import Dense, Layout

_MOST_ROUNDS = 20  # each halves the logarithm of the imbalance


def ruiz(
    matrix: Array,
    within: float,
    needed: Array | bool = True,
    otherwise: Array | None = None,
    layout: Layout = Dense(),
) -> Array:
    """Factors for the rows and for the columns, stacked, or `otherwise` if they are not `needed`.

    They bring the largest entry of each row and column to `within` a factor of 1.
    """

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, factors = carry
        entries = jnp.abs(layout.of_rows(factors[0]) * matrix * layout.of_columns(factors[1]))
        peaks = jnp.stack([layout.peaks(entries, 1), layout.peaks(entries, 0)])
        peaks = jnp.where(peaks > 0, peaks, 1)
        uneven = jnp.any((peaks > within) | (peaks < 1 / within)) & (count < _MOST_ROUNDS)
        return count + 1, uneven, factors * lax.rsqrt(peaks)

    first = jnp.ones((2, len(matrix) if isinstance(layout, Dense) else layout.size), matrix.dtype)
    if otherwise is not None:
        first = jnp.where(needed, first, otherwise)
    return lax.while_loop(lambda carry: carry[1], turn, (jnp.int32(0), jnp.array(needed), first))[2]
