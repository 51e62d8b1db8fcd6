"""A model's expressions as one graph, in which each node comes after its operands."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from graal_jax.problems._nl.operations import SLOPES, choose, times

Value = int | float  # the number of a node, or a constant
VARIABLE, CONSTANT, SUM = "variable", "constant", "sum"


class ExpressionGraph:
    """A node is a variable, a constant, a weighted sum with an offset, or an operation."""

    def __init__(self) -> None:
        self.kinds: list[Any] = []
        self.operands: list[Any] = []
        self.weights: list[Any] = []
        self.offsets: list[float] = []
        self.levels: list[int] = []  # above those of all its operands
        self._shared: set[int] = set()

    def _node(self, kind: Any, operands: Any, weights: Any, offset: float, level: int) -> int:
        self.kinds.append(kind)
        self.operands.append(operands)
        self.weights.append(weights)
        self.offsets.append(offset)
        self.levels.append(level)
        return len(self.kinds) - 1

    def variable(self) -> int:
        return self._node(VARIABLE, (), None, 0.0, 0)

    def as_node(self, x: Value) -> int:
        return x if isinstance(x, int) else self._node(CONSTANT, (), None, x, 0)

    def share(self, x: Value) -> Value:
        """Keep it whole when it is `absorbed`, since it has other uses."""
        if isinstance(x, int):
            self._shared.add(x)
        return x

    def sum(self, terms: Sequence[Value], weights: Sequence[float], absorbs: bool = False) -> Value:
        """If it `absorbs`, the terms that are sums and are not shared cannot be used again.

        That keeps a long chain of additions flat.
        """
        nodes: list[int] = []
        factors: list[float] = []
        offset, level = 0.0, 1
        for x, weight in zip(terms, weights, strict=True):
            if weight == 0:
                continue
            if isinstance(x, float):
                offset += weight * x
                continue
            more, own, above = [x], [weight], self.levels[x] + 1
            if self.kinds[x] is SUM:
                if len(self.operands[x]) == 1 and self.offsets[x] == 0:
                    more, own, above = self.operands[x][:], [weight * self.weights[x][0]], above - 1
                elif absorbs and weight == 1 and x not in self._shared:
                    more, own, above = self.operands[x], self.weights[x], above - 1
                    offset += self.offsets[x]
            if len(more) > len(nodes):
                nodes, factors, more, own = more, own, nodes, factors
            nodes += more
            factors += own
            level = max(level, above)
        return self._node(SUM, nodes, factors, offset, level) if nodes else offset

    def terms(self, x: Value) -> tuple[list[tuple[int, float]], float]:
        """The weighted terms of a sum, and its offset. Anything else has none."""
        if isinstance(x, float) or self.kinds[x] is not SUM:
            return [], 0.0
        return list(zip(self.operands[x], self.weights[x], strict=True)), self.offsets[x]

    def apply(self, kind: Any, *operands: Value) -> Value:
        first, last = operands[0], operands[-1]
        if all(isinstance(x, float) for x in operands):
            with np.errstate(all="ignore"):
                return float(kind(*map(np.float64, operands)))
        if kind is np.multiply or kind is times:
            if isinstance(first, float):
                return self.sum([last], [first])
            if isinstance(last, float) and np.isfinite(last):
                return self.sum([first], [last])
        elif isinstance(last, float):
            if kind is np.divide and abs(last) > 1e-300:
                return self.sum([first], [1 / last])
            if kind is np.power and last in (0, 1):
                return self.sum([first], [1.0]) if last else 1.0
        nodes = [self.as_node(x) for x in operands]
        return self._node(kind, nodes, None, 0.0, 1 + max([self.levels[x] for x in nodes]))

    def uses(self, outputs: Iterable[Value]) -> list[int]:
        """For each node, how often it is an output, or an operand of something that they need."""
        counts = [0] * len(self.kinds)
        for x in outputs:
            if isinstance(x, int):
                counts[x] += 1
        for node in reversed(range(len(counts))):
            if counts[node]:
                for x in self.operands[node]:
                    counts[x] += 1
        return counts

    def gradient(
        self, outputs: Sequence[Value], factors: Sequence[Value], variables: Iterable[int]
    ) -> list[Value]:
        """Of the outputs' sum with these factors, as further expressions."""
        flows: dict[int, tuple[list[Value], list[float]]] = {}

        optional: set[int] = set()  # the nodes on a branch, whose NaN must not always count

        def send(node: Value, flow: Value, weight: float = 1.0) -> None:
            if isinstance(node, int):
                terms, weights = flows.setdefault(node, ([], []))
                terms.append(flow)
                weights.append(weight)

        for output, factor in zip(outputs, factors, strict=True):
            send(output, factor)
        for node in reversed(range(len(self.kinds))):
            if node not in flows or not self.operands[node]:
                continue
            total, kind, operands = (
                self.sum(*flows.pop(node)),
                self.kinds[node],
                self.operands[node],
            )
            product = times if node in optional else np.multiply
            if node in optional or kind in (choose, np.minimum, np.maximum):
                optional.update(operands)
            if kind is SUM:
                for x, weight in zip(operands, self.weights[node], strict=True):
                    send(x, total, weight)
                continue
            is_constant = [self.kinds[x] is CONSTANT for x in operands]
            symbols = [
                np.float64(self.offsets[x]) if self.kinds[x] is CONSTANT else _Symbol(self, x)
                for x in (node, *operands)
            ]
            for x, slope, is_left in zip(operands, SLOPES[kind], is_constant, strict=True):
                if not is_left:
                    with np.errstate(all="ignore"):
                        send(x, self.apply(product, total, _value(slope(*symbols))))
        return [self.sum(*flows.get(x, ([], []))) for x in variables]


class _Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """Arithmetic on it adds nodes to the graph."""

    def __init__(self, graph: ExpressionGraph, value: Value) -> None:
        self.graph, self.value = graph, value

    def __array_ufunc__(self, kind: Any, method: str, *operands: Any, **unused: Any) -> "_Symbol":
        values = [_value(x) for x in operands]
        weights = {np.add: [1.0, 1.0], np.subtract: [1.0, -1.0], np.negative: [-1.0]}.get(kind)
        made = self.graph.sum(values, weights) if weights else self.graph.apply(kind, *values)
        return _Symbol(self.graph, made)


def _value(x: Any) -> Value:
    return x.value if isinstance(x, _Symbol) else float(x)
