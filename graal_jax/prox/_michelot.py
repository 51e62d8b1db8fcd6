"""Michelot's method for the threshold of a simplex. On a CPU its few passes beat a sort."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree

_CLEAR, _OVERSHOT = 8, 64  # units in the last place
_CANCELLED = 8  # a sum of keys this many times the total has lost digits of it
_STEP_BACK = 1e-2  # of the level: more than rounding can have lifted it


def narrowed(
    key: Array,
    scale: Array,
    total: Array,
    start: Array,
    sums: Callable[[Array, Array, Array], tuple[Array, ...]],
    spread: Callable[[Array], Array],
) -> Array:
    """Each simplex's level, from the lower bound `start`.

    `sums(support, a, b)` adds up both arrays in each simplex, and `spread` hands its number to its
    entries. Many small entries far below a large one lose their digits in the sum of their keys.
    The search is then made again, with the keys measured from the first result.
    """
    eps = _tree.eps(key)

    def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        origin, level, _ = carry
        height, size = key - spread(origin), jnp.abs(level)
        # An entry within rounding of the level is left out, or its weight could pin the level.
        mass, weight = sums(height >= spread(level + _CLEAR * eps * size), scale * height, scale)
        bound = _tree.ratio(mass - total, weight, -np.inf)
        is_rough = (size * weight > _CANCELLED * total) | (bound < level - _OVERSHOT * eps * size)
        again = is_rough & (bound <= level) & (origin == 0) & (level != 0)
        new = jnp.where(again, -_STEP_BACK * size, jnp.maximum(bound, level))
        return jnp.where(again, level, origin), new, jnp.any(again | (bound > level))

    first = (jnp.zeros_like(start), start, jnp.array(True))
    origin, level, _ = lax.while_loop(lambda carry: carry[2], narrow, first)
    return origin + level
