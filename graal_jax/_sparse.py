"""Sparse matrices whose products with vectors are dense gathers, in both directions.

Each row is cut into chunks of one width, padded with zeros that read an extra zero entry of x. A
long row takes many chunks, so the padding is less than one chunk for each row, whatever the
pattern. The transpose is packed too.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from graal_jax._pytrees._node import Node, is_traced, static
from graal_jax._tracing import _varying

_WIDEST_ROW = 32
_WIDTHS = (1, 2, 4, 8, 16, _WIDEST_ROW)
_FEW_ENTRIES = 2**14  # entries, up to which an unrolled sum costs more to compile than it can save
_CHUNK_COST = 4  # of adding a chunk into its row, in entries


class _Rows(Node):
    values: Array  # (chunks, width)
    columns: Array  # (chunks, width); one past the last column in the padding
    owners: Array  # each chunk's row; empty if chunk i is row i


def _take(x: Array, index: Array) -> Array:
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _padded(x: Array) -> Array:
    """Zero times a real entry of x would be NaN where that is infinite."""
    return jnp.concatenate([x, jnp.zeros((1, *x.shape[1:]), x.dtype)])


def _in_blocks(x: Array, count: int) -> Array:
    """The columns of a matrix in `count` blocks along a new first axis, filled up with zeros."""
    x = jnp.pad(x, ((0, 0), (0, -x.shape[1] % count)))
    return x.reshape(len(x), count, -1).swapaxes(0, 1)


def _block_count(gathered_rows: int, x: Array, rows: int) -> int:
    """Enough blocks of x's columns that what is gathered for one is no larger than the operands."""
    return min(math.prod(x.shape[1:]), -(-gathered_rows // (len(x) + rows)))


def _plain(x: Array, values: Array, columns: Array, owners: Array, rows: int) -> Array:
    def product(x: Array) -> Array:
        weights = values.astype(x.dtype).reshape(values.shape + (1,) * (x.ndim - 1))
        x = _padded(x)
        reduced = lambda: jnp.sum(weights * _take(x, columns), 1)
        # A CPU stores the gathers for a reduction, and fuses them with an unrolled sum.
        terms = (weights[:, j] * _take(x, columns[:, j]) for j in range(columns.shape[1]))
        unrolled = lambda: functools.reduce(operator.add, terms)
        is_small = columns.size * math.prod(x.shape[1:]) <= _FEW_ENTRIES
        sums = reduced() if is_small else lax.platform_dependent(cpu=unrolled, default=reduced)
        if owners.size == 0:
            return sums
        return jax.ops.segment_sum(sums, owners, rows, mode="promise_in_bounds")

    count = _block_count(len(owners), x, rows)
    if count <= 1:
        return product(x)
    blocks = lax.map(product, _in_blocks(x.reshape(len(x), -1), count))
    out = blocks.swapaxes(0, 1).reshape(rows, -1)[:, : math.prod(x.shape[1:])]
    return out.reshape(rows, *x.shape[1:])


def _sampled(y: Array, x: Array, columns: Array, owners: Array) -> Array:
    """The entries of `y x^T` at the matrix's pattern."""
    y, x = y.reshape(len(y), -1), _padded(x.reshape(len(x), -1))

    @jax.checkpoint
    def add_block(total: Array, blocks: tuple[Array, Array]) -> tuple[Array, None]:
        left = blocks[0] if owners.size == 0 else _take(blocks[0], owners)
        return total + jnp.sum(left[:, None] * _take(blocks[1], columns), -1), None

    count = max(_block_count(columns.size, x, len(y)), 1)
    blocks = _in_blocks(y, count), _in_blocks(x, count)
    total = lax.scan(add_block, jnp.zeros_like(columns, x.dtype), blocks)[0]
    return jnp.where(columns < len(x) - 1, total, 0)


# A primitive, because JAX would transpose the gathers into scatters, and a custom VJP would rule
# out forward mode. Its operands are x, then the packed matrix, then the packed transpose.
_product = Primitive("graal_sparse_product")


def _evaluate(x: Array, *packed: Array, shape: tuple[int, int]) -> Array:
    values, columns, owners = packed[:3]
    return _plain(x, values, columns, owners, shape[0])


def _jvp(primals: Any, tangents: Any, *, shape: tuple[int, int]) -> tuple[Array, Any]:
    x, _, columns, owners, values_T, *pattern_T = primals
    out, terms = _product.bind(*primals, shape=shape), []
    if type(tangents[0]) is not ad.Zero:
        terms.append(_product.bind(tangents[0], *primals[1:], shape=shape))
    if type(tangents[1]) is not ad.Zero:
        values_T = ad.instantiate_zeros(tangents[4])
        terms.append(
            _product.bind(x, tangents[1], columns, owners, values_T, *pattern_T, shape=shape)
        )
    return out, functools.reduce(operator.add, terms) if terms else jnp.zeros_like(out)


def _transpose(cotangent: Any, x: Any, *packed: Any, shape: tuple[int, int]) -> list[Any]:
    y = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(x):
        return [_product.bind(y, *packed[3:], *packed[:3], shape=shape[::-1])] + [None] * 6
    values, columns, owners = packed[:3]
    entries, dtype = _sampled(y, x, columns, owners), values.aval.dtype
    entries = entries if jnp.issubdtype(dtype, jnp.complexfloating) else entries.real
    return [None, entries.astype(dtype)] + [None] * 5


def _batch(
    axis_data: Any, operands: Any, axes: Any, *, shape: tuple[int, int]
) -> tuple[Array, Any]:
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_evaluate, shape=shape), tuple(axes))(*operands), 0
    if axes[0] is None:
        return _product.bind(*operands, shape=shape), None
    x = jnp.moveaxis(operands[0], axes[0], -1)
    return _product.bind(x, *operands[1:], shape=shape), x.ndim - 1


