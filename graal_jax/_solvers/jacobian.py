"""The dense Jacobian of F, in whichever mode F can be differentiated."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import primitives

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import Node, PyTree, static
from graal_jax._solvers.base import VI
from graal_jax._tracing._staging import Staged, stage, uses

_ENTRIES_AT_ONCE = 2**25  # in the largest array of F, times the columns that are taken together


class Jacobian(Node):
    at: Callable[[Array], Any]  # of the flattened z, or as `interior.sparse.jacobian` says
    is_constant: bool = static()  # as for an affine F, but also for one that is flat or has jumps
    cost: int = static()  # in evaluations of F


def staged(vi: VI, z: PyTree) -> Jacobian | None:
    """For points with the shapes and dtypes of `z`. None if F has no derivative."""
    x = jax.ShapeDtypeStruct((_tree.size(z),), _tree.real_dtype(z))

    def F(x: Array) -> Array:
        unravel = _tree.ravel(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), z))[1]
        return _tree.flat(vi.F(unravel(x)))

    with full_precision():
        plain = stage(F, x)
        # A callback may have a derivative rule, but none for batches.
        for width in (max(_ENTRIES_AT_ONCE // max(_largest_array(plain), 1), 1), None):
            for mode in (_by_columns, _by_rows):
                try:
                    at = stage(lambda x, mode=mode, width=width: mode(F, x, width), x)
                except Exception:  # the type depends on the operation that has no rule
                    continue
                if not uses(at, primitives.custom_lin_p):
                    return Jacobian(at, not at.reads(x)[0], x.shape[0])
    return None


def _on_unit_vectors(product: Callable[[Array], Array], x: Array, width: int | None) -> Array:
    units = jnp.eye(x.size, dtype=x.dtype)
    if width is not None and width >= x.size:
        return jax.vmap(product)(units)
    return lax.map(product, units, batch_size=width)


def _by_columns(F: Callable[[Array], Array], x: Array, width: int | None) -> Array:
    return _on_unit_vectors(jax.linearize(F, x)[1], x, width).T


def _by_rows(F: Callable[[Array], Array], x: Array, width: int | None) -> Array:
    pullback = jax.vjp(F, x)[1]
    return _on_unit_vectors(lambda w: pullback(w)[0], x, width)


def _largest_array(fn: Staged) -> int:
    largest, pending = 0, [fn.computation.jaxpr]
    while pending:
        jaxpr = pending.pop()
        results = (v.aval for equation in jaxpr.eqns for v in equation.outvars)
        largest = max([largest, *(math.prod(getattr(x, "shape", ())) for x in results)])
        pending += jax.extend.core.subjaxprs(jaxpr)
    return largest
