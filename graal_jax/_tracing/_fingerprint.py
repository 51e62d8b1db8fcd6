"""Tell whether two traced computations are the same.

Two jaxprs with equal fingerprints give equal values on equal inputs. An equation that is not
comparable equals no other. Derivative rules are left out, since they are Python code that has not
run yet: `has_rules` says that there may be some.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend.core import Literal, primitives

from graal_jax._tracing import _jaxprs
from graal_jax._tracing._comparable import (
    PLAIN,
    Identity,
    NotComparable,
    contents,
    is_trusted,
    mark,
)

_WITH_RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)

_nested: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()


class OwnName(str):
    """The name of a program whose rules are all the package's, which read nothing but arguments.

    The type tells so, and not the text, which a user's function may share.
    """


def _is_own_program(equation: Any) -> bool:
    return equation.primitive is primitives.jit_p and type(equation.params["name"]) is OwnName


def _parameters(equation: Any, of_jaxpr: Callable[[Any], Hashable]) -> Hashable:
    """Raises `NotComparable` if they, or the primitive, hold a user's code."""

    def one(value: Any) -> Hashable:
        if type(value) in PLAIN:
            return value
        if type(value) is tuple or (isinstance(value, tuple) and any(map(_jaxprs.is_jaxpr, value))):
            return tuple([one(x) for x in value])
        return of_jaxpr(value) if _jaxprs.is_jaxpr(value) else mark(value)

    primitive, params = equation.primitive, equation.params
    if primitive in _WITH_RULES or not is_trusted(primitive):
        raise NotComparable
    if primitive is primitives.reduce_p:  # it keeps the Python function beside its jaxpr
        params = {name: value for name, value in params.items() if name != "computation"}
    return tuple([(name, one(value)) for name, value in params.items()])


def holds_code(equation: Any) -> bool:
    """Whether JAX may run Python code of a user's for it, apart from that in its inner jaxprs."""
    try:
        return not _is_own_program(equation) and _parameters(equation, id) is None
    except NotComparable:
        return True


def _is_high(equation: Any) -> bool:
    """Whether Python code says what it computes, when JAX comes to compile it."""
    return equation.primitive.is_high(*(v.aval for v in equation.invars), **equation.params)


def _body(equation: Any) -> Any:
    """A jaxpr with the values of an equation that holds code, as of now. None if there is none."""
    if equation.primitive in _WITH_RULES:
        return equation.params["call_jaxpr"]
    if not _is_high(equation):
        return None
    try:
        body = _jaxprs.in_place_of(equation, functools.partial(_jaxprs.apply, equation), lower=True)
    except Exception:  # the type is the choice of the operation's author
        return None
    # A cached program must hold no tracer, and no Ref.
    is_fixed = lambda x: not isinstance(x, jax.core.Tracer | jax.Ref)
    return body if all(map(is_fixed, body.consts)) else None


def _callback(equation: Any) -> Hashable | None:
    """A host callback runs at each call, so it is enough that the function is the same."""
    if not (is_trusted(equation.primitive) and equation.primitive.name.endswith("_callback")):
        return None
    params = tuple(equation.params.items())
    try:
        hash(params)
    except TypeError:
        return object()
    return params


def _of_nested(jaxpr: Any) -> "Fingerprint":
    """JAX, too, compiles a jaxpr once. So it equals itself, even if it is not comparable."""
    if (found := _nested.get(jaxpr)) is None:
        found = _nested[jaxpr] = Fingerprint(jaxpr)
    return found


def without_rules(jaxpr: Any) -> Any:
    """The same values, with plain calls in the place of the operations that have rules."""

    def plain(equation: Any) -> Any:
        body = _body(equation) if holds_code(equation) else None
        return equation if body is None else _jaxprs.as_call(equation, body)

    return _jaxprs.rewritten(jaxpr, plain, lambda inner: _of_nested(inner).has_rules)


class Fingerprint:
    """The operations and constants of a jaxpr. Literals that are `free` count as inputs.

    Attributes:
        literals: The free literals, in the order of their use.
        primitives: All that it uses, at any depth. `custom_lin_p` stands for any that cannot run.
        has_rules: Whether a derivative of it may run a user's code.
        may_lack_forward_mode: Whether that code may be for reverse mode alone.
        has_callbacks: Whether it calls the host.
        keeps_code: Whether it holds a user's code even `without_rules`, and so whatever that holds.
    """

    def __init__(self, jaxpr: Any, free: Callable[[Any, int], bool] | None = None) -> None:
        self.literals: list[Any] = []
        self.primitives: set[Any] = set()
        self.has_rules = self.may_lack_forward_mode = self.has_callbacks = self.keeps_code = False
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        names = {v: i for i, v in enumerate(inputs)}
        parts: list[Hashable] = [jax.sharding.get_abstract_mesh(), *(v.aval for v in inputs)]
        parts += map(contents, getattr(jaxpr, "consts", ()))
        for equation in jaxpr.eqns:
            # The context has the settings that JAX puts back whenever it evaluates the equation.
            parts += equation.primitive, equation.ctx, self._operation(equation)
            for i, v in enumerate(equation.invars):
                if not isinstance(v, Literal):
                    parts.append(names[v])
                elif free is not None and free(equation, i):
                    self.literals.append(v)
                    parts.append(v.aval)
                else:
                    parts.append((v.aval, contents(v.val)))
            for v in equation.outvars:
                names[v] = len(names)
        parts.append(None)
        for v in jaxpr.outvars:
            parts.append((v.aval, contents(v.val)) if isinstance(v, Literal) else names[v])
        self._parts = tuple(parts)
        self._hash = hash(self._parts)

    def _operation(self, equation: Any) -> Hashable:
        self.primitives.add(equation.primitive)
        if _is_own_program(equation):
            return Identity(equation.params["jaxpr"])
        try:
            return _parameters(equation, self._include)
        except NotComparable:
            pass
        if (callback := _callback(equation)) is not None:
            self.has_callbacks = self.keeps_code = True
            return callback
        self.has_rules = True
        self.may_lack_forward_mode |= equation.primitive is not primitives.custom_jvp_call_p
        if (body := _body(equation)) is not None:
            return self._include(body)
        self.keeps_code = True
        if _is_high(equation):  # it cannot be run, like the forward mode of a `custom_vjp`
            self.primitives.add(primitives.custom_lin_p)
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            self._include(inner)
        return object()

    def _include(self, jaxpr: Any) -> "Fingerprint":
        inner = _of_nested(jaxpr)
        self.primitives |= inner.primitives
        self.has_rules |= inner.has_rules
        self.may_lack_forward_mode |= inner.may_lack_forward_mode
        self.has_callbacks |= inner.has_callbacks
        self.keeps_code |= inner.keeps_code
        return inner

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts
