"""`jit` for arguments that mix arrays with functions: arrays are traced, and the rest is fixed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from graal_jax import _sharding
from graal_jax._captures import Captures
from graal_jax._node import Function, PyTree, is_traced

# Each program keeps alive the data that its functions close over.
_PROGRAMS_KEPT = 32


def is_eager() -> bool:
    """Whether no JAX transformation is being traced."""
    with jax.core.eval_context():
        eager = jax.extend.core.get_opaque_trace_state()
    return bool(jax.extend.core.get_opaque_trace_state() == eager)


def _is_data(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | float | complex) or type(x) is int


class _Plan:
    """All of a call but its arrays."""

    def __init__(self, fn: Callable[..., Any], structure: Any, rest: dict[int, Any]) -> None:
        self.fn, self.structure, self.rest = fn, structure, rest
        self.captures = Captures(x.fn if type(x) is Function else x for x in rest.values())
        self.key = (fn, structure, tuple(rest), self.captures)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Plan) and self.key == other.key

    def compile(self) -> Callable[..., Any]:
        def run(*data: Any) -> Any:
            arrays = iter(data)
            leaves = range(self.structure.num_leaves)
            filled = (self.rest[i] if i in self.rest else next(arrays) for i in leaves)
            return self.fn(*self.structure.unflatten(filled))

        program = lambda *data: _sharding.automatic(run, data)
        program.__name__ = self.fn.__name__
        return jax.jit(program)


_cached = functools.lru_cache(maxsize=_PROGRAMS_KEPT)(_Plan.compile)


@functools.lru_cache(maxsize=16, typed=True)
def _on_device(number: float, x64: bool, device: Any) -> jax.Array:
    return jnp.asarray(number)


def preload(data: list[Any]) -> list[Any]:
    """Reuse the device's copies of Python numbers, whose transfer is much of a small call."""
    if not jax.sharding.get_abstract_mesh().empty:  # a copy would belong to that mesh
        return data
    setting = (jax.enable_x64.value, jax.default_device.value)
    return [_on_device(x, *setting) if type(x) in (float, int) and x else x for x in data]


def split(fn: Callable[..., Any], *args: PyTree) -> tuple[Any, list[Any], list[Any]]:
    """A program and the arrays on which it gives `fn(*args)`; and the arrays it closes over."""
    leaves, structure = jax.tree.flatten(args, is_leaf=lambda x: type(x) is Function)
    rest = {i: x for i, x in enumerate(leaves) if not _is_data(x)}
    plan = _Plan(fn, structure, rest)
    # A program that closes over a tracer must not outlive the trace.
    program = plan.compile() if is_traced(plan.captures.arrays) else _cached(plan)
    return program, [x for i, x in enumerate(leaves) if i not in rest], plan.captures.arrays