_product.def_impl(jax.jit(_evaluate, static_argnames="shape"))
_product.def_abstract_eval(lambda x, *_, shape: x.update(shape=(shape[0], *x.shape[1:])))
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch


class SparseMatrix(Node):
    by_row: _Rows
    by_column: _Rows
    shape: tuple[int, int] = static()

    __array_ufunc__ = None  # so that NumPy leaves `y @ A` to `__rmatmul__`
    ndim = 2

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.by_column, self.by_row, self.shape[::-1])

    @property
    def dtype(self) -> np.dtype:
        return self.by_row.values.dtype

    def __matmul__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(f"cannot multiply a matrix of shape {self.shape} by shape {x.shape}")
        inexact = jnp.issubdtype(x.dtype, jnp.inexact)
        x = x.astype(np.result_type(x.dtype, self.dtype) if inexact else self.dtype)
        if 0 in self.shape:
            return jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype)
        packed = jax.tree.leaves((self.by_row, self.by_column))
        axes = _varying.of((x, packed))  # inside `shard_map`, the result has the type of x
        return _product.bind(*(_varying.spread(a, axes) for a in (x, *packed)), shape=self.shape)

    def __rmatmul__(self, y: Any) -> Array:
        return (self.T @ jnp.asarray(y).T).T

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.shape})"


