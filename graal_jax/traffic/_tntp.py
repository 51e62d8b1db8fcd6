"""Read TNTP files, or say in one line what is wrong with one."""

import array
import contextlib
import decimal
import itertools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from graal_jax import _text
from graal_jax.traffic import _columns
from graal_jax.traffic._network import NO_CAPACITY, Demand, Network, is_jammed

_MOST_BYTES = 2**28
_LIMITS = {"LINKS": 1_000_000, "NODES": 1_000_000, "ZONES": 100_000, "PAIRS": 10_000_000}
_AMOUNTS = ("capacity", "length", "free_flow_time", "b", "power", "speed", "toll")
_NEEDED = {"init_node", "term_node", "capacity", "free_flow_time", "b", "power"}
_FULL = 10  # columns, up to the link's type
_LONGEST_LABEL = 100  # characters; NumPy gives every label the room of the longest
_COMMENT = re.compile("[~#]+")
_TAG = re.compile(r"<([^>]*)>(.*)")
_ENTRY = re.compile(r"\s*([^\s:;]+)\s*:\s*([^\s:;]*)\s*;?")
_PLAIN_ENTRIES = re.compile(r"(?:[ \t]*[0-9]{1,15}[ \t]*:[ \t]*[0-9]{1,30}(?:\.[0-9]*)?[ \t]*;)*")


