"""The operations of a model, each with its value and its derivative in each operand.

A derivative takes the result y and then the operands. It is written in NumPy's ufuncs alone, so it
serves for numbers and for the graph's symbols alike.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit


def _flat(*unused: Any) -> float:
    return 0.0


def times(a: Any, b: Any) -> Any:
    """Zero if `a` is, even where `b` is NaN, as on the branch of an `if` that is not taken."""
    if hasattr(a, "graph"):
        return a.__array_ufunc__(times, "__call__", a, b)
    return np.where(a == 0, 0.0, a * b)


def _inverse(x: Any) -> Any:
    """NaN below zero, so that a slope is not defined where its function is not."""
    if hasattr(x, "graph"):
        return x.__array_ufunc__(_inverse, "__call__", x)
    return np.where(x < 0, np.nan, 1 / abs(x))


def _signed_power(a: Any, b: Any) -> Any:
    return np.copysign(abs(a) ** b, a)


def choose(condition: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


_SMOOTH: dict[Any, Callable[..., Any]] = {
    _inverse: lambda y, x: -y * y,
    np.absolute: lambda y, x: 1 - 2 * np.less(x, 0),
    expit: lambda y, x: y * expit(-x),
    np.tanh: lambda y, x: 1 - y * y,
    np.tan: lambda y, x: 1 + y * y,
    np.sqrt: lambda y, x: 0.5 / y,
    np.sinh: lambda y, x: np.cosh(x),
    np.sin: lambda y, x: np.cos(x),
    np.log10: lambda y, x: _inverse(x) / math.log(10),
    np.log: lambda y, x: _inverse(x),
    np.exp: lambda y, x: y,
    np.cosh: lambda y, x: np.sinh(x),
    np.cos: lambda y, x: -np.sin(x),
    np.arctanh: lambda y, x: _inverse(1 - x * x),
    np.arctan: lambda y, x: 1 / (1 + x * x),
    np.arcsinh: lambda y, x: 1 / np.sqrt(1 + x * x),
    np.arcsin: lambda y, x: 1 / np.sqrt(1 - x * x),
    np.arccosh: lambda y, x: 1 / (np.sqrt(x - 1) * np.sqrt(x + 1)),
    np.arccos: lambda y, x: -1 / np.sqrt(1 - x * x),
}
_TESTS = (np.less, np.less_equal, np.equal, np.greater_equal, np.greater, np.not_equal)
SLOPES: dict[Any, tuple[Callable[..., Any], ...]] = {
    **{value: (slope,) for value, slope in _SMOOTH.items()},
    **dict.fromkeys((np.floor, np.ceil, np.trunc, np.logical_not), (_flat,)),
    **dict.fromkeys((*_TESTS, np.logical_or, np.logical_and), (_flat, _flat)),
    **dict.fromkeys((np.multiply, times), (lambda y, a, b: b, lambda y, a, b: a)),
    np.divide: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.fmod: (lambda y, a, b: 1.0, lambda y, a, b: -np.trunc(a / b)),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: times(y, np.log(a))),
    _signed_power: (
        lambda y, a, b: b * abs(a) ** (b - 1),
        lambda y, a, b: times(y, np.log(abs(a))),
    ),
    np.arctan2: (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    np.minimum: (lambda y, a, b: np.less_equal(a, b), lambda y, a, b: np.greater(a, b)),
    np.maximum: (lambda y, a, b: np.greater_equal(a, b), lambda y, a, b: np.less(a, b)),
    choose: (_flat, lambda y, c, a, b: np.not_equal(c, 0), lambda y, c, a, b: np.equal(c, 0)),
}

# By their codes in Gay's "Writing .nl Files".
FIXED: dict[int, Any] = {
    **{2: np.multiply, 3: np.divide, 4: np.fmod, 5: np.power, 13: np.floor, 14: np.ceil},
    **{15: np.absolute, 20: np.logical_or, 21: np.logical_and, 34: np.logical_not},
    **dict(zip((22, 23, 24, 28, 29, 30), _TESTS, strict=True)),
    **{35: choose, 72: choose, 37: np.tanh, 38: np.tan, 39: np.sqrt, 40: np.sinh, 41: np.sin},
    **{42: np.log10, 43: np.log, 44: np.exp, 45: np.cosh, 46: np.cos, 47: np.arctanh},
    **{48: np.arctan2, 49: np.arctan, 50: np.arcsinh, 51: np.arcsin, 52: np.arccosh, 53: np.arccos},
    **{79: expit, 80: _signed_power},
}
LISTS: dict[int, Any] = {11: np.minimum, 12: np.maximum, 70: np.logical_and, 71: np.logical_or}
