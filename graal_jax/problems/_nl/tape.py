"""Evaluate expressions and their sparse Jacobian in NumPy, all nodes of one level and kind at once.

The graph is cut into trees at the nodes with several uses. One sweep back through the trees gives
each root's slope in its leaves, and the chain rule then joins the roots, level by level.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from graal_jax.problems._nl.graph import CONSTANT, SUM, ExpressionGraph, Value
from graal_jax.problems._nl.operations import SLOPES

MOST_PRODUCTS = 2**26  # that the chain rule takes


class _Group(NamedTuple):
    kind: Any
    level: int
    results: slice
    operands: list[np.ndarray]  # one array for each operand, or for sums all their terms
    varying: tuple[int, ...]  # the operands that are not constants
    sums: Any = None  # the weights, where each sum starts, the offsets, and the sum of each term


class _Level(NamedTuple):
    results: slice
    places: np.ndarray
    edges: np.ndarray
    sources: np.ndarray


class _Chain(NamedTuple):
    edges: list[list[slice]]  # of each group's varying operands
    entering: np.ndarray  # the edge into each node; for a root, one whose flow is 1
    stages: list[_Level]
    size: int
    rows: np.ndarray
    columns: np.ndarray


class Tape:
    def __init__(
        self, graph: ExpressionGraph, outputs: Sequence[Value], inputs: Sequence[int]
    ) -> None:
        nodes = [graph.as_node(x) for x in outputs]
        self.num_inputs, self._uses = len(inputs), graph.uses(nodes)
        constants: list[int] = []
        members: dict[tuple[Any, ...], list[int]] = {}
        for node in itertools.compress(itertools.count(), self._uses):
            if (kind := graph.kinds[node]) is CONSTANT:
                constants.append(node)
            elif operands := graph.operands[node]:
                is_varying = (
                    () if kind is SUM else (graph.kinds[x] is not CONSTANT for x in operands)
                )
                members.setdefault((graph.levels[node], kind, *is_varying), []).append(node)
        keys = sorted(members, key=lambda key: key[0])
        self._order = np.array([*inputs, *constants, *(x for key in keys for x in members[key])])
        places = np.zeros(len(graph.kinds), int)
        places[self._order] = np.arange(len(self._order))
        self._constants = np.array([graph.offsets[x] for x in constants])
        self._groups = [_group(graph, key, members[key], places) for key in keys]
        self._outputs = places[nodes]
        self.is_affine = all(group.kind is SUM for group in self._groups)

    def _values(self, x: np.ndarray) -> np.ndarray:
        values, size = np.empty(len(self._order)), self.num_inputs
        values[:size], values[size : size + len(self._constants)] = x, self._constants
        for kind, _, results, operands, _, sums in self._groups:
            if kind is SUM:
                values[results] = np.add.reduceat(values[operands[0]] * sums[0], sums[1]) + sums[2]
            else:
                values[results] = kind(*[values[each] for each in operands])
        return values

    @np.errstate(all="ignore")
    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._values(x)[self._outputs]

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the Jacobian's entries, sorted."""
        return self._chain.rows, self._chain.columns

    @np.errstate(all="ignore")
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        entries = self._sweep(values := self._values(x), np.multiply)
        return self._sweep(values, _product) if np.isnan(entries).any() else entries

    def _sweep(self, values: np.ndarray, product: Any) -> np.ndarray:
        chain = self._chain
        flows = np.ones(chain.entering.max(initial=0) + 1)
        for group, edges in zip(self._groups[::-1], chain.edges[::-1], strict=True):
            above = flows[chain.entering[group.results]]
            if group.kind is SUM:
                flows[edges[0]] = above[group.sums[3]] * group.sums[0]
                continue
            given = [values[group.results], *(values[each] for each in group.operands)]
            for operand, own in zip(group.varying, edges, strict=True):
                flows[own] = product(above, SLOPES[group.kind][operand](*given))
        entries = np.ones(chain.size)
        for results, places, leaves, sources in chain.stages:
            entries[results] = np.bincount(places, product(flows[leaves], entries[sources]))
        return entries[chain.size - len(chain.rows) :]

    @functools.cached_property
    def _chain(self) -> _Chain:
        count, size = len(self._order), self.num_inputs
        is_root = np.array(self._uses)[self._order] > 1
        is_root[self._outputs] = is_root[: size + len(self._constants)] = True
        lengths = [len(g.operands[i]) for g in self._groups for i in g.varying]
        ends = itertools.pairwise(itertools.accumulate(lengths, initial=0))
        edges = [[slice(*next(ends)) for _ in group.varying] for group in self._groups]
        one = sum(lengths)
        entering, roots, levels = np.full(count, one), np.arange(count), np.zeros(count, int)
        tails, heads = np.zeros((2, one), int)  # each edge's root, and its operand
        for group, each in zip(self._groups[::-1], edges[::-1], strict=True):
            above, levels[group.results] = roots[group.results], group.level
            for operand, own in zip(group.varying, each, strict=True):
                below = heads[own] = group.operands[operand]
                tails[own] = above[group.sums[3]] if group.kind is SUM else above
                inner = np.flatnonzero(~is_root[below])
                roots[below[inner]], entering[below[inner]] = tails[own][inner], own.start + inner

        leaves = np.flatnonzero(is_root[heads])
        leaves = leaves[np.argsort(levels[tails[leaves]], kind="stable")]
        parts = np.split(leaves, np.flatnonzero(np.diff(levels[tails[leaves]])) + 1)
        joiner = _Joiner(size, count)
        for part in parts:
            joiner.add(tails[part], heads[part], part, are_nodes=True)
        rows = np.arange(len(self._outputs))
        pattern = joiner.add(rows, self._outputs, np.full(len(rows), one), are_nodes=False)
        return _Chain(edges, np.r_[entering, one], joiner.stages, joiner.size, *pattern)