class _File:
    """Its metadata, its other lines without comments, and the comments above its first numbers."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        text = _text.read(self.path, "TNTP", _MOST_BYTES)
        self.metadata: dict[str, tuple[int, str]] = {}
        self.lines: list[tuple[int, str]] = []
        self.comments: dict[str, list[tuple[int, str]]] = {}  # by the tag on their line, if any
        for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), 1):
            line, *comment = _COMMENT.split(line, maxsplit=1)
            line = line.strip(" \t\x1a\N{BYTE ORDER MARK}").strip()
            name, value = tag.groups() if (tag := _TAG.match(line)) else ("", line)
            name = " ".join(name.upper().replace("_", " ").replace("THROUGH", "THRU").split())
            if name not in ("", "END OF METADATA"):
                self.metadata |= {name: (number, value.strip())} if value.strip() else {}
            elif value.strip("; \t"):
                self.lines.append((number, value.strip()))
            if comment and (not self.lines or _is_words(self.lines[-1][1])):
                self.comments.setdefault(name, []).append((number, comment[0]))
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


def _link_amount(text: str, what: str) -> float:
    is_closed = what == "free_flow_time" and re.fullmatch(r"\+?inf(inity)?", text.lower())
    return math.inf if is_closed else _amount(text, what)


def _labels(texts: list[str]) -> np.ndarray:
    """As numbers if they all are, and else as they are written. An empty one is 0."""
    texts = [text.strip("\"'")[:_LONGEST_LABEL] or "0" for text in texts]
    try:
        numbers = np.array(texts, float)
    except ValueError:
        return np.array(texts)
    is_whole = (numbers == np.round(numbers)) & (abs(numbers) < 2**53)
    return numbers.astype(np.int64) if is_whole.all() else numbers


def _node(text: str) -> int:
    if (value := _amount(text, "a node")) % 1 or value >= 2**53:
        raise ValueError(f"a node must be a whole number below 2^53, got {text[:30]}")
    return int(value)


def _is_words(line: str) -> bool:
    return all(word[0].isalpha() or word[0] in "([_\"'" for word in line.replace(";", " ").split())


def _cells(row: str) -> list[str]:
    return [cell.strip() for cell in row.strip().split("\t")]


def _named(
    file: _File, lines: list[tuple[int, str]], table: _columns.Table, row: str
) -> tuple[int, _columns.Layout] | None:
    """The header among these lines and what it says, if there is one."""
    found, errors = [], []
    for number, line in sorted(lines):
        try:
            with file.at(number):
                if layout := _columns.layout(line, table, [len(row.split()), len(_cells(row))]):
                    found.append((number, layout))
        except ValueError as error:
            errors.append((number, error))
    # Beside a header that names every column, a doubtful line above it is only a remark.
    whole = [(number, layout) for number, layout in found if layout.width]
    if errors and (not whole or errors[-1][0] > whole[-1][0]):
        raise errors[-1][1]
    for (first, one), (second, other) in itertools.pairwise(whole or found):
        if one.places != other.places:
            with file.at(second):
                raise ValueError(f"this header and the one in line {first} differ: remove one")
    return (whole or found)[-1] if found else None


def _layout(
    file: _File, bare: list[tuple[int, str]], table: _columns.Table, row: str
) -> _columns.Layout:
    """Where the columns are, by the header or else in the usual order."""
    usual = _columns.usual(table, len(row.split()))
    for lines in (file.comments.get("", []) + bare, file.comments.get("END OF METADATA", [])):
        if header := _named(file, lines, table, row):
            return header[1]
    former = _named(file, file.comments.get("ORIGINAL HEADER", []), table, row)
    if former and not former[1].places.items() <= usual.places.items():
        with file.at(former[0]):
            raise ValueError(
                "<ORIGINAL HEADER> is not in the usual order, and may be out of date. Name the "
                "columns in a line that starts with ~"
            )
    return former[1] if former else usual


def _rows(file: _File, table: _columns.Table) -> Iterator[tuple[int, int, dict[str, str]]]:
    """The line, the width and the entries of each row, after any lines of words."""
    bare, layout = list(itertools.takewhile(lambda x: _is_words(x[1]), file.lines)), None
    for number, line in file.lines[len(bare) :]:
        for row in filter(str.strip, line.split(";")):
            layout = layout or _layout(file, bare, table, row)
            words, cells = row.split(), _cells(row)
            has_gap = len(words) < len(cells) == _FULL
            if len(words) != layout.width and (has_gap or len(cells) == layout.width):
                words = cells  # one is empty, or holds a street's name
            if empty := [i for i in layout.places.values() if words[i : i + 1] == [""]]:
                with file.at(number):
                    raise ValueError(f"the number in column {empty[0] + 1} is missing")
            entries = {name: words[i] for name, i in layout.places.items() if i < len(words)}
            if layout.label is not None and layout.label < len(words):
                entries["label"] = words[layout.label]
            yield number, len(words), entries


def read_network(
    path: str | os.PathLike[str],
    *,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> Network:
    """The links of a TNTP network file, in its order. A header may name the columns.

    The weights default to the file's `<TOLL FACTOR>` and `<DISTANCE FACTOR>`, and else to zero.
    A free flow time of `inf` closes its link. `link_type` holds numbers if the file has only
    those, strings otherwise, and zeros if it has none.

    Among the other names of columns are `from` and `to`, `tail` and `head`, `cap`, `distance`,
    `fftt` or `time`, `alpha` and `beta`, `fee` and `type`. Spaces, underscores and units in a name
    do not matter. `speed` is not used. `toll` may be absent, and so may `length` if all other names
    are known.
    """
    file, ends, numbers, labels, width = _File(path), [], [], [], 0
    for number, count, row in _rows(file, _columns.LINKS):
        with file.at(number):
            width = width or count
            if count != width:
                raise ValueError(
                    f"a link has {count} numbers, and needs {width}, as in the first link"
                )
            if not row.keys() >= _NEEDED:
                raise ValueError(
                    f"a link has {count} numbers, and needs {_columns.LINKS.needed} or more"
                )
            ends.append([_node(row["init_node"]), _node(row["term_node"])])
            link = {name: _link_amount(row.get(name, "0"), name) for name in _AMOUNTS}
            if is_jammed(link["capacity"], link["b"], link["free_flow_time"]):
                raise ValueError(f"capacity {NO_CAPACITY}")
            numbers.append(list(link.values()))
            labels.append(row.get("label", ""))
            _limit(len(ends), "LINKS")
    stated = file.stated("NUMBER OF LINKS")
    if not ends or stated not in (None, len(ends)):
        hint = "; the file may be cut" * (len(ends) < (stated or 1))
        against = "" if stated is None else f", but <NUMBER OF LINKS> is {stated:.0f}"
        file.refuse_end(f"there are {len(ends)} links{against}{hint}")
    file.require_last_semicolon()
    columns = dict(zip(_AMOUNTS, np.array(numbers).T, strict=True))
    del columns["speed"]
    weight = lambda given, name: (file.stated(name) or 0.0) if given is None else given
    first = file.stated("FIRST THRU NODE")
    return Network(
        *np.array(ends).T,
        **columns,
        toll_weight=weight(toll_weight, "TOLL FACTOR"),
        distance_weight=weight(distance_weight, "DISTANCE FACTOR"),
        first_thru_node=None if first is None or first <= 1 else math.ceil(first),
        link_type=_labels(labels),
    )


def _entries(line: str) -> tuple[list[str], list[str]]:
    """The destinations and their trips, as they are written, once they are known to be numbers."""
    if _PLAIN_ENTRIES.fullmatch(line):  # nearly every line, and nothing in it needs a check
        words = line.replace(":", " ").replace(";", " ").split()
        return words[::2], words[1::2]
    if _ENTRY.sub("", line).strip("; \t"):
        raise ValueError(f"expected destination : trips;, got {line[:40]!r}")
    entries = _ENTRY.findall(line)
    for name, text in entries:
        _node(name)
        _amount(text, f"the number of trips to {name[:30]}")
    return [name for name, _ in entries], [text for _, text in entries]


def read_demand(path: str | os.PathLike[str]) -> Demand:
    """The pairs of a TNTP trips file that have trips, in its order."""
    file, origin, digits, entries, pairs = _File(path), None, 0, 0, 0
    sources: list[tuple[int, int, int]] = []  # for each line: its origin, number and entries
    destinations, trips = array.array("d"), array.array("d")
    for number, line in file.lines:
        with file.at(number):
            if line[:6].lower() == "origin":
                name, *rest = line[6:].split(None, 1) or [""]
                origin, line = _node(name), "".join(rest)
            if origin is None:
                raise ValueError(f"expected 'Origin' and a node, got {line[:40]!r}")
            names, texts = _entries(line)
            amounts = list(map(float, texts))
            digits = max([digits, *(len(text.partition(".")[2]) for text in texts)])
            destinations.extend(map(float, itertools.compress(names, amounts)))
            trips.extend(filter(None, amounts))
            sources.append((origin, number, len(trips) - pairs))
            entries, pairs = entries + len(texts), len(trips)
            _limit(pairs, "PAIRS")
    if (stated := file.stated("TOTAL OD FLOW")) is not None:
        last_place = decimal.Decimal(file.metadata["TOTAL OD FLOW"][1]).as_tuple().exponent
        rounding = 10.0 ** int(last_place) / 2 + 10.0**-digits * math.sqrt(entries) + 1e-6 * stated
        if math.fsum(trips) < stated - rounding:
            file.refuse_end(
                f"the trips add up to {math.fsum(trips):.10g}, but <TOTAL OD FLOW> is "
                f"{stated:.10g}; the file may be cut, or else correct that line"
            )
    file.require_last_semicolon()
    origins, lines, counts = np.array(sources, np.int64).T
    columns = np.repeat(origins, counts), np.array(destinations), np.array(trips)
    return Demand(*columns, _source=(file.path, np.repeat(lines, counts)))


def read_nodes(path: str | os.PathLike[str]) -> dict[int, tuple[float, float]]:
    """The position `(x, y)` of each node in a TNTP node file.

    A header may name the columns `node` or `id`, `x` or `longitude`, and `y` or `latitude`.
    """
    file, positions = _File(path), {}
    for number, _, row in _rows(file, _columns.NODES):
        with file.at(number):
            name, x, y = (row.get(column, "") for column in _columns.NODES.columns)
            positions[_node(name)] = _number(x, "x"), _number(y, "y")
    return positions
