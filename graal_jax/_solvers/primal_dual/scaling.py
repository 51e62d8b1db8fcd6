"""A step for each entry, from the equilibrated coupling and curvature, and their norms."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.equilibration import (
    NORM_PROBES,
    Pair,
    Products,
    exp,
    random_like,
    sinkhorn,
    with_part,
)
from graal_jax._solvers.primal_dual.split import Split, X, Y
from graal_jax.prox._base import ProxFn, pool

_POWERS = 8
_STIFF = 1e9  # a ratio between steps in one block, which is the square of that of the payoffs
_UNEVEN = 30  # a ratio between steps in one block, above which the scaling may be what slows a game


class Scales(NamedTuple):
    """An entry's step is the reciprocal of the sum of these two, with the first weighted."""

    coupling: Pair
    curvature: Pair  # None for a block that has none


def _products(maps: Pair, z: Pair, sides: Sequence[int] = (Y, X)) -> Products:
    """Of the coupling, or with one side of that block's curvature."""
    return Products(lambda side, v: maps[side](z, v), z, sides, is_symmetric=len(sides) == 1)


def _norm(products: Products, logs: Pair) -> Array:
    """Of the scaled map, by power iteration. It is from below, and 1 if the map is zero."""
    z = products.like

    def power(_: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        v, size = carry
        for side in products.sides:
            v = products.scaled(logs, side)(_tree.scale(_tree.ratio(1, size), v))
            size = _tree.scalar(_tree.norm(v), z)
        return v, size

    first = random_like(z[products.sides[-1]], jnp.int32(-1))
    size = lax.fori_loop(0, _POWERS, power, (first, _tree.scalar(_tree.norm(first), z)))[1]
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def _stiffness(products: Products, prox: ProxFn | None) -> tuple[Pair, Pair, Array]:
    """A diagonal that bounds the map, its rows' norms, and the products that this took."""
    logs, norms, rounds, _ = sinkhorn(products, functools.partial(pool, prox))
    return _tree.scale(_norm(products, logs), exp(logs, -2)), norms, NORM_PROBES * rounds + _POWERS


def survey(split: Split, prox: ProxFn | None, z: Pair) -> tuple[Scales, Array]:
    """The scales at z, and the evaluations spent. The rows come first, so their units drop out."""
    coupling, _, count = _stiffness(_products(split.slopes, z), prox)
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
    return jax.tree.map(lambda x, log: jnp.where(log < 0, 0, x), z, logs), exp(logs)


def on_active_set(
    split: Split, prox: ProxFn | None, z: Pair, scales: Scales, free: Pair
) -> tuple[Scales, Array]:
    """Balanced again as if only the free entries could move, and the evaluations spent."""
    within = lambda i: lambda z, v: split.slopes[i](z, _tree.multiply(free[1 - i], v))
    old = _tree.scale(-0.5, jax.tree.map(jnp.log, scales.coupling))
    found = sinkhorn(_products((within(X), within(Y)), z), functools.partial(pool, prox), old)
    # An entry that is held may be far stiffer once it leaves, so its step never grows.
    careful = lambda free, new, old: jnp.where(free > 0, new, jnp.minimum(new, old))
    logs = pool(prox, jax.tree.map(careful, free, found.logs, old))
    return scales._replace(coupling=exp(logs, -2)), NORM_PROBES * found.rounds


def curvature(split: Split, prox: ProxFn | None, z: Pair) -> tuple[Pair, Array]:
    bounds: Pair = (None, None)
    count = jnp.int32(0)
    for side in (X, Y):
        if split.bends[side] is not None:
            bound, norms, spent = _stiffness(_products(split.bends, z, (side,)), prox)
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
        stiffness = exp(pool(prox, jax.tree.map(jnp.log, tuple(stiffness))))
    return jax.tree.map(lambda x: _tree.scalar(length, x) / x, tuple(stiffness))


def sizes(scales: Scales, v: Pair, power: float) -> Array:
    """The norms of both blocks in the scaled space: `power` is 1 for a point, and -1 for F."""
    roots = jax.tree.map(jnp.sqrt if power > 0 else lax.rsqrt, scales.coupling)
    return jnp.stack([_tree.scalar(_tree.norm(part), v) for part in _tree.multiply(roots, v)])
