"""Read a .nl file, as Gay's "Writing .nl Files" defines it."""

import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from graal_jax import _text
from graal_jax.problems._nl import expressions
from graal_jax.problems._nl.graph import ExpressionGraph, Value
from graal_jax.problems._nl.sources import BinarySource, Source, TextSource

MOST_BYTES = 2**28
_HEADER = (3, 2, 2, 2, 2, 2, 2, 2, 3)  # the least count of numbers on each line after the first
_BOUNDS = {"0": "dd", "1": "d", "2": "d", "3": "", "4": "d"}
_BIG_ENDIAN, _REAL_SUFFIX = 2, 4


class ParsedModel(NamedTuple):
    """Variable i is node i of the graph."""

    path: Path
    options: list[str]  # from the first line, for the .sol file
    graph: ExpressionGraph
    names: list[str]
    bounds: np.ndarray  # the lower and the upper one of each variable
    start: np.ndarray
    row_names: list[str]
    rows: list[Value]
    limits: np.ndarray  # the bounds of each row
    duals: np.ndarray
    partners: dict[int, int]  # the variable of each complementarity row
    objective: Value
    sense: float  # -1 to maximise
    has_objective: bool


def read(path: Path) -> ParsedModel:
    return parsed(_text.read_bytes(path, MOST_BYTES), path)


def parsed(raw: bytes, path: Path, names: tuple[list[str], list[str]] | None = None) -> ParsedModel:
    """`names` has those of the variables and of the rows. Otherwise they lie beside `path`."""
    if raw.startswith(b"b"):
        *lines, rest = raw.split(b"\n", 10)
        text = b"\n".join(lines).decode("latin-1")
    else:
        text = _text.decode(raw, path, ".nl")
    source: Source = (head := TextSource(path, text))
    first, counts = _header(head)
    if first[0] == "b":
        source = BinarySource(path, raw, len(raw) - len(rest), counts[4][2] == _BIG_ENDIAN)
    model = _Reader(source, counts, names).model(first[1:].split())
    if first[0] == "g" and text[-1].isdigit() and "#" not in text.rpartition("\n")[2]:
        cause = "has no line ending. If the file was cut there, its last number is wrong"
        warnings.warn(f"{path}, {source.where}, {cause}.", stacklevel=2)
    return model


def _header(source: TextSource) -> tuple[str, list[list[int]]]:
    first, counts = source.line(), []
    if first[:1] not in ("g", "b") or not re.fullmatch(r"(\d{1,2}(\s[-+.\deE\s]*)?)?", first[1:]):
        source.fail("this is no .nl file, which begins with g or b and some numbers")
    for least in _HEADER:
        words = (source.line() or source.cut()).split()
        if len(words) < least or not all(x.isdecimal() and len(x) < 19 for x in words):
            source.fail(f"expected {least} or more counts in the header")
        counts.append([*map(int, words), 0, 0, 0, 0])
    return first, counts


def _names(path: Path, count: int, letter: str) -> list[str]:
    """The file of rows goes on with the objectives."""
    if not path.is_file():
        return [f"{letter}{i}" for i in range(count)]
    names = _text.read(path, "names", MOST_BYTES).rstrip("\n").split("\n")
    if len(names) < count or (letter == "v" and len(names) > count):
        raise ValueError(f"{path} has {len(names)} names, and its model needs {count}")
    return names[:count]


