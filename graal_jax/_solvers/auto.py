"""Pick a solver from what is known while tracing."""

from typing import Any

import jax

from graal_jax import _tree
from graal_jax._node import PyTree
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.accelerated.state import AcceleratedState
from graal_jax._solvers.base import VI, Advice, Solver
from graal_jax._solvers.interior import solver as interior
from graal_jax._solvers.interior.state import InteriorState

# The order of the matrix up to which factorising wins.
_SMALL = 600


class Auto(Solver):
    """Picks one of the other solvers while tracing, and compiles only that one.

    `sol.solver` names it. The choice may change between releases, but a stored state always goes
    on with the solver that made it.

    >>> gj.complementarity(lambda z: z - 1, jnp.zeros(3), solver=gj.Auto()).solver
    'InteriorPoint'
    """

    _differentiates = True

    def _for(self, vi: VI, z: PyTree, state: Any) -> Solver:
        if isinstance(state, InteriorState):
            return interior.InteriorPoint()._for(vi, z, state)
        if isinstance(state, AcceleratedState):
            return Accelerated()
        if _tree.size(z) <= _SMALL and len({x.dtype for x in jax.tree.leaves(z)}) == 1:
            found = interior.prepared(vi, z)
            if isinstance(found, Solver):
                return found
        return Accelerated()

    def _advice(self) -> Advice:
        return Advice(if_slow="")

    def _init(self, vi: VI, z0: PyTree) -> Any:
        return self._for(vi, z0, None)._init(vi, z0)

    def _step(self, vi: VI, state: Any) -> Any:
        state, step = self._for(vi, state.z, state)._enter(vi, state, resumed=False)
        return step(state)
