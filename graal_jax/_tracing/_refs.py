"""Read the Refs that a function uses at the moment it is staged, as other data is.

Arrays then take their place. A Ref could not pass into a linear solve, as a derivative needs, and
it would hide from a solver that F is linear.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params, primitives

from graal_jax import _internals
from graal_jax._tracing import _jaxprs
from graal_jax._tracing._fingerprint import holds_code


def is_ref(x: Any) -> bool:
    return isinstance(x, jax.Ref)


def _is_ref_variable(v: Any) -> bool:
    return isinstance(v.aval, jax.ref.AbstractRef)


def makes_refs(jaxpr: Jaxpr) -> bool:
    return any(_is_ref_variable(v) for e in _jaxprs.equations(jaxpr) for v in e.outvars)


def on_values(jaxpr: Jaxpr, constants: list[Any]) -> Callable[..., list[Any]]:
    """The same function, closed over the present values of the Refs among its first inputs."""
    _internals.require_refs()
    if any(map(_internals.is_write, jaxpr.effects)):
        raise TypeError(
            "A function given to a solve or to gj.batch may read a Ref from outside it, but not "
            "write to one. Return the value instead: a solve has has_aux and history for that."
        )
    values = [x[...] if is_ref(x) else x for x in constants]
    # Beside Refs of its own, which must stay, the others become its own too.
    if makes_refs(jaxpr):
        return lambda *args: jax.core.eval_jaxpr(jaxpr, [], *_copies(jaxpr, *values, *args))
    return functools.partial(jax.core.eval_jaxpr, _without_refs(jaxpr), [], *values)


def _copies(user: Any, *values: Any) -> list[Any]:
    """The inputs of a jaxpr or an equation, with a new Ref wherever it takes one."""
    pairs = zip(user.invars, values, strict=True)
    return [jax.new_ref(x) if _is_ref_variable(v) else x for v, x in pairs]


def _without_reads(effects: Any) -> set[Any]:
    return {effect for effect in effects if not _internals.is_read(effect)}


def _without_refs(jaxpr: Jaxpr) -> Jaxpr:
    """For a jaxpr that only reads its Refs: the same with an array for each."""
    refs: Any = filter(_is_ref_variable, jaxpr.invars)
    arrays = {v: Var(v.aval.inner_aval) for v in refs}
    renamed = lambda variables: [arrays[v] if _is_ref_variable(v) else v for v in variables]

    def changed(old: Any) -> Any:
        if not any(map(_is_ref_variable, old.invars)):
            return old
        new = old.replace(invars=renamed(old.invars), effects=_without_reads(old.effects))
        if any(jaxprs_in_params(old.params)) and not holds_code(old):
            inner = lambda x: _jaxprs.mapped(x, _without_refs)
            return new.replace(params={name: inner(x) for name, x in old.params.items()})
        return _jaxprs.as_call(new, _jaxprs.in_place_of(new, functools.partial(_apply, old)))

    return jaxpr.replace(
        invars=renamed(jaxpr.invars),
        eqns=list(map(changed, jaxpr.eqns)),
        effects=_without_reads(jaxpr.effects),
    )


def _apply(equation: Any, *values: Any) -> list[Any]:
    """What the equation gives for Refs with these values."""
    if equation.primitive is primitives.get_p:
        steps = equation.params["tree"].unflatten(values[1:])
        if all(hasattr(step, "indices") for step in steps):
            return [functools.reduce(_index, steps, values[0])]
    return _jaxprs.apply(equation, *_copies(equation, *values))


def _index(x: jax.Array, indexer: Any) -> jax.Array:
    """JAX has an index for each axis: integers, or a slice whose start may be traced."""
    indices = list(indexer.indices)
    for axis, index in enumerate(indices):
        if hasattr(index, "stride"):
            span = max((index.size - 1) * index.stride + 1, 0)
            x = lax.dynamic_slice_in_dim(x, index.start, span, axis)
            indices[axis] = slice(None, None, index.stride)
    return x[tuple(indices)]
