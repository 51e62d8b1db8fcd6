"""The solver: one evaluation of F for each step, handed to whichever piece asked for it."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree, static
from graal_jax._pytrees._tree import when
from graal_jax._solvers.accelerated import anderson, momentum, restarts, scaling, schedule
from graal_jax._solvers.accelerated.space import Evaluation, Space
from graal_jax._solvers.accelerated.state import (
    ANDERSON,
    AVERAGE,
    BASE_STEP,
    MOMENTUM,
    PROBE,
    AcceleratedState,
)
from graal_jax._solvers.agraal import AGRAAL, Iteration
from graal_jax._solvers.base import VI, Solver

_BASE = AGRAAL()
_TRIAL_PATIENCE = 25
State = AcceleratedState


class Accelerated(Solver):
    """aGRAAL with safeguarded scaling, restarts and extrapolation. There is nothing to tune.

    It treats F as a black box, evaluates it once per step and only in dom g, and converges for
    a monotone, locally Lipschitz F that has a solution. On badly scaled or ill-conditioned problems
    it needs far fewer evaluations, at more arithmetic for each.

    Args:
        memory: The window of Anderson extrapolation. The state holds about `2 * memory + 25`
            arrays like z.

    >>> scales = jnp.logspace(-3, 3, 50)
    >>> sol = gj.solve(lambda z: scales * (z - 1), jnp.zeros(50), solver=gj.Accelerated())
    >>> bool(sol.converged), int(sol.num_evals) < 500
    (True, True)
    """

    memory: int = static(default=20)

    _bounds_residual = True
    _most_together = 64

    def __post_init__(self) -> None:
        if not hasattr(self.memory, "__index__") or operator.index(self.memory) < 2:
            raise ValueError(f"memory must be a whole number of at least 2, got {self.memory!r}")

    def _step(self, vi: VI, state: State) -> State:
        sample = Space(state.root).evaluate(vi, state.query)
        better = (sample.merit < state.merit) & (state.phase != PROBE)
        best = _tree.where(better, sample, state.best)
        state = state._replace(**best._asdict(), num_evals=state.num_evals + 1)
        state, done = lax.platform_dependent(state, sample, cpu=_in_turn, default=_by_switch)
        basis = state.basis
        # The basis stays out of the schedule, whose branches would copy it.
        advance = lambda state: schedule.advance(state, sample, vi.prox)
        state = when(done, advance, state._replace(basis=None))
        return state._replace(
            basis=basis,
            step_size=jnp.where(state.base.step_size > 0, state.mean_step * state.typical, 0),
            num_rejected=state.base.num_rejected,
        )

    def _init(self, vi: VI, z0: PyTree) -> State:
        base = _BASE._init(vi, vi.into_domain(z0))
        z, step = base.z, base.step_size
        space = Space(jax.tree.map(lambda x: jnp.ones_like(jnp.abs(x)), z))
        never, zero = jnp.full_like(step, jnp.inf), jnp.int32(0)
        start = Evaluation(z, base.Fz, base.Fz, never)
        run, query = anderson.begin(space, start, step)
        return State(
            **start._asdict(),
            step_size=step,
            num_evals=base.num_evals,
            num_rejected=zero,
            query=query,
            phase=jnp.int32(BASE_STEP),
            left=jnp.int32(schedule.FIRST_RUN),
            base=base,
            mean_step=step,
            root=space.root,
            typical=jnp.ones_like(step),
            symmetric=jnp.array(False),
            skew=jnp.array(False),
            stretch=jnp.int32(schedule.FIRST_RUN),
            next_survey=zero,
            momentum_length=jnp.int32(100),
            reference=never,
            mark=never,
            idle=zero,
            record=never,
            credit=jnp.int32(schedule.CREDIT),
            epoch=restarts.begin(z, never),
            survey=scaling.begin(space, start._replace(merit=step), step),
            anderson=run,
            momentum=momentum.begin(space, start, step)[0],
            basis=anderson.empty(z, self.memory),
        )

    def _bound(self, vi: VI, old: State, new: State) -> Array:
        return jnp.where(jnp.isinf(new.merit), 0, _tree.norm(new.residual))

    def _joins(self, arrays: int) -> bool:
        return True

    def _position(self, state: State) -> PyTree:
        return state.z, state.base.z


def _in_turn(state: State, sample: Evaluation) -> tuple[State, Array]:
    """Offer the sample to each piece. On a CPU that is cheaper than a switch, which copies."""
    outcome = (state, state.phase == AVERAGE)

    def extrapolate(state: State, sample: Evaluation) -> tuple[State, Array]:
        state, done, pair = _extrapolate(state, sample)
        return state._replace(basis=anderson.store(state.basis, pair)), done

    pieces = {BASE_STEP: _agraal_step, PROBE: _probe, ANDERSON: extrapolate, MOMENTUM: _roll}
    for phase, piece in pieces.items():
        take = lambda outcome, piece=piece: piece(outcome[0], sample)
        outcome = when(state.phase == phase, take, outcome)
    return outcome


def _by_switch(state: State, sample: Evaluation) -> tuple[State, Array]:
    """Hand the sample to its piece by one decision. The basis is written outside, so in place."""
    pieces: dict[int, Any] = {
        BASE_STEP: _agraal_step,
        AVERAGE: lambda state, sample: (state, jnp.array(True)),
        PROBE: _probe,
        ANDERSON: _extrapolate,
        MOMENTUM: _roll,
    }

    def branch(phase: int) -> tuple[State, Array, anderson.Pair]:
        new, done, *pair = pieces[phase](state, sample)
        return new._replace(basis=None), done, pair[0] if pair else anderson.no_pair(state.basis)

    new, done, pair = lax.switch(state.phase, [functools.partial(branch, i) for i in pieces])
    return new._replace(basis=anderson.store(state.basis, pair)), done


# Each takes in a sample, and returns the state with its next query and whether its phase is over.
# With `jit`, it is traced once for both ways of handing over.


@jax.jit
def _agraal_step(state: State, sample: Evaluation) -> tuple[State, Array]:
    space = Space(state.root)
    base = Iteration(_BASE, space).accept(state.base, sample.z, sample.Fz)
    epoch = restarts.include(state.epoch, sample, state.query.t)
    share = jnp.maximum(1 / epoch.steps.astype(base.step_size.dtype) / 4, 0.05)
    mean_step = state.mean_step + share * (base.step_size - state.mean_step)
    # The trials borrow this step size, so the stretch goes on while it is still far too short.
    dF = _tree.scale(state.base.step_size, _tree.sub(sample.Fz, state.base.Fz))
    dz = space.norm(_tree.sub(sample.z, state.base.z))
    timid = space.dual_norm(dF) <= 0.003 * dz
    state = state._replace(
        # A step too short to move z loses the subgradient, so its merit must not stand.
        merit=_tree.inf_where(dz == 0, state.merit),
        base=base,
        epoch=epoch,
        mean_step=jnp.minimum(mean_step, 10 * base.step_size),
        query=space.forward(base.z_bar, base.Fz, base.step_size),
        left=jnp.maximum(state.left - 1, timid.astype(jnp.int32)),
    )
    return state, (state.left <= 0) | (restarts.look_due(epoch) & (state.credit > 0))


@jax.jit
def _probe(state: State, sample: Evaluation) -> tuple[State, Array]:
    space = Space(state.root)
    survey = scaling.observe(space, state.survey, state.best, state.query.t, sample)
    query = scaling.probe(space, survey, state.best, state.query.t, state.num_evals)
    return state._replace(survey=survey, query=query, left=state.left - 1), state.left <= 1


@jax.jit
def _extrapolate(state: State, sample: Evaluation) -> tuple[State, Array, anderson.Pair]:
    space = Space(state.root)
    pair, run, query = anderson.extrapolate(
        space, state.basis, state.anderson, state.query, sample, state.best, state.skew
    )
    gained = sample.merit < jnp.where(state.skew, 0.99 * state.mark, 0.9 * state.mark)
    state = state._replace(
        anderson=run,
        query=query,
        mark=jnp.where(gained, sample.merit, state.mark),
        # A run that has to start afresh will mostly repeat itself.
        idle=jnp.where(gained, 0, state.idle + jnp.where(run.pairs == 0, jnp.int32(7), 1)),
        left=state.left - 1,
    )
    # A skew run earns 100 more steps for each halving, since its basis cannot be had again cheaply.
    earned = jnp.where(state.skew, 100 * jnp.log2(_tree.ratio(state.reference, state.merit, 1)), 0)
    spent = state.left.astype(earned.dtype) + earned <= 0
    return state, spent | (state.idle >= _TRIAL_PATIENCE) | _lost(state, sample), pair


@jax.jit
def _roll(state: State, sample: Evaluation) -> tuple[State, Array]:
    space = Space(state.root)
    new = momentum.extrapolate(space, state.momentum, state.query, sample)
    run, query = _tree.where(jnp.isfinite(sample.merit), new, (state.momentum, state.query))
    state = state._replace(momentum=run, query=query, left=state.left - 1)
    # The step collapses if F is not a gradient after all.
    return state, (state.left <= 0) | (query.t < 0.02 * state.mean_step) | _lost(state, sample)


def _lost(state: State, sample: Evaluation) -> Array:
    return ~jnp.isfinite(sample.merit) | ~_tree.all_finite(state.query.w)
