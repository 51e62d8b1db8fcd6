"""The projection onto simplices, which comes down to one level for each.

An entry is `scale * max(key - level, 0)`. Any set of entries gives a lower `_bound` on the level,
and the set of those above the level gives the level itself. The ways to find that set differ only
in what they cost:

- Narrowing, Michelot's method, takes a few passes. On a CPU those beat a sort.
- Sorting has no loop, at each turn of which a GPU would wait for the host.
- Comparing all pairs has neither, and is the fastest for a few entries.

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
from graal_jax._pytrees._node import Node, static
from graal_jax.prox._slices import Axes

_PAIRWISE, _PAIRWISE_ON_DEVICE = 16, 128  # entries
_SHORT_SLICE = 1024
_CLEAR_ULPS, _OVERSHOT_ULPS = 8, 64  # units in the last place
_CANCELLED_KEYS = 8  # a sum of keys this many times the total has lost digits of it
_STEP_BACK = 1e-2  # of the level: more than rounding can have lifted it


class AlongAxes(Node):
    """Each slice along these axes is a simplex. They are one axis, or all."""

    axes: Axes = static()

    def has_at_most(self, count: int, key: Array) -> bool:
        return len(self.axes) == 1 and key.shape[self.axes[0]] <= count

    def spread(self, x: Array) -> Array:
        """Each simplex's number, for its entries."""
        return x

    def largest(self, x: Array) -> Array:
        return jnp.max(x, self.axes, keepdims=True)

    def sum(self, x: Array) -> Array:
        return jnp.sum(x, self.axes, keepdims=True)

    def sums(self, support: Array, a: Array, b: Array) -> tuple[Array, ...]:
        masked = (jnp.where(support, a, 0), jnp.where(support, b, 0))
        if math.prod(a.shape[axis] for axis in self.axes) > _SHORT_SLICE:
            return tuple(map(self.sum, masked))
        # One kernel instead of six. Longer sums need the accuracy of `sum`, which adds pairwise.
        zero = np.zeros((), a.dtype)
        both = lax.reduce(masked, (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), self.axes)
        return tuple(jnp.expand_dims(x, self.axes) for x in both)

    def ranked(self, key: Array, scale: Array) -> tuple["AlongAxes", Array, Array, Array]:
        """From the top down: the groups, minus each key, the mass above it, the weight so far."""
        shape, axis = key.shape, self.axes[0]
        if len(self.axes) != 1:
            key, scale, axis = key.ravel(), scale.ravel(), 0
        depth, scale = lax.sort((-key, scale), axis, is_stable=False, num_keys=1)
        weight = jnp.cumsum(scale, axis)
        layers = lax.slice_in_dim(weight, 0, -1, axis=axis) * jnp.diff(depth, axis=axis)
        above = jnp.cumsum(jnp.pad(layers, [(int(i == axis), 0) for i in range(key.ndim)]), axis)
        return self, depth.reshape(shape), above.reshape(shape), weight.reshape(shape)


class ByLabels(Node):
    """The same for a vector whose entries each name their simplex."""

    labels: Array
    count: int = static()
    is_sorted: bool = static(default=False)

    def has_at_most(self, count: int, key: Array) -> bool:
        return False  # as far as is known

    def spread(self, x: Array) -> Array:
        return x[self.labels]

    def largest(self, x: Array) -> Array:
        return jax.ops.segment_max(x, self.labels, self.count, indices_are_sorted=self.is_sorted)

    def sum(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.labels, self.count)

    def sums(self, support: Array, a: Array, b: Array) -> tuple[Array, ...]:
        return tuple(self.sum(jnp.where(support[:, None], jnp.stack([a, b], 1), 0)).T)  # one pass

    def ranked(self, key: Array, scale: Array) -> tuple["ByLabels", Array, Array, Array]:
        labels, depth, scale = lax.sort((self.labels, -key, scale), is_stable=False, num_keys=2)

        def add(upper: tuple[Array, ...], lower: tuple[Array, ...]) -> tuple[Array, ...]:
            (label, start, mass, weight), (own, end, *sums) = upper, lower
            more = mass + weight * (end - start), weight
            return (
                own,
                end,
                *(x + jnp.where(label == own, y, 0) for x, y in zip(sums, more, strict=True)),
            )

        *_, above, weight = lax.associative_scan(add, (labels, depth, jnp.zeros_like(depth), scale))
        return ByLabels(labels, self.count, is_sorted=True), depth, above, weight


Groups = AlongAxes | ByLabels


