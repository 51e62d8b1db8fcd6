"""Tell the leaves of a pytree that are computed with from those that pass through untouched."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax._pytrees._inputs import lists_to_arrays
from graal_jax._pytrees._node import PyTree

T = TypeVar("T")


class Partition:
    """A pytree whose `active` leaves can be taken out and put back."""

    def __init__(self, tree: PyTree, active: Callable[[Any], bool] | Sequence[bool]) -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten(tree)
        self.active = list(map(active, leaves)) if callable(active) else active
        self.data = [x for x, on in zip(leaves, self.active, strict=True) if on]
        self._rest = [None if on else x for x, on in zip(leaves, self.active, strict=True)]

    def fill(self, data: PyTree) -> PyTree:
        """The tree with the leaves of `data` in the active places."""
        new = iter(jax.tree.leaves(data))
        pairs = zip(self._rest, self.active, strict=True)
        return self.structure.unflatten([next(new) if on else x for x, on in pairs])

    def strip(self, tree: PyTree) -> PyTree:
        """A tree of this structure, with `None` in the other places."""
        pairs = zip(self.structure.flatten_up_to(tree), self.active, strict=True)
        return self.structure.unflatten([x if on else None for x, on in pairs])


def _is_data(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray | np.generic | float | complex)


def _is_float_array(x: Any) -> bool:
    is_array = isinstance(x, jax.Array | np.ndarray | np.generic)
    return is_array and jnp.issubdtype(x.dtype, jnp.inexact)


def _is_integer_list(x: Any) -> bool:
    return type(x) is list and all(isinstance(item, int) for item in jax.tree.leaves(x))


def _readings(tree: PyTree) -> Iterator[Partition]:
    arrays = lists_to_arrays(tree)
    # Python's integers neither overflow nor round a negative power to zero, as traced ones do.
    yield Partition(arrays, _is_data)
    yield Partition(arrays, lambda x: _is_data(x) or type(x) is int)  # for `k.astype`, say
    is_array = lambda x: isinstance(x, jax.Array) or _is_float_array(x)
    yield Partition(lists_to_arrays(tree, skip=_is_integer_list), is_array)  # for masks and sizes


def with_data(tree: PyTree, attempt: Callable[[Partition], T]) -> T:
    """`attempt` with the arrays and floats in `tree` as data, so that new values do not compile.

    If that cannot be traced, the other ways to divide the leaves are tried.
    """
    errors: dict[tuple[bool, ...], Exception] = {}
    try:
        for parts in _readings(tree):
            if tuple(parts.active) not in errors:
                try:
                    return attempt(parts)
                except Exception as error:
                    errors[tuple(parts.active)] = error
        raise next(iter(errors.values()))
    finally:
        errors.clear()  # their tracebacks hold tracers


def _is_module(x: Any) -> bool:
    bases = type(x).__mro__
    return any(
        c.__name__ == "Module" and c.__module__.startswith(("equinox", "flax")) for c in bases
    )


def _can_be_unknown(x: Any) -> bool:
    if hasattr(x, "dtype"):
        return not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    return isinstance(x, int | float | complex)


def _unknowns_of_module(leaves: list[Any]) -> list[bool]:
    """Its floating-point arrays. A module of nothing but floats, or integers, is all unknowns."""
    floats = [_is_float_array(x) or isinstance(x, float | complex) for x in leaves]
    if all(floats) or not any(floats):
        return list(map(_can_be_unknown, leaves))
    arrays = list(map(_is_float_array, leaves))
    return arrays if any(arrays) else floats


class Unknowns:
    """The start, split into what is solved for and the rest, such as a module's activation.

    Attributes:
        start: `z0` with `None` for the rest, and arrays for lists of numbers.
    """

    def __init__(self, z0: PyTree) -> None:
        z0 = lists_to_arrays(z0, skip=_is_module)
        active: list[bool] = []
        for part in jax.tree.leaves(z0, is_leaf=_is_module):
            if _is_module(part):
                active += _unknowns_of_module(jax.tree.leaves(part))
            else:
                active.append(_can_be_unknown(part))
        # With no unknowns at all, the checks of the input get to say so.
        self._parts = None if all(active) or not any(active) else Partition(z0, active)
        self.start = lists_to_arrays(z0) if self._parts is None else self._parts.strip(z0)

    def fill(self, z: PyTree) -> PyTree:
        """A point as the user has it."""
        return z if self._parts is None or z is None else self._parts.fill(z)

    def strip(self, out: PyTree) -> PyTree:
        """A value of F or T without the rest, which it may hold or leave out."""
        if self._parts is None:
            return out
        try:
            return self._parts.strip(out)
        except ValueError:
            return out  # for `conform` to explain
