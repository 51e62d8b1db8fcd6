"""Turn what users pass into arrays of known shape and dtype, or say what is wrong with it."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax._pytrees._node import Function, PyTree

_NUMBER = int | float | complex | np.number


def _is_number_list(x: Any) -> bool:
    return type(x) is list and bool(x) and all(
        isinstance(item, _NUMBER) or _is_number_list(item) for item in x
    )  # fmt: skip


def lists_to_arrays(tree: PyTree, skip: Callable[[Any], bool] = lambda x: False) -> PyTree:
    """A list of plain numbers means an array, though JAX would see a pytree of scalars."""
    if isinstance(tree, jax.Array | np.ndarray):
        return tree

    def convert(x: Any) -> Any:
        if type(x) is not list or skip(x):
            return x
        try:
            array = np.array(x)
        except ValueError:  # ragged
            return [lists_to_arrays(item) for item in x]
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))

    return jax.tree.map(convert, tree, is_leaf=lambda x: _is_number_list(x) or skip(x))


def layout(tree: PyTree, name: str) -> PyTree:
    """The shapes and dtypes of `as_point(tree)`, for a tree without lists of numbers."""

    def describe(x: Any) -> jax.ShapeDtypeStruct:
        if not isinstance(x, _NUMBER) and not hasattr(x, "dtype"):
            raise TypeError(f"{name} must be a pytree of arrays, but holds {x!r}")
        dtype = x.dtype if hasattr(x, "dtype") else np.dtype(type(x))
        dtype = jax.dtypes.canonicalize_dtype(
            dtype if jnp.issubdtype(dtype, jnp.inexact) else float
        )
        if dtype.itemsize < 4:
            raise TypeError(
                f"{name} has dtype {dtype}. Half precision cannot resolve the differences that "
                "set the step size: use float32 or float64."
            )
        return jax.ShapeDtypeStruct(np.shape(x), dtype)

    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} must hold at least one array, got {tree!r}")
    return jax.tree.map(describe, tree)


def as_point(tree: PyTree, name: str) -> PyTree:
    """A pytree of floating-point arrays, none weakly typed. Integers become JAX's default float."""
    tree = lists_to_arrays(tree)
    convert = lambda x, like: jax.lax.convert_element_type(jnp.asarray(x), like.dtype)
    return jax.tree.map(convert, tree, layout(tree, name))


def check_args(args: Any) -> None:
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one argument write args=(x,)."
        )


def conform(out: PyTree, like: PyTree, name: str) -> PyTree:
    """Check that `name` returned the structure and shapes of `like`, and cast it to its dtypes."""
    structure: Any
    paths, structure = jax.tree.flatten_with_path(like)
    wanted = lambda: TypeError(
        f"{name} must return the structure of z, {structure}, got {jax.tree.structure(out)}"
    )
    try:
        parts = structure.flatten_up_to(out)
    except ValueError:
        raise wanted() from None
    leaves = []
    for (path, x), part in zip(paths, parts, strict=True):
        if not isinstance(part, _NUMBER | list) and not hasattr(part, "dtype"):
            raise wanted()
        y, place = (
            part if isinstance(part, jax.Array) else jnp.asarray(part),
            "z" + jax.tree_util.keystr(path),
        )
        if y.shape != x.shape:
            raise ValueError(f"{name} must return the shape of {place}, {x.shape}, got {y.shape}")
        if jnp.iscomplexobj(y) and not jnp.iscomplexobj(x):
            raise TypeError(f"{name} returned complex values for the real {place}: start complex")
        leaves.append(y if y.dtype == x.dtype and not y.weak_type else y.astype(x.dtype))
    return jax.tree.unflatten(structure, leaves)


def broadcast_prefix(prefix: PyTree, like: PyTree, name: str) -> PyTree:
    """Repeat each leaf of `prefix` for all the leaves of `like` below it."""
    try:
        return jax.tree.broadcast(prefix, like)
    except ValueError:
        raise ValueError(
            f"{name} must be one value or follow the structure {jax.tree.structure(like)}, "
            f"got {jax.tree.structure(prefix)}"
        ) from None


def spread(parameter: PyTree, like: PyTree, name: str, *, real: bool = True) -> PyTree:
    """`parameter` with the structure, shapes and precision of `like`."""

    def leaf(p: Any, x: jax.Array) -> jax.Array:
        p = jnp.asarray(p).astype(jnp.finfo(x.dtype).dtype if real else x.dtype)
        try:
            return jnp.broadcast_to(p, x.shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {p.shape}, which does not broadcast to the shape {x.shape} of z"
            ) from None

    return jax.tree.map(leaf, broadcast_prefix(parameter, like, name), like)


def call(fn: Callable[..., Any], name: str, usage: str, *args: Any) -> Any:
    """Call a user's function on traced values, and explain the usual ways in which that fails."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function {usage}, got {type(fn).__name__}")
    try:
        return fn(*args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it calls NumPy, float() or `if` on an array. Use "
            "jax.numpy and jnp.where, or wrap outside code in jax.pure_callback."
        ) from error
    except TypeError as error:
        try:
            inspect.signature(fn.fn if isinstance(fn, Function) else fn).bind(*args)
        except TypeError as mismatch:
            raise TypeError(
                f"{name} must have the signature {usage}. Called with {len(args)} "
                f"argument(s): {mismatch}"
            ) from error
        except ValueError:  # a built-in without a signature
            pass
        raise


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Keep accelerators from rounding matrix products, unless the user chose a precision."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
