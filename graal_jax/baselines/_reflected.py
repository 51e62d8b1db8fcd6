"""Methods that reflect: in F (Malitsky and Tam), or in z (Malitsky)."""

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI, FixedStep, SolverState


class ReflectedState(SolverState):
    previous: PyTree  # the last value of what is reflected


class ForwardReflectedBackward(FixedStep):
    """`z = prox(z - step * (2 F(z) - F(z_prev)), step)`. One evaluation per step.

    Args:
        step_size: Below `1 / (2 L)` for a monotone, L-Lipschitz F.
    """

    def _init(self, vi: VI, z0: PyTree) -> ReflectedState:
        first = self._start(vi, z0)
        return ReflectedState(**first, previous=first["Fz"])

    def _advance(self, vi: VI, state: ReflectedState) -> ReflectedState:
        z = vi.descend(state.z, _tree.towards(state.Fz, -1, state.previous), state.step_size)
        return state._replace(z=z, Fz=vi.F(z), previous=state.Fz, num_evals=state.num_evals + 1)


class ProjectedReflectedGradient(FixedStep):
    """`z = prox(z - step * F(2 z - z_prev), step)`. The reflected point may lie outside dom g.

    Two evaluations per step: the method needs one, and the residual at z takes the other.

    Args:
        step_size: Below `(sqrt(2) - 1) / L` for a monotone, L-Lipschitz F.
    """

    def _init(self, vi: VI, z0: PyTree) -> ReflectedState:
        first = self._start(vi, z0)
        return ReflectedState(**first, previous=first["z"])

    def _advance(self, vi: VI, state: ReflectedState) -> ReflectedState:
        reflected = _tree.towards(state.z, -1, state.previous)
        z = vi.descend(state.z, vi.F(reflected), state.step_size)
        return state._replace(z=z, Fz=vi.F(z), previous=state.z, num_evals=state.num_evals + 2)
