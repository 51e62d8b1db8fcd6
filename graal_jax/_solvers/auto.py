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
from graal_jax.prox._base import is_separable

# The order of the matrix up to which to factorise. First-order methods often fail on programs and
# on complementarity, however long they run, so those get more room than speed alone would give.
_CONSTRAINED, _LINEAR_ON_A_BOX, _LINEAR_OR_ON_A_BOX, _ANY = 2048, 1024, 256, 100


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
        return _second_order(vi, z) or Accelerated()

    def _advice(self) -> Advice:
        return Advice(if_slow="")

    def _init(self, vi: VI, z0: PyTree) -> Any:
        return self._for(vi, z0, None)._init(vi, z0)

    def _step(self, vi: VI, state: Any) -> Any:
        state, step = self._for(vi, state.z, state)._enter(vi, state, resumed=False)
        return step(state)


def _second_order(vi: VI, z: PyTree) -> Solver | None:
    """The cheap questions come first, since the last one traces the Jacobian."""
    size, most = _tree.size(z), _CONSTRAINED if vi.has_multipliers else _LINEAR_ON_A_BOX
    dtypes = {x.dtype for x in jax.tree.leaves(z)}
    if not 0 < size <= most or len(dtypes) > 1 or dtypes.pop().kind == "c":
        return None
    order = interior.order(vi, z)
    if order is None or order > most:
        return None
    on_a_box = order == size and is_separable(vi.prox)
    if not (vi.has_multipliers or on_a_box or order <= _LINEAR_OR_ON_A_BOX):
        return None
    found = interior.prepared(vi, z)
    if isinstance(found, str):
        return None
    is_linear = found.jacobian.is_constant
    if not (vi.has_multipliers or (is_linear and on_a_box)):
        most = _LINEAR_OR_ON_A_BOX if is_linear or (on_a_box and vi.prox is not None) else _ANY
    return found if order <= most else None
