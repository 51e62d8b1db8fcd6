"""The forward-backward step, plain and averaged."""

from typing import Any

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Conditions, describe
from graal_jax._solvers.base import VI, FixedStep, SolverState


class ProximalGradient(FixedStep):
    """`z = prox(z - step_size * F(z), step_size)`. One evaluation per step.

    Args:
        step_size: Below `2 / L`, for F the L-Lipschitz gradient of a convex function.
    """

    def _advance(self, vi: VI, state: SolverState) -> SolverState:
        z = vi.descend(state.z, state.Fz, state.step_size)
        return state._replace(z=z, Fz=vi.F(z), num_evals=state.num_evals + 1)


class KrasnoselskiiMann(FixedStep):
    """`z = (1 - step_size) * z + step_size * T(z)`, for `T(z) = prox(z - F(z), 1)`.

    In `fixed_point` that is your T. One evaluation per step.

    Args:
        step_size: The relaxation, in (0, 2). The default is the plain iteration, which suits an
            averaged T; one that is only nonexpansive needs less than 1.
    """

    step_size: Any = 1.0

    def _conditions(self) -> Conditions:
        yield from super()._conditions()
        yield self.step_size < 2, f"step_size must be below 2, got {describe(self.step_size)}"

    def _advance(self, vi: VI, state: SolverState) -> SolverState:
        z = _tree.add_scaled(state.z, -state.step_size, vi.residual(state.z, state.Fz, 1.0))
        return state._replace(z=z, Fz=vi.F(z), num_evals=state.num_evals + 1)
