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


@jax.custom_batching.custom_vmap
def _from_sound(usable: Array, data: PyTree) -> tuple[Array, PyTree]:
    return usable, data


@_from_sound.def_vmap
def _from_sound_in_batch(size: int, batched: PyTree, usable: Array, data: PyTree) -> PyTree:
    if not batched[0] or size == 0:
        return (usable, data), tuple(batched)
    index = jnp.where(usable, jnp.arange(size), jnp.argmax(usable))
    data = jax.tree.map(lambda x, own: x[index] if own else x, data, batched[1])
    return _from_sound(jnp.any(usable), data), (False, batched[1])  # for a `vmap` further out


@jax.custom_jvp
def borrow(usable: Array, data: PyTree) -> tuple[Array, PyTree]:
    """Whether any instance of the batch is usable, and then the data of one. Shared stays so."""
    return _from_sound(usable, data)


@borrow.defjvp
def _borrow_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    out = borrow(*primals)
    return out, (jax.custom_derivatives.zero_from_primal(out[0]), tangents[1])


def only_if(condition: Array, tangents: PyTree) -> PyTree:
    """Zero otherwise. Unlike a product, this also stops a NaN, in both modes."""
    kept = lambda x: jnp.where(condition, x, jnp.zeros_like(x)) if _is_float(x) else x
    return jax.tree.map(kept, tangents)


def nan_unless(usable: Array, tangents: PyTree, p: PyTree, dp: PyTree) -> PyTree:
    """`tangents` if usable. If not, a map of `dp` that takes zero to zero, and all else to NaN."""
    digest = lambda tree: _tree.total(
        jax.tree.map(jnp.real, _tree.multiply(_tree.noise(tree, 0), tree))
    )
    # Through this factor of one, a second derivative meets the NaN of the first.
    mark = digest(jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, jnp.zeros_like(x)), p))
    asked = digest(dp) * (1 + (mark - lax.stop_gradient(mark)))
    spoil = lambda _, b: jnp.where(usable | (b == 0), jnp.zeros_like(b), jnp.full_like(b, jnp.nan))

    def leaf(x: Array) -> Array:
        if not _is_float(x):
            return x
        b = _tree.times(asked, jnp.ones(x.shape, x.dtype))
        return x + lax.custom_linear_solve(lambda y: y, b, spoil, symmetric=True)

    return jax.tree.map(leaf, only_if(usable, tangents))
