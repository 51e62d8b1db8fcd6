"""Decide, when a phase ends, what to keep of it and which phase comes next.

Stretches of aGRAAL steps alternate with trials. A stretch doubles when a trial fails and shrinks
when one succeeds, so little is spent on what does not work. Only `_disturb` changes the base run,
and each time it spends credit, which only a halving of the residual renews.

That keeps aGRAAL's guarantee. Each evaluation is at `z = prox(w)`, which yields an element r of
`F(z) + dg(z)`, whose norm bounds the residual. If the credit is renewed infinitely often, `|r|`
tends to zero along the reported points. If not, the base run is changed finitely often, and without
credit there are no trials. A trial that never ended would have to go on cutting `|r|` by a fixed
factor. Otherwise what remains is Algorithm 2 in a fixed metric, which converges for a monotone,
locally Lipschitz F. Either way, in exact arithmetic, every positive tolerance is met.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import apart
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.accelerated import anderson, momentum, restarts, scaling
from graal_jax._solvers.accelerated.space import Evaluation, Space
from graal_jax._solvers.accelerated.state import (
    ANDERSON,
    AVERAGE,
    BASE_STEP,
    MOMENTUM,
    PROBE,
    AcceleratedState,
)
from graal_jax.prox._base import ProxFn

CREDIT = 64
FIRST_RUN = 10
State = AcceleratedState


def _disturb(state: State, to: Evaluation, logs: PyTree = None, step: Array | None = None) -> State:
    """Restart the base run at `to`, with each entry's step multiplied by `exp(logs)`."""
    base = state.base._replace(z=to.z, z_bar=to.z, Fz=to.Fz, theta=jnp.ones_like(to.merit))
    if logs is not None:
        # One factor keeps the metric in range, since a clip could split what must stay uniform.
        room = (12 if _tree.is_single(to.z) else 40) - _tree.largest(
            jax.tree.map(jnp.log, state.root)
        )
        share = jnp.minimum(jnp.maximum(_tree.ratio(room, _tree.largest(logs)), 0.01), 0.5)
        root = _tree.multiply(jax.tree.map(jnp.exp, _tree.scale(share, logs)), state.root)
        typical = _tree.ratio(_tree.size(root), _tree.total(jax.tree.map(lambda r: r**-2, root)), 1)
        merit = Space(root).dual_norm(state.residual)
        state = state._replace(root=root, typical=typical, merit=merit)
    if step is not None:
        base, state = base._replace(step_size=step), state._replace(mean_step=step)
    return state._replace(base=base, epoch=restarts.begin(to.z, to.merit), credit=state.credit - 1)


def _new_stretch(state: State, length: Array | int) -> State:
    length = jnp.int32(length)
    return state._replace(phase=jnp.int32(BASE_STEP), stretch=length, left=length, idle=0 * length)


def _after_stretch(state: State) -> State:
    trial = jnp.where(state.num_evals >= state.next_survey, jnp.int32(PROBE), ANDERSON)
    return state._replace(phase=jnp.where(state.left > 0, BASE_STEP, trial))


def _after_step(state: State, sample: Evaluation) -> State:
    due = restarts.look_due(state.epoch)
    return state._replace(phase=jnp.where(due, AVERAGE, _after_stretch(state).phase))


def _after_average(state: State, sample: Evaluation, prox: ProxFn | None) -> State:
    epoch, base = state.epoch, state.base
    merit = jnp.minimum(sample.merit, epoch.latest)

    def restart() -> State:
        to = _tree.where(
            sample.merit < epoch.latest, sample, Evaluation(base.z, base.Fz, sample.residual, merit)
        )
        if len(jax.tree.leaves(apart(base.z))) == 1:
            return _disturb(state, to)
        logs = restarts.balance(Space(state.root), epoch, to.z, prox)
        return _disturb(state, to, _tree.scale(state.skew, logs))

    go_on = lambda: state._replace(epoch=epoch._replace(previous=merit))
    return _after_stretch(
        lax.cond(restarts.restart_due(epoch, merit, base.num_evals), restart, go_on)
    )


