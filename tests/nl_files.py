"""Write .nl files, as text or packed. An expression is a number, "v3", or (code, *operands)."""

import struct

import numpy as np

PLUS, MINUS, TIMES, OVER, POWER, NEGATIVE, LOG, EXP, SUM = 0, 1, 2, 3, 5, 16, 43, 44, 54
COUNTED = (11, 12, SUM, 70, 71)
FREE, POSITIVE = (-np.inf, np.inf), (0, np.inf)


def _expression(first):
    pending = [first]
    while pending:
        x = pending.pop()
        if isinstance(x, str):
            yield "v", int(x[1:])
        elif isinstance(x, tuple):
            yield "o", x[0]
            if x[0] in (*COUNTED, 64):
                yield "", (len(x) - 1) // (2 if x[0] == 64 else 1)
            pending += x[:0:-1]
        else:
            yield "n", float(x)


def _bounds(box):
    if isinstance(box, str):  # the variable that this row complements
        return "5", 1, int(box[1:]) + 1
    lower, upper = map(float, np.broadcast_to(box, 2))
    if lower == upper:
        return "4", lower
    finite = [x for x in (lower, upper) if np.isfinite(x)]
    return "3120"[2 * int(np.isfinite(lower)) + int(np.isfinite(upper))], *finite


def _records(rows, boxes, start, objective, maximize, defined):
    yield from (("S", 4, 1, "scale"), ("", 0, 2.0), ("S", 1, 0, "status"))
    for i, (terms, x) in enumerate(defined, len(boxes)):
        yield from (("V", i, len(terms), 0), *(("", j, float(a)) for j, a in terms.items()))
        yield from _expression(x)
    for i, (x, *_) in enumerate(rows):
        yield from (("C", i), *_expression(x))
    if objective is not None:
        yield from (("O", 0, int(maximize)), *_expression(objective))
    yield from (("x", len(start)), *(("", i, float(x)) for i, x in enumerate(start)))
    yield from (("r",), *(_bounds(row[1]) for row in rows))
    yield from (("b",), *map(_bounds, boxes))
    for i, (_, _, *terms) in enumerate(rows):
        for each in terms:
            yield from (("J", i, len(each)), *(("", j, float(a)) for j, a in each.items()))


def nl(rows, boxes, start=(), objective=None, maximize=False, defined=(), order=None):
    """A row is an expression, its bounds or partner, and perhaps a dict of linear terms."""
    entries = sum(len(row[2]) for row in rows if len(row) > 2)
    form, goals = "b" if order else "g", int(objective is not None)
    header = (
        f"{form}3 1 1 0\n {len(boxes)} {len(rows)} {goals} 0 0\n"
        f" 0 0\n 0 0\n 0 0 0\n 0 0 {1 + (order == '>')} 1\n 0 0 0 0 0\n {entries} 0\n 0 0\n"
        f" 0 {len(defined)} 0 0 0\n"
    ).encode()

    def packed(x):
        if isinstance(x, str):
            return packed(len(x)) + x.encode()
        return struct.pack(order + ("i" if isinstance(x, int) else "d"), x)

    def record(key, *fields):
        if order:
            return key.encode() + b"".join(map(packed, fields))
        return f"{key}{' ' * key.isdigit()}{' '.join(map(str, fields))}\n".encode()

    records = _records(rows, boxes, start, objective, maximize, defined)
    return header + b"".join(record(*x) for x in records)


def linear(A, b, limits):
    """Rows of `A x + b`."""
    terms = lambda row: {int(j): row[j] for j in np.flatnonzero(row)}
    return [(float(x), box, terms(row)) for row, x, box in zip(A, b, limits, strict=True)]