class _Joiner:
    """Lays out the gradient of each root, as sums over the gradients of its leaves."""

    def __init__(self, num_inputs: int, num_nodes: int) -> None:
        self.stages: list[_Level] = []
        self.width, self.size, self.products = max(num_inputs, 1), num_inputs, 0
        self.starts, self.columns = np.arange(num_nodes), np.arange(num_inputs)
        self.counts = (self.starts < num_inputs).astype(int)

    def add(
        self, roots: np.ndarray, leaves: np.ndarray, edges: np.ndarray, are_nodes: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        counts = self.counts[leaves]
        self.products += int(counts.sum())
        if self.products > MOST_PRODUCTS:
            raise ValueError(f"its Jacobian is too dense: it takes over {MOST_PRODUCTS:,} products")
        firsts = self.starts[leaves] - (np.cumsum(counts) - counts)
        sources = np.repeat(firsts, counts) + np.arange(counts.sum())
        keys = np.repeat(roots, counts) * self.width + self.columns[sources]
        keys, places = np.unique(keys, return_inverse=True)
        (rows, columns), new = np.divmod(keys, self.width), slice(self.size, self.size + len(keys))
        if new.stop > len(self.columns):
            self.columns = np.resize(self.columns, 2 * new.stop)
        self.columns[new], self.size = columns, new.stop
        self.stages.append(_Level(new, places, np.repeat(edges, counts), sources))
        if are_nodes:
            nodes, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
            self.starts[nodes], self.counts[nodes] = new.start + firsts, counts
        return rows, columns


def _product(a: np.ndarray, b: Any) -> np.ndarray:
    """Zero if either is: what is not used, or does not move, may be NaN."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _group(
    graph: ExpressionGraph, key: tuple[Any, ...], nodes: list[int], places: np.ndarray
) -> _Group:
    level, kind, *is_varying = key
    results = slice(places[nodes[0]], places[nodes[-1]] + 1)
    joined = lambda lists: list(itertools.chain.from_iterable(lists[x] for x in nodes))
    operands = places[joined(graph.operands)]
    if kind is not SUM:
        each = list(operands.reshape(len(nodes), -1).T.copy())
        return _Group(kind, level, results, each, tuple(np.flatnonzero(is_varying).tolist()))
    lengths = np.array([len(graph.operands[x]) for x in nodes])
    weights, offsets = np.array(joined(graph.weights)), np.array([graph.offsets[x] for x in nodes])
    sums = weights, np.cumsum(lengths) - lengths, offsets, np.repeat(range(len(nodes)), lengths)
    return _Group(kind, level, results, [operands], (0,), sums)
