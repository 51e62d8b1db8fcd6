"""Equilibrate a linear map of which only products can be had.

The mean square of a row's products with random vectors estimates the square of its norm. Dividing
rows and columns by those in turn is Sinkhorn's method. Power iteration then finds the map's norm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.primal_dual.split import Pair, Split, X, Y, with_part
from graal_jax.prox._base import ProxFn, pool

PROBES, _MOST_ROUNDS = 8, 10
_NOISE = 0.07  # the variance of the logarithm of a norm from so many probes
_DOUBT = 0.3  # a spread of which less than this share is real changes nothing
_ABOVE, _BELOW = 1.0, -2.2  # noise moves that logarithm further about once in ten million
_SETTLED = 0.02  # a round that changes no logarithm by more is the last
_POWERS = 8
_STIFF = 1e9  # a ratio between steps in one block, which is the square of that of the payoffs
_EMPTY = 3  # a row of zeros is taken for typical, but no more than this logarithm above the least
_UNEVEN = 30  # a ratio between steps in one block, above which the scaling may be what slows a game


class Scales(NamedTuple):
    """An entry's step is the reciprocal of the sum of these two, with the first weighted."""

    coupling: Pair
    curvature: Pair  # None for a block that has none


def _exp(logs: PyTree, power: float = 1) -> PyTree:
    return jax.tree.map(lambda x: jnp.exp(power * x), logs)


def _random(like: PyTree, seed: Array) -> PyTree:
    """Of variance one."""
    return jax.tree.map(lambda u, x: (3**0.5 * u).astype(x.dtype), _tree.noise(like, seed), like)


def row_norms(apply: Callable[[PyTree], PyTree], like: PyTree, out: PyTree, seed: Array) -> PyTree:
    def probe(i: Array, norms: PyTree) -> PyTree:
        rows = _tree.magnitudes(apply(_random(like, seed * PROBES + i)))
        return jax.tree.map(jnp.hypot, norms, _tree.scale(PROBES**-0.5, rows))

    norms = lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), probe, _tree.zeros_like(out))
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), norms)


def _excess(norms: PyTree) -> tuple[Array, PyTree]:
    """The mean logarithm of the norms, and what is real in each one's difference from it."""
    counts = jax.tree.map(lambda x: (x > 0).astype(x.dtype), norms)
    mean = lambda tree: _tree.ratio(_tree.total(tree), _tree.total(counts))
    logs = jax.tree.map(lambda x: jnp.log(jnp.where(x > 0, x, 1)), norms)
    level = mean(logs)
    logs = jax.tree.map(lambda x, count: count * (x - _tree.scalar(level, x)), logs, counts)
    real = 1 - _tree.ratio(_NOISE, mean(jax.tree.map(jnp.square, logs)), 1)
    real = jnp.where(real < _DOUBT, 0, real)
    believed = lambda x: jnp.where((x > _ABOVE) | (x < _BELOW), x, _tree.times(real, x))
    logs = jax.tree.map(believed, logs)
    empty = jnp.minimum(_EMPTY - _tree.largest(jax.tree.map(lambda x: jnp.minimum(x, 0), logs)), 0)
    return level, jax.tree.map(
        lambda x, n: jnp.where(n > 0, x, _tree.scalar(empty, x)), logs, counts
    )


class _Balance(NamedTuple):
    logs: Pair  # of the factors for the rows, or columns, of each block
    norms: Pair  # of those, in the last round
    rounds: Array
    is_settled: Array


