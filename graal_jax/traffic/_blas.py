"""Keep the BLAS of NumPy and SciPy to one thread for a while.

Newton's steps alternate short factorisations with sparse work, during which OpenBLAS's other
threads spin. They then take the time of the one that works, and far more beside a busy process.
Only OpenBLAS, which their wheels bring, is looked for. Any other is left as it is.
"""

import contextlib
import ctypes
import functools
import importlib
import itertools
import threading
from collections.abc import Iterator
from typing import Any

_LINKED = ("numpy.linalg.lapack_lite", "scipy.linalg.cython_lapack")
_SYMBOLS = [
    f"{prefix}openblas_{{}}_num_threads{suffix}"
    for prefix, suffix in itertools.product(("scipy_", ""), ("", "64_"))
]
_lock = threading.Lock()
_users: list[list[int]] = []  # for each, the counts of threads from before the first


@functools.cache
def _controls() -> list[tuple[Any, Any]]:
    """The functions that get and set the count. A module's library leads to those it links to."""
    found = []
    for module, name in itertools.product(_LINKED, _SYMBOLS):
        with contextlib.suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(importlib.import_module(module).__file__)
            found.append((library[name.format("get")], library[name.format("set")]))
    return found


def counts() -> list[int]:
    return [get() for get, _ in _controls()]


def _set(wanted: list[int]) -> None:
    for (_, put), count in zip(_controls(), wanted, strict=True):
        put(count)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        _users.append(_users[0] if _users else counts())
        _set([1] * len(_controls()))
    try:
        yield
    finally:
        with _lock:
            before = _users.pop()
            if not _users:
                _set(before)


@contextlib.contextmanager
def all_threads() -> Iterator[None]:
    """Within `one_thread`, for one call so long that the spinning after it does not count."""
    with _lock:
        if _users:
            _set(_users[0])
    try:
        yield
    finally:
        with _lock:
            if _users:
                _set([1] * len(_controls()))
