"""The solver: what it takes, and how it begins."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree, static
from graal_jax._solvers import first_step, jacobian
from graal_jax._solvers.agraal import AGRAAL, Iteration
from graal_jax._solvers.base import (
    VI,
    Advice,
    Kind,
    Solver,
    Step,
    has_broken_down,
)
from graal_jax._solvers.interior import forms, path, sparse
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.conic.solver import Conic, has_linear_rows
from graal_jax._solvers.interior.curvature import Players
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.scaling import Scaling
from graal_jax._solvers.interior.stages import InteriorStages
from graal_jax._solvers.interior.state import Attempt, InteriorState
from graal_jax._solvers.interior.working import FIRST
from graal_jax._solvers.metric import Euclidean
from graal_jax.prox._base import has_cones

LARGEST_DENSE = 8192  # the order of the matrix, which then takes 512 MB in float64
SPARSE = 1000  # the order above which a pattern is looked for
_SAME = 100  # units in the last place, by which two programs may differ on one problem
State = InteriorState


class InteriorPoint(Solver):
    """A primal-dual interior point method, with the Jacobian of F from autodiff.

    It is for small or sparse problems, however badly scaled, and often solves those that are not
    monotone. A solve typically takes 5 to 20 steps, and most steps factorise one matrix. The result
    is exactly on its active bounds. Where it makes no progress it takes aGRAAL steps, so it
    converges whenever aGRAAL does. A problem shown infeasible or unbounded ends as `NO_SOLUTION`.
    Where a cost is not convex it goes downhill to a local minimum, and sets `sol.is_minimum`.

    It takes `inequalities`, `equalities` (nonlinear ones too), and the proxes `nonnegative`, `box`,
    `linf_ball`, `l1`, `elastic_net`, `squared_l2`, `simplex`, `l1_ball`, `halfspace`, `hyperplane`,
    `affine`, `second_order_cone`, `l2_ball`, `group_lasso` and `blocks` of those. With none it is
    a safeguarded Newton method. With those last three or a `gj.cone`, its first-order steps are
    `Accelerated`'s, which also takes over a cost that is not convex. z must be real, and
    a dense matrix has at most 8,192 rows: one for each unknown and each constraint, and a second
    for an unknown under an l1 term or ball. Above 1,000 rows it looks for the Jacobian's pattern,
    and factorises a sparse matrix on the host.

    Args:
        sparsity: That pattern over the flattened z, as a SciPy sparse matrix, where it cannot be
            found. One that misses entries slows the solve, and makes no answer wrong.
        recover: With `False`, a solve ends as `STALLED` when its first path fails, and goes neither
            downhill nor in search of a certificate. Under `jit` it compiles in half the time.

    >>> F = lambda z: jnp.array([[1e4, 1.0], [-1.0, 1e-4]]) @ z + jnp.array([-2e4, 3.0])
    >>> gj.complementarity(F, [0, 0], solver=gj.InteriorPoint()).value.round(3).tolist()
    [2.0, 0.0]
    """

    sparsity: Any = static(default=None)
    recover: bool = static(default=True)

    _differentiates = True

    def __post_init__(self) -> None:
        if not isinstance(self.recover, bool):
            raise TypeError(f"recover must be True or False, got {self.recover!r}")
        if self.sparsity is None or isinstance(self.sparsity, sparse.Given):
            return
        if not scipy.sparse.issparse(self.sparsity) or self.sparsity.ndim != 2:
            kind = type(self.sparsity).__name__
            raise TypeError(f"sparsity must be a SciPy sparse matrix, got {kind}")
        self.__dict__["sparsity"] = sparse.Given(self.sparsity)

    def _sparsity_request(
        self, problem: Callable[[], VI], z: PyTree, state: Any
    ) -> sparse.SparsityRequest | None:
        size = _tree.size(z)
        if (self.sparsity is None and size <= SPARSE) or not is_real(z) or size == 0:
            return None
        return sparse.SparsityRequest(
            math.inf, math.inf, size <= LARGEST_DENSE // 2 or _fits(problem(), z), self.sparsity
        )

    def _for(self, vi: VI, z: PyTree, state: Any) -> Solver:
        found = prepared(vi, z)
        if isinstance(found, str):
            raise ValueError(
                f"InteriorPoint {found}. Use solver=gj.Auto(), which picks a first-order solver "
                "such as gj.Accelerated() for this problem."
            )
        return found._replace(recover=self.recover)

    def _advice(self) -> Advice:
        if self.recover:
            return Advice(if_slow=" Another start may help.")
        stalled = (
            "the first path got no further. Try recover=True, which goes on from here and can tell "
            "whether there is a solution."
        )
        return Advice(if_slow=" Try recover=True.", if_stalled=stalled)

    def _init(self, vi: VI, z0: PyTree) -> State:
        return self._for(vi, z0, None)._init(vi, z0)

    def _step(self, vi: VI, state: State) -> State:
        state, step = self._for(vi, state.z, None)._enter(vi, state, resumed=False)
        return step(state)


def is_real(z: PyTree) -> bool:
    return not any(x.dtype.kind == "c" for x in jax.tree.leaves(z))


def _fits(vi: VI, z: PyTree) -> bool:
    return _tree.size(z) <= LARGEST_DENSE and (forms.order(vi, z) or 0) <= LARGEST_DENSE


def prepared(vi: VI, z: PyTree) -> "PreparedInterior | Conic | str":
    """The solver for points like z, or what stands in the way."""
    if not is_real(z):
        return "needs real unknowns"
    if vi.layout is None:
        size = _tree.size(z) if _tree.size(z) > LARGEST_DENSE else forms.order(vi, z)
        if size is None:
            return "needs a built-in prox that is polyhedral or conic, such as bounds or an l1 term"
        if size > LARGEST_DENSE:
            why = vi.why_dense and f". It cannot be sparse, since {vi.why_dense}"
            limit = f"factorises a dense matrix of order {LARGEST_DENSE:,} at most"
            return f"{limit}, and this has {size:,}{why}"
    if vi.layout is not None:
        slope = sparse.jacobian(vi, z)
    elif has_cones(vi.prox):
        G = VI(lambda w: forms.operator(vi, z)(w), (), None)
        slope = jacobian.staged(G, jax.ShapeDtypeStruct((size,), _tree.real_dtype(z)))
    else:
        slope = jacobian.staged(vi, z)
    if slope is None:
        return "needs the derivative of F, and JAX has none"
    if has_cones(vi.prox):
        return Conic(slope, slope.is_constant or has_linear_rows(vi, z))
    # Where we have made F from costs and constraints, its signs are right.
    has_own_signs = vi.kind is not Kind.ANY or vi.has_multipliers
    descends = not (vi.is_minimisation or (has_own_signs and slope.is_constant))
    return PreparedInterior(slope, descends, vi.players is not None or not slope.is_constant)


class PreparedInterior(Solver):
    jacobian: jacobian.Jacobian
    descends: bool = static()
    has_way: bool = static()  # whether costs, or the flow of F, tell the steps which way to go
    recover: bool = static(default=True)

    _most_together = 128

    def _name(self) -> str:
        return InteriorPoint.__name__

    def _entries(self, size: int) -> int:
        return size**2

    def _position(self, state: State) -> PyTree:
        return state.z, state.fallback.z

    def _init(self, vi: VI, z0: PyTree) -> State:
        return begin(vi, z0)

    def _enter(self, vi: VI, state: State, resumed: bool) -> tuple[State, Step]:
        spent: Any = self.jacobian.cost if self.jacobian.is_constant else 0
        if resumed:  # on new data the path is worthless, but its best point is a warm start
            fresh = self._init(vi, state.z)
            spent += fresh.num_evals
            fresh = fresh._replace(num_evals=state.num_evals, num_rejected=state.num_rejected)
            has_ended = state.at_rest | state.no_solution | has_broken_down(state)
            goes_on = _is_same_problem(state, fresh) & ~has_ended
            now = BoxForm(vi, state.z).with_F(state.w, _tree.flat(fresh.Fz))
            state = _tree.where(goes_on, state._replace(Fz=fresh.Fz, G=now.G), fresh)
        step = lambda state: self._stages(vi, state.z).one_step(state)
        return state._replace(num_evals=state.num_evals + spent), step

    def _stages(self, vi: VI, z: PyTree) -> InteriorStages:
        return InteriorStages(self._problem(vi, z))

    def _problem(self, vi: VI, z: PyTree) -> BoxProblem:
        form = BoxForm(vi, z)
        players = Players.of(form) if self.has_way else None
        return BoxProblem(form, self.jacobian, players, self.descends, self.recover, lambda _: True)


def begin(vi: VI, z0: PyTree) -> State:
    form = BoxForm(vi, z0)
    start, count = _start(form, vi.into_domain(z0))
    z, Fz = map(form.unravel, (form.entries(start.w), start.Fz))
    zero, no, none = _tree.scalar(0, z), jnp.array(False), jnp.int32(0)
    step = first_step.begin(Euclidean(None), z, Fz).trial
    ones, pairs = jnp.ones_like(start.w), jnp.ones((2, start.w.size), zero.dtype)
    attempt = Attempt(
        number=none,
        has_begun=no,
        base=start.w,
        launch=start.w,
        size=zero + 1,
        iterate=path.Iterate(start.w, pairs, 0 * pairs),
        sides=jnp.zeros(start.w.size, jnp.int8),
        pull=zero,
        least_pull=zero,
        merits=jnp.zeros(path.MEMORY, zero.dtype),
        least_merit=zero + jnp.inf,
        idle=none,
    )
    counts = {"num_evals": none, "num_rejected": none}
    return State(
        z=z,
        Fz=Fz,
        step_size=step,
        num_evals=count,
        num_rejected=none,
        w=start.w,
        G=start.G,
        phase=jnp.int32(FIRST),
        scaling=Scaling.none(ones),
        origin=start,
        anchor=start.w,
        reach=zero,
        attempt=attempt,
        tried=zero,
        fallback=Iteration.of(AGRAAL(), vi.prox, z).begin(z, step, Fz=Fz, **counts),
        left=none,
        at_rest=no,
        no_solution=no,
        is_gaining=no,
        signature=jnp.stack([form.lower, form.upper, form.of_g(_tree.noise(ones, 0))]),
    )


def _start(form: BoxForm, z: PyTree) -> tuple[Sample, Array]:
    """At z, or further in if F is not finite there, as on the bound of a logarithm."""
    edge = form.lift(z, _tree.zeros_like(z))
    inside = form.inside(edge.w, jnp.ones_like(edge.w))

    def evaluate(carry: tuple[Array, Sample]) -> tuple[Array, Sample]:
        return carry[0] + 1, form.evaluate(jnp.where(carry[0] == 0, edge.w, inside))

    again = lambda carry: (carry[0] == 0) | ((carry[0] == 1) & ~_tree.all_finite(carry[1].G))
    count, found = lax.while_loop(again, evaluate, (jnp.int32(0), edge))
    return form.lift(*map(form.unravel, (form.entries(found.w), found.Fz))), count


def _is_same_problem(old: State, new: State) -> Array:
    rows, columns = old.scaling
    size = _tree.largest([old.w / columns, old.G * rows])
    close = functools.partial(jnp.allclose, rtol=_SAME * _tree.eps(old.w), atol=0)
    change = _tree.largest(_tree.sub(new.Fz, old.Fz)) * jnp.max(rows, initial=0)
    return close(old.signature, new.signature) & (change <= _SAME * _tree.eps(old.w) * size)
