"""Rows that a loop fills, one for each step.

Under `vmap`, a `while_loop` whose instances end at different times selects between the old and the
new value of its whole carry in every turn. The rows must stay out of that, or a step would cost in
proportion to their number.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._instances import in_any_instance
from graal_jax._pytrees._node import PyTree


def uncounted(going: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """The same condition for a long loop body, with a second input that XLA cannot see through.

    XLA takes a lone input for a counter, and clones the body again and again to find the count.
    """
    yes = lax.optimization_barrier(jnp.array(True))
    return lambda carry: going(carry) & yes


def empty(entry: PyTree, length: int, z: PyTree) -> PyTree:
    def rows(x: Any) -> Array:
        dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else _tree.real_dtype(z)
        return jnp.full((length, *x.shape), jnp.nan, dtype)

    return jax.tree.map(rows, entry)


def put(rows: PyTree, index: Array, entry: PyTree, active: Array) -> PyTree:
    def leaf(rows: Array, x: Array) -> Array:
        return rows.at[jnp.where(active, index, len(rows))].set(x.astype(rows.dtype), mode="drop")

    return jax.tree.map(leaf, rows, entry)


def while_loop(
    going: Callable[[Any], Array], body: Callable[..., tuple[Any, PyTree]], carry: Any, rows: PyTree
) -> tuple[Any, PyTree]:
    """`body(carry, rows, active)` must leave the rows alone in an instance that is not active."""
    if rows is None:
        return lax.while_loop(going, lambda carry: body(carry, None, True)[0], carry), None

    def turn(both: tuple[Any, PyTree]) -> tuple[Any, PyTree]:
        active = going(both[0])
        new, rows = body(*both, active)
        return _tree.where(active, new, both[0]), rows

    return lax.while_loop(lambda both: in_any_instance(going(both[0])), turn, (carry, rows))
