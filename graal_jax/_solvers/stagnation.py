"""Notice that z rests at a solution, where a step size that kept growing would have no limit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree

_STILL_ULPS = 4  # units in the last place
_ABSORBED = 1e-3  # the share of the push that may be left, while the average catches up with z
_FIRM = 1e-2  # a push of this share of an entry would have moved it, unless the prox holds it


def is_held(origin: Array, push: Array, last: Array, z: Array) -> Array:
    """Whether each entry's step from `origin - push` to `z` did nothing, though it was long enough.

    A step that is merely too short to move z must go on growing.
    """
    push, size = jnp.abs(push), jnp.abs(z)
    still = jnp.abs(z - last) <= _STILL_ULPS * _tree.eps(z) * (push + size)
    absorbed = jnp.abs(z - origin) <= _ABSORBED * push
    return jnp.where(push == 0, z == last, still & absorbed & (push >= _FIRM * size))


def stagnates(
    unchanged: Array, origin: PyTree, push: Callable[[], PyTree], last: PyTree, z: PyTree
) -> Array:
    """`unchanged` is a cheap condition that is needed too: z or F is as at the `last` iterate."""
    look = lambda: unchanged & _tree.every(jax.tree.map(is_held, origin, push(), last, z))
    # A CPU saves the pass over z. An accelerator would wait for the host at a branch.
    only_if_needed = lambda: _tree.when(unchanged, lambda _: look(), unchanged)
    return lax.platform_dependent(cpu=only_if_needed, default=look)
