"""Korpelevich's extragradient method, and Popov's variant of it."""

from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI, FixedStep, SolverState


class Extragradient(FixedStep):
    """`y = prox(z - step F(z))`, then `z = prox(z - step F(y))`. Two evaluations per step.

    Args:
        step_size: Below `1 / L` for a monotone, L-Lipschitz F.
    """

    def _advance(self, vi: VI, state: SolverState) -> SolverState:
        y = vi.descend(state.z, state.Fz, state.step_size)
        z = vi.descend(state.z, vi.F(y), state.step_size)
        return state._replace(z=z, Fz=vi.F(z), num_evals=state.num_evals + 2)


class PopovState(SolverState):
    base: PyTree  # the point that both steps start from


class Popov(FixedStep):
    """`z = prox(x - step F(z))`, then `x = prox(x - step F(z))` with the new z.

    One evaluation per step. It reports z, where F is known.

    Args:
        step_size: Below `1 / (2 L)` for a monotone, L-Lipschitz F.
    """

    def _init(self, vi: VI, z0: PyTree) -> PopovState:
        first = self._start(vi, z0)
        return PopovState(**first, base=first["z"])

    def _advance(self, vi: VI, state: PopovState) -> PopovState:
        z = vi.descend(state.base, state.Fz, state.step_size)
        Fz = vi.F(z)
        base = vi.descend(state.base, Fz, state.step_size)
        return state._replace(z=z, Fz=Fz, base=base, num_evals=state.num_evals + 1)
