"""Pick a solver from what is known while tracing."""

from collections.abc import Callable
from typing import Any

import jax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.accelerated.state import AcceleratedState
from graal_jax._solvers.base import VI, Advice, Kind, Solver
from graal_jax._solvers.interior import forms, sparse
from graal_jax._solvers.interior import solver as interior
from graal_jax._solvers.interior.conic.state import ConicState
from graal_jax._solvers.interior.state import InteriorState
from graal_jax._solvers.primal_dual import solver as primal_dual
from graal_jax._solvers.primal_dual.state import PrimalDualState
from graal_jax._tracing._staging import has_callbacks
from graal_jax.prox._base import has_cones, is_separable
from graal_jax.prox._euclidean import SecondOrderCone

# The order of the matrix up to which to factorise. First-order methods often fail on programs,
# however long they run, so those get more room than speed alone would give. A linear system takes
# one factorisation, and the others ten or so.
_CONSTRAINED, _LINEAR_SYSTEM, _LINEAR_OR_ON_A_BOX, _ANY = 2048, 512, 256, 100
# Sparse factors may take this many operations for each entry of the matrix, a little more than
# those of a large grid, or else this many in all. Above the last size, the search itself is slow.
_WORK, _CHEAP_WORK, _LARGEST_SPARSE = 2e4, 2e9, 600_000


class Auto(Solver):
    """Picks one of the other solvers while tracing, and compiles only that one.

    `sol.solver` names it. The choice may change between releases, but a stored state always goes
    on with the solver that made it.

    >>> gj.complementarity(lambda z: z - 1, jnp.zeros(3), solver=gj.Auto()).solver
    'InteriorPoint'
    """

    _differentiates = True

    def _for(self, vi: VI, z: PyTree, state: Any) -> Solver:
        if isinstance(state, InteriorState | ConicState):
            return interior.InteriorPoint()._for(vi, z, state)
        if isinstance(state, AcceleratedState):
            return Accelerated()
        if isinstance(state, PrimalDualState):
            return primal_dual.PrimalDual()._for(vi, z, state)
        if vi.layout is not None and (found := _factorising(vi, z)):
            return found
        two_blocks = _alternating(vi, z)
        if two_blocks and two_blocks.split.is_game:  # it then beats a factorisation at any size
            return two_blocks
        return _second_order(vi, z) or two_blocks or Accelerated()

    def _sparsity_request(
        self, problem: Callable[[], VI], z: PyTree, state: Any
    ) -> sparse.SparsityRequest | None:
        size, dtypes = _tree.size(z), {x.dtype for x in jax.tree.leaves(z)}
        if not _LINEAR_OR_ON_A_BOX < size <= _LARGEST_SPARSE or len(dtypes) > 1:
            return None
        if not interior.is_real(z) or not isinstance(state, InteriorState | ConicState | None):
            return None
        vi = problem()
        if vi.kind is Kind.SADDLE and not vi.has_multipliers:  # a game or an image
            return None
        if _has_only_norms(vi):
            return None
        dense = interior.SPARSE if vi.has_multipliers else _LINEAR_SYSTEM * (vi.prox is None)
        return sparse.SparsityRequest(_WORK, _CHEAP_WORK, True) if size > dense else None

    def _advice(self) -> Advice:
        return Advice(if_slow="")

    def _init(self, vi: VI, z0: PyTree) -> Any:
        return self._for(vi, z0, None)._init(vi, z0)

    def _step(self, vi: VI, state: Any) -> Any:
        state, step = self._for(vi, state.z, state)._enter(vi, state, resumed=False)
        return step(state)


def _alternating(vi: VI, z: PyTree) -> Any:
    """A callback would be called for each half of F, and other costs suit `Accelerated` better."""
    found = primal_dual.prepared(vi, z)
    if isinstance(found, str) or not found.split.is_known or has_callbacks(found.split.halves):
        return None
    return found


def _has_only_norms(vi: VI) -> bool:
    """On a ball or a group lasso, `Accelerated` is as quick, and compiles in half the time."""
    is_friction = lambda x: isinstance(x, SecondOrderCone)
    has_friction = any(map(is_friction, jax.tree.leaves(vi.prox, is_friction)))
    return has_cones(vi.prox) and not (vi.has_multipliers or has_friction)


def _factorising(vi: VI, z: PyTree) -> Any:
    """Under Coulomb's law, a batch of warm starts is quicker by first-order steps."""
    found = interior.prepared(vi, z)
    if isinstance(found, str):
        return None
    is_slower = has_cones(vi.prox) and not (vi.has_multipliers or found.jacobian.is_constant)
    return None if is_slower else found


def _second_order(vi: VI, z: PyTree) -> Solver | None:
    """The cheap questions come first, since the last one traces the Jacobian."""
    most = _LINEAR_SYSTEM if vi.prox is None else _LINEAR_OR_ON_A_BOX
    size, most = _tree.size(z), _CONSTRAINED if vi.has_multipliers else most
    dtypes = {x.dtype for x in jax.tree.leaves(z)}
    if not 0 < size <= most or len(dtypes) > 1 or dtypes.pop().kind == "c":
        return None
    order = forms.order(vi, z)
    if order is None or order > most:
        return None
    found = None if _has_only_norms(vi) else _factorising(vi, z)
    if found is None:
        return None
    has_bounds = vi.prox is not None and order == size and is_separable(vi.prox)
    is_suited = vi.has_multipliers or has_bounds or found.jacobian.is_constant
    return found if is_suited or order <= _ANY else None
