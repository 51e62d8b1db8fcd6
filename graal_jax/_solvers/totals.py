"""Several reductions along the last axis in one kernel, since each costs compile time."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def totals(peaks: Sequence[Array] = (), sums: Sequence[Array] = ()) -> Sequence[Array]:
    """The largest magnitude in each of `peaks`, and then the sum of each of `sums`."""
    dtype = np.result_type(*(x.dtype for x in (*peaks, *sums)))
    vectors = [*(jnp.abs(x.astype(dtype)) for x in peaks), *(x.astype(dtype) for x in sums)]
    merges = [jnp.maximum] * len(peaks) + [jnp.add] * len(sums)
    merge = lambda a, b: [op(x, y) for op, x, y in zip(merges, a, b, strict=True)]
    return lax.reduce(vectors, [np.zeros((), dtype)] * len(vectors), merge, (vectors[0].ndim - 1,))
