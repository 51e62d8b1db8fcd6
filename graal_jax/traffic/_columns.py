"""Find the columns of a TNTP file by the names in its header."""

import re
from typing import NamedTuple

_UNIT = (
    "(in)?(veh(icles)?|pc[ue]|vph|k?m|mi(les?)?|ft|feet|met(er|re)s|s|sec(onds)?|min(ute)?s?|h|hrs?"
    "|hours?|[mk]ph|cents|dollars|usd|eur)?((per)?(h|hr|hour|min))?"
)
_NODE_SUFFIX = "(node)?(id)?"
_MOST_WORDS = 6  # in one name, with its unit
_LONGEST_HEADER = 2000  # characters, past which a comment is no header


class Column(NamedTuple):
    """Each pattern is for a name in lower case, with nothing but its letters and digits."""

    usual: str
    loose: str = "(?!)"  # it counts if no column has a usual name
    stem: str = "(?!)"  # any name with this in it counts, but only in the column's usual place


class Table(NamedTuple):
    """A kind of file."""

    columns: dict[str, Column]  # in their usual order
    needed: int  # how many of the first of them a file without a header has
    others: str = "(?!)"  # names of columns that are not read
    label: str = "(?!)"  # of one that may follow them all, and may hold words or nothing


LINKS = Table(
    {
        "init_node": Column(
            f"(init(ial)?|from|tail){_NODE_SUFFIX}|nodefrom",
            f"(start|source|src|orig(in)?|upstream){_NODE_SUFFIX}|[ai](node)?|node[a1]|u",
            "init|from|tail",
        ),
        "term_node": Column(
            f"(term(inal)?|to|head){_NODE_SUFFIX}|nodeto",
            f"(end|target|dst|dest(ination)?|downstream){_NODE_SUFFIX}|bnode|j(node)?|node[b2]|v",
            "term|^to(?!ll|tal)|head",
        ),
        "capacity": Column(f"(link)?capacity{_UNIT}", f"cap{_UNIT}", "cap"),
        "length": Column(f"(link)?length{_UNIT}", f"(len|dist(ance)?){_UNIT}", "len|dist"),
        "free_flow_time": Column(
            f"(free(flow)?(travel)?time|fft+|ff?time){_UNIT}",
            f"((travel)?time|freeflow|t0){_UNIT}",
            "free(?!.*speed)|fft|time",
        ),
        "b": Column("(bpr)?b", "(bpr|vdf)?alpha", "^b(coef|param|value|factor)|alpha"),
        "power": Column("(bpr)?power", "(bpr|vdf)?beta|pow|exponent|p", "pow|beta"),
        "speed": Column(f"(free(flow)?)?speed(limit)?{_UNIT}"),
        "toll": Column(f"tolls?{_UNIT}", f"(fee|charge){_UNIT}", "toll"),
    },
    needed=7,
    others="(link)?(type|id|name)|(num(berof)?)?lanes|criticalspeed",
    label="(link|road|facility|f)?(type|class|kind)(id)?",
)
NODES = Table(
    {
        "node": Column("nodes?(id|no|number)?", "id|n|no|number|vertex|zone", "node|id"),
        "x": Column("x(coord(inate)?)?", "lon(g(itude)?)?|lng|east(ing)?", "^x|x$"),
        "y": Column("y(coord(inate)?)?", "lat(itude)?|north(ing)?", "^y|y$"),
    },
    needed=3,
)


class Layout(NamedTuple):
    places: dict[str, int]
    width: int | None = None  # if the header names every column
    label: int | None = None


def usual(table: Table, width: int) -> Layout:
    """For a file without a header."""
    count = max(width, table.needed)
    places = {name: i for i, name in enumerate(table.columns) if i < count}
    return Layout(places, label=len(table.columns))


def layout(text: str, table: Table, widths: list[int]) -> Layout | None:
    """What a line says of rows of one of these widths. None if it is no header.

    Raises:
        ValueError: If it is a header, but leaves a doubt.
    """
    if len(text) > _LONGEST_HEADER or 2 * len(re.findall(r"(?<!\S)[-+.]?\d", text)) >= len(
        text.split()
    ):
        return None  # such as a row that was commented out
    readings = _readings(text, table)
    known = lambda names: sum(_is_known(name, table) for name in names)
    fitting = [names for names in readings if len(names) in widths and len(names) > 1]
    names = max(fitting or readings, key=known)
    if not _is_header(names, table) and not (fitting and re.search(r";\s*$|\S\s*\t\s*\S", text)):
        return None
    if fitting:
        return Layout(_places(names, table), len(names), _label(names, table))
    label = _label(names, table) if len(names) > len(table.columns) else len(table.columns)
    return _despite_width(names, table, widths[0])._replace(label=label)


