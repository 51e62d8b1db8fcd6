"""Read TNTP files, or say in one line what is wrong with one."""

import contextlib
import decimal
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from graal_jax import _text
from graal_jax.traffic._network import NO_CAPACITY, Demand, Network

_MOST_BYTES = 2**28
_LIMITS = {"LINKS": 1_000_000, "NODES": 1_000_000, "ZONES": 100_000, "PAIRS": 10_000_000}
_COLUMNS = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll")
_NEEDED, _FULL = 7, 10  # columns: the two nodes and up to the power, or up to the link's type
_TAG = re.compile(r"<([^>]*)>(.*)")
_HEADER = re.compile(r"^\W*(init|from|tail)(?=.*capacity)(?=.*length)(?=.*free)", re.I)
_IN_ORDER = re.compile("capacity.*length.*free", re.I)
_ENTRY = re.compile(r"\s*([^\s:;]+)\s*:\s*([^\s:;]*)\s*;?")


class _File:
    """Its metadata and its other lines, without comments."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        text = _text.read(self.path, "TNTP", _MOST_BYTES)
        self.metadata: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), 1):
            if not self.lines and _HEADER.search(line) and not _IN_ORDER.search(line):
                with self.at(number):
                    raise ValueError("the columns must be in TNTP's order: " + ", ".join(_COLUMNS))
            line = re.split("[~#]", line)[0].strip(" \t\x1a\N{BYTE ORDER MARK}").strip()
            name, value = tag.groups() if (tag := _TAG.match(line)) else ("", line)
            name = " ".join(name.upper().replace("_", " ").replace("THROUGH", "THRU").split())
            if name not in ("", "END OF METADATA"):
                self.metadata |= {name: (number, value.strip())} if value.strip() else {}
            elif value.strip("; \t"):
                self.lines.append((number, value.strip()))
        if not self.lines:
            raise ValueError(f"{self.path}, line {number}: the file ends before any data")
        for what in _LIMITS:
            if (count := self.stated(f"NUMBER OF {what}")) is not None:
                with self.at(self.metadata[f"NUMBER OF {what}"][0]):
                    _limit(count, what)

    @contextlib.contextmanager
    def at(self, number: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}, line {number}: {error}") from None

    def stated(self, name: str) -> float | None:
        if name not in self.metadata:
            return None
        with self.at(self.metadata[name][0]):
            return _amount(self.metadata[name][1], f"<{name}>")

    def refuse_end(self, cause: str) -> None:
        with self.at(self.lines[-1][0]):
            raise ValueError(cause)

    def require_last_semicolon(self) -> None:
        """If the other lines end in one, a last line without may have been cut inside a number."""
        lines = [line for _, line in self.lines if not line[0].isalpha() or ":" in line]
        ended = [line.endswith(";") for line in lines]
        if any(";" in line for line in lines) and all(ended[:-1]) and not ended[-1]:
            self.refuse_end("unlike the others it does not end in ';', so the file may be cut")


def _limit(count: float, what: str) -> None:
    if count > _LIMITS[what]:
        raise ValueError(f"{count:,.0f} {what.lower()} are past the limit of {_LIMITS[what]:,}")


def _number(text: str, what: str) -> float:
    if not text:
        raise ValueError(f"{what} is missing")
    try:
        if math.isfinite(value := float(text)) and "_" not in text:
            return value
    except ValueError:
        pass
    raise ValueError(f"{what} must be a finite number, got {text[:30]!r}")


def _amount(text: str, what: str) -> float:
    if (value := _number(text, what)) < 0:
        raise ValueError(f"{what} must not be negative, got {text[:30]}")
    return value


def _node(text: str) -> int:
    if (value := _amount(text, "a node")) % 1 or value >= 2**53:
        raise ValueError(f"a node must be a whole number below 2^53, got {text[:30]}")
    return int(value)


def _rows(file: _File) -> Iterator[tuple[int, list[str]]]:
    """The words of each row, after any line of column names."""
    for index, (number, line) in enumerate(file.lines):
        for row in filter(str.strip, line.split(";")):
            words, fields = row.split(), [field.strip() for field in row.strip().split("\t")]
            if len(words) < len(fields) == _FULL:
                with file.at(number):
                    raise ValueError(f"the number in column {fields.index('') + 1} is missing")
            if index or not all(word[0].isalpha() or word[0] in "(_" for word in words):
                yield number, words


def read_network(
    path: str | os.PathLike[str],
    *,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    """The links of a TNTP network file, in its order.

    The weights default to the file's `<TOLL FACTOR>` and `<DISTANCE FACTOR>`, and else to zero.
    """
    file, ends, numbers, width = _File(path), [], [], 0
    for number, words in _rows(file):
        with file.at(number):
            width = width or len(words)
            if len(words) != width or width < _NEEDED:
                wanted = (
                    f"{width}, as in the first link" if width >= _NEEDED else f"{_NEEDED} or more"
                )
                raise ValueError(f"a link has {len(words)} numbers, and needs {wanted}")
            ends.append([_node(word) for word in words[:2]])
            padded = [*words[2:], "0", "0"]
            link = {name: _amount(word, name) for name, word in zip(_COLUMNS, padded, strict=False)}
            if link["capacity"] == 0 < link["b"] * link["free_flow_time"]:
                raise ValueError(f"capacity {NO_CAPACITY}")
            numbers.append(list(link.values()))
            _limit(len(ends), "LINKS")
    stated = file.stated("NUMBER OF LINKS")
    if not ends or stated not in (None, len(ends)):
        hint = "; the file may be cut" * (len(ends) < (stated or 1))
        against = "" if stated is None else f", but <NUMBER OF LINKS> is {stated:.0f}"
        file.refuse_end(f"there are {len(ends)} links{against}{hint}")
    file.require_last_semicolon()
    columns = dict(zip(_COLUMNS, np.array(numbers).T, strict=True))
    del columns["speed"]
    weight = lambda given, name: (file.stated(name) or 0.0) if given is None else given
    first = file.stated("FIRST THRU NODE")
    return Network(
        *np.array(ends).T,
        **columns,
        toll_weight=weight(toll_weight, "TOLL FACTOR"),
        distance_weight=weight(distance_weight, "DISTANCE FACTOR"),
        first_thru_node=None if first is None or first <= 1 else math.ceil(first),
    )


def read_demand(path: str | os.PathLike[str]) -> Demand:
    """The pairs of a TNTP trips file that have trips, in its order."""
    file, origin, digits, entries = _File(path), None, 0, 0
    pairs: list[tuple[int, int, int]] = []
    trips: list[float] = []
    for number, line in file.lines:
        with file.at(number):
            if line[:6].lower() == "origin":
                name, *rest = line[6:].split(None, 1) or [""]
                origin, line = _node(name), "".join(rest)
            if origin is None or _ENTRY.sub("", line).strip("; \t"):
                wanted = "'Origin' and a node" if origin is None else "destination : trips;"
                raise ValueError(f"expected {wanted}, got {line[:40]!r}")
            for name, text in _ENTRY.findall(line):
                destination, amount = (
                    _node(name),
                    _amount(text, f"the number of trips to {name[:30]}"),
                )
                digits, entries = max(digits, len(text.partition(".")[2])), entries + 1
                if amount:
                    pairs.append((origin, destination, number))
                    trips.append(amount)
            _limit(len(pairs), "PAIRS")
    if (stated := file.stated("TOTAL OD FLOW")) is not None:
        last_place = decimal.Decimal(file.metadata["TOTAL OD FLOW"][1]).as_tuple().exponent
        rounding = 10.0 ** int(last_place) / 2 + 10.0**-digits * math.sqrt(entries) + 1e-6 * stated
        if math.fsum(trips) < stated - rounding:
            file.refuse_end(
                f"the trips add up to {math.fsum(trips):.10g}, but <TOTAL OD FLOW> is "
                f"{stated:.10g}; the file may be cut, or else correct that line"
            )
    file.require_last_semicolon()
    origins, destinations, lines = np.array(pairs, np.int64).reshape(-1, 3).T
    return Demand(origins, destinations, trips, _source=(file.path, lines))


def read_nodes(path: str | os.PathLike[str]) -> dict[int, tuple[float, float]]:
    """The position `(x, y)` of each node in a TNTP node file."""
    file, positions = _File(path), {}
    for number, words in _rows(file):
        with file.at(number):
            name, x, y, *_ = *words, "", ""
            positions[_node(name)] = _number(x, "x"), _number(y, "y")
    return positions
