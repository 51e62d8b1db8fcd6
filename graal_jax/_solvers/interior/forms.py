"""The box form or the cone form, whichever g needs, for points with the shapes and dtypes of z."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI
from graal_jax._solvers.interior.box_form import BoxForm
from graal_jax._solvers.interior.conic.form import ConeForm
from graal_jax.prox._base import has_cones, polyhedron, without_cones


def of(vi: VI, z: PyTree) -> BoxForm | ConeForm:
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), z)
    return ConeForm(vi, zeros) if has_cones(vi.prox) else BoxForm(vi, zeros)


def order(vi: VI, z: PyTree) -> int | None:
    """The order of the matrix, or None if g is not polyhedral but for its cones."""
    sizes: list[int | None] = []

    def measure(z: PyTree) -> None:
        if (shape := polyhedron(without_cones(vi.prox), z)) is None:
            sizes.append(None)
        elif has_cones(vi.prox):
            sizes.append(ConeForm(vi, z).size)
        else:
            sizes.append(len(shape.owner) + len(shape.levels))

    jax.eval_shape(measure, z)
    return sizes[0]


def operator(vi: VI, z: PyTree) -> Callable[[Array], Array]:
    """G."""
    form = of(vi, z)
    return lambda w: form.evaluate(w).G