def _label(names: list[str], table: Table) -> int | None:
    """`link_type`, or else the first like name, or else an unknown one in the usual place."""
    named = [i for i, name in enumerate(names) if re.fullmatch(table.label, name)]
    usual = len(table.columns)
    if not named and len(names) > usual and not _is_known(names[usual], table):
        return usual
    return max(named, key=lambda i: (names[i] == "linktype", -i), default=None)


def _readings(text: str, table: Table) -> list[list[str]]:
    """The ways to cut a line into names, which may have spaces in them."""
    text = re.sub(r"\([^()]*\)|\[[^][]*\]", "", text).lower()
    if text.count(";") == 1:  # it ends the row, and a remark may follow
        text = text.partition(";")[0]
    cut = lambda pattern: [
        re.sub(r"[\W_]", "", part) for part in re.split(pattern, text) if part.strip(" \t~.")
    ]
    words = cut(r"[\s,;|]")
    joined = _joined(words, table)
    unknown = lambda names: sum(not _is_known(name, table) for name in names)
    # One that cuts a known name apart might have as many parts as there are columns, by chance.
    readings = (cut(r"[\t,;|]"), cut(r"[\t,;|]|\s\s"), joined, words)
    return [x for x in readings if len(x) <= len(joined) or unknown(x) <= unknown(joined)]


def _joined(words: list[str], table: Table) -> list[str]:
    """With each known name of several words as one."""
    names = []
    while words:
        counts = range(min(_MOST_WORDS, len(words)), 1, -1)
        count = next((n for n in counts if _is_known("".join(words[:n]), table)), 1)
        names.append("".join(words[:count]))
        words = words[count:]
    return names


def _is_known(name: str, table: Table) -> bool:
    patterns = (p for column in table.columns.values() for p in (column.usual, column.loose))
    return any(re.fullmatch(pattern, name) for pattern in (*patterns, table.others))


def _is_header(names: list[str], table: Table) -> bool:
    """A sentence may mention some columns, but it has other words too."""
    found = sum(bool(_named(column, names)) for column in table.columns.values())
    known = sum(_is_known(name, table) for name in names)
    return found >= table.needed or (2 * found > table.needed and 2 * known > len(names))


def _named(column: Column, names: list[str]) -> list[int]:
    matches = lambda pattern: [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]
    return matches(column.usual) or matches(column.loose)


def _found(names: list[str], table: Table) -> dict[str, int]:
    names = ["anode", "bnode", *names[2:]] if names[:2] == ["a", "b"] else names
    unknown, places = [i for i, name in enumerate(names) if not _is_known(name, table)], {}
    for place, (name, column) in enumerate(table.columns.items()):
        named = _named(column, names)
        similar = [i for i in unknown if re.search(column.stem, names[i])]
        if len(named) > 1 and name != "speed":  # which is only checked
            raise ValueError(f"columns {named[0] + 1} and {named[1] + 1} are both named as {name}")
        if named and (not similar or re.fullmatch(column.usual, names[named[0]])):
            places[name] = named[0]
        elif similar == [place] and not named:
            places[name] = place
        elif similar:
            raise ValueError(
                f"column {similar[0] + 1} may or may not be {name}: give the right one that name"
            )
    return places


def _places(names: list[str], table: Table) -> dict[str, int]:
    places = _found(names, table)
    missing = [name for name in list(table.columns)[: table.needed] if name not in places]
    # Only a distance weight needs lengths. But an unknown name may be another word for them.
    if missing and (missing != ["length"] or not all(_is_known(name, table) for name in names)):
        raise ValueError(f"the header names no column {', '.join(missing)}")
    return places


def _despite_width(names: list[str], table: Table, width: int) -> Layout:
    """For a header with more or fewer names than a row has numbers."""
    if len(names) > width and not any(_is_known(name, table) for name in names[width - 1 :]):
        return Layout(_places(names, table))  # the last name has several words
    places, order = _found(names, table), list(table.columns)
    is_usual = all(order.index(name) == i for name, i in places.items())
    if not is_usual or any(name not in places for name in order[: min(len(names), table.needed)]):
        raise ValueError(
            f"the header has {len(names)} names, but the first row has {width} columns. Give each "
            "column a name of one word"
        )
    everything = usual(table, width).places
    return Layout({name: i for name, i in everything.items() if name in places or i >= len(names)})
