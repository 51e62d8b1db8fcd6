"""Call a method of an object on the host. The program knows the object only by a token, as data.

An exported program can call no Python, and one on several devices would have to gather its data.
Both are known only when the program is lowered.
"""

import hashlib
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from graal_jax import _internals
from graal_jax._host import direct

_has_host, _ask = Primitive("graal_has_host"), Primitive("graal_ask_host")
_callbacks: "weakref.WeakValueDictionary[bytes, HostCallback]" = weakref.WeakValueDictionary()


def digest(*arrays: Any) -> bytes:
    total = hashlib.sha256()
    for x in map(np.asarray, arrays):
        total.update(f"{x.dtype}{x.shape}".encode())
        total.update(x.tobytes())
    return total.digest()


class HostCallback:
    """Its methods take arrays whose leading axes are a batch. Those of one name answer alike."""

    def __init__(self, name: bytes) -> None:
        self.name, self.token = name, np.frombuffer(name, np.uint8)
        first = _callbacks.setdefault(name, self)
        self._first = None if first is self else first  # it answers for this one, so it must live

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostCallback) and other.name == self.name


def has_host() -> Array:
    """A constant to the compiler, which drops the branch that it rules out."""
    return _has_host.bind()


def ask(
    callback: HostCallback | Array,
    method: str,
    size: int,
    *vectors: Array,
    is_optional: bool = False,
) -> Array:
    """`callback.method(*vectors)`, a vector of that size and of their dtype.

    A program keeps its callback alive, unless it is given only the token. If the call
    `is_optional`, a program that has no host gets NaN.
    """
    token, kept = (
        (callback.token, callback) if isinstance(callback, HostCallback) else (callback, None)
    )
    return _ask.bind(token, *vectors, method=method, size=size, kept=kept, is_optional=is_optional)


def is_direct() -> bool:
    """Make ready for calls from the CPU, and tell whether a program with them can be stored."""
    return direct.register(_answer)


def _answer(token: Any, method: Any, *vectors: Any) -> np.ndarray:
    callback = _callbacks[np.asarray(token).tobytes()]
    with np.errstate(all="ignore"):
        found = getattr(callback, np.asarray(method).tobytes().decode())(*map(np.asarray, vectors))
        return np.asarray(found, vectors[0].dtype)


def _answer_in_words(token: Any, method: Any, *words: Any) -> np.ndarray:
    """A callback's thread may lack float64, so such numbers travel as pairs of words."""
    vectors = (np.ascontiguousarray(x).view(np.float64)[..., 0] for x in words)
    return np.ascontiguousarray(_answer(token, method, *vectors))[..., None].view(np.uint32)


def _is_allowed(known: _internals.Lowering | None) -> bool:
    """Where that is not known, JAX's own callback will either work or say why not."""
    return known is None or (known.is_on_one_device and not known.is_for_export)


def _result(token: Any, first: Any, *others: Any, size: int, **unused: Any) -> Any:
    return first.update(shape=(*first.shape[:-1], size), weak_type=False)


def _lower_ask(context: Any, *operands: Any, **params: Any) -> Any:
    known, (out,) = _internals.lowering(context), context.avals_out
    result = jax.ShapeDtypeStruct(out.shape, out.dtype)
    method = np.frombuffer(params["method"].encode(), np.uint8)
    is_allowed, has_known_dtype = _is_allowed(known), out.dtype in direct.DTYPES

    def by_jax(fn: Any, result: Any, *operands: Any) -> Array:
        # JAX keeps this function alive, and with it the callback.
        return jax.pure_callback(lambda *xs, _=params["kept"]: fn(*xs), result, *operands)

    def call(token: Array, *vectors: Array) -> Any:
        if params["is_optional"] and not is_allowed:
            return jnp.full(out.shape, jnp.nan, out.dtype)
        if known and known.is_for_a_cpu and is_allowed and has_known_dtype and is_direct():
            if params["kept"] is not None:
                known.keep_alive(params["kept"])
            return jax.ffi.ffi_call(direct.TARGET, result)(token, method, *vectors)
        if out.dtype != np.float64:
            return by_jax(_answer, result, token, method, *vectors)
        words = [lax.bitcast_convert_type(x, np.uint32) for x in vectors]
        pairs = jax.ShapeDtypeStruct((*out.shape, 2), np.uint32)
        found = by_jax(_answer_in_words, pairs, token, method, *words)
        return lax.bitcast_convert_type(found, out.dtype)

    return mlir.lower_fun(call, multiple_results=False)(context, *operands)


def _lower_has_host(context: Any) -> Any:
    is_allowed = _is_allowed(_internals.lowering(context))
    return mlir.lower_fun(lambda: jnp.array(is_allowed), multiple_results=False)(context)


def _at_once(token: Any, *vectors: Any, method: str, **unused: Any) -> Array:
    return jax.device_put(_answer(token, np.frombuffer(method.encode(), np.uint8), *vectors))


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    token, *vectors = (
        batching.bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True)
    )
    return _ask.bind(token[0], *vectors, **params), 0


_has_host.def_impl(lambda: jnp.array(True))
_has_host.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_has_host, _lower_has_host)
_ask.def_impl(_at_once)
_ask.def_abstract_eval(_result)
mlir.register_lowering(_ask, _lower_ask, cacheable=False)
batching.primitive_batchers[_ask] = _batch
