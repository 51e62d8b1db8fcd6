"""Leave the sharding inside a program to the compiler, also on a mesh with explicit axes.

With explicit axes every contraction over a sharded axis, in the solver or in a user's F, would have
to name the sharding of its result.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec

from graal_jax._pytrees._node import PyTree


def _explicit_mesh(arrays: Any) -> Any:
    shardings = (jax.typeof(x).sharding for x in arrays if isinstance(x, jax.Array))
    meshes = (jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def as_automatic(data: PyTree) -> contextlib.AbstractContextManager[Any]:
    """The mesh on which `automatic` would run a function of this data."""
    mesh = _explicit_mesh(jax.tree.leaves(data))
    if mesh is None:
        return contextlib.nullcontext()
    axes = dict.fromkeys(mesh.explicit_axes, AxisType.Auto)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(axes))


def as_manual(data: PyTree, otherwise: Any) -> contextlib.AbstractContextManager[Any]:
    """The same inside a `shard_map` over all axes of the data's mesh, or the current one."""
    meshes = (_explicit_mesh(jax.tree.leaves(data)), jax.sharding.get_abstract_mesh(), otherwise)
    mesh = next(mesh for mesh in meshes if mesh is not None and not mesh.empty)
    axes = dict.fromkeys(mesh.axis_names, AxisType.Manual)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(axes))


def is_explicit(x: Any) -> bool:
    return isinstance(x, jax.Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def automatic(fn: Callable[..., PyTree], arrays: tuple[Any, ...]) -> PyTree:
    """`fn(*arrays)`. Each result is sharded like the first input of its shape."""
    mesh = _explicit_mesh(arrays)
    if mesh is None:
        return fn(*arrays)
    types = [jax.typeof(x) for x in arrays]

    def spec(result: Any) -> PartitionSpec:
        for skipped in (0, 1):  # a history or a basis has one more leading axis
            for t in types:
                if t.shape and t.shape == result.shape[skipped:]:
                    return PartitionSpec(*[None] * skipped, *t.sharding.spec)
        return PartitionSpec()

    with jax.sharding.use_abstract_mesh(mesh):
        axes = mesh.explicit_axes  # inside `shard_map` some others are manual
        run = lambda specs: jax.sharding.auto_axes(fn, axes=axes, out_sharding=specs)(*arrays)
        return run(jax.tree.map(spec, jax.eval_shape(lambda: run(PartitionSpec()))))