class _Map(NamedTuple):
    """For each of `sides`, a linear map into that block from the block `source(side)`."""

    maps: Pair
    z: Pair
    sides: Sequence[int]
    is_symmetric: bool

    def source(self, side: int) -> int:
        return side if self.is_symmetric else 1 - side

    def scaled(self, logs: Pair, side: int) -> Callable[[PyTree], PyTree]:
        left, right = _exp(logs[side]), _exp(logs[self.source(side)])
        return lambda v: _tree.multiply(left, self.maps[side](self.z, _tree.multiply(right, v)))

    def balance(self, prox: ProxFn | None, first: Pair | None = None) -> _Balance:
        zeros = _tree.zeros_like(_tree.magnitudes(self.z))
        share = 0.5 if self.is_symmetric else 1  # a factor then meets its row twice

        def one_round(last: _Balance) -> _Balance:
            logs, norms, is_settled = last.logs, last.norms, jnp.array(True)
            for side in self.sides:
                like, seed = self.z[self.source(side)], 2 * last.rounds + side
                rows = row_norms(self.scaled(logs, side), like, zeros[side], seed)
                level, excess = _excess(rows)
                excess = pool(prox, with_part(zeros, side, excess))[side]
                is_settled &= _tree.largest(excess) <= _SETTLED
                excess = jax.tree.map(lambda x, level=level: x + _tree.scalar(level, x), excess)
                logs = with_part(logs, side, _tree.add_scaled(logs[side], -share, excess))
                norms = with_part(norms, side, rows)
            return _Balance(logs, norms, last.rounds + 1, is_settled)

        going = lambda last: ~last.is_settled & (last.rounds < _MOST_ROUNDS)
        start = _Balance(first or zeros, zeros, jnp.int32(0), jnp.array(False))
        return lax.while_loop(going, one_round, start)

    def norm(self, logs: Pair) -> Array:
        """From below, and 1 if the map is zero."""

        def power(_: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            v, size = carry
            for side in self.sides:
                v = self.scaled(logs, side)(_tree.scale(_tree.ratio(1, size), v))
                size = _tree.scalar(_tree.norm(v), self.z)
            return v, size

        first = _random(self.z[self.sides[-1]], jnp.int32(-1))
        size = lax.fori_loop(0, _POWERS, power, (first, _tree.scalar(_tree.norm(first), self.z)))[1]
        return jnp.where((size > 0) & jnp.isfinite(size), size, 1)

    def stiffness(self, prox: ProxFn | None) -> tuple[Pair, Pair, Array]:
        """A diagonal that bounds the map, its rows' norms, and the products that this took."""
        logs, norms, rounds, _ = self.balance(prox)
        return _tree.scale(self.norm(logs), _exp(logs, -2)), norms, PROBES * rounds + _POWERS


def survey(split: Split, prox: ProxFn | None, z: Pair) -> tuple[Scales, Array]:
    """The scales at z, and the evaluations spent. The rows come first, so their units drop out."""
    coupling, _, count = _Map(split.slopes, z, (Y, X), is_symmetric=False).stiffness(prox)
    bounds, spent = curvature(split, prox, z)
    return Scales(coupling, bounds), count + spent


def is_uneven(scales: Scales) -> Array:
    span = lambda x: _tree.largest(x) * _tree.largest(jax.tree.map(jnp.reciprocal, x))
    return (span(scales.coupling[X]) > _UNEVEN) | (span(scales.coupling[Y]) > _UNEVEN)


def without_stiff(scales: Scales, prox: ProxFn | None, z: Pair) -> tuple[Pair, Pair]:
    """z with zeros for the strategies whose payoffs dwarf the others, and weights that keep those.

    Any share of such a strategy would drown the other player's payoffs, and set the primal weight.
    """

    def block(coupling: PyTree) -> PyTree:
        most = _STIFF / _tree.largest(jax.tree.map(jnp.reciprocal, coupling))
        ratios = jax.tree.map(lambda x: _tree.scalar(most, x) / x, coupling)
        return jax.tree.map(lambda x: jnp.where(x < 1, jnp.log(x / _STIFF), 0), ratios)

    logs = pool(prox, tuple(map(block, scales.coupling)))
    return jax.tree.map(lambda x, log: jnp.where(log < 0, 0, x), z, logs), _exp(logs)


def on_face(
    split: Split, prox: ProxFn | None, z: Pair, scales: Scales, free: Pair
) -> tuple[Scales, Array]:
    """Balanced again as if only the free entries could move, and the evaluations spent."""
    within = lambda i: lambda z, v: split.slopes[i](z, _tree.multiply(free[1 - i], v))
    old = _tree.scale(-0.5, jax.tree.map(jnp.log, scales.coupling))
    found = _Map((within(X), within(Y)), z, (Y, X), is_symmetric=False).balance(prox, old)
    # An entry that is held may be far stiffer once it leaves, so its step never grows.
    careful = lambda free, new, old: jnp.where(free > 0, new, jnp.minimum(new, old))
    logs = pool(prox, jax.tree.map(careful, free, found.logs, old))
    return scales._replace(coupling=_exp(logs, -2)), PROBES * found.rounds


def curvature(split: Split, prox: ProxFn | None, z: Pair) -> tuple[Pair, Array]:
    bounds: Pair = (None, None)
    count = jnp.int32(0)
    for side in (X, Y):
        if split.bends[side] is not None:
            bound, norms, spent = _Map(split.bends, z, (side,), is_symmetric=True).stiffness(prox)
            part = jax.tree.map(lambda h, n: jnp.where(n > 0, h, 0), bound[side], norms[side])
            bounds, count = with_part(bounds, side, part), count + spent
    return bounds, count


def steps(scales: Scales, prox: ProxFn | None, weight: Array, length: Array) -> Pair:
    """With `length` 1 they meet Condat's and Vu's condition, as far as the scales are right."""
    stiffness = [_tree.scale(w, a) for w, a in zip((weight, 1 / weight), scales[0], strict=True)]
    for side, bound in enumerate(scales.curvature):
        if bound is not None:
            stiffness[side] = _tree.add(stiffness[side], bound)
    if any(bound is not None for bound in scales.curvature):
        stiffness = _exp(pool(prox, jax.tree.map(jnp.log, tuple(stiffness))))
    return jax.tree.map(lambda x: _tree.scalar(length, x) / x, tuple(stiffness))


def sizes(scales: Scales, v: Pair, power: float) -> Array:
    """The norms of both blocks in the scaled space: `power` is 1 for a point, and -1 for F."""
    roots = jax.tree.map(jnp.sqrt if power > 0 else lax.rsqrt, scales.coupling)
    return jnp.stack([_tree.scalar(_tree.norm(part), v) for part in _tree.multiply(roots, v)])
