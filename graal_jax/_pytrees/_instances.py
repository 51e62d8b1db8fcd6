"""Scalar flags that mean one thing in a single solve, and another under `vmap`.

They are primitives, since a program with a `custom_vmap` cannot be compared with an earlier one.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def in_any_instance(flag: Array) -> Array:
    return _any.bind(flag)


def true_unless_batched(flag: Array) -> Array:
    """For code that runs only if the flag holds in some instance. A lone solve needs no test."""
    return _true.bind(flag)


def _primitive(name: str, alone: Callable[[Array], Array], batched: Callable[..., Any]) -> Any:
    primitive = Primitive(name)
    primitive.def_impl(alone)
    primitive.def_abstract_eval(lambda flag: flag)
    mlir.register_lowering(primitive, mlir.lower_fun(alone, multiple_results=False))
    batching.primitive_batchers[primitive] = lambda flags, axes: batched(flags[0])
    return primitive


_any = _primitive("graal_any", jnp.asarray, lambda flags: (in_any_instance(jnp.any(flags)), None))
_true = _primitive("graal_true", jnp.ones_like, lambda flags: (flags, 0))
