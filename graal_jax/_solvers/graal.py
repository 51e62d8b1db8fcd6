"""The golden ratio algorithm with a fixed step."""

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.agraal import GOLDEN_RATIO
from graal_jax._solvers.base import VI, FixedStep, SolverState


class GRAALState(SolverState):
    z_bar: PyTree  # the running average of the iterates, from which the next step starts


class GRAAL(FixedStep):
    """The fixed-step method of the paper's Theorem 1, with `phi` the golden ratio.

        z_bar = ((phi - 1) * z + z_bar) / phi
        z     = prox(z_bar - step_size * F(z), step_size)

    Args:
        step_size: At most `phi / (2 L)` for a monotone, L-Lipschitz F.
    """

    def _init(self, vi: VI, z0: PyTree) -> GRAALState:
        first = self._start(vi, z0)
        return GRAALState(**first, z_bar=first["z"])

    def _advance(self, vi: VI, state: GRAALState) -> GRAALState:
        z = vi.descend(state.z_bar, state.Fz, state.step_size)
        z_bar = _tree.towards(state.z_bar, 1 - 1 / GOLDEN_RATIO, z)
        return state._replace(z=z, Fz=vi.F(z), z_bar=z_bar, num_evals=state.num_evals + 1)
