"""Passes over the parameters that need no temporary arrays, and compile quickly.

XLA updates a donated array in place only if all that reads its old value is known to come first. So
an update takes its sums, and then writes each array as `where(flag, new, old)`, from its own old
value and the new values of others. The flag is made to come `after` what else reads the old one.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree

Leaves = tuple[Array, ...]  # one from each tree
# A joint reduction first adds up so many rows, in a leaf of that size. Only then does a CPU use its
# vector instructions, and a GPU keep no term as an array.
_FOLD, _WORTH_FOLDING = 4, 2**12
_LONGEST_SUM = 2**20  # terms. In float32 a longer one would lose its last ones
_SMALL_LEAF = 16  # a leaf has fewer entries than the mean over this
_BLUE = 2.0**55  # two sums of squares, scaled up and down by this, span the range of float32


def square(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def _with_small_ones_joined(leaves: list[Leaves]) -> list[Leaves]:
    """Their copies cost less than a kernel for each."""
    groups, total = collections.defaultdict(list), sum(x[0].size for x in leaves)
    for arrays in leaves:
        is_small = arrays[0].size * len(leaves) * _SMALL_LEAF <= total
        groups[tuple(x.dtype for x in arrays) if is_small else None].append(arrays)
    join = lambda arrays: lax.concatenate([x.ravel() for x in arrays], 0)
    large = groups.pop(None, [])
    return large + [tuple(map(join, zip(*each, strict=True))) for each in groups.values()]


def _largest_divisor(size: int) -> int:
    """That is no more than `_LONGEST_SUM`, or the size itself if all those are tiny."""
    counts = range(-(-size // _LONGEST_SUM), math.isqrt(size) * _SMALL_LEAF)
    return next((size // count for count in counts if size % count == 0), size)


def added_up(
    terms: Callable[..., Sequence[Array]], *trees: PyTree, peaks: int = 0, is_rare: bool = False
) -> list[Array]:
    """The sum over all entries of each of `terms(*leaves)`. Of the first `peaks`, the largest.

    If it `is_rare`, the time to compile it counts for more than the time to run it.
    """
    # Only a joint reduction is sure to be one pass. Shards would gather that, and not add it up.
    is_joint = jax.device_count() == 1
    dtype, total = _tree.real_dtype(trees[0]), _tree.size(trees[0])
    merged = lambda a, b: [*map(jnp.maximum, a[:peaks], b), *map(jnp.add, a[peaks:], b[peaks:])]
    apart = lambda xs: [*(jnp.max(x, initial=0) for x in xs[:peaks]), *map(jnp.sum, xs[peaks:])]

    @jax.custom_jvp
    def jointly(earlier: Array, parts: list[Array]) -> list[Array]:
        size, zero = parts[0].size, np.zeros((), dtype)
        folds = size >= _WORTH_FOLDING and size % _FOLD == 0 and not is_rare
        if folds and 2 * len(parts) * size <= _FOLD * total:
            # It waits for the last leaf's sums, so that all share one temporary.
            waiting = [jnp.where(after(earlier, True), zero, earlier)[0]] * len(parts)
            parts = lax.reduce([x.reshape(_FOLD, -1) for x in parts], waiting, merged, (0,))
        axes = tuple(range(parts[0].ndim))
        if parts[0].size > _LONGEST_SUM:
            parts, axes = [x.reshape(-1, _largest_divisor(x.size)) for x in parts], (1,)
        return apart(lax.reduce(parts, [zero] * len(parts), merged, axes))

    # JAX's own rule for a joint reduction fails where a term is constant.
    jointly.defjvp(lambda primals, tangents: jax.jvp(apart, primals[1:], tangents[1:]))

    @jax.jit  # so that it is traced once for each shape
    def of_leaves(earlier: Array, *leaves: Array) -> list[Array]:
        parts = [x.astype(dtype) for x in terms(*leaves)]
        return [x[None] for x in (jointly(earlier, parts) if is_joint else apart(parts))]

    leaves, found = list(zip(*map(jax.tree.leaves, trees), strict=True)), [jnp.zeros(1, dtype)]
    leaves = _with_small_ones_joined(leaves) if is_joint else leaves
    for arrays in leaves:
        found += of_leaves(found[-1], *arrays)
    table = lax.concatenate(found[1:], 0).reshape(len(leaves), -1)
    return [*table[:, :peaks].max(0), *table[:, peaks:].sum(0)]


def root(x: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def is_in_range(norm: Array, like: PyTree) -> Array:
    """Whether one from plain squares has lost nothing to overflow or underflow. Zero may have."""
    return (norm > (1 / _BLUE**0.75 if _tree.is_single(like) else 0)) & (norm < jnp.inf)


def squares(x: Array, like: PyTree) -> list[Array]:
    """Terms whose sums give `norms` with no overflow or underflow, by Blue's method (1978)."""
    if not _tree.is_single(like):
        return [square(x)]
    # XLA would otherwise scale the square.
    factors = lax.optimization_barrier((np.float32(_BLUE), np.float32(1 / _BLUE)))
    return [square(_tree.times(factor, x)) for factor in factors]


def norms(sums: Sequence[Array], like: PyTree) -> list[Array]:
    roots = list(map(root, sums))
    if not _tree.is_single(like):
        return roots
    pairs = zip(roots[::2], roots[1::2], strict=True)
    return [jnp.where(jnp.isfinite(small), small / _BLUE, large * _BLUE) for small, large in pairs]


def once(scalars: PyTree, like: PyTree) -> PyTree:
    """The same flags and real numbers. XLA would work them out again in each array's kernel."""
    leaves, structure = jax.tree.flatten(scalars)
    row = jnp.stack([_tree.scalar(x, like) for x in leaves])
    row = lax.sort(jnp.stack([row, row]), dimension=0)[0]  # no fusion passes a sort
    return jax.tree.unflatten(
        structure, [x.astype(old.dtype) for x, old in zip(row, leaves, strict=True)]
    )


def after(x: Array, flag: Any) -> Array:
    """The same flag for each entry of x, but known only once that is."""
    return flag & ~jnp.less(x.real, x.real)