class _Reader:
    def __init__(self, source: Source, counts: list[list[int]], names: Any) -> None:
        self.source, self.counts, self.graph = source, counts, ExpressionGraph()
        self.n, self.m, self.num_objectives = counts[0][:3]
        if max(counts[0][:3]) > source.size:
            source.fail("the header counts more than the file can hold. It may have been cut")
        found: tuple[list[str], list[str]] = names or (
            _names(source.path.with_suffix(".col"), self.n, "v"),
            _names(source.path.with_suffix(".row"), self.m, "c"),
        )
        self.names, self.row_names = found
        self.variables: dict[int, Value] = {i: self.graph.variable() for i in range(self.n)}
        self.found: dict[tuple[str, int], Any] = {}  # by the key and number of a segment
        self.partners: dict[int, int] = {}
        self.imported: dict[int, str] = {}

    def model(self, options: list[str]) -> ParsedModel:
        self._refuse_integers()
        while key := self.source.key():
            self._segment(key)
        self._check_whole()
        body = lambda key, linear, i: self._with_terms(self.found[key, i], (linear, i))
        rows = [body("C", "J", i) for i in range(self.m)]
        objective = body("O", "G", 0) if self.num_objectives else 0.0
        sense = -1.0 if self.found.get(("sense", 0)) else 1.0
        bounds, limits = (np.reshape(self.found.get((key, 0), []), (-1, 2)) for key in "br")
        start, duals = np.zeros(self.n), np.zeros(self.m)
        for key, vector in (("x", start), ("d", duals)):
            places, values = self.found.get((key, 0), ([], []))
            vector[places] = values
        return ParsedModel(
            path=self.source.path,
            options=options,
            graph=self.graph,
            names=self.names,
            bounds=bounds,
            start=start,
            row_names=self.row_names,
            rows=rows,
            limits=limits,
            duals=duals,
            partners=self.partners,
            objective=objective,
            sense=sense,
            has_objective=self.num_objectives > 0,
        )

    def _refuse_integers(self) -> None:
        """Each class of variables has its integer ones last."""
        in_rows, in_objectives, in_both = self.counts[3][:3]
        binary, linear, *others = self.counts[5][:5]
        ends = self.n, in_both, in_rows, max(in_rows, in_objectives)
        for end, count in zip(ends, (binary + linear, *others), strict=True):
            if count and not count <= end <= self.n:
                self.source.fail("the header counts more integer variables than there can be")
            if count:
                self._refuse(f"variable {self.names[end - count]} is integer or binary")

    def _refuse(self, cause: str) -> None:
        raise ValueError(
            f"{self.source.path}: {cause}, and graal-jax solves continuous models only"
        )

    def _segment(self, key: str) -> None:
        source, n, m = self.source, self.n, self.m
        if key == "C":
            i = self._index(source.fields("i")[0], m, "row")
            self._keep(key, i, self._expression(f"row {self.row_names[i]}"))
        elif key == "O":
            i, sense = source.fields("ii")
            self._keep("sense", self._index(i, self.num_objectives, "objective"), sense)
            self._keep(key, i, self._expression("the objective"))
        elif key == "V":
            self._defined_variable(*source.fields("iii")[:2])
        elif key in "JG":
            i, count = source.fields("ii")
            self._index(i, m if key == "J" else self.num_objectives, "row")
            self._keep(key, i, self._pairs(count, n))
        elif key in "xd":
            self._keep(key, 0, self._pairs(source.fields("i")[0], n if key == "x" else m))
        elif key in "br":
            source.fields("")
            self._keep(key, 0, [self._bounds(key, i) for i in range(n if key == "b" else m)])
        elif key in "kK":
            self._keep("k", 0, [source.fields("i") for _ in range(*source.fields("i"))])
        elif key == "S":
            self._suffix(*source.fields("iis"))
        elif key == "F":
            i, _, _, self.imported[i] = source.fields("iiis")
        elif key == "L":
            self._refuse(f"logical constraint {source.fields('i')[0]} is discrete")
        else:
            source.fail(f"expected the letter of a segment, found {key!r}")

    def _keep(self, key: str, number: int, value: Any) -> None:
        if (key, number) in self.found:
            self.source.fail(f"segment {key}{number if key in 'COJG' else ''} comes twice")
        self.found[key, number] = value

    def _index(self, i: int, count: int, what: str) -> int:
        if not 0 <= i < count:
            self.source.fail(f"there is no {what} {i}: the header counts {count}")
        return i

    def _variable(self, i: int) -> Value:
        if i not in self.variables:
            self.source.fail(f"variable {i} is not defined")
        return self.variables[i]

    def _expression(self, owner: str) -> Value:
        return expressions.read(self.source, self.graph, self._variable, owner, self.imported)

    def _defined_variable(self, i: int, count: int) -> None:
        if i in self.variables or not 0 <= i - self.n < sum(self.counts[8]):
            self.source.fail(f"the header leaves no room for defined variable {i}")
        places, weights = self._pairs(count, i)
        self.found["V", i] = list(map(self._variable, places)), weights
        value = self._with_terms(self._expression(f"defined variable {i}"), ("V", i))
        self.variables[i] = self.graph.share(value)

    def _with_terms(self, value: Value, segment: tuple[str, int]) -> Value:
        terms, weights = self.found.get(segment, ([], []))
        return self.graph.sum([value, *terms], [1.0, *weights], absorbs=True)

    def _pairs(self, count: int, most: int) -> tuple[list[int], list[float]]:
        places, values = [], []
        for _ in range(count):
            i, value = self.source.fields("id")
            if not math.isfinite(value):
                self.source.fail(f"expected a finite number, found {value}")
            places.append(self._index(i, most, "entry"))
            values.append(value)
        return places, values

    def _bounds(self, key: str, i: int) -> tuple[float, float]:
        source, kind = self.source, self.source.key()
        name = f"variable {self.names[i]}" if key == "b" else f"row {self.row_names[i]}"
        if kind == "5" and key == "r":
            self.partners[i] = self._index(source.fields("ii")[1] - 1, self.n, "variable")
            return -math.inf, math.inf
        if kind not in _BOUNDS:
            source.fail(f"expected the bounds of {name}, found {kind!r}") if kind else source.cut()
        given = source.fields(_BOUNDS[kind])
        lower = given[0] if kind in "024" else -math.inf
        upper = given[-1] if kind in "014" else math.inf
        if math.isnan(lower) or math.isnan(upper) or lower == math.inf or upper == -math.inf:
            source.fail(f"{name} has the bounds {lower} and {upper}, which no number meets")
        return lower, upper

    def _suffix(self, kind: int, count: int, name: str) -> None:
        """Only one that makes the model discrete changes what a solution is."""
        most = (self.n, self.m + self.counts[0][5], self.num_objectives, 1)[kind % 4]
        for _ in range(count):
            i, value = self.source.fields("id" if kind & _REAL_SUFFIX else "ii")
            self._index(i, most, "entry")
            if name == "sosno" and kind % 4 == 0 and value:
                self._refuse(f"variable {self.names[i]} is in a special ordered set")

    def _check_whole(self) -> None:
        if self.n == 0:
            self.source.fail("the model has no variables")
        needed = [("b", 0), *[("r", 0)] * (self.m > 0), *(("C", i) for i in range(self.m))]
        for key, i in (*needed, *(("O", i) for i in range(self.num_objectives))):
            if (key, i) not in self.found:
                self.source.fail(f"the file ends with no segment {key}{i if key in 'CO' else ''}")
        for key, expected in zip("JG", self.counts[6], strict=False):
            count = sum(len(x[0]) for (own, _), x in self.found.items() if own == key)
            if count != expected:
                cause = f"{count} entries in its {key} segments, and the header counts {expected}"
                self.source.fail(f"the file ends with {cause}")
