"""Every use of JAX that it does not promise to keep, and what happens if a release changes it.

| what | used in | if it changes |
| --- | --- | --- |
| XLA's C structures | `_host/direct.py` | `jax.pure_callback` is used |
| the context of a lowering | `lowering` | `jax.pure_callback` and plain `vmap` are used |
| tracing with no cache | `tracer` | `jax.make_jaxpr` is used |
| stored executables | `serialized`, `loaded` | each run of a `.nl` model compiles |
| the `JAX_NAMES` | staging, patterns, derivative rules | importing the package raises |
| the fields of a jaxpr | the same | the first solve raises |
| the effects of a `Ref` | `_tracing/_refs.py` | a solve whose functions read one raises |

`tests/test_internals.py` makes those changes, but for stored executables, and checks that
`JAX_NAMES` is complete.
"""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

_LATEST_TESTED = "0.12"
JAX_NAMES = {
    "jax.core": "ShapedArray Tracer eval_context eval_jaxpr",
    "jax.extend.core": "ClosedJaxpr Jaxpr Literal Primitive Var concrete_or_error "
    "get_opaque_trace_state jaxprs_in_params primitives subjaxprs",
    "jax.extend.core.primitives": "closed_call_p custom_jvp_call_p custom_lin_p custom_vjp_call_p "
    "get_p jit_p pow_p reduce_p while_p",
    "jax.interpreters.ad": "JVPTracer Zero deflinear2 instantiate_zeros is_undefined_primal "
    "primitive_jvps primitive_transposes",
    "jax.interpreters.batching": "bdim_at_front fancy_primitive_batchers primitive_batchers",
    "jax.interpreters.mlir": "lower_fun register_lowering",
    "jax.interpreters.partial_eval": "dce_jaxpr",
}

Tracer = Callable[[Callable[..., Sequence[Any]], Sequence[Any], bool], tuple[Any, list[Any]]]


def changed(what: str, remedy: str = "", kind: type[Exception] = RuntimeError) -> Exception:
    return kind(
        f"graal-jax relies on {what}, which is different in JAX {jax.__version__}. {remedy}"
        f"This release of graal-jax works with JAX 0.10 to {_LATEST_TESTED}: install one of those."
    )


def require_names() -> None:
    for module, names in JAX_NAMES.items():
        for name in names.split():
            try:
                getattr(importlib.import_module(module), name)
            except (ImportError, AttributeError) as error:
                raise changed(f"{module}.{name}", kind=ImportError) from error


class Lowering(NamedTuple):
    is_on_one_device: bool
    is_for_export: bool
    is_for_a_cpu: bool
    keep_alive: Callable[[Any], None]  # for as long as the program lives


def lowering(context: Any) -> Lowering | None:
    """What a program is being lowered for, or None if that cannot be read."""
    try:
        module = context.module_context
        is_in_shard_map = hasattr(module.axis_context, "manual_axes")
        return Lowering(
            not is_in_shard_map and module.axis_context.num_devices == 1,
            module.lowering_parameters.for_export,
            tuple(module.platforms) == ("cpu",),
            module.add_keepalive,
        )
    except AttributeError:
        return None


def _trace_directly(fn: Any, types: Sequence[Any], lower: bool) -> tuple[Any, list[Any]]:
    """`jax.make_jaxpr` takes twice as long on a small function, to set up a cache entry."""
    from jax.extend import core, linear_util
    from jax.interpreters import partial_eval

    info = core.DebugInfo("graal-jax", "your function", None, None)
    wrapped = linear_util.wrap_init(fn, debug_info=info)
    jaxpr, _, constants = partial_eval.trace_to_jaxpr_dynamic(wrapped, types, lower=lower)
    return jaxpr, constants


def _trace_publicly(fn: Any, types: Sequence[Any], lower: bool) -> tuple[Any, list[Any]]:
    if lower:  # the caller then compiles that operation at every call
        raise changed("a way to lower operations that Python code defines")
    closed = jax.make_jaxpr(lambda *xs: fn(*xs))(*types)  # a new function, so that F runs anew
    return closed.jaxpr, list(closed.consts)


def _sample(trace: Tracer) -> Any:
    """A jaxpr, which has been through all that the package does to one."""
    from jax.extend.core import Var

    aval = jax.core.ShapedArray((), jax.numpy.dtype("float32"))
    jaxpr, _ = trace(lambda x: [jax.lax.neg(x)], [aval], False)
    (equation,), new = jaxpr.eqns, Var(jaxpr.invars[0].aval)
    with equation.ctx.manager:
        dict(equation.primitive.get_bind_params(equation.params))
    bool(jaxpr.is_high or equation.primitive.is_high(aval, **equation.params))
    frozenset(aval.manual_axis_type.varying)
    jaxpr = jaxpr.replace(constvars=[], invars=[new], eqns=[equation.replace(invars=[new])])
    return jax.interpreters.partial_eval.dce_jaxpr(jaxpr, [True], instantiate=True)[0]


@functools.cache
def tracer() -> Tracer:
    """The quickest way that works, to a jaxpr and the constants that are its first inputs."""
    for trace in (_trace_directly, _trace_publicly):
        try:
            _sample(trace)
        except Exception as error:  # a change may show as any error
            cause = error
        else:
            return trace
    raise changed("the fields of a jaxpr") from cause


def _is_a(effect: Any, name: str) -> bool:
    """JAX does not export these classes."""
    return any(kind.__name__ == name for kind in type(effect).__mro__)


def is_read(effect: Any) -> bool:
    return _is_a(effect, "ReadEffect")


def is_write(effect: Any) -> bool:
    return _is_a(effect, "JaxprInputEffect") and not is_read(effect)


@functools.cache
def require_refs() -> None:
    """A write that was taken for a read would be dropped without a word."""
    error = changed("the effects of a Ref", "Pass its value, ref[...], through args. ")
    try:
        ref = jax.ref.AbstractRef(jax.core.ShapedArray((), jax.numpy.dtype("float32")))
        (read,) = tracer()(lambda x: [x[...]], [ref], False)[0].effects
        (write,) = tracer()(lambda x: [jax.ref.swap(x, ..., 1.0)], [ref], False)[0].effects
    except Exception as cause:
        raise error from cause
    if not (is_read(read) and is_write(write)):
        raise error


def serialized(compiled: Any) -> Any:
    from jax.experimental import serialize_executable

    return serialize_executable.serialize(compiled)


def loaded(stored: Any) -> Any:
    from jax.experimental import serialize_executable

    (code, inputs, outputs), load = stored, serialize_executable.deserialize_and_load
    return load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])


require_names()
