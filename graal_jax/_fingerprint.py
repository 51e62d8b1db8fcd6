"""Tell whether two traced computations are the same.

Two jaxprs with equal fingerprints give equal values on equal inputs. Where that cannot be shown,
as for two different callbacks, the fingerprints differ. Derivative rules are left out, since they
are Python code that has not run yet: `has_rules` says that there are some.
"""

import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, primitives

RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)
# Starts the name of a program whose rules are all the package's, which read nothing but arguments.
OWN_PROGRAM = "graal_"

_PLAIN = frozenset({int, bool, str, type(None)})
_nested: "weakref.WeakKeyDictionary[Any, Fingerprint]" = weakref.WeakKeyDictionary()


def is_jaxpr(x: Any) -> bool:
    return hasattr(x, "eqns")


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.Array) or not isinstance(
        array, np.ndarray | np.generic | complex | float | int
    ):
        return _Identity(array)
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, data if array.ndim == 0 else hashlib.blake2b(data).digest()


class Fingerprint:
    """The operations and constants of a jaxpr. Literals that are `free` count as inputs.

    Attributes:
        literals: The free literals, in the order of their use.
        primitives: All that it uses, at any depth.
        has_callbacks: Whether it holds other Python functions, and so whatever those hold.
    """

    def __init__(self, jaxpr: Any, free: Callable[[Any, int], bool] | None = None) -> None:
        self.literals: list[Any] = []
        self.primitives: set[Any] = set()
        self.has_callbacks = False
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        names = {v: i for i, v in enumerate(inputs)}
        parts: list[Hashable] = [jax.sharding.get_abstract_mesh(), *(v.aval for v in inputs)]
        parts += map(_contents, getattr(jaxpr, "consts", ()))
        for equation in jaxpr.eqns:
            parts.append(self._operation(equation))
            for i, v in enumerate(equation.invars):
                if not isinstance(v, Literal):
                    parts.append(names[v])
                elif free is not None and free(equation, i):
                    self.literals.append(v)
                    parts.append(v.aval)
                else:
                    parts.append((v.aval, _contents(v.val)))
            for v in equation.outvars:
                names[v] = len(names)
        parts.append(None)
        for v in jaxpr.outvars:
            parts.append((v.aval, _contents(v.val)) if isinstance(v, Literal) else names[v])
        self._parts = tuple(parts)
        self._hash = hash(self._parts)

    @property
    def has_rules(self) -> bool:
        return not self.primitives.isdisjoint(RULES)

    def _operation(self, equation: Any) -> Hashable:
        primitive, params = equation.primitive, equation.params
        self.primitives.add(primitive)
        if primitive in RULES:
            return primitive, self._mark(params["call_jaxpr"])
        if primitive is primitives.jit_p and params["name"].startswith(OWN_PROGRAM):
            return primitive, _Identity(params["jaxpr"])
        if primitive.name == "reduce":  # it keeps the Python function beside its jaxpr
            params = {name: value for name, value in params.items() if name != "computation"}
        return primitive, *[(name, self._mark(value)) for name, value in params.items()]

    def _mark(self, value: Any) -> Hashable:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, tuple | list):
            return tuple([self._mark(x) for x in value])
        if is_jaxpr(value):
            if (inner := _nested.get(value)) is None:
                inner = _nested[value] = Fingerprint(value)
            self.primitives |= inner.primitives
            self.has_callbacks |= inner.has_callbacks
            return inner
        if isinstance(value, np.ndarray | np.generic | float):
            return _contents(value)
        self.has_callbacks |= callable(value) and not isinstance(value, type | jax.sharding.Mesh)
        try:
            hash(value)
        except TypeError:
            return object()  # it may change, so it equals nothing
        return id(type(value)), value

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts
