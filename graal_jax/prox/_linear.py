"""Projections onto half-spaces and hyperplanes. They are exact in every metric."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import lists_to_arrays, spread
from graal_jax._pytrees._node import Conditions, PyTree, require_scalar, static
from graal_jax.prox._base import ProxFn, Weighted, act
from graal_jax.prox._polyhedra import Polyhedron, free, slacks, together
from graal_jax.prox._separable import positive_part


class Plane(Weighted):
    normal: PyTree
    offset: Any
    half: bool = static()

    def _conditions(self) -> Conditions:
        require_scalar("offset", self.offset)
        nonzero: Any = False
        for leaf in jax.tree.leaves(self.normal):
            nonzero = nonzero | np.any(leaf != 0)
        yield nonzero, "normal must not be zero"

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        normal = spread(self.normal, v, "normal", real=False)
        unit = 1 / jax.lax.stop_gradient(_tree.largest(normal))
        normal, offset = _tree.scale(unit, normal), unit * _tree.scalar(self.offset, v)
        direction = normal if scale is None else act(scale, normal)
        excess = _tree.inner(normal, v) - offset
        excess = positive_part(excess) if self.half else excess
        return _tree.add_scaled(v, -excess / _tree.inner(normal, direction), direction)

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        return self._apply(v, step, inverse)

    def _polyhedron(self, z: PyTree) -> Polyhedron:
        row = _tree.flat(spread(self.normal, z, "normal"))
        unit, shape = 1 / _tree.largest(row), free(row)
        row, level = unit * row, unit * _tree.scalar(self.offset, z)
        if self.half:
            shape = together([shape, slacks(level[None])])
            row, level = jnp.concatenate([row, jnp.ones(1, row.dtype)]), jnp.zeros_like(level)
        return shape._replace(rows=row[None], levels=level[None])


def halfspace(normal: PyTree, offset: Any) -> ProxFn:
    """Projection onto `<normal, z> <= offset`."""
    return Plane(lists_to_arrays(normal), offset, half=True)


def hyperplane(normal: PyTree, offset: Any) -> ProxFn:
    """Projection onto `<normal, z> = offset`."""
    return Plane(lists_to_arrays(normal), offset, half=False)
