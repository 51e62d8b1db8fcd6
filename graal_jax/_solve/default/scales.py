"""The size of each entry, and the moves that are small beside it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree
from graal_jax._node import PyTree
from graal_jax._solve.default.whole import Overall

# The relative accuracy of each entry, and the same at rest. One step size for all entries freezes a
# weak one some way short of its solution, so this is looser than the accuracy of the whole.
_SINGLE, _DOUBLE = (2e-5, 5e-4), (2e-9, 5e-8)
_WEIGHT_AT_REST = 4  # probes are this much shorter and count as much more, so that rounding passes


class Scales(NamedTuple):
    sizes: PyTree
    room: PyTree  # the most size that an entry may take on, where a prox spreads others' errors
    accuracy: Array
    weight: Array  # of what a probe does

    @classmethod
    def at(cls, z: PyTree, overall: Overall, at_rest: Array) -> "Scales":
        ordinary, resting = (
            _tree.scalar(x, z) for x in (_SINGLE if _tree.is_single(z) else _DOUBLE)
        )
        accuracy = jnp.where(at_rest, resting, ordinary)
        sizes = jax.tree.map(_size, z)
        # The accuracy of the whole, in units that make all rows equally steep.
        peak = _tree.largest(_tree.multiply(overall.slopes, z)) * overall.accuracy / accuracy
        room = lambda slope: _tree.ratio(_tree.scalar(peak, slope), slope, jnp.inf)
        weight = jnp.where(at_rest, _WEIGHT_AT_REST, _tree.scalar(1, z))
        return cls(sizes, jax.tree.map(room, overall.slopes), accuracy, weight)

    @property
    def reach(self) -> Array:
        """Of a probe, relative to the sizes."""
        return self.accuracy / self.weight

    def tolerance(self) -> PyTree:
        return _tree.scale(self.accuracy, self.sizes)

    def moves(self, z: PyTree, turn: Array) -> PyTree:
        """None in turn 0. Then pairs of opposite ones, of at least half the reach, not across 0."""
        reach = jnp.where(turn == 0, 0, self.reach)

        def leaf(x: Array, size: Array, u: Array) -> Array:
            length = _tree.times(reach, size) * (1 + jnp.abs(u)) / 2
            outward = jnp.where(x == 0, 1, jnp.sign(x))
            # A complex entry also turns, for a row that depends on its phase alone.
            direction = outward * (0.6 + 0.8j) if jnp.iscomplexobj(x) else outward
            inward = ((u < 0) ^ (turn % 2 == 0)) & (length < jnp.abs(x))
            return _tree.times(jnp.where(inward, -length, length), direction)

        return jax.tree.map(leaf, z, self.sizes, _tree.noise(z, (turn + 1) // 2))


def _size(x: Array) -> Array:
    """Magnitudes, but no less than the last place of the largest entry in the same array."""
    limits = jnp.finfo(x.dtype)
    least = float(limits.tiny / limits.eps**2)  # so that a probe does not underflow
    return jnp.maximum(jnp.abs(x), jnp.maximum(_tree.eps(x) * _tree.largest(x), least))


def over(residual: PyTree, allowed: PyTree) -> PyTree:
    return jax.tree.map(lambda r, a: jnp.where(r == 0, 0, jnp.abs(r) / a), residual, allowed)
