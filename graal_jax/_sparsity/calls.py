"""Call the host from a program, where that is allowed.

An exported program can call no Python, and one on several devices would have to gather its data.
Both are known only when the program is lowered.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from graal_jax._sparsity import host

_has_host, _ask = Primitive("graal_has_host"), Primitive("graal_ask_host")


def has_host() -> Array:
    """A constant to the compiler, which drops the branch that it rules out."""
    return _has_host.bind()


def ask(plan: host.Plan, question: str, values: Array, b: Array, is_optional: bool) -> Array:
    """`host.answer`. If it `is_optional`, a program that has no host gets NaN."""
    return _ask.bind(values, b, plan=plan, question=question, is_optional=is_optional)


def _is_allowed(context: Any) -> bool:
    module = context.module_context
    devices = getattr(module.axis_context, "num_devices", None)  # none inside `shard_map`
    return devices == 1 and not module.lowering_parameters.for_export


def _call(values: Array, b: Array, *, plan: host.Plan, question: str, **unused: Any) -> Array:
    answer = functools.partial(host.answer, plan, question)
    return jax.pure_callback(answer, jax.ShapeDtypeStruct(b.shape, b.dtype), values, b)


def _lower_ask(context: Any, *operands: Any, **params: Any) -> Any:
    nothing = lambda values, b, **unused: jnp.full_like(b, jnp.nan)
    fn = nothing if params["is_optional"] and not _is_allowed(context) else _call
    return mlir.lower_fun(fn, multiple_results=False)(context, *operands, **params)


def _lower_has_host(context: Any) -> Any:
    return mlir.lower_fun(lambda: jnp.array(_is_allowed(context)), multiple_results=False)(context)


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    to_front = lambda x, axis: batching.bdim_at_front(x, axis, size)
    return _ask.bind(*map(to_front, operands, axes), **params), 0


_has_host.def_impl(lambda: jnp.array(True))
_has_host.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_has_host, _lower_has_host)
_ask.def_impl(_call)
_ask.def_abstract_eval(lambda values, b, **params: b)
mlir.register_lowering(_ask, _lower_ask, cacheable=False)
batching.primitive_batchers[_ask] = _batch
