"""`jit` for arguments that mix arrays with staged functions, whose computations are the key."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.extend.core

from graal_jax._pytrees._node import PyTree
from graal_jax._tracing import _sharding
from graal_jax._tracing._fingerprint import OwnName
from graal_jax._tracing._staging import Computation

_PROGRAMS_KEPT = 32
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def is_eager() -> bool:
    """Whether no JAX transformation is being traced."""
    with jax.core.eval_context():
        eager = jax.extend.core.get_opaque_trace_state()
    return bool(jax.extend.core.get_opaque_trace_state() == eager)


def _program(fn: Callable[..., Any], structure: Any, fixed: dict[int, Any], name: str) -> Any:
    def run(*data: Any) -> Any:
        arrays = iter(data)
        leaves = (fixed[i] if i in fixed else next(arrays) for i in range(structure.num_leaves))
        return fn(*structure.unflatten(leaves))

    program = lambda *data: _sharding.automatic(run, data)
    program.__name__ = name
    return jax.jit(program)


def split(fn: Callable[..., Any], *args: PyTree, rules: bool = False) -> tuple[Any, list[Any]]:
    """A program, and the arrays on which it gives `fn(*args)`.

    `fn` must read nothing but its arguments. Custom derivative rules of staged functions are
    dropped, unless `rules` says that they are needed.
    """
    leaves, structure = jax.tree.flatten(args)
    fixed = {i: x for i, x in enumerate(leaves) if type(x) is Computation}
    data = [x for i, x in enumerate(leaves) if i not in fixed]
    name = fn.__name__.lstrip("_")
    marks = [x.fingerprint for x in fixed.values()]
    # Rules cannot be compared, and under a transformation code that is kept may hold a tracer.
    if (rules and any(x.has_rules for x in marks)) or (
        any(x.keeps_code for x in marks) and not is_eager()
    ):
        return _program(fn, structure, fixed, name), data

    key = (fn, structure, *[(i, x.key) for i, x in fixed.items()])
    with _lock:
        if key not in _programs:
            plain = {i: x.without_rules() for i, x in fixed.items()}
            _programs[key] = _program(fn, structure, plain, OwnName("graal_" + name))
            if len(_programs) > _PROGRAMS_KEPT:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key], data


def run(fn: Callable[..., Any], *args: PyTree, rules: bool = False) -> Any:
    """`fn(*args)`, compiled."""
    program, data = split(fn, *args, rules=rules)
    return program(*data)


@functools.lru_cache(maxsize=16, typed=True)
def _on_device(number: float, x64: bool, device: Any) -> jax.Array:
    return jax.numpy.asarray(number)


def preload(data: list[Any]) -> list[Any]:
    """Reuse the device's copies of Python numbers, whose transfer is much of a small call."""
    if not jax.sharding.get_abstract_mesh().empty:  # a copy would belong to that mesh
        return data
    setting = (jax.enable_x64.value, jax.default_device.value)
    return [_on_device(x, *setting) if type(x) in (float, int) and x else x for x in data]
