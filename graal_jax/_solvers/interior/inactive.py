"""Tell the constants that set a problem's scale from those that are a big M, or "no limit".

A cap that is slack by 1e9 makes its row of G that large. It only presses a multiplier against zero,
and must not decide how far out a path begins, or what counts as rounding.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree

# Sizes beyond a gap of this factor, above all that is known to matter, are inactive.
INACTIVE_GAP = 1e3
_BY_PAIRS = 256  # up to this many sizes, comparing all is quicker to compile than sorting


def ceiling(sizes: Array, floor: Any) -> Array:
    """The largest of the sizes that can be reached from `floor` with no gap, or else `floor`."""
    rungs = jnp.maximum(jnp.pad(sizes, (0, 1)), floor)
    if len(sizes) > _BY_PAIRS:
        rungs = jnp.sort(rungs)
        has_next = jnp.pad(rungs[1:] <= INACTIVE_GAP * rungs[:-1], (0, 1))
        return jnp.min(_tree.inf_where(has_next, rungs))
    has_next = jnp.any(
        (rungs[None] > rungs[:, None]) & (rungs[None] <= INACTIVE_GAP * rungs[:, None]), 1
    )
    return jnp.min(_tree.inf_where(has_next, rungs))


def beyond(sizes: Array, level: Array) -> Array:
    """The least of the sizes that are far above `level`, or inf."""
    return jnp.min(_tree.inf_where(~(sizes > INACTIVE_GAP * level), sizes), initial=jnp.inf)
