"""Which inputs each entry of a linear primitive's result depends on.

A dependence is a boolean matrix with a row for each entry of a value, and a column for each input.
A primitive that only moves entries is run on their numbers. Number 0 stands for no entry.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import lax
from scipy.sparse import csr_array

from graal_jax._tracing import _jaxprs

_ELEMENTWISE = (
    *("add", "add_any", "sub", "mul", "div", "neg", "select_n", "real", "imag", "conj", "complex"),
    *("convert_element_type", "copy", "reduce_precision", "sharding_constraint", "name", "reshard"),
)
_MOVES = ("rev", "split", "stack", "unstack", "tile", "optimization_barrier", "device_put")
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}  # operands before indices


class TooDense(Exception):
    pass


class NoRule(Exception):
    """A rule needs a value that is traced, or does not cover this use of its primitive."""


class Operation:
    """One equation. `deps` has None for an operand that depends on nothing."""

    def __init__(
        self, equation: Any, deps: Sequence[Any], value: Callable[[int], Any], most: int
    ) -> None:
        self.equation, self.params, self.deps = equation, equation.params, deps
        self.value, self.most = value, most
        self.shapes = [v.aval.shape for v in equation.invars]
        self.shape = equation.outvars[0].aval.shape

    def results(self) -> list[csr_array]:
        name = self.equation.primitive.name
        sizes = [math.prod(v.aval.shape) for v in self.equation.outvars]
        if not any(sizes):
            return [next(x for x in self.deps if x is not None)[:0]] * len(sizes)
        try:
            if name in _ELEMENTWISE:
                return [self._elementwise()]
            if name in _MOVES or name in _INDEXED:
                return self._moved(_INDEXED.get(name, len(self.deps)))
            if name in _IN_NUMPY:
                numbers, stacked = self._numbered(len(self.deps))
                return [self._picked(stacked, _IN_NUMPY[name](self, *numbers))]
            if name in _RULES:
                return [_RULES[name](self)]
        except NoRule:
            pass
        everything = union([_summed(x, (x.shape[0],), (0,)) for x in self.deps if x is not None])
        return [self._spread(everything, (), (size,)) for size in sizes]

    def _picked(self, dep: csr_array, numbers: np.ndarray) -> csr_array:
        rows = np.ravel(numbers)
        dep = csr_array((dep.data, dep.indices, np.r_[0, dep.indptr]), np.add(dep.shape, (1, 0)))
        if np.diff(dep.indptr)[rows].sum() > self.most:
            raise TooDense
        return dep[rows]

    def _spread(self, dep: csr_array, shape: Sequence[int], onto: Sequence[int]) -> csr_array:
        if tuple(shape) == tuple(onto):
            return dep
        if math.prod(onto) * dep.nnz > self.most * max(math.prod(shape), 1):
            raise TooDense
        return self._picked(dep, np.broadcast_to(_numbers(shape), onto))

    def _elementwise(self) -> csr_array:
        pairs = zip(self.deps, self.shapes, strict=True)
        return union([self._spread(x, shape, self.shape) for x, shape in pairs if x is not None])

    def _numbered(self, count: int) -> tuple[list[np.ndarray], csr_array]:
        if any(x is not None for x in self.deps[count:]):
            raise NoRule
        numbers, before = [], 0
        for dep, shape in zip(self.deps[:count], self.shapes, strict=False):
            numbers.append(np.zeros(shape, np.int32) if dep is None else before + _numbers(shape))
            before += 0 if dep is None else dep.shape[0]
        return numbers, stacked([x for x in self.deps if x is not None])

    def _moved(self, count: int) -> list[csr_array]:
        numbers, dep = self._numbered(count)
        indices = [self.value(i) for i in range(count, len(self.deps))]
        equation = self.equation
        if "fill_value" in self.params:
            equation = equation.replace(params={**self.params, "fill_value": 0})
        moved = _jaxprs.apply(equation, *numbers, *indices)
        return [self._picked(dep, np.asarray(x)) for x in moved]

    def _reduce_sum(self) -> csr_array:
        return _summed(self.deps[0], self.shapes[0], self.params["axes"])

    def _cumsum(self) -> csr_array:
        axis, length = self.params["axis"], self.shape[self.params["axis"]]
        if length * math.prod(self.shape) > 2 * self.most:
            raise TooDense
        padding = [(0, 0)] * len(self.shape)
        padding[axis] = (0, length - 1) if self.params["reverse"] else (length - 1, 0)
        window, ones = np.ones(len(self.shape), int), np.ones(len(self.shape), int)
        window[axis] = length
        return self._windows(self.deps[0], self.shape, window, ones, padding, ones, ones)

    def _scatter(self) -> csr_array:
        """What an update overwrites is kept. Where each update goes is the transpose's gather."""
        operand, _, updates = self.deps
        if updates is None:
            return operand
        indices, dimensions = self.value(1), self.params["dimension_numbers"]
        with jax.enable_x64(True):
            numbers, how = _numbers(self.shape).astype(float), (dimensions, self.params["mode"])
            places = np.asarray(_targets(numbers, indices, self.shapes[2], *how), np.int64)
        return union([_gathered(updates, places, math.prod(self.shape)), operand])

    def _dot_general(self) -> csr_array:
        summed, batch = self.params["dimension_numbers"]
        free = [
            [axis for axis in range(len(shape)) if axis not in (*summed[side], *batch[side])]
            for side, shape in enumerate(self.shapes)
        ]

        def of(side: int) -> csr_array:
            shape = self.shapes[side]
            kept = [1 if axis in summed[side] else n for axis, n in enumerate(shape)]
            numbers = _numbers(kept).transpose(*batch[side], *free[side], *summed[side])
            lengths = [[shape[axis] for axis in free[side]], [1] * len(free[1 - side])]
            lengths = [[shape[axis] for axis in batch[side]], lengths[side], lengths[1 - side]]
            numbers = numbers.reshape(list(itertools.chain(*lengths)))
            dep = _summed(self.deps[side], shape, summed[side])
            if math.prod(self.shape) * dep.nnz > self.most * max(numbers.size, 1):
                raise TooDense
            return self._picked(dep, np.broadcast_to(numbers, self.shape))

        return union([of(side) for side in (0, 1) if self.deps[side] is not None])

    def _windows(self, dep: csr_array, shape: Sequence[int], *geometry: Any) -> csr_array:
        """The union over each window, from its shape, strides, padding and the two dilations."""
        window, strides, padding, spacing, dilation = geometry
        widths = [(*ends, gap - 1) for ends, gap in zip(padding, spacing, strict=True)]
        numbers = _padded(_numbers(shape), 0, widths)
        spans = np.subtract(window, 1) * dilation + 1
        views = np.lib.stride_tricks.sliding_window_view(numbers, tuple(spans))
        views = views[tuple(slice(None, None, step) for step in (*strides, *dilation))]
        if views.size > self.most:
            raise TooDense
        return _summed(self._picked(dep, views), views.shape, range(len(shape), views.ndim))

    def _reduce_window_sum(self) -> csr_array:
        names = ("window_dimensions", "window_strides", "padding", "base_dilation")
        geometry = (self.params[name] for name in (*names, "window_dilation"))
        return self._windows(self.deps[0], self.shapes[0], *geometry)

    def _convolution(self) -> csr_array:
        """Every channel of the result counts as depending on all those of the input."""
        params, (given, kernel, out) = self.params, self.params["dimension_numbers"]
        if self.deps[1] is not None or params["batch_group_count"] > 1:
            raise NoRule
        numbers = _numbers(self.shapes[0]).transpose(given)
        dep = _summed(self._picked(self.deps[0], numbers), numbers.shape, (1,))
        dep = self._windows(
            dep,
            (len(numbers), *numbers.shape[2:]),
            (1, *(self.shapes[1][axis] for axis in kernel[2:])),
            (1, *params["window_strides"]),
            ((0, 0), *params["padding"]),
            (1, *params["lhs_dilation"]),
            (1, *params["rhs_dilation"]),
        )
        shape = [self.shape[axis] for axis in out]
        numbers = np.broadcast_to(_numbers([shape[0], 1, *shape[2:]]), shape)
        return self._picked(dep, numbers.transpose(np.argsort(out)))

    def _sparse_product(self) -> csr_array:
        if any(x is not None for x in self.deps[1:]):
            raise NoRule
        columns, owners = np.asarray(self.value(2)), np.asarray(self.value(3))
        chunks, slots = np.nonzero(columns < self.shapes[0][0])
        return self._product(0, owners[chunks] if owners.size else chunks, columns[chunks, slots])

    def _jax_sparse_product(self) -> csr_array:
        """Of a plain BCOO or BCSR matrix, along the first axis of the other operand."""
        (axes, other), (batch, _) = self.params["dimension_numbers"]
        shape, last = self.params["lhs_spinfo"].shape, len(self.deps) - 1
        if batch or tuple(other) != (0,) or len(shape) != 2 or len(self.shapes[0]) != 1:
            raise NoRule
        places = np.asarray(self.value(1))
        if last == 3:
            rows = np.searchsorted(self.value(2), np.arange(len(places)), "right") - 1
            places = np.stack([rows, places], 1)
        real = np.flatnonzero((places < shape).all(1))  # padding is out of range
        rows, columns = places[real, 1 - axes[0]], places[real, axes[0]]
        found = [None if self.deps[last] is None else self._product(last, rows, columns)]
        if self.deps[0] is not None:
            written = _numbers(self.shape)[rows]
            read = np.broadcast_to(real + 1, written.T.shape).T
            found.append(
                _gathered(self._picked(self.deps[0], read), written, math.prod(self.shape))
            )
        return union(found)

    def _product(self, operand: int, rows: np.ndarray, columns: np.ndarray) -> csr_array:
        read, written = _numbers(self.shapes[operand])[columns], _numbers(self.shape)[rows]
        return _gathered(self._picked(self.deps[operand], read), written, math.prod(self.shape))


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _targets(numbers: Any, indices: Any, shape: Any, dimensions: Any, mode: Any) -> Any:
    add = lambda x: lax.scatter_add(0 * numbers, indices, x, dimensions, mode=mode)
    return jax.linear_transpose(add, np.zeros(shape))(numbers)[0]


