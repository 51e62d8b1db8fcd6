"""Beck and Teboulle's accelerated proximal gradient method."""

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI, FixedStep, SolverState


class FISTAState(SolverState):
    y: PyTree  # the extrapolated point
    t: Array  # sets the momentum


class FISTA(FixedStep):
    """A proximal gradient step from an extrapolated point, which may lie outside dom g.

    Two evaluations per step: the method needs one, and the residual at z takes the other.

    Args:
        step_size: At most `1 / L`, for F the L-Lipschitz gradient of a convex function.
    """

    def _init(self, vi: VI, z0: PyTree) -> FISTAState:
        first = self._start(vi, z0)
        return FISTAState(**first, y=first["z"], t=_tree.scalar(1, z0))

    def _advance(self, vi: VI, state: FISTAState) -> FISTAState:
        z = vi.descend(state.y, vi.F(state.y), state.step_size)
        t = (1 + jnp.sqrt(1 + 4 * state.t**2)) / 2
        y = _tree.towards(z, (1 - state.t) / t, state.z)
        return state._replace(z=z, Fz=vi.F(z), y=y, t=t, num_evals=state.num_evals + 2)
