"""The size of each entry, and the moves that are small beside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import by_array
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.default.whole import Overall

# The relative accuracy of each entry, and the same in stagnation. One step size for all entries
# freezes a weak one short of its solution, so this is looser than the accuracy of the whole.
_ACCURACY_SINGLE, _ACCURACY_DOUBLE = (2e-5, 5e-4), (2e-9, 5e-8)
# The error that a coupled prox may pass on to any entry, relative to |z|. In float32 that is 2 and
# 4 units in the last place, since more would hide an entry 10,000 times smaller than the largest.
_SPILL_SINGLE, _SPILL_DOUBLE = (2.5e-7, 5e-7), (1e-10, 3e-9)
# Real data has constants like 5e-17 where zero is meant. So in float64, a stagnant zero has
# this share of the largest entry as its size, which makes its tolerance 200 last places of that.
_STAGNANT_ZERO = 1e-6
# A magnitude above this may stand for infinity, so it lends no more than this to entries near zero.
_ORDINARY = 1e6
RADIAL = 4  # the turn of the last ordinary probe
_STAGNANT_WEIGHT = 4  # probes are this much shorter and count as much more, so that rounding passes


class EntryScales(NamedTuple):
    sizes: PyTree
    accuracy: Array
    weight: Array  # of what a probe does
    spill: Array  # the error that an entry may take from the others through the prox
    shake: Array  # how far a projection may move an entry without drowning the other rows

    @classmethod
    def at(cls, z: PyTree, Fz: PyTree, overall: Overall, stagnates: Array) -> "EntryScales":
        def choose(single: tuple[float, float], double: tuple[float, float]) -> Array:
            ordinary, wider = single if _tree.is_single(z) else double
            return jnp.where(stagnates, _tree.scalar(wider, z), _tree.scalar(ordinary, z))

        floors = by_array(lambda x: _floor(x, stagnates), z)
        return cls(
            sizes=jax.tree.map(_size, z, Fz, floors),
            accuracy=choose(_ACCURACY_SINGLE, _ACCURACY_DOUBLE),
            weight=jnp.where(stagnates, _STAGNANT_WEIGHT, _tree.scalar(1, z)),
            spill=choose(_SPILL_SINGLE, _SPILL_DOUBLE) * overall.size,
            shake=overall.accuracy * overall.size,
        )

    @property
    def reach(self) -> Array:
        """Of a probe, relative to the sizes."""
        return self.accuracy / self.weight

    def tolerance(self) -> PyTree:
        return _tree.scale(self.accuracy, self.sizes)

    def moves(self, z: PyTree, turn: Array) -> PyTree:
        """None in turn 0. Then pairs of opposite ones, of at least half the reach, not across 0.

        In turn `RADIAL`, all entries shrink alike.
        """
        reach, is_radial = jnp.where(turn == 0, 0, self.reach), turn == RADIAL

        def leaf(x: Array, size: Array, u: Array) -> Array:
            length = _tree.times(reach, size) * (1 + jnp.where(is_radial, 0, jnp.abs(u))) / 2
            outward = jnp.where(x == 0, 1, jnp.sign(x))
            # A complex entry also turns, for a row that depends on its phase alone.
            direction = outward * (0.6 + 0.8j) if jnp.iscomplexobj(x) else outward
            inward = (((u < 0) ^ (turn % 2 == 0)) | is_radial) & (length < jnp.abs(x))
            return _tree.times(jnp.where(inward, -length, length), direction)

        return jax.tree.map(leaf, z, self.sizes, _tree.noise(z, (turn + 1) // 2))


def _floor(x: Array, stagnates: Array) -> Array:
    """The last place of the largest entry in the array."""
    share: Any = _tree.eps(x)
    if not _tree.is_single(x):
        share = jnp.where(stagnates & (x == 0), _STAGNANT_ZERO, share)
    return jnp.broadcast_to(share * jnp.minimum(_tree.largest(x), _ORDINARY), x.shape)


def _size(x: Array, f: Array, floor: Array) -> Array:
    """Magnitudes, but no less than the floor. Where a huge F holds an entry, that is lower."""
    limits = jnp.finfo(x.dtype)
    least = float(limits.tiny / limits.eps**2)  # so that a probe does not underflow
    floor /= jnp.maximum(jnp.abs(f) / _ORDINARY, 1)
    return jnp.maximum(jnp.abs(x), jnp.maximum(floor, least))


def at_most(tree: PyTree, limit: Array) -> PyTree:
    return jax.tree.map(lambda x: jnp.minimum(x, _tree.scalar(limit, x)), tree)


def over(residual: PyTree, allowed: PyTree) -> PyTree:
    return jax.tree.map(lambda r, a: jnp.where(r == 0, 0, jnp.abs(r) / a), residual, allowed)
