"""Give a failed solve a NaN derivative that a zero cotangent can mask.

Zero times NaN is NaN, and under `vmap` the gradient of a shared weight sums over all instances. So
a failed instance is differentiated at the data of a sound one, and its NaN is added separately.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def floats(tree: PyTree) -> list[Array]:
    return list(filter(_is_float, jax.tree.leaves(tree)))


@jax.custom_jvp
def own_or_stand_in(usable: Array, data: PyTree) -> tuple[Array, PyTree]:
    """Whether any instance of the batch is usable, and this one's data or else that one's.

    What the batch shares stays shared. Tangents are always the instance's own.
    """
    return _from_usable(usable, data)


@own_or_stand_in.defjvp
def _own_tangents(primals: PyTree, tangents: PyTree) -> PyTree:
    out = own_or_stand_in(*primals)
    return out, (jax.custom_derivatives.zero_from_primal(out[0]), tangents[1])


@jax.custom_batching.custom_vmap
def _from_usable(usable: Array, data: PyTree) -> tuple[Array, PyTree]:
    return usable, data  # outside a batch there is no other instance


@_from_usable.def_vmap
def _from_usable_in_batch(size: int, batched: PyTree, usable: Array, data: PyTree) -> PyTree:
    if not batched[0] or size == 0:
        return (usable, data), tuple(batched)
    index = jnp.where(usable, jnp.arange(size), jnp.argmax(usable))
    data = jax.tree.map(lambda x, own: x[index] if own else x, data, batched[1])
    return _from_usable(jnp.any(usable), data), (False, batched[1])  # for a `vmap` further out


def zero_unless(condition: Array, tangents: PyTree) -> PyTree:
    """Unlike a product with zero, this also stops a NaN, in both modes."""
    kept = lambda x: jnp.where(condition, x, jnp.zeros_like(x)) if _is_float(x) else x
    return jax.tree.map(kept, tangents)


def nan_gradients_unless(usable: Array, gradients: PyTree, cotangent: PyTree) -> PyTree:
    """A zero cotangent leaves them alone."""
    is_spoilt = ~usable & _tree.some([x != 0 for x in floats(cotangent)])
    return jax.tree.map(lambda g: jnp.where(is_spoilt, jnp.full_like(g, jnp.nan), g), gradients)


def nan_tangents_unless(usable: Array, tangents: PyTree, p: PyTree, dp: PyTree) -> PyTree:
    """A zero change `dp` in the data `p` gives zero, and so does a zero cotangent."""
    asked = _digest(dp) * _one_that_varies_with(p)

    def leaf(x: Array) -> Array:
        if not _is_float(x):
            return x
        return x + _nan_where_nonzero(usable, _tree.times(asked, jnp.ones(x.shape, x.dtype)))

    return jax.tree.map(leaf, zero_unless(usable, tangents))


def _digest(tree: PyTree) -> Array:
    """One number that is linear in the tree, and almost surely not zero unless all of it is."""
    return _tree.total(jax.tree.map(jnp.real, _tree.multiply(_tree.noise(tree, 0), tree)))


def _one_that_varies_with(p: PyTree) -> Array:
    """Through this factor, a second derivative meets the NaN of the first."""
    mark = _digest(jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.zeros_like(x)), p))
    return 1 + (mark - lax.stop_gradient(mark))


def _nan_where_nonzero(usable: Array, b: Array) -> Array:
    """Zero if usable. Posed as a linear solve, so that JAX takes it for its own transpose."""
    spoil = lambda _, b: jnp.where(usable | (b == 0), jnp.zeros_like(b), jnp.full_like(b, jnp.nan))
    return lax.custom_linear_solve(lambda y: y, b, spoil, symmetric=True)
