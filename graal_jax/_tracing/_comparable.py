"""Which primitives and parameters of an equation can be compared with those of another.

That is data, and the code of JAX or of this package as long as it holds only what is comparable.
Such code reads nothing but its arguments. Anyone else's may read anything, whenever JAX calls it.
"""

import copyreg
import enum
import functools
import hashlib
import pickle
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import primitives

_TRUSTED = ("jax", __name__.partition(".")[0])
_DEEPEST_PARAMETER = 64  # deeper than any parameter of JAX's, and it ends a cycle
_VERDICTS_KEPT = 256  # types, and objects, of which the verdict is remembered

PLAIN = frozenset({int, bool, str, bytes, type(None), type(...)})
# Their own equality says all that there is to say.
_VALUES = (
    np.dtype,
    enum.Enum,
    jax.Device,
    jax.core.ShapedArray,
    jax.sharding.AbstractMesh,
    jax.sharding.Mesh,
    jax.sharding.PartitionSpec,
    jax.sharding.Sharding,
    jax.tree_util.PyTreeDef,
)
_NUMBER_TYPES = (np.ndarray, np.generic, complex, float, int)
_NEW = copyreg.__newobj__  # type: ignore[attr-defined]

_is_trusted: "weakref.WeakKeyDictionary[Any, bool]" = weakref.WeakKeyDictionary()
_checked: set[Hashable] = set()
_PUBLIC = frozenset(x for name, x in vars(primitives).items() if name.endswith("_p"))


class NotComparable(Exception):
    pass


class Identity:
    """Equal only for the same object, which it keeps alive so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def contents(array: Any) -> Hashable:
    """Of a constant. One on a device is not fetched: it cannot change, so its identity serves."""
    if isinstance(array, jax.Array) or not isinstance(array, _NUMBER_TYPES):
        return Identity(array)
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if array.ndim == 0 else hashlib.blake2b(data).digest()


def _is_trusted_module(name: Any) -> bool:
    return isinstance(name, str) and name.partition(".")[0] in _TRUSTED


def is_trusted(primitive: Any) -> bool:
    """Whether JAX or this package defines it, and so its rules. Its name proves nothing."""
    if primitive in _PUBLIC:
        return True
    if primitive not in _is_trusted:
        modules = (x for name, x in sys.modules.copy().items() if _is_trusted_module(name))
        members = (x for module in modules for x in list(getattr(module, "__dict__", {}).values()))
        _is_trusted[primitive] = any(x is primitive for x in members)
    return _is_trusted[primitive]


def mark(value: Any, depth: int = 0) -> Hashable:
    """Equal only for parameters that mean the same, now and later. Raises `NotComparable`."""
    kind: Any = type(value)
    if kind in PLAIN or value is _NEW:
        return value
    if depth == _DEEPEST_PARAMETER:
        raise NotComparable
    return _marker(kind)(value, depth)


@functools.lru_cache(maxsize=_VERDICTS_KEPT)
def _marker(kind: Any) -> Callable[[Any, int], Hashable]:
    """Chosen once for each type, since every call of a solve comes here."""
    if issubclass(kind, _VALUES):
        return lambda value, _: (id(kind), value)
    if issubclass(kind, _NUMBER_TYPES):
        return _of_numbers
    if issubclass(kind, type):
        return _of_class
    if kind is types.FunctionType:
        return _of_function
    if kind in (set, frozenset):
        return lambda value, depth: frozenset(_of_each(value, depth))
    if kind is dict:
        return lambda value, depth: _of_each(value.items(), depth)
    is_ours = _is_trusted_module(kind.__module__) and not hasattr(kind, "eqns")
    if kind in (tuple, list) or (is_ours and issubclass(kind, tuple)):
        return lambda value, depth: (id(kind), _of_each(value, depth))
    if not is_ours:
        raise NotComparable
    return _of_object if kind.__eq__ is object.__eq__ else _of_comparable


def _of_each(values: Iterable[Any], depth: int) -> tuple[Hashable, ...]:
    return tuple([mark(x, depth + 1) for x in values])


def _of_numbers(value: Any, depth: int) -> Hashable:
    if np.asarray(value).dtype.hasobject:
        raise NotComparable
    return contents(value)


def _of_class(value: type, depth: int) -> Hashable:
    if not _is_trusted_module(value.__module__) and not issubclass(value, np.generic):
        raise NotComparable
    return Identity(value)


def _of_function(value: Any, depth: int) -> Hashable:
    # Its `__module__` may be copied from a function that it wraps.
    if not _is_trusted_module(value.__globals__.get("__name__")):
        raise NotComparable
    if not (value.__closure__ or value.__defaults__ or value.__kwdefaults__):
        return Identity(value.__code__)
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError as error:  # one is not yet filled
        raise NotComparable from error
    held = (value.__defaults__, value.__kwdefaults__, *cells)
    return Identity(value.__code__), _of_each(held, depth)


def _of_object(value: Any, depth: int) -> Hashable:
    """By all that it holds, which is what a pickle of it would be made from."""
    kind = type(value)
    if kind.__bases__ == (object,) and getattr(value, "__dict__", None) == {}:
        return id(kind), mark(object.__getstate__(value), depth + 1)  # quicker, for JAX's sentinels
    try:
        saved = value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except Exception as error:  # the type is that object's own choice
        raise NotComparable from error
    if not isinstance(saved, tuple):
        raise NotComparable
    return id(kind), _of_each(saved, depth)


def _of_comparable(value: Any, depth: int) -> Hashable:
    """By its own equality, which leaves out what it has only cached, if it is comparable."""
    try:
        key = id(type(value)), value
        if key in _checked:
            return key
    except TypeError:  # it has no hash, so it may change
        return _of_object(value, depth)
    _of_object(value, depth)
    if len(_checked) >= _VERDICTS_KEPT:
        _checked.clear()
    _checked.add(key)
    return key
