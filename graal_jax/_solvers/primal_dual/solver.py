"""The solver: a PDHG step, Halpern's average of its reflection, and now and then a restart."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax import _tree
from graal_jax._node import PyTree
from graal_jax._solvers.base import VI, Finding, Kind, Solver, Step
from graal_jax._solvers.primal_dual import evidence, restarts, scaling
from graal_jax._solvers.primal_dual.split import Split, X, Y, split, with_part
from graal_jax._solvers.primal_dual.state import PrimalDualState
from graal_jax.prox._base import coarse, is_separable, scaled

State = PrimalDualState
# Of the PDHG step. 2 would be a full reflection, which damps no rounding error. With curvature, the
# steps of `scaling.steps` allow the second.
_RELAXATION, _RELAXATION_IF_CURVED = 1.98, 1.5
_STAGNANT, _OLD = 0.5, 100  # an epoch ends above this share of its first merit, after so many steps


class PrimalDual(Solver):
    """For `min over x, max over y` of `f(x) + g1(x) + <A x, y> - g2(y)`, with nothing to tune.

    It takes `saddle`, `problems.matrix_game`, and `minimize` with linear `equalities` and
    `inequalities`. A is whatever linear map those functions apply, and each block may have any
    prox. A step is one product with A, one with its transpose and one gradient of f, and counts as
    one evaluation. An infeasible or unbounded program ends as `Status.NO_SOLUTION`.

    It is the primal-dual hybrid gradient method with Halpern's anchor, reflection and restarts (Lu
    and Yang; cuPDLPx, arXiv:2507.14051). It finds its scaling and step sizes from products alone.

    >>> game = gj.problems.matrix_game([[3, -1], [-2, 1]])
    >>> round(float(game.payoff(game.solve(solver=gj.PrimalDual()).value)), 3)
    0.143
    """

    _differentiates = True

    def _for(self, vi: VI, z: PyTree, state: Any) -> Solver:
        found = prepared(vi, z)
        if isinstance(found, str):
            raise ValueError(f"PrimalDual {found}. Use solver=gj.Auto().")
        return found

    def _init(self, vi: VI, z0: PyTree) -> State:
        return self._for(vi._replace(kind=Kind.SADDLE), z0, None)._init(vi, z0)

    def _step(self, vi: VI, state: State) -> State:
        return self._for(vi._replace(kind=Kind.SADDLE), state.z, None)._step(vi, state)


def prepared(vi: VI, z: PyTree) -> "_Prepared | str":
    """The solver for points like z, or what stands in the way."""
    found = split(vi, z)
    return found if isinstance(found, str) else _Prepared(found)


class _Prepared(Solver):
    split: Split

    _bounds_residual = True

    def _step(self, vi: VI, state: State) -> State:
        vi = vi._replace(prox=coarse(vi.prox))
        new = self._advance(vi, state)
        return _tree.when(restarts.is_due(new), lambda new: self._look(vi, state, new), new)

    def _advance(self, vi: VI, state: State) -> State:
        pushed, epoch, (F_x, F_y) = state.pushed, state.epoch, self.split.halves
        steps, one = epoch.steps, jnp.ones_like(state.merit)
        # Each call is for one block, and the compiler drops the other.
        prox = lambda side, v: scaled(vi.prox, with_part(state.z, side, v), one, steps)[side]

        x = prox(X, pushed[X])
        pull = F_y(x, epoch.z[Y])  # -A x, and a constant
        y = prox(Y, _tree.add_scaled(pushed[Y], -2, _tree.multiply(steps[Y], pull)))
        Fz = F_x(x, y), F_y(x, y) if self.split.is_curved[Y] else pull
        ahead = _tree.towards(Fz[Y], 2, pull) if self.split.is_curved[Y] else pull
        change = _tree.sub(restarts.push((x, y), (Fz[X], ahead), steps), pushed)

        relaxation = _RELAXATION_IF_CURVED if any(self.split.is_curved) else _RELAXATION
        reflected = _tree.add_scaled(pushed, relaxation, change)
        share = 1 / (state.count + 2).astype(one.dtype)
        merit = _tree.norm(_tree.multiply(jax.tree.map(jax.lax.rsqrt, steps), change))
        bound = merit
        if not is_separable(vi.prox):
            bound = _tree.norm(_tree.multiply(jax.tree.map(jnp.reciprocal, steps), change))
        return state._replace(
            z=(x, y),
            Fz=Fz,
            num_evals=state.num_evals + 1,
            pushed=_tree.towards(reflected, share, epoch.anchor),
            count=state.count + 1,
            merit=merit,
            first_merit=jnp.where(state.count == 0, merit, state.first_merit),
            bound=bound,
        )

    def _look(self, vi: VI, old: State, new: State) -> State:
        """Restart if that is due. A step that overflowed is taken back."""
        load, is_finite = restarts.load(self.split, old, new), jnp.isfinite(new.merit)
        is_over = restarts.is_over(new, old.merit) | ~(load <= 1)
        is_stagnant = (new.merit > _STAGNANT * new.first_merit) & (new.epoch.age >= _OLD)

        def examine(state: State) -> State:
            found = evidence.has_no_solution(vi, self.split, state)
            spent = state.num_evals + evidence.EVALUATIONS
            return state._replace(no_solution=found, num_evals=spent)

        def survey(state: State) -> State:
            bounds, spent = scaling.curvature(self.split, vi.prox, state.z)
            state = state._replace(num_evals=state.num_evals + spent)
            return restarts.with_scales(state, vi.prox, state.scales._replace(curvature=bounds))

        new = _tree.when(is_over & is_stagnant & is_finite, examine, new)
        if not self.split.is_quadratic:
            is_due = is_over & (load <= 1) & restarts.needs_new_curvature(new)
            new = _tree.when(is_due, survey, new)
        new = _tree.when(is_over, lambda new: restarts.restart(new, vi.prox, load), new)
        z, Fz = _tree.where(is_finite, (new.z, new.Fz), (old.z, old.Fz))
        return new._replace(
            z=z,
            Fz=Fz,
            num_evals=new.num_evals + int(all(self.split.is_curved)),
            num_rejected=new.num_rejected + (~is_finite).astype(jnp.int32),
        )

    def _init(self, vi: VI, z0: PyTree) -> State:
        z, prox = vi.into_domain(z0), coarse(vi.prox)
        Fz, never = self.split.F(z), _tree.scalar(jnp.inf, z)
        scales, count = scaling.survey(self.split, prox, z)
        epoch = restarts.first_epoch(scales, prox, z, Fz)
        zero, no = jnp.int32(0), jnp.array(False)
        state = State(
            z, Fz, never, count + 1, zero, z, zero, never, never, never, no, epoch, scales
        )
        return restarts.begun(state, epoch)

    def _enter(self, vi: VI, state: State, resumed: bool) -> tuple[State, Step]:
        def start_again(old: State) -> State:
            new = self._init(vi, old.z)
            return new._replace(
                num_evals=old.num_evals + new.num_evals, num_rejected=old.num_rejected
            )

        if resumed:
            is_new = restarts.has_other_data(state, self.split.F(state.z)) | state.no_solution
            state = _tree.when(is_new, start_again, state._replace(num_evals=state.num_evals + 1))
        return super()._enter(vi, state, resumed)

    def _bound(self, vi: VI, old: State, new: State) -> Array:
        return jnp.where(jnp.isfinite(new.bound), new.bound, 0)

    def _finding(self, state: State) -> Finding:
        return Finding(jnp.array(False), state.no_solution, jnp.array(False))

    def _position(self, state: State) -> PyTree:
        return state.z, state.pushed

    def _name(self) -> str:
        return PrimalDual.__name__
