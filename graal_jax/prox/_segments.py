"""The projection onto many simplices of different lengths, whose entries are told by labels."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax.prox._michelot import narrowed


def _by_narrowing(key: Array, scale: Array, totals: Array, ids: Array) -> Array:
    def sums(support: Array, a: Array, b: Array) -> tuple[Array, ...]:  # in one pass
        terms = jnp.where(support[:, None], jnp.stack([a, b], 1), 0)
        return tuple(jax.ops.segment_sum(terms, ids, len(totals)).T)

    start = jax.ops.segment_max(key - totals[ids] / scale, ids, len(totals))
    return narrowed(key, scale, totals, start, sums, lambda x: x[ids])


def _by_sorting(key: Array, scale: Array, totals: Array, ids: Array) -> Array:
    """The largest bound from each segment's leading entries, with no loop for a GPU to wait at."""
    ids, depth, scale = lax.sort((ids, -key, scale), is_stable=False, num_keys=2)

    def add(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        same = left[0] == right[0]
        return right[0], *(
            jnp.where(same, a + b, b) for a, b in zip(left[1:], right[1:], strict=True)
        )

    _, mass, weight = lax.associative_scan(add, (ids, -depth * scale, scale))
    bounds = (mass - totals[ids]) / weight
    return jax.ops.segment_max(bounds, ids, len(totals), indices_are_sorted=True)


@jax.custom_jvp
def _levels(key: Array, scale: Array, totals: Array, ids: Array) -> Array:
    """For each segment, where `scale * max(key - level, 0)` sums to its total."""
    levels = lax.platform_dependent(key, scale, totals, ids, cpu=_by_narrowing, default=_by_sorting)
    return jnp.minimum(levels, jax.ops.segment_max(key, ids, len(totals)))  # despite rounding


@_levels.defjvp
def _levels_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (key, scale, totals, ids), (dkey, dscale, dtotals, _) = primals, tangents
    levels = _levels(*primals)
    height = key - levels[ids]
    over = lambda x: jax.ops.segment_sum(jnp.where(height >= 0, x, 0), ids, len(totals))
    return levels, _tree.ratio(over(scale * dkey + height * dscale) - dtotals, over(scale))


@jax.jit
def onto_segments(v: Array, scale: Array, totals: Array, ids: Array) -> Array:
    """For vectors. As for one simplex, each segment is first shifted by its leading key."""
    largest = functools.partial(jax.ops.segment_max, segment_ids=ids, num_segments=len(totals))
    key = v / scale
    fixed, alone = lax.stop_gradient((key, key - totals[ids] / scale))
    top = largest(alone)[ids]
    key -= largest(jnp.where(alone >= top, fixed, top))[ids]
    height = key - _levels(key, scale, totals, ids)[ids]
    return scale * jnp.where(height < 0, 0, height)
