"""The solver: a PDHG step, Halpern's average of its reflection, and now and then a restart."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI, Kind, Solver, Step, has_broken_down
from graal_jax._solvers.equilibration import Pair, with_part
from graal_jax._solvers.primal_dual import certificate, restarts, scaling
from graal_jax._solvers.primal_dual.split import Split, X, Y, split
from graal_jax._solvers.primal_dual.state import PrimalDualState, Sight
from graal_jax.prox._base import coarse, scaled

State = PrimalDualState
# Of the PDHG step. 2 would be a full reflection, which damps no rounding error. With curvature, the
# steps of `scaling.steps` allow the second.
_RELAXATION, _RELAXATION_IF_CURVED = 1.98, 1.5
_REFLECTION_ULPS = 256  # units in the last place, which reflection lets build up
_LONG_EPOCH = 256  # steps in an epoch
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


def prepared(vi: VI, z: PyTree) -> "_PreparedPrimalDual | str":
    """The solver for points like z, or what stands in the way."""
    found = split(vi, z)
    return found if isinstance(found, str) else _PreparedPrimalDual(found)


def _anchoring(state: State) -> Array:
    """Halpern's weight on the anchor."""
    return 1 / _tree.scalar(state.count + 1, state.z)


def _unless_noise(reflected: Array, image: Array, z: Array, first: Array) -> Array:
    """An entry that the prox holds can be pushed so hard that its rounding would drown the rest."""
    move = reflected - image
    return jnp.where(
        (z == first) & (abs(move) < _REFLECTION_ULPS * _tree.eps(z) * abs(image)), 0, move
    )