@functools.partial(jax.jit, static_argnames="is_even")  # traced once for its many uses
def onto_simplices(groups: Groups, v: Array, scale: Array, total: Array, is_even: bool) -> Array:
    """In the metric that divides by `scale`, which `is_even` if all its entries are the same."""
    # The projection ignores a shift, and without it large entries would swamp `total`. The key to
    # shift by is that of the entry which alone would make up the total at the highest level.
    key = v / scale
    leading = lax.stop_gradient(key)
    if not is_even:
        alone = lax.stop_gradient(key - groups.spread(total) / scale)
        top = groups.spread(groups.largest(alone))
        leading = jnp.where(alone >= top, leading, top)
    key -= groups.spread(groups.largest(leading))
    height = key - groups.spread(_level(groups, key, scale, total, is_even))
    return scale * jnp.where(height < 0, 0, height)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def _level(groups: Groups, key: Array, scale: Array, total: Array, is_even: bool) -> Array:
    """If `is_even`, the top key is zero."""
    if groups.has_at_most(_PAIRWISE, key):
        level = _by_pairs(groups, key, scale, total)
    else:
        on_device = _by_pairs if groups.has_at_most(_PAIRWISE_ON_DEVICE, key) else _by_sorting
        problem = groups, key, scale, total
        level = lax.platform_dependent(*problem, cpu=_by_narrowing, default=on_device)
    # Rounding must not lift the level above every key, which would leave no entry.
    return jnp.minimum(level, 0 if is_even else groups.largest(key))


@_level.defjvp
def _level_jvp(is_even: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (groups, key, scale, _), (_, dkey, dscale, dtotal) = primals, tangents
    level = _level(*primals, is_even)
    height = key - groups.spread(level)
    over = lambda x: groups.sum(jnp.where(height >= 0, x, 0))
    return level, _tree.ratio(over(scale * dkey + height * dscale) - dtotal, over(scale))


def _bound(mass: Array, weight: Array, total: Array, if_empty: float) -> Array:
    """The level at which entries with these sums of `scale * key` and `scale` make up the total."""
    return _tree.ratio(mass - total, weight, if_empty)


def _by_pairs(groups: Any, key: Array, scale: Array, total: Array) -> Array:
    """An entry is in the support if the others stand above it by no more than the total."""
    others = lambda x: x[None].swapaxes(0, groups.axes[0] + 1)
    above = jnp.where(others(key) > key[None], others(scale) * (others(key) - key[None]), 0)
    support = jnp.sum(above, 0) <= total  # only a total of about zero has none
    if groups.has_at_most(_PAIRWISE, key):
        mass, weight = groups.sums(support, key * scale, scale)
        return _bound(mass, weight, total, np.inf)
    # A longer sum of keys would lose the digits of many small entries.
    lowest = -groups.largest(jnp.where(support, -key, jnp.full_like(key, -np.inf)))
    mass, weight = groups.sums(support, (key - lowest) * scale, scale)
    return lowest + _bound(mass, weight, total, np.inf)


def _by_sorting(groups: Groups, key: Array, scale: Array, total: Array) -> Array:
    """The mass above a key is summed from the gaps between keys, so that nothing cancels."""
    groups, depth, above, weight = groups.ranked(key, scale)
    total = groups.spread(total)
    bound = _bound(above, weight, total, -np.inf) - depth
    return groups.largest(jnp.where(above <= total, bound, jnp.full_like(bound, -np.inf)))


def _by_narrowing(groups: Groups, key: Array, scale: Array, total: Array) -> Array:
    """Many small entries far below a large one lose their digits in the sum of their keys.

    The search is then made again, with the keys measured from the first result.
    """
    eps = _tree.eps(key)

    def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        origin, level, _ = carry
        height, size = key - groups.spread(origin), jnp.abs(level)
        # An entry within rounding of the level is left out, or its weight could pin the level.
        support = height >= groups.spread(level + _CLEAR_ULPS * eps * size)
        mass, weight = groups.sums(support, scale * height, scale)
        bound = _bound(mass, weight, total, -np.inf)
        is_rough = (size * weight > _CANCELLED_KEYS * total) | (
            bound < level - _OVERSHOT_ULPS * eps * size
        )
        again = is_rough & (bound <= level) & (origin == 0) & (level != 0)
        new = jnp.where(again, -_STEP_BACK * size, jnp.maximum(bound, level))
        return jnp.where(again, level, origin), new, jnp.any(again | (bound > level))

    start = groups.largest(key - groups.spread(total) / scale)
    first = (jnp.zeros_like(start), start, jnp.array(True))
    origin, level, _ = lax.while_loop(lambda carry: carry[2], narrow, first)
    return origin + level


def in_numpy(
    v: np.ndarray, totals: np.ndarray, labels: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Narrowing for runs of labels, where the shapes change too often to compile for each."""
    key, level = v - np.maximum.reduceat(v, starts)[labels], -totals
    while True:
        support = key >= level[labels]
        bound = (np.bincount(labels, key * support) - totals) / np.bincount(labels, support)
        if not (bound > level).any():
            return np.maximum(key - level[labels], 0)
        level = np.maximum(bound, level)
