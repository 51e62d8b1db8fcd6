"""A point of several arrays as one vector.

Each array costs kernels of its own in every operation of a solver: to compile, and to launch in
each step. For small arrays that is far more than the cost of copying them together.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees._node import Node, PyTree, static


def _concatenate(parts: list[Array]) -> Array:
    """Without the empty ones, whose derivative would be an empty slice."""
    return jnp.concatenate([x for x in parts if x.shape[-1]] or parts[:1], -1)


def _split(vector: Array, sizes: list[int]) -> list[Array]:
    """Along the last axis. An empty slice can stop jaxlib 0.10 from compiling a factorisation."""
    filled = iter(lax.split(vector, [n for n in sizes if n] or [0], vector.ndim - 1))
    return [next(filled) if n else jnp.zeros((*vector.shape[:-1], 0), vector.dtype) for n in sizes]


class Joined(Node):
    """The arrays lie end to end along the last axis. Any axes before it are common to all."""

    vector: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Joined":
        leaves, structure = jax.tree.flatten(tree)
        vector = _concatenate([x.ravel() for x in leaves])
        return cls(vector, structure, tuple(x.shape for x in leaves))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def parts(self) -> PyTree:
        *common, _ = self.vector.shape
        pieces = _split(self.vector, self.sizes)
        leaves = (x.reshape((*common, *s)) for x, s in zip(pieces, self.shapes, strict=True))
        return jax.tree.unflatten(self.structure, leaves)

    def holding(self, tree: PyTree) -> "Joined":
        """Another tree of the same shapes."""
        common, leaves = self.vector.shape[:-1], self.structure.flatten_up_to(tree)
        flat = [x.reshape((*common, size)) for x, size in zip(leaves, self.sizes, strict=True)]
        return self._replace(vector=_concatenate(flat))


def _is_joined(x: Any) -> bool:
    return type(x) is Joined


def apart(tree: PyTree) -> PyTree:
    """`tree` with every joined point in it as its arrays."""
    return jax.tree.map(lambda x: x.parts() if _is_joined(x) else x, tree, is_leaf=_is_joined)


def joined_like(example: PyTree, tree: PyTree) -> PyTree:
    """The inverse of `apart`, for a `tree` like `apart(example)`."""
    join = lambda like, x: like.holding(x) if _is_joined(like) else x
    return jax.tree.map(join, example, tree, is_leaf=_is_joined)


def by_array(fn: Callable[[Array], Array], z: PyTree) -> PyTree:
    """`jax.tree.map` for a function that does not treat each entry alone."""
    return joined_like(z, jax.tree.map(fn, apart(z)))
