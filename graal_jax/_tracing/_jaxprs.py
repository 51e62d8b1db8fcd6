"""Make, search and rewrite jaxprs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, primitives, subjaxprs

from graal_jax import _internals


def is_jaxpr(x: Any) -> bool:
    return isinstance(x, Jaxpr | ClosedJaxpr)


def trace(
    fn: Callable[..., Sequence[Any]], types: Sequence[Any], *, lower: bool = False
) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr, and the constants that are its first inputs.

    With `lower`, operations that Python code defines (JAX's "hijax") give way to that code's.
    """
    return _internals.tracer()(fn, types, lower)


def apply(equation: Any, *operands: Any) -> list[Any]:
    """The results of one equation on other operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        out = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return out if primitive.multiple_results else [out]


def in_place_of(equation: Any, fn: Callable[..., Sequence[Any]], *, lower: bool = False) -> Any:
    """A closed jaxpr of `fn` on the operands of the equation."""
    with equation.ctx.manager:
        return ClosedJaxpr(*trace(fn, [v.aval for v in equation.invars], lower=lower))


def as_call(equation: Any, body: Any) -> Any:
    """An equation with the same operands and results, that calls a closed jaxpr."""
    return equation.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": body})


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """At any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def mapped(
    value: Any, fn: Callable[[Jaxpr], Jaxpr], where: Callable[[Any], bool] = lambda _: True
) -> Any:
    """A parameter of an equation, with `fn` of each jaxpr in it of which `where` holds."""
    if isinstance(value, tuple) and any(map(is_jaxpr, value)):
        return getattr(value, "_make", tuple)(mapped(x, fn, where) for x in value)
    if not is_jaxpr(value) or not where(value):
        return value
    return fn(value) if isinstance(value, Jaxpr) else value.map_jaxpr(fn)


def rewritten(value: Any, change: Callable[[Any], Any], where: Callable[[Any], bool]) -> Any:
    """A jaxpr with `change(equation)` for each equation, as deep as `where` holds of a jaxpr."""

    def one(equation: Any) -> Any:
        equation = change(equation)
        params = {name: rewritten(x, change, where) for name, x in equation.params.items()}
        return equation.replace(params=params)

    return mapped(value, lambda jaxpr: jaxpr.replace(eqns=list(map(one, jaxpr.eqns))), where)