class _PreparedPrimalDual(Solver):
    split: Split

    _bounds_residual = True
    _most_together = 64

    def _step(self, vi: VI, state: State) -> State:
        vi = vi._replace(prox=coarse(vi.prox))
        pushed, epoch, (F_x, F_y) = state.pushed, state.epoch, self.split.halves
        steps, one = epoch.steps, jnp.ones_like(state.step_size)
        # Each call is for one block, and the compiler drops the other.
        prox = lambda side, v: scaled(vi.prox, with_part(state.z, side, v), one, steps)[side]

        x = prox(X, pushed[X])
        coupling = F_y(x, epoch.z[Y])  # -A x, and a constant
        y = prox(Y, _tree.add_scaled(pushed[Y], -2, _tree.multiply(steps[Y], coupling)))
        Fz = F_x(x, y), F_y(x, y) if self.split.is_curved[Y] else coupling
        state = state._replace(z=(x, y), Fz=Fz, count=state.count + 1)
        reflected = _tree.towards(pushed, self._relaxation, self._image(state, coupling))
        state = state._replace(
            pushed=_tree.towards(reflected, _anchoring(state), epoch.anchor),
            num_evals=state.num_evals + 1,
        )
        return _tree.when(restarts.is_due(state), lambda state: self._look(vi, state), state)

    @property
    def _relaxation(self) -> float:
        return _RELAXATION_IF_CURVED if any(self.split.is_curved) else _RELAXATION

    def _image(self, state: State, coupling: PyTree) -> Pair:
        """What `pushed` would be after a plain PDHG step."""
        F_y = _tree.towards(state.Fz[Y], 2, coupling) if self.split.is_curved[Y] else coupling
        return restarts.push(state.z, (state.Fz[X], F_y), state.epoch.steps)

    def _sight(self, state: State) -> Sight:
        """The step's move is found again from its result, so that ordinary steps keep nothing."""
        epoch, share, coupling = state.epoch, _anchoring(state), state.Fz[Y]
        if self.split.is_curved[Y]:
            coupling = self.split.halves[Y](state.z[X], epoch.z[Y])
        reflected = _tree.towards(state.pushed, -share / (1 - share), epoch.anchor)
        beyond = jax.tree.map(
            _unless_noise, reflected, self._image(state, coupling), state.z, state.epoch.z
        )
        size = lambda power: _tree.norm(_tree.multiply(jax.tree.map(power, epoch.steps), beyond))
        merit, bound = (size(x) / (self._relaxation - 1) for x in (jax.lax.rsqrt, jnp.reciprocal))
        return Sight(state.z, state.Fz, merit, bound)

    def _look(self, vi: VI, state: State) -> State:
        """Restart if that is due. Steps that overflowed are taken back."""
        last, now = state.sight, self._sight(state)
        load, is_finite = restarts.load(self.split, state), jnp.isfinite(now.merit)
        spent = int(self.split.is_curved[Y]) + int(all(self.split.is_curved))
        new = state._replace(
            sight=now,
            first_merit=jnp.where(state.count == 1, now.merit, state.first_merit),
            num_evals=state.num_evals + spent,
            num_rejected=state.num_rejected + (~is_finite).astype(jnp.int32),
        )
        is_over = restarts.is_over(new, last.merit) | ~(load <= 1)
        is_stagnant = (now.merit > _STAGNANT * new.first_merit) & (new.epoch.age >= _OLD)

        def examine(state: State) -> State:
            found, ray = certificate.search(vi, self.split, state)
            spent = state.num_evals + certificate.EVALUATIONS
            pushed = _tree.where(found, ray, state.pushed)
            state = state._replace(no_solution=found, pushed=pushed, num_evals=spent)
            if not self.split.is_game:  # on a linear program it does more harm than good
                return state
            is_stuck = (load <= 1) & (state.count >= _LONG_EPOCH) & scaling.is_uneven(state.scales)
            return _tree.when(is_stuck, refit, state)

        def survey(state: State) -> State:
            bounds, spent = scaling.curvature(self.split, vi.prox, state.z)
            state = state._replace(num_evals=state.num_evals + spent)
            return restarts.with_scales(state, vi.prox, state.scales._replace(curvature=bounds))

        def refit(state: State) -> State:
            free = restarts.has_moved(state.z, state.epoch.z)
            scales, spent = scaling.on_active_set(self.split, vi.prox, state.z, state.scales, free)
            state = state._replace(num_evals=state.num_evals + spent)
            return restarts.with_scales(state, vi.prox, scales)

        new = _tree.when(is_over & is_stagnant & is_finite, examine, new)
        if not self.split.is_quadratic:
            is_due = is_over & (load <= 1) & restarts.needs_new_curvature(new)
            new = _tree.when(is_due, survey, new)
        new = _tree.when(
            is_over & ~new.no_solution, lambda new: restarts.restart(new, vi.prox, load), new
        )
        sight = _tree.where(is_finite, now, last)
        return new._replace(z=sight.z, Fz=sight.Fz, sight=sight)

    def _init(self, vi: VI, z0: PyTree) -> State:
        prox = coarse(vi.prox)
        z = z0 if self.split.is_game else vi.into_domain(z0)  # a game's slopes are constant
        scales, count = scaling.survey(self.split, prox, z)
        if self.split.is_game:
            z = vi._replace(prox=prox).into_domain(*scaling.without_stiff(scales, prox, z))
        Fz, never = self.split.F(z), _tree.scalar(jnp.inf, z)
        epoch = restarts.first_epoch(scales, prox, z, Fz)
        state = State(
            z=z,
            Fz=Fz,
            step_size=never,
            num_evals=count + 1,
            num_rejected=jnp.int32(0),
            pushed=z,
            count=jnp.int32(0),
            sight=Sight(z, Fz, never, never),
            first_merit=never,
            no_solution=jnp.array(False),
            epoch=epoch,
            scales=scales,
        )
        return restarts.begun(state, epoch)

    def _enter(self, vi: VI, state: State, resumed: bool) -> tuple[State, Step]:
        if resumed:
            is_new = restarts.has_other_data(state, self.split.F(state.z)) | state.no_solution
            state = state._replace(num_evals=state.num_evals + 1)
            state = self._start_again(is_new | has_broken_down(state), vi, state)
        return state, lambda state: self._step(vi, state)

    def _bound(self, vi: VI, old: State, new: State) -> Array:
        return jnp.where(jnp.isfinite(new.sight.bound), new.sight.bound, 0)

    def _has_no_solution(self, state: State) -> Array:
        return state.no_solution

    def _position(self, state: State) -> PyTree:
        return state.z, state.pushed

    def _name(self) -> str:
        return PrimalDual.__name__
