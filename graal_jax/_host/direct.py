"""Let a program for the CPU call Python through XLA's foreign function interface.

Unlike `jax.pure_callback`, this copies no operand, and leaves a program that can be stored. The
structures are those of XLA's `c_api.h`, which keeps their layout within a major version.
"""

import atexit
import contextlib
import ctypes
import functools
import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Generator
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

from graal_jax import _internals

TARGET = "graal_host"
_MAJOR, _METADATA, _INTERNAL_ERROR = 0, 1, 13
_DTYPES: dict[int, Any] = {6: np.dtype("u1"), 11: np.dtype("f4"), 12: np.dtype("f8")}
DTYPES = frozenset(_DTYPES.values())


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_Query = _structure(size=c_size_t, kind=c_int, next=c_void_p, answer=c_void_p)
_HEAD: dict[str, Any] = {"size": c_size_t, "extension": POINTER(_Query)}
_Version = _structure(**_HEAD, major=c_int, minor=c_int)
_Metadata = _structure(size=c_size_t, version=_Version)
_Error = _structure(**_HEAD, message=c_char_p, code=c_int)
_Api = _structure(
    **_HEAD, version=_Version, own=c_void_p, error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _structure(**_HEAD, dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64))
_Buffers = _structure(**_HEAD, count=c_int64, kinds=c_void_p, each=POINTER(POINTER(_Buffer)))
_Frame = _structure(
    **_HEAD, api=POINTER(_Api), context=c_void_p, stage=c_int, operands=_Buffers, results=_Buffers
)
_handlers: list[Any] = []  # XLA holds no reference
_exiting = threading.Event()


def _view(buffer: Any) -> np.ndarray:
    if buffer.size < ctypes.sizeof(_Buffer) or buffer.dtype not in _DTYPES:
        raise _internals.changed("XLA's structure for a buffer")
    dtype, shape = _DTYPES[buffer.dtype], buffer.shape[: buffer.rank]
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(buffer.data or 0)
    return np.ndarray(shape, dtype, memory)


def _is_known(frame: Any) -> bool:
    """XLA puts its size at the head of each structure, and within a version only adds fields."""
    if frame.size < ctypes.sizeof(_Frame) or frame.extension[0].size < ctypes.sizeof(_Query):
        return False
    version = frame.api[0].version
    return bool(version.size == ctypes.sizeof(_Version) and version.major == _MAJOR)


def _serve(answer: Callable[..., Any], apis: list[Any]) -> Generator[Any, Any, None]:
    """Take each call's frame, and give XLA's error or None. `apis` gets one of a known version."""
    failure = None
    while True:
        try:
            frame, failure = (yield failure)[0], None
            if frame.extension and frame.extension[0].kind == _METADATA:
                if _is_known(frame):
                    _Metadata.from_address(frame.extension[0].answer).version = frame.api[0].version
                    apis.append(frame.api[0])
            elif _exiting.is_set():
                raise SystemExit("Python ended while the solve was under way")
            else:
                operands = [_view(x[0]) for x in frame.operands.each[: frame.operands.count]]
                _view(frame.results.each[0][0])[...] = answer(*operands)
        except GeneratorExit:
            return
        except BaseException as error:  # an interrupt too must end the program
            text = f"{type(error).__name__}: {error}".encode()
            details = _Error(ctypes.sizeof(_Error), None, text, _INTERNAL_ERROR)
            failure = apis[0].error(details) if apis else None


class _Handler(threading.local):
    """A call resumes this thread's `_serve`, with no Python code outside its `try`.

    A pending Ctrl-C strikes on entry to a function, and ctypes would then give XLA a wild pointer.
    """

    __call__ = property(operator.attrgetter("resume"))

    def __init__(self, *arguments: Any) -> None:
        self.resume = _serve(*arguments).send
        self.resume(None)


@functools.cache
def register(answer: Callable[..., Any]) -> bool:
    """Whether `TARGET` now calls `answer`, whose operands are valid only until it returns."""
    apis: list[Any] = []
    _handlers.append(ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))(_Handler(answer, apis)))
    with contextlib.suppress(Exception):  # whatever JAX raises, its own callback is left
        jax.devices("cpu")  # or the registration would be put off
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_handlers[-1]))
    if apis:
        atexit.register(_stop_programs, os.getpid())
    return bool(apis)


def _stop_programs(process: int) -> None:
    """XLA's threads outlive the interpreter, and a call from one of them would then crash."""
    if os.getpid() != process:  # a forked process has none of those threads
        return
    try:
        if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            jax.effects_barrier()  # JAX lets a program with side effects finish
    finally:
        _exiting.set()
        for device in jax.local_devices(backend="cpu"):  # each runs its programs in turn
            (-jax.device_put(np.float32(0), device)).block_until_ready()
        _exiting.clear()
