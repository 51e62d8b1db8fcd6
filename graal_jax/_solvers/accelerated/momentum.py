"""Nesterov's momentum, for an F that looks like a gradient.

It keeps its speed while the active set changes, which is when Anderson extrapolation fails. The
momentum restarts when it points uphill (O'Donoghue and Candes, arXiv:1204.3982). It is applied
before the prox, so that F stays in dom g.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._pytrees._stored import stored_as
from graal_jax._solvers.accelerated.space import Evaluation, Query, Space


@stored_as(__name__, "Run")
class MomentumRun(NamedTuple):
    z: PyTree
    Fz: PyTree
    target: PyTree  # the last forward step, before extrapolation
    age: Array  # steps since the momentum restarted


def begin(space: Space, best: Evaluation, t: Array) -> tuple[MomentumRun, Query]:
    query = space.forward(best.z, best.Fz, t)
    return MomentumRun(best.z, best.Fz, query.w, jnp.ones_like(t)), query


def extrapolate(
    space: Space, run: MomentumRun, query: Query, sample: Evaluation
) -> tuple[MomentumRun, Query]:
    """Take in the sample at `query`, and propose the next."""
    dF = _tree.sub(sample.Fz, run.Fz)
    size = space.dual_norm(dF)
    # The inverse of the local cocoercivity constant bounds the step.
    inverse = _tree.ratio(1, size)
    local = _tree.inner(_tree.sub(sample.z, run.z), _tree.scale(inverse, dF)) * inverse
    t = jnp.minimum(1.02 * query.t, _tree.inf_where(~(local > 0), local))
    target = space.forward(sample.z, sample.Fz, t).w
    heading = _tree.sub(target, run.target)
    age = jnp.where(_tree.inner(sample.residual, heading) > 0, 0, run.age + 1)
    w = _tree.add_scaled(target, age / (age + 3), heading)
    return MomentumRun(sample.z, sample.Fz, target, age), Query(w, t)
