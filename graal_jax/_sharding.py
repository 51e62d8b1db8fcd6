"""Leave the sharding inside a program to the compiler, also on a mesh with explicit axes.

With explicit axes every contraction over a sharded axis, in the solver or in a user's F, would have
to name the sharding of its result.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from graal_jax._node import PyTree


def automatic(fn: Callable[..., PyTree], arrays: tuple[Any, ...]) -> PyTree:
    """`fn(*arrays)`. Each result is sharded like the first input of its shape."""
    types = [jax.typeof(x) for x in arrays]
    meshes = (jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return fn(*arrays)

    def spec(result: Any) -> PartitionSpec:
        for skipped in (0, 1):  # a history or a basis has one more leading axis
            for t in types:
                if t.shape and t.shape == result.shape[skipped:]:
                    return PartitionSpec(*[None] * skipped, *t.sharding.spec)
        return PartitionSpec()

    with jax.sharding.use_abstract_mesh(mesh):
        run = lambda specs: jax.sharding.auto_axes(fn, out_sharding=specs)(*arrays)
        return run(jax.tree.map(spec, jax.eval_shape(lambda: run(PartitionSpec()))))