def _layout(lengths: np.ndarray, capacity: int | None) -> tuple[int, int | None]:
    """The width of a chunk and their number, or None for that if each row is one chunk."""
    rows = len(lengths)
    if capacity is not None:  # enough for any pattern
        counts = {w: (capacity + min(rows, capacity) * (w - 1)) // w for w in _WIDTHS}
    else:
        counts = {w: int((-(-lengths // w)).sum()) for w in _WIDTHS}
    cost = lambda w: counts[w] * (w + _CHUNK_COST)
    width, longest = min(_WIDTHS, key=cost), max(int(lengths.max(initial=0)), 1)
    if capacity and rows:
        return width, counts[width]
    if not lengths.any() or (longest <= _WIDEST_ROW and longest * rows <= cost(width)):
        return longest, None
    # A coarse count lets matrices of like pattern share a compiled program.
    grain = 2 ** max(counts[width].bit_length() - 6, 0)
    return width, -(-counts[width] // grain) * grain


def _pack(
    data: Any, row: np.ndarray, column: np.ndarray, shape: tuple[int, int], capacity: int | None
) -> _Rows:
    lengths = np.bincount(row, minlength=shape[0])
    width, count = _layout(lengths, capacity)
    if count is None:
        chunks, owners, count = np.ones_like(lengths), np.zeros(0, np.int32), shape[0]
    else:
        chunks = -(-lengths // width)
        owners = np.repeat(np.arange(shape[0], dtype=np.int32), chunks)
        owners = np.pad(owners, (0, count - owners.size), constant_values=shape[0] - 1)

    order = np.argsort(row, kind="stable")
    offsets = (np.cumsum(chunks) - chunks) * width - (np.cumsum(lengths) - lengths)
    slots = np.repeat(offsets, lengths) + np.arange(row.size)
    columns = np.full(count * width, shape[1], np.int32)
    columns[slots] = column[order]
    if is_traced(data) and row.size:
        values: Any = jnp.zeros(count * width, data.dtype).at[slots].set(data[order])
    else:
        values = np.zeros(count * width, data.dtype)
        values[slots] = data[order] if row.size else 0
    shaped = lambda x: jnp.asarray(x.reshape(count, width))
    return _Rows(shaped(values), shaped(columns), jnp.asarray(owners))


def _one_by_one(data: Any, row: Array, column: Array, real: Array, count: int) -> _Rows:
    values, columns = jnp.where(real, data, 0), jnp.where(real, column.astype(jnp.int32), count)
    return _Rows(values[:, None], columns[:, None], jnp.where(real, row, 0))


def sparse_matrix(A: Any, *, capacity: int | None = None) -> SparseMatrix:
    """A sparse matrix as a pytree, with fast `A @ x`, `A.T @ y` and `y @ A`.

    Build it once, outside `jit`, and pass it through `args`. It stores the matrix twice, by rows
    and by columns, and `jax.grad` through `A @ x` uses the second copy. To differentiate with
    respect to the entries, build it from a `BCOO` whose data is traced. That gradient takes
    the columns of X in `A @ X` in blocks, so it needs no more memory than its operands.

    Args:
        A: A SciPy sparse matrix or array, or a JAX `BCOO` or `BCSR`.
        capacity: Room for this many entries. All matrices of one shape, dtype and capacity share
            their compiled programs, whatever their patterns. Products cost as if it were full.

    >>> import scipy.sparse
    >>> A = gj.sparse_matrix(scipy.sparse.csr_array([[1.0, 0.0, 2.0], [0.0, 3.0, 0.0]]))
    >>> (A @ jnp.ones(3)).tolist(), (A.T @ jnp.ones(2)).tolist()
    ([3.0, 3.0], [1.0, 3.0, 2.0])
    """
    if isinstance(A, SparseMatrix) and capacity is None:
        return A
    capacity = None if capacity is None else operator.index(capacity)
    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if not scipy.sparse.issparse(A) and not hasattr(A, "n_sparse"):
        raise TypeError(f"A must be a SciPy or JAX sparse matrix, got {type(A).__name__}")
    if len(A.shape) != 2 or getattr(A, "n_sparse", 2) != 2:
        raise ValueError(f"A must be a matrix with two sparse axes, got shape {A.shape}")
    shape = (int(A.shape[0]), int(A.shape[1]))
    A = A.tocoo() if scipy.sparse.issparse(A) else A
    data = A.data if is_traced(A.data) else np.asarray(A.data)
    if not jnp.issubdtype(data.dtype, jnp.inexact):
        data = data.astype(float)
    if scipy.sparse.issparse(A):
        row, column = A.coords
    else:
        indices = A.indices if is_traced(A.indices) else np.asarray(A.indices)
        row, column = (indices if len(data) else np.zeros((0, 2), int)).T
        real = (row < shape[0]) & (column < shape[1])  # BCOO pads with indices out of range
        if is_traced(real):  # the pattern is unknown, so each entry is a chunk
            spare = _spare(len(data), capacity)
            data, row, column, real = (jnp.pad(x, (0, spare)) for x in (data, row, column, real))
            by_row = _one_by_one(data, row, column, real, shape[1])
            return SparseMatrix(by_row, _one_by_one(data, column, row, real, shape[0]), shape)
        data, row, column = data[np.flatnonzero(real)], row[real], column[real]
    _spare(len(row), capacity)
    by_row = _pack(data, row, column, shape, capacity)
    return SparseMatrix(by_row, _pack(data, column, row, shape[::-1], capacity), shape)


def _spare(entries: int, capacity: int | None) -> int:
    if capacity is not None and capacity < entries:
        raise ValueError(f"A has {entries} entries, which is more than the capacity of {capacity}")
    return 0 if capacity is None else capacity - entries
