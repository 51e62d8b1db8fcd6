"""The natural residual of a text .nl file, by a plain evaluator that shares nothing with ours.

It knows the commonest operators. Each equation must hold, whatever its partner.
"""

import math
import operator
from pathlib import Path
from typing import Any

_BINARY = {0: operator.add, 1: operator.sub, 2: operator.mul, 3: operator.truediv, 5: math.pow}
_UNARY = {15: abs, 16: operator.neg, 39: math.sqrt, 41: math.sin, 42: math.log10, 43: math.log}
_UNARY |= {44: math.exp, 46: math.cos}


def residual(path: Path, x: list[float]) -> float:
    return evaluated(path, x)[0]


def evaluated(path: Path, x: list[float]) -> tuple[float, int, float]:
    """The worst miss of a row or a bound, the sense (-1 to maximise), and the objective."""
    lines = (line.partition("#")[0].strip() for line in path.read_text().splitlines())
    header = [next(lines) for _ in range(10)]
    size, count = map(int, header[1].split()[:2])
    assert len(x) == size
    known = dict(enumerate(x))  # and the variables that the file defines

    def value() -> Any:
        line = next(lines)
        if line[0] != "o":
            return float(line[1:]) if line[0] == "n" else known[int(line[1:])]
        if (code := int(line[1:])) == 54:
            return math.fsum(value() for _ in range(int(next(lines))))
        return _UNARY[code](value()) if code in _UNARY else _BINARY[code](value(), value())

    take = lambda length: [list(map(float, next(lines).split())) for _ in range(length)]
    linear = lambda length: math.fsum(a * known[int(j)] for j, a in take(length))
    bodies, tables, objective, sense = [0.0] * count, {}, 0.0, 1
    for line in lines:
        key, numbers = line[0], list(map(int, line[1:].split()))
        if key == "C":
            bodies[numbers[0]] += value()
        elif key == "O":
            objective, sense = objective + value(), -1 if numbers[1] else 1
        elif key == "G":
            objective += linear(numbers[1])
        elif key == "V":
            known[numbers[0]] = linear(numbers[1]) + value()
        elif key == "J":
            bodies[numbers[0]] += linear(numbers[1])
        else:
            tables[key] = take(numbers[0] if numbers else count if key == "r" else size)
    lower = [b[1] if b[0] in (0, 2, 4) else -math.inf for b in tables["b"]]
    upper = [b[-1] if b[0] in (0, 1, 4) else math.inf for b in tables["b"]]
    misses = [max(low - at, at - high) for low, at, high in zip(lower, x, upper, strict=True)]
    for body, (kind, *rest) in zip(bodies, tables["r"], strict=True):
        if kind == 5:
            j = int(rest[1]) - 1
            misses.append(abs(min(max(body, x[j] - upper[j]), x[j] - lower[j])))
        misses += [rest[0] - body] if kind in (0, 2, 4) else []
        misses += [body - rest[-1]] if kind in (0, 1, 4) else []
    return math.inf if any(map(math.isnan, misses)) else max(misses), sense, objective
