"""The part of a type that says, inside `shard_map`, along which mesh axes a value varies."""

import math
from collections.abc import Hashable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from graal_jax._pytrees._node import PyTree
from graal_jax._tracing import _jaxprs

Axes = frozenset[Hashable]
NONE: Axes = frozenset()


def of_type(aval: Any) -> Axes:
    return aval.manual_axis_type.varying if isinstance(aval, jax.core.ShapedArray) else NONE


def of(tree: PyTree) -> Axes:
    """Along which any leaf varies."""
    tracers = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return NONE.union(*(of_type(jax.typeof(x)) for x in tracers))


def tracked() -> Axes:
    """The axes that types tell of here: none outside `shard_map`, or with `check_vma=False`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return NONE
    probe = _jaxprs.trace(lambda: [lax.pcast(0.0, tuple(axes), to="varying")], [])[0]
    return of_type(probe.outvars[0].aval)


def along(aval: Any, axes: Axes) -> Any:
    """That type, varying along these axes and no others."""
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(
        sharding=sharding, manual_axis_type=jax.sharding.ManualAxisType(varying=axes)
    )


def spread(x: Any, axes: Axes) -> Any:
    """x as a value that varies along these axes too. The devices' gradients for it add up."""
    missing = axes - of(x)
    return lax.pcast(x, tuple(missing), to="varying") if missing else x


def retype(x: Any, axes: Axes, *, copies: Axes = NONE) -> Any:
    """x with another type. Each device keeps its own value, and its own gradient.

    If the gradient is already a sum along the axes `copies`, each device gets an equal share.
    """
    if of(x) == axes and not copies:
        return x
    mesh = jax.sharding.get_abstract_mesh()
    return retype_p.bind(x, varying=axes, shares=math.prod(mesh.shape[a] for a in copies))


def _transpose(cotangent: Any, x: Any, *, varying: Axes, shares: int) -> list[Any]:
    return [retype(cotangent if shares == 1 else cotangent / shares, of_type(x.aval))]


def _batch(axis_data: Any, operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
    return retype_p.bind(*operands, **params), axes[0]


retype_p = Primitive("graal_retype")
retype_p.def_impl(lambda x, **_: x)
retype_p.def_abstract_eval(lambda x, *, varying, shares: along(x, varying))
mlir.register_lowering(retype_p, lambda context, x, **_: [x])
ad.deflinear2(retype_p, _transpose)
batching.fancy_primitive_batchers[retype_p] = _batch