def _after_survey(state: State, prox: ProxFn | None) -> State:
    logs, size, factor = scaling.correction(state.survey, prox)
    symmetric, skew = scaling.kind(state.survey)
    # While the metric is still changing much, look again soon.
    wait = jnp.where(size > 0.3, jnp.maximum(30, state.num_evals // 4), state.num_evals)
    state = state._replace(symmetric=symmetric, skew=skew, next_survey=state.num_evals + wait)
    step = state.query.t * jnp.clip(0.3 * factor, 1, jnp.exp(_tree.largest(logs)))
    rescaled = lambda: _new_stretch(
        _disturb(state, state.best._replace(merit=jnp.full_like(size, jnp.inf)), logs, step),
        FIRST_RUN,
    )
    return lax.cond(size > 0.1, rescaled, lambda: state._replace(phase=jnp.int32(ANDERSON)))


def _after_extrapolation(state: State) -> State:
    was_anderson = state.phase == ANDERSON
    # A small gain from Anderson sends a symmetric problem on to momentum.
    bar = jnp.where(state.skew, 0.9 * state.reference, 0.5 * state.reference)
    won = state.merit < jnp.where(was_anderson, bar, state.reference)
    longer = jnp.minimum(2 * state.stretch, jnp.maximum(100, state.num_evals // 4))
    length = state.momentum_length
    length = jnp.where(won, jnp.maximum(100, state.num_evals // 2), length // 2)
    state = state._replace(momentum_length=jnp.where(was_anderson, state.momentum_length, length))
    accepted = lambda: _new_stretch(_disturb(state, state.best), jnp.maximum(5, state.stretch // 4))

    def rejected() -> State:
        worth = was_anderson & state.symmetric & (state.momentum_length > 0)
        resumed = _new_stretch(state, jnp.where(worth, state.stretch, longer))
        return resumed._replace(phase=jnp.where(worth, MOMENTUM, resumed.phase))

    return lax.cond(won, accepted, rejected)


def advance(state: State, sample: Evaluation, prox: ProxFn | None) -> State:
    """End the current phase, whose last evaluation was `sample`, and set up the next."""
    size = _tree.norm(state.residual)
    halved = size < 0.5 * state.record
    state = state._replace(
        record=jnp.where(halved, size, state.record), credit=jnp.where(halved, CREDIT, state.credit)
    )
    endings = (
        lambda: _after_step(state, sample),
        lambda: _after_average(state, sample, prox),
        lambda: _after_survey(state, prox),
        lambda: _after_extrapolation(state),
    )
    new = lax.switch(state.phase, endings)
    new = _tree.where(new.credit > 0, new, _new_stretch(new, 100))
    return _begin(new, (new.phase == BASE_STEP) & (new.left == new.stretch))


def _begin(state: State, new_stretch: Array) -> State:
    space, best, base = Space(state.root), state.best, state.base
    trial = state._replace(reference=state.merit, mark=state.merit, idle=jnp.int32(0))

    def step() -> State:
        # With the merit forgotten, the next iterate replaces z.
        merit = _tree.inf_where(new_stretch, state.merit)
        return state._replace(query=space.forward(base.z_bar, base.Fz, base.step_size), merit=merit)

    def average() -> State:
        return state._replace(query=restarts.mean(space, state.epoch, base.step_size))

    def probe() -> State:
        survey = scaling.begin(space, best, state.mean_step)
        query = scaling.probe(space, survey, best, state.mean_step, state.num_evals)
        return state._replace(survey=survey, query=query, left=jnp.int32(scaling.NORM_PROBES))

    def extrapolate() -> State:
        run, query = anderson.begin(
            space, best, jnp.where(state.skew, 0.6 * state.mean_step, 2 * state.mean_step)
        )
        left = jnp.where(state.skew, 3 * state.num_evals, state.next_survey - state.num_evals)
        left = jnp.maximum(left, 50)
        return trial._replace(anderson=run, query=query, left=left)

    def roll() -> State:
        run, query = momentum.begin(space, best, state.mean_step)
        return trial._replace(momentum=run, query=query, left=state.momentum_length)

    return lax.switch(state.phase, (step, average, probe, extrapolate, roll))
