"""Notice when the data that a function closes over has been replaced.

Such data is compiled in. Were the program reused after `b = other`, it would report the solution
of the old problem as converged. So what a function captures is part of the key for its program.
"""

import contextlib
import dis
import functools
import itertools
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

_LIBRARIES = ("jax", "numpy", "optax", "graal_jax", "scipy", "flax", "equinox")
_DEPTH = 6
_MOST_ITEMS = 64


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that `code` reads, and the outer variables that it assigns itself."""
    read, assigned = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        elif instruction.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            assigned.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = _names(constant)
            read |= inner[0]
            assigned |= inner[1]
    return frozenset(read - assigned), frozenset(assigned)


def _variables(fn: types.FunctionType) -> list[Any]:
    read, assigned = _names(fn.__code__)
    values = list(fn.__defaults__ or ())
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        if name not in assigned:
            with contextlib.suppress(ValueError):  # not assigned yet
                values.append(cell.cell_contents)
    if fn.__globals__.get("__name__", "").partition(".")[0] not in _LIBRARIES:
        values += [fn.__globals__[name] for name in read if name in fn.__globals__]
    return values


def _contents(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.ModuleType | type):
        return ()
    return getattr(value, "__dict__", {}).values()


class Captures:
    """Hashes and compares as the given objects do, together with the data within their reach."""

    def __init__(self, objects: Iterable[Any]) -> None:
        self.arrays: list[Any] = []
        self._alive: dict[int, Any] = {}  # an id means nothing once its object is gone
        self._marks: list[Any] = []
        for value in objects:
            try:
                hash(value)
                self._marks.append((type(value), value))
            except TypeError:
                self._marks.append(id(value))
            self._visit(value, _DEPTH)
        self._key = tuple(self._marks)
        self._hash = hash(self._key)

    def _visit(self, value: Any, depth: int) -> None:
        if isinstance(value, float | complex | np.generic):
            self._marks.append(repr(value))
        elif isinstance(value, jax.Array | np.ndarray):
            self.arrays.append(value)
            self._marks.append(id(value))
            if isinstance(value, np.ndarray):  # a sample, against changes in place
                self._marks.append(value.flat[:: value.size // 1024 | 1].tobytes())
        elif depth and id(value) not in self._alive and not isinstance(value, int | str):
            self._alive[id(value)] = value
            if isinstance(value, types.FunctionType):
                items: Iterable[Any] = _variables(value)
                # Inside containers only arrays and floats count: integers there are often tallies.
                self._marks += [x if isinstance(x, int | str | float) else id(x) for x in items]
                self._alive[-id(value)] = items
            else:
                items = itertools.islice(_contents(value), _MOST_ITEMS)
            for item in items:
                self._visit(item, depth - 1)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Captures) and self._key == other._key
