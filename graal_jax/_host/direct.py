"""Let a program for the CPU call Python through XLA's foreign function interface.

Unlike `jax.pure_callback`, this copies no operand, and leaves a program that can be stored. The
structures are those of XLA's `c_api.h`, which keeps their layout within a major version.
"""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import numpy as np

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


def _view(buffer: Any) -> np.ndarray:
    dtype, shape = _DTYPES[buffer.dtype], buffer.shape[: buffer.rank]
    memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(buffer.data or 0)
    return np.ndarray(shape, dtype, memory)


@functools.cache
def register(answer: Callable[..., Any]) -> bool:
    """Whether `TARGET` now calls `answer`, whose operands are valid only until it returns."""
    accepted = []

    @ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
    def handle(pointer: Any) -> Any:
        frame = pointer[0]
        if frame.extension and frame.extension[0].kind == _METADATA:
            if (version := frame.api[0].version).major == _MAJOR:
                _Metadata.from_address(frame.extension[0].answer).version = version
                accepted.append(True)
            return None
        try:
            operands = [_view(x[0]) for x in frame.operands.each[: frame.operands.count]]
            _view(frame.results.each[0][0])[...] = answer(*operands)
        except BaseException as error:  # an interrupt too must end the program
            text = f"{type(error).__name__}: {error}".encode()
            return frame.api[0].error(_Error(ctypes.sizeof(_Error), None, text, _INTERNAL_ERROR))
        return None

    _handlers.append(handle)
    with contextlib.suppress(RuntimeError):
        jax.devices("cpu")  # or the registration would be put off
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handle))
    return bool(accepted)
