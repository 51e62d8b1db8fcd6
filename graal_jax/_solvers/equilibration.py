"""Scale the rows and columns of a linear map to one size.

There is one method for a matrix whose entries are at hand, and one for a map of which only products
can be had. The first is exact, so it can even out the largest entries, which is what pivots need.
The second must estimate norms, and tell real differences from its own noise.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._sparsity.layout import Dense, Layout

Pair = tuple[Any, Any]
NORM_PROBES = 8
_MOST_ROUNDS_BY_ENTRIES = 11  # each halves the imbalance of the exponents, which have so many bits
_MOST_ROUNDS_BY_PRODUCTS = 10
_LOG_VARIANCE = 0.07  # the variance of the logarithm of a norm from so many probes
_LEAST_REAL = 0.3  # a spread of which less than this share is real changes nothing
_ABOVE, _BELOW = 1.0, -2.2  # noise moves that logarithm further about once in ten million
_SETTLED_LOG = 0.02  # a round that changes no logarithm by more is the last
# A row of zeros is taken for typical, but no more than this logarithm above the least.
_EMPTY_ROW = 3


def ruiz(
    matrix: Array,
    within: float,
    needed: Array | bool = True,
    otherwise: Array | None = None,
    layout: Layout = Dense(),
    pooled: Callable[[Array], Array] = lambda peaks: peaks,
) -> Array:
    """Factors for the rows and for the columns, stacked, or `otherwise` if they are not `needed`.

    They bring the largest entry of each row and column to `within` a factor of 1. `pooled` makes
    one of those entries wherever the factors must be equal.
    """

    def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factors = carry[1]
        entries = jnp.abs(layout.of_rows(factors[0]) * matrix * layout.of_columns(factors[1]))
        peaks = pooled(jnp.stack([layout.peaks(entries, 1), layout.peaks(entries, 0)]))
        peaks = jnp.where(peaks > 0, peaks, 1)
        return jnp.any((peaks > within) | (peaks < 1 / within)), factors * lax.rsqrt(peaks)

    first = jnp.ones((2, len(matrix) if isinstance(layout, Dense) else layout.size), matrix.dtype)
    if otherwise is not None:
        first = jnp.where(needed, first, otherwise)
    is_uneven = lambda carry: carry[0]
    return _tree.briefly(_MOST_ROUNDS_BY_ENTRIES, is_uneven, turn, (jnp.array(needed), first))[1]


def with_part(pair: Pair, side: int, part: PyTree) -> Pair:
    return (part, pair[1]) if side == 0 else (pair[0], part)


def exp(logs: PyTree, power: float = 1) -> PyTree:
    return jax.tree.map(lambda x: jnp.exp(power * x), logs)


def random_like(like: PyTree, seed: Array) -> PyTree:
    """Of variance one."""
    return jax.tree.map(lambda u, x: (3**0.5 * u).astype(x.dtype), _tree.noise(like, seed), like)


def row_norms(apply: Callable[[PyTree], PyTree], like: PyTree, out: PyTree, seed: Array) -> PyTree:
    """The root mean square of a row's products with random vectors estimates its norm."""

    def probe(i: Array, norms: PyTree) -> PyTree:
        rows = _tree.magnitudes(apply(random_like(like, seed * NORM_PROBES + i)))
        return jax.tree.map(jnp.hypot, norms, _tree.scale(NORM_PROBES**-0.5, rows))

    norms = lax.fori_loop(jnp.int32(0), jnp.int32(NORM_PROBES), probe, _tree.zeros_like(out))
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), norms)


def mean(values: PyTree, weights: PyTree) -> Array:
    return _tree.ratio(_tree.total(_tree.multiply(weights, values)), _tree.total(weights))


def real_share(variance: Array, noise: float) -> Array:
    """Of the variance of some estimates, that which their own `noise` would not give anyway."""
    return jnp.maximum(1 - _tree.ratio(noise, variance, 1), 0)


def _excess(norms: PyTree) -> tuple[Array, PyTree]:
    """The mean logarithm of the norms, and what is real in each one's difference from it."""
    counts = jax.tree.map(lambda x: (x > 0).astype(x.dtype), norms)
    logs = jax.tree.map(lambda x: jnp.log(jnp.where(x > 0, x, 1)), norms)
    level = mean(logs, counts)
    logs = jax.tree.map(lambda x, count: count * (x - _tree.scalar(level, x)), logs, counts)
    real = real_share(mean(jax.tree.map(jnp.square, logs), counts), _LOG_VARIANCE)
    real = jnp.where(real < _LEAST_REAL, 0, real)
    believed = lambda x: jnp.where((x > _ABOVE) | (x < _BELOW), x, _tree.times(real, x))
    logs = jax.tree.map(believed, logs)
    empty = jnp.minimum(
        _EMPTY_ROW - _tree.largest(jax.tree.map(lambda x: jnp.minimum(x, 0), logs)), 0
    )
    return level, jax.tree.map(
        lambda x, n: jnp.where(n > 0, x, _tree.scalar(empty, x)), logs, counts
    )


class Balance(NamedTuple):
    logs: Pair  # of the factors for each side
    norms: Pair  # of its rows, in the last round
    rounds: Array
    is_settled: Array


class Products(NamedTuple):
    """A map and its transpose between two spaces, or a symmetric map within one of them.

    For each of `sides`, `apply(side, v)` maps into that space from the space `source(side)`.
    """

    apply: Callable[[int, PyTree], PyTree]
    like: Pair  # a point of each space
    sides: Sequence[int]
    is_symmetric: bool = False

    def source(self, side: int) -> int:
        return side if self.is_symmetric else 1 - side

    def scaled(self, logs: Pair, side: int) -> Callable[[PyTree], PyTree]:
        left, right = exp(logs[side]), exp(logs[self.source(side)])
        return lambda v: _tree.multiply(left, self.apply(side, _tree.multiply(right, v)))


def sinkhorn(
    products: Products, pooled: Callable[[Pair], Pair] = lambda x: x, first: Pair | None = None
) -> Balance:
    """Divide rows and columns by their norms in turn, from the logarithms `first` on.

    `pooled` makes one logarithm of those that must be equal.
    """
    zeros = _tree.zeros_like(_tree.magnitudes(products.like))
    share = 0.5 if products.is_symmetric else 1  # a factor then meets its row twice

    def one_round(last: Balance) -> Balance:
        logs, norms, is_settled = last.logs, last.norms, jnp.array(True)
        for side in products.sides:
            like, seed = products.like[products.source(side)], 2 * last.rounds + side
            rows = row_norms(products.scaled(logs, side), like, zeros[side], seed)
            level, excess = _excess(rows)
            excess = pooled(with_part(zeros, side, excess))[side]
            is_settled &= _tree.largest(excess) <= _SETTLED_LOG
            excess = jax.tree.map(lambda x, level=level: x + _tree.scalar(level, x), excess)
            logs = with_part(logs, side, _tree.add_scaled(logs[side], -share, excess))
            norms = with_part(norms, side, rows)
        return Balance(logs, norms, last.rounds + 1, is_settled)

    going = lambda last: ~last.is_settled & (last.rounds < _MOST_ROUNDS_BY_PRODUCTS)
    start = Balance(first or zeros, zeros, jnp.int32(0), jnp.array(False))
    return lax.while_loop(going, one_round, start)
