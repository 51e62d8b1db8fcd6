"""The pattern of a linear function, read off its jaxpr.

Indices are worked out only when a rule asks for them, so it is known which data the pattern rests
on. Nothing else of the data is looked at: a zero in a dense matrix, or a mask, may change freely.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.extend.core import Var, jaxprs_in_params
from scipy.sparse import csr_array

from graal_jax._pytrees._node import is_traced
from graal_jax._sparsity.rules import NoRule, Operation, TooDense, stacked, union
from graal_jax._tracing import _jaxprs

_CALLS = (
    "jit",
    "pjit",
    "closed_call",
    "checkpoint",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
)
_MOST_UNROLLED = 40_000  # equations, over all turns of a scan


def _unknown() -> Any:
    raise NoRule


class _Value(NamedTuple):
    dep: Any = None
    get: Callable[[], Any] = _unknown


def _known(x: Any) -> _Value:
    return _Value() if is_traced(x) else _Value(None, lambda: x)


def find(jaxpr: Any, data: Sequence[Any], most: int) -> tuple[csr_array | None, set[int]]:
    """The pattern in the last input, and the positions of the data that it rests on.

    The jaxpr takes the data first. The pattern is None if some value's has over `most` entries.
    """
    read: set[int] = set()

    def given(position: int) -> Any:
        read.add(position)
        return data[position]

    size = jaxpr.invars[-1].aval.size
    inputs = [_Value()] * len(jaxpr.invars)
    for i, x in enumerate(data):
        inputs[i] = _Value() if is_traced(x) else _Value(None, functools.partial(given, i))
    inputs[-1] = _Value(scipy.sparse.eye_array(size, dtype=bool, format="csr"))
    reader = _Propagation(size, most)
    try:
        with jax.core.eval_context():
            (result,) = reader.run(jaxpr, inputs)
    except (TooDense, RecursionError):
        return None, read
    return reader.filled(result, size), read


class _Propagation(NamedTuple):
    size: int
    most: int

    def filled(self, x: _Value, rows: int) -> csr_array:
        return csr_array((rows, self.size), dtype=bool) if x.dep is None else x.dep

    def run(self, jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
        constants = [_known(x) for x in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
        look = lambda v: values[v] if isinstance(v, Var) else _known(v.val)
        last = {v: e for e in jaxpr.eqns for v in e.invars if isinstance(v, Var)}
        last |= {v: None for v in jaxpr.outvars if isinstance(v, Var)}
        for equation in jaxpr.eqns:
            results = self._results(equation, [look(v) for v in equation.invars])
            if any(x.dep is not None and x.dep.nnz > self.most for x in results):
                raise TooDense
            values.update(zip(equation.outvars, results, strict=True))
            for v in equation.invars:
                if isinstance(v, Var) and last[v] is equation:
                    values.pop(v, None)
        return [look(v) for v in jaxpr.outvars]

    def _results(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            inner = params.get("call_jaxpr") or params.get("jaxpr")
            return self.run(inner, operands)
        if all(x.dep is None for x in operands):
            return _deferred(equation, [x.get for x in operands])
        if name == "cond":
            each = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [_Value(union([x.dep for x in xs])) for xs in zip(*each, strict=True)]
        if name == "scan" and 0 < params["length"] * _length(params["jaxpr"]) <= _MOST_UNROLLED:
            return self._scan(equation, operands)
        if name == "bcoo_transpose":  # it is written in other primitives
            call = functools.partial(equation.primitive.impl, **params)
            body = _jaxprs.in_place_of(equation, lambda *xs: jax.tree.leaves(call(*xs)))
            return self.run(body, operands)
        step = Operation(
            equation, [x.dep for x in operands], lambda i: operands[i].get(), self.most
        )
        return [_Value(dep) for dep in step.results()]

    def _scan(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        params, length = equation.params, equation.params["length"]
        fixed, carried = _scan_counts(params)
        carry, outputs = operands[fixed : fixed + carried], []
        for turn in range(length)[:: -1 if params["reverse"] else 1]:
            slices = [_slice(x, turn, length) for x in operands[fixed + carried :]]
            results = self.run(params["jaxpr"], [*operands[:fixed], *carry, *slices])
            carry = list(map(_settled, results[:carried], equation.outvars))
            outputs.append(results[carried:])
        columns = zip(*outputs[:: -1 if params["reverse"] else 1], strict=True)
        for parts, v in zip(columns, equation.outvars[carried:], strict=True):
            rows = math.prod(v.aval.shape[1:])
            is_free = all(x.dep is None for x in parts)
            carry.append(
                _Value(None if is_free else stacked([self.filled(x, rows) for x in parts]))
            )
        return carry


def _scan_counts(params: Any) -> tuple[int, int]:
    """Of the operands that are the same in each turn, and of those that are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _length(jaxpr: Any) -> int:
    inner = lambda e: sum(map(_length, jaxprs_in_params(e.params))) * e.params.get("length", 1)
    return sum(1 + inner(equation) for equation in jaxpr.eqns)


def _deferred(equation: Any, operands: list[Callable[[], Any]]) -> list[_Value]:
    if equation.effects or any(get is _unknown for get in operands):
        return [_Value()] * len(equation.outvars)
    results = functools.cache(lambda: _jaxprs.apply(equation, *(get() for get in operands)))
    return [_Value(None, lambda i=i: results()[i]) for i in range(len(equation.outvars))]  # type: ignore[misc]


def _slice(x: _Value, turn: int, length: int) -> _Value:
    if x.dep is not None:
        rows = x.dep.shape[0] // length
        return _Value(x.dep[turn * rows : (turn + 1) * rows])
    return x if x.get is _unknown else _Value(None, lambda: np.asarray(x.get())[turn])


def _settled(x: _Value, var: Any) -> _Value:
    """A carried counter is worked out at once, or its chain of deferred steps would be too deep."""
    if x.get is _unknown or not np.issubdtype(var.aval.dtype, np.integer):
        return _Value(x.dep)
    return _known(x.get())
