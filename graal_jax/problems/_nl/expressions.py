"""Read an expression, which the file has in prefix order, with no recursion."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from graal_jax.problems._nl.graph import ExpressionGraph, Value
from graal_jax.problems._nl.operations import FIXED, LISTS, SLOPES
from graal_jax.problems._nl.sources import Source

DEEPEST = 1_000_000
_SUM_CODE, _PIECEWISE = 54, 64
_LINEAR_WEIGHTS = {0: [1.0, 1.0], 1: [1.0, -1.0], 16: [-1.0]}
_LESS, _QUOTIENT, _IFF = 6, 55, 73
_NUMBER_FORMATS = {"n": "d", "s": "h", "l": "i"}
_REFUSED = {
    **{56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof"},
    **{62: "atleast", 63: "atmost", 65: "an if that gives text", 66: "exactly", 74: "alldiff"},
}


def read(
    source: Source,
    graph: ExpressionGraph,
    variable: Callable[[int], Value],
    owner: str,
    imported: dict[int, str],
) -> Value:
    pending: list[tuple[int, int, list[Value]]] = []  # each operator, with its count of operands
    while True:
        key = source.key()
        if key == "o":
            (code,) = source.fields("i")
            pending.append((code, _count(source, code, owner), []))
            if len(pending) > DEEPEST:
                source.fail(f"{owner} is nested past the limit of {DEEPEST:,} levels")
            continue
        if key == "f":
            name = imported.get(source.fields("ii")[0], "that has no name")
            source.fail(f"{owner} calls the imported function {name}, which only AMPL can evaluate")
        value = variable(*source.fields("i")) if key == "v" else _number(source, key, owner)
        while pending:
            code, count, operands = pending[-1]
            operands.append(value)
            if len(operands) < count:
                break
            if code == _PIECEWISE and any(isinstance(x, int) for x in operands[:-1]):
                source.fail(f"{owner} has a piecewise linear term whose pieces are not numbers")
            value = _applied(graph, code, pending.pop()[2])
        else:
            return value


def _number(source: Source, key: str, owner: str) -> float:
    if key not in _NUMBER_FORMATS:
        source.fail(f"expected a term of {owner}, found {key!r}") if key else source.cut()
    if math.isnan(value := float(source.fields(_NUMBER_FORMATS[key])[0])):
        source.fail(f"{owner} has a constant that is NaN")
    return value


def _count(source: Source, code: int, owner: str) -> int:
    if code in FIXED:
        return len(SLOPES[FIXED[code]])
    if code in _LINEAR_WEIGHTS or code in (_LESS, _QUOTIENT, _IFF):
        return len(_LINEAR_WEIGHTS.get(code, "ab"))
    if code in _REFUSED:
        source.fail(f"{owner} uses {_REFUSED[code]}, which graal-jax cannot solve with")
    if code not in LISTS and code not in (_SUM_CODE, _PIECEWISE):
        source.fail(f"{owner} has the unknown operator {code}")
    if (count := source.fields("i")[0]) < 1:
        source.fail(f"{owner} has a list of {count} terms")
    return count * (2 if code == _PIECEWISE else 1)


def _applied(graph: ExpressionGraph, code: int, operands: list[Any]) -> Value:
    if code in FIXED:
        return graph.apply(FIXED[code], *operands)
    if code in _LINEAR_WEIGHTS or code == _SUM_CODE:
        return graph.sum(operands, _LINEAR_WEIGHTS.get(code) or [1.0] * len(operands), absorbs=True)
    if code == _LESS:
        return graph.apply(np.maximum, graph.sum(operands, _LINEAR_WEIGHTS[1]), 0.0)
    if code == _QUOTIENT:
        return graph.apply(np.trunc, graph.apply(np.divide, *operands))
    if code == _IFF:
        return graph.apply(np.equal, *(graph.apply(np.logical_not, x) for x in operands))
    if code == _PIECEWISE:
        return _piecewise(graph, operands[:-1:2], operands[1:-1:2], operands[-1])
    while len(operands) > 1:
        pairs = zip(operands[::2], operands[1::2], strict=False)
        rest = operands[len(operands) // 2 * 2 :]
        operands = [graph.apply(LISTS[code], *pair) for pair in pairs] + rest
    return operands[0]


def _piecewise(graph: ExpressionGraph, slopes: list[float], breaks: list[float], x: Value) -> Value:
    """It is zero at zero."""
    bends = [after - before for before, after in itertools.pairwise(slopes)]
    at_zero = sum(bend * max(at, 0) for bend, at in zip(bends, breaks, strict=True))
    hinges = [graph.apply(np.maximum, x, at) for at in breaks]
    return graph.sum([x, *hinges, float(at_zero)], [slopes[0], *bends, -1.0])
