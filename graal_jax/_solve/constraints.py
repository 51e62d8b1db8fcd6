"""Turn constraints without a projection into multipliers of one larger monotone problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree
from graal_jax._inputs import call
from graal_jax._node import Node, PyTree
from graal_jax._solve.solution import Multipliers
from graal_jax._solve.tolerance import default_accuracy
from graal_jax._solvers.base import VI
from graal_jax.prox import blocks, nonnegative


class Constraints(Node):
    """`inequalities(z, *args) <= 0` and `equalities(z, *args) = 0`."""

    inequalities: Callable[..., PyTree] | None
    equalities: Callable[..., PyTree] | None

    def __call__(self, z: PyTree, args: tuple[Any, ...]) -> Multipliers:
        def values(name: str) -> PyTree:
            if (fn := getattr(self, name)) is None:
                return None
            out = call(fn, name, f"{name}(z, *args)", z, *args)
            if any(jnp.result_type(x) == jnp.bool_ for x in jax.tree.leaves(out)):
                raise TypeError(f"{name} must return the values h(z), not a comparison of them")
            cast = lambda x: x if jnp.iscomplexobj(x) else _tree.scalar(x, z)
            return jax.tree.map(cast, out)

        return Multipliers(values("inequalities"), values("equalities"))

    def lift(self, vi: VI, z0: PyTree) -> tuple[VI, PyTree]:
        """The problem in `(z, y)` with the operator `(F(z) + h'(z)^T y, -h(z))`, and its start."""

        def operator(point: tuple[PyTree, Multipliers]) -> tuple[PyTree, Multipliers]:
            z, y = point
            values, pull = jax.vjp(lambda z: self(z, vi.args), z)
            conj = lambda tree: jax.tree.map(jnp.conj, tree)
            return _tree.add(vi.F(z), conj(pull(conj(y))[0])), _tree.scale(-1, values)

        shapes = jax.eval_shape(lambda z: self(z, vi.args), z0)
        y0 = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return VI(operator, (), blocks((vi.prox, Multipliers(nonnegative())))), (z0, y0)

    def hold(self, vi: VI, z: PyTree) -> Array:
        """Whether each constraint is met, on its own scale.

        Where they conflict the multipliers run off, and a tolerance relative to the size of the
        whole point would come to hide that.
        """

        def excess(values: Multipliers) -> Multipliers:
            positive = values._replace(inequality=jax.tree.map(jax.nn.relu, values.inequality))
            return jax.tree.map(jnp.abs, positive)

        values, slope = jax.linearize(lambda z: self(z, vi.args), z)
        size = jax.tree.map(lambda x: jnp.full_like(x, _tree.largest(z)), z)
        changes = [slope(_tree.multiply(_tree.noise(z, seed), size)) for seed in range(3)]
        met = lambda over, *changes: over <= default_accuracy(z) ** 0.5 * sum(map(jnp.abs, changes))
        close = _tree.every([jax.tree.map(met, excess(values), *changes), True])
        # A solution at zero has no scale, but then zero shows that the constraints can be met.
        at_zero = excess(self(vi.into_domain(_tree.zeros_like(z)), vi.args))
        return close | _tree.every([jax.tree.map(lambda x: x == 0, at_zero), True])