def union(deps: Sequence[csr_array | None]) -> Any:
    real = [x for x in deps if x is not None]
    return functools.reduce(lambda a, b: a if a is b else a + b, real) if real else None


def stacked(deps: Sequence[csr_array]) -> csr_array:
    return deps[0] if len(deps) == 1 else scipy.sparse.vstack(deps, format="csr")


def _numbers(shape: Sequence[int]) -> np.ndarray:
    return np.arange(1, math.prod(shape) + 1, dtype=np.int32).reshape(shape)


def _gathered(dep: csr_array, places: np.ndarray, size: int) -> csr_array:
    """Each row goes into the row with its number in `places`."""
    rows = np.repeat(np.ravel(places), np.diff(dep.indptr))
    return csr_array((dep.data, (rows, dep.indices)), (size + 1, dep.shape[1]))[1:]


def _summed(dep: csr_array, shape: Sequence[int], axes: Sequence[int]) -> csr_array:
    kept = [1 if axis in axes else n for axis, n in enumerate(shape)]
    return _gathered(dep, np.broadcast_to(_numbers(kept), shape), math.prod(kept))


def _padded(x: np.ndarray, fill: Any, widths: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (low, high, gap) in enumerate(widths):
        places = low + np.arange(x.shape[axis]) * (gap + 1)
        size = low + high + max(x.shape[axis] * (gap + 1) - gap, 0)
        inside, out = (places >= 0) & (places < size), np.moveaxis(x, axis, 0)
        x = np.full((size, *out.shape[1:]), fill, x.dtype)
        x[places[inside]] = out[inside]
        x = np.moveaxis(x, 0, axis)
    return x


def _slice(step: Operation, x: np.ndarray) -> np.ndarray:
    ends = step.params["start_indices"], step.params["limit_indices"]
    return x[tuple(map(slice, *ends, step.params["strides"] or [1] * x.ndim))]


def _broadcast(step: Operation, x: np.ndarray) -> np.ndarray:
    kept = step.params["broadcast_dimensions"]
    if list(kept) != sorted(kept):
        raise NoRule
    new = [axis for axis in range(len(step.shape)) if axis not in kept]
    return np.broadcast_to(np.expand_dims(x, new), step.shape)


# The commonest moves, which JAX would compile one by one.
_IN_NUMPY: dict[str, Any] = {
    "slice": _slice,
    "broadcast_in_dim": _broadcast,
    "squeeze": lambda step, x: x,
    "reshape": lambda step, x: x.transpose(step.params["dimensions"] or range(x.ndim)),
    "transpose": lambda step, x: x.transpose(step.params["permutation"]),
    "concatenate": lambda step, *xs: np.concatenate(xs, step.params["dimension"]),
    "pad": lambda step, x, fill: _padded(x, fill, step.params["padding_config"]),
}
_RULES: dict[str, Callable[[Operation], csr_array]] = {
    "reduce_sum": Operation._reduce_sum,
    "cumsum": Operation._cumsum,
    "dot_general": Operation._dot_general,
    "reduce_window_sum": Operation._reduce_window_sum,
    "conv_general_dilated": Operation._convolution,
    "graal_sparse_product": Operation._sparse_product,
    **dict.fromkeys(("bcoo_dot_general", "bcsr_dot_general"), Operation._jax_sparse_product),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), Operation._scatter),
}
