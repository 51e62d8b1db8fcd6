"""The scaled space in which the pieces work, and the points that they exchange.

A piece never picks z. It picks any `w` and a step `t`, and F is evaluated at `z = prox(w, t)`, so
always in dom g. Then `(w - z) / t` is a subgradient of g at z, and adding F(z) gives a residual
that bounds the natural one and costs no second prox.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI
from graal_jax._solvers.metric import Euclidean
from graal_jax.prox._base import scaled


class Query(NamedTuple):
    w: PyTree
    t: Array


class Evaluation(NamedTuple):
    z: PyTree
    Fz: PyTree
    residual: PyTree  # an element of F(z) + dg(z)
    merit: Array  # its norm in the scaled space; inf if anything is not finite


class Space(Euclidean):
    """Algorithm 2 with a diagonal M. Entry i takes `root[i] ** 2` times the step."""

    def __init__(self, root: PyTree) -> None:
        self.root, self.may_hold = root, True
        self.scale = jax.tree.map(jnp.square, root)

    def down(self, dz: PyTree) -> PyTree:
        """A change of z in scaled coordinates."""
        return jax.tree.map(lambda x, r: x / r.astype(x.dtype), dz, self.root)

    def up(self, x: PyTree) -> PyTree:
        """A value of F in scaled coordinates, or a scaled change of z in plain ones."""
        return _tree.multiply(self.root, x)

    def norm(self, dz: PyTree) -> Array:
        return _tree.norm(self.down(dz))

    def dual_norm(self, dF: PyTree) -> Array:
        return _tree.norm(self.up(dF))

    def push(self, Fz: PyTree, step: Array) -> PyTree:
        return _tree.scale(step, _tree.multiply(self.scale, Fz))

    def forward(self, z: PyTree, direction: PyTree, t: Array) -> Query:
        return Query(_tree.sub(z, self.push(direction, t)), t)

    def preimage(self, sample: Evaluation, t: Array) -> Query:
        """The query with step `t` that lands on `sample`."""
        return self.forward(sample.z, _tree.sub(sample.Fz, sample.residual), t)

    def evaluate(self, vi: VI, query: Query) -> Evaluation:
        z = query.w if vi.prox is None else scaled(vi.prox, query.w, query.t, self.scale)
        residual = Fz = vi.F(z)
        if vi.prox is not None:
            pushed = self.down(self.down(_tree.sub(query.w, z)))
            residual = _tree.add_unless_lost(Fz, _tree.scale(1 / query.t, pushed))
        merit = self.dual_norm(residual)
        return Evaluation(z, Fz, residual, _tree.inf_where(jnp.isnan(merit), merit))
