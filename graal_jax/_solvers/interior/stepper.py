"""One step: a factorisation at the best point or on the path, or else a step of aGRAAL."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers import farkas
from graal_jax._solvers.agraal import AGRAAL, Iteration
from graal_jax._solvers.base import VI
from graal_jax._solvers.interior import descent, doubt, launch, path, schedule
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.evidence import Evidence, Proof
from graal_jax._solvers.interior.landing import Landing
from graal_jax._solvers.interior.model import Factors, Model, cleaned
from graal_jax._solvers.interior.scaling import Scaling, scaled_for
from graal_jax._solvers.interior.schedule import Review
from graal_jax._solvers.interior.state import (
    FACE,
    FALLBACK,
    LAUNCH,
    PATH,
    RELAUNCH,
    RETREAT,
    SET_OUT,
    Attempt,
    InteriorState,
)
from graal_jax._solvers.jacobian import Jacobian
from graal_jax._solvers.totals import totals

# A start retreats if G is not finite there. So does a later one where G is this many times its
# first value, since the units found there would suit no other point.
_WILD = 1e6
State = InteriorState


class Stepper:
    """For one run of the loop. A constant Jacobian is found and scaled here, once."""

    def __init__(self, vi: VI, jacobian: Jacobian, state: State, descends: bool) -> None:
        self.descends = descends
        self.vi, self.jacobian, self.form = vi, jacobian, BoxForm(vi, state.z)
        self.is_affine, self.constant = jacobian.is_constant, None
        if self.is_affine:
            self.constant = self._model(state, state.origin, ~state.attempt.has_begun)

    def __call__(self, state: State) -> State:
        falls_back = state.phase == FALLBACK
        state = _tree.when(falls_back, self._agraal, _tree.when(~falls_back, self._newton, state))
        prepare = lambda state: launch.prepared(self.form, state, self.is_affine)
        return _tree.when(state.phase >= RELAUNCH, prepare, state)

    def _model(self, state: State, at: Sample, rescale: Array) -> Model:
        if self.vi.layout is None:
            slope, is_complete = self.jacobian.at(self.form.entries(at.w)), True
        else:
            slope, is_complete = self.jacobian.at(at.w)
        matrix = cleaned(self.form, slope)
        scaling = scaled_for(self.form, matrix, at, rescale, state.scaling)
        if self.descends and not self.is_affine:
            is_by_rows = (state.phase == SET_OUT) & (descent.manner(state.attempt).by_rows > 0)
            scaling = _tree.where(is_by_rows, Scaling.of_rows(self.form, matrix), scaling)
        model = Model.of(self.form, matrix, scaling, state.origin, self.is_affine)
        return model._replace(is_complete=is_complete)

    def _best(self, state: State) -> Sample:
        return Sample(state.w, state.G, _tree.flat(state.Fz))

    def _with_best(self, state: State, best: Sample) -> State:
        z, Fz = map(self.form.unravel, (self.form.entries(best.w), best.Fz))
        return state._replace(z=z, Fz=Fz, w=best.w, G=best.G)

    def _newton(self, state: State) -> State:
        """A step by the linear model at the best point, on the path or on a descent."""
        form, attempt, phase = self.form, state.attempt, state.phase
        on_path = form.feasible(attempt.iterate.w * state.scaling.columns)
        w = jnp.where(phase == FACE, state.w, jnp.where(phase == PATH, on_path, attempt.launch))
        here = form.evaluate(w)
        # A path keeps one scaling, so that its merits compare. A doubt needs the point's own.
        rescales = (phase == LAUNCH) | (phase == SET_OUT) | ~attempt.has_begun
        doubts = (phase == FACE) & state.is_gaining
        model = self.constant or self._model(state, here, rescales | doubts)
        state = state._replace(
            step_size=model.step_size,
            num_evals=state.num_evals + 1 + (0 if self.is_affine else self.jacobian.cost),
        )
        scaling = _tree.where(rescales | self.is_affine, model.scaling, state.scaling)
        interior = lambda state: self._interior(state._replace(scaling=scaling), model, here)
        if not self.descends:
            return interior(state)
        descend = lambda state: self._descend(state._replace(scaling=scaling), model, here)
        return _tree.when(phase < FACE, descend, _tree.when(phase >= FACE, interior, state))

    def _descend(self, state: State, model: Model, here: Sample) -> State:
        attempt, new, spent = descent.step(
            self.form, model, here, state.attempt, state.phase == SET_OUT
        )
        samples = new, self._best(state)
        after, before = (_tree.norm(model.residual(self.form, sample)) for sample in samples)
        state = self._with_best(state, _tree.where(after < before, *samples))
        state = state._replace(attempt=attempt, num_evals=state.num_evals + spent)
        return schedule.after_descent(state, after < before)

    def _interior(self, state: State, model: Model, here: Sample) -> State:
        form, attempt = self.form, state.attempt
        on_face, launching = state.phase == FACE, state.phase == LAUNCH
        w, G = model.scaled(here)
        attempt = _tree.where(launching, self._launched(attempt, model, here), attempt)
        offset: Any = 0
        if self.vi.has_multipliers:  # to seek a feasible point, take the forces on x to balance
            is_dropped = schedule.is_seeking(attempt) & form.is_primal
            offset = jnp.where(is_dropped, attempt.iterate.force - G, 0)
        G += offset

        way = path.Path(model, attempt.iterate, G, attempt.pull, attempt.size, self.is_affine)
        solve, predictor, sides = _predict(way, w, G, on_face)
        forces, first = totals([here.G, state.origin.G])
        is_tame = forces < _tree.inf_where(attempt.number <= 1, _WILD * first)
        is_wild = launching & ~is_tame
        landing = Landing(
            form, model, state.origin, here, predictor.w, sides, on_face, self.is_affine
        )
        best, review = self._land(state, landing, solve, is_wild)

        now = way.merit(attempt.iterate, way.G)
        # A pull changes the merit at every step, so earlier ones do not count.
        merits = jnp.where(launching | (attempt.pull > 0), now, attempt.merits)
        attempt = attempt._replace(merits=jnp.concatenate([merits[1:], now[None]]))
        sample = lambda w: form.evaluate(form.feasible(w * model.scaling.columns))
        operator = lambda w: model.scaled(sample(w))[1] + offset
        outcome = way.step(solve, predictor, operator, (now, jnp.max(attempt.merits)), ~on_face)
        attempt = _tree.where(on_face, state.attempt, schedule.record(attempt, outcome, review))

        struggling = ~on_face & model.is_complete & ((attempt.idle > 0) | (attempt.number > 0))
        evidence = Evidence(form, model, state.origin, here, self.is_affine)
        examine = lambda _: evidence.examine(outcome.direction, struggling)
        found = _tree.when(struggling, examine, Proof.none(best.Fz))
        spent = state.num_evals + review.num_evals + outcome.num_evals + found.num_evals
        state = self._with_best(state, best)._replace(num_evals=spent, attempt=attempt)
        is_feasible = self._is_feasible(model, here) if self.vi.has_multipliers else jnp.array(True)
        state = self._conclude(state, found, is_feasible, schedule.has_sought_in_vain(attempt))
        new = schedule.advance(state, review, outcome.length, found.holds, self.is_affine)
        new = schedule.with_descent(state, new) if self.descends else new
        return new if self.is_affine else _retreated(state, new, is_wild)

    def _launched(self, attempt: Attempt, model: Model, here: Sample) -> Attempt:
        push = (attempt.launch - attempt.base) / model.scaling.columns
        residual, size = totals([model.residual(self.form, here), push])
        size = jnp.where(size > 0, size, residual)
        iterate, pull = path.begin(model, *model.scaled(here), size, residual)
        pull = jnp.where(schedule.is_pulled(attempt), pull, 0)
        return attempt._replace(
            has_begun=jnp.array(True),
            size=size,
            iterate=iterate,
            pull=pull,
            least_pull=pull,
            least_merit=jnp.full_like(size, jnp.inf),
            idle=jnp.int32(0),
        )

    def _land(
        self, state: State, landing: Landing, factors: Factors, is_wild: Array
    ) -> tuple[Sample, Review]:
        form, model, origin, here, dw, _, on_face, _ = landing
        if self.is_affine:
            return landing.against(self._best(state), 0)
        # A doubtful point, however small its residual, gives way to one that is nearly as good.
        handicap = jnp.where(state.is_gaining & ~on_face, doubt.passable(model.size), 0)
        best, review = landing.against(self._best(state), -_tree.inf_where(is_wild, -handicap))
        is_saddle = self.vi.is_minimisation and factors.is_reversing()
        runs_off = doubt.is_running_off(form, model, origin, here, dw, factors)
        is_doubtful = ~on_face | is_saddle | runs_off
        is_doubtful &= doubt.may_pass(form, model, best)
        is_new = on_face | (review.after < review.before)
        return best, review._replace(is_doubtful=jnp.where(is_new, is_doubtful, state.is_gaining))

    def _is_feasible(self, model: Model, sample: Sample) -> Array:
        """Whether the user's constraints hold there."""
        share = farkas.by_matrix(sample.w).feasible
        G = model.scaled(sample)[1]
        excess = jnp.where(jnp.isfinite(model.lower), -G, jnp.abs(G))
        return jnp.all(self.form.is_primal | (excess <= share * model.size))

    def _conclude(self, state: State, found: Proof, is_feasible: Array, gave_up: Array) -> State:
        """A ray makes a problem unbounded only if it is feasible, which a further path settles."""
        form, run = self.form, state.fallback
        was_seeking, ray = schedule.is_seeking(state.attempt), form.unravel(found.ray)
        ray = _tree.where(found.holds & (found.is_conflict | ~was_seeking), ray, run.z_bar)
        is_clear = found.is_conflict | is_feasible
        ray = _tree.where(gave_up & ~is_clear, _tree.zeros_like(ray), ray)
        no_solution = (found.holds | was_seeking) & (is_clear | gave_up)
        return state._replace(no_solution=no_solution, fallback=run._replace(z_bar=ray))

    def _agraal(self, state: State) -> State:
        form, run = self.form, state.fallback
        iteration = Iteration.of(AGRAAL(), self.vi.prox, run.z)
        run = run._replace(step_size=jnp.where(run.num_evals == 0, state.step_size, run.step_size))
        z = iteration.propose(run)
        run = iteration.accept(run, z, self.vi.F(z))
        samples = form.lift(run.z, run.Fz), self._best(state)
        new, old = (_tree.norm(state.scaling.residual(form, sample)) for sample in samples)
        can_go_on = run.step_size > 0  # if not, the other steps may still succeed
        return self._with_best(state, _tree.where(new < old, *samples))._replace(
            step_size=jnp.where(can_go_on, run.step_size, state.step_size),
            num_evals=state.num_evals + 1,
            num_rejected=run.num_rejected,
            is_gaining=state.is_gaining & ~(new < old),
            anchor=samples[0].w,
            fallback=run,
            left=state.left - 1,
            phase=jnp.where(can_go_on & (state.left > 1), jnp.int32(FALLBACK), RELAUNCH),
        )


def _predict(
    way: path.Path, w: Array, G: Array, on_face: Array
) -> tuple[Factors, path.Iterate, Array]:
    """The step's one factorisation, Newton's step by it, and the bounds that look active.

    On a face, the variables that G presses against a bound are held there.
    """
    model = way.model
    pressed = jnp.where(w - model.lower <= G, -1, (w - model.upper >= G).astype(jnp.int8))
    held = jnp.where(on_face, pressed != 0, way.fixed)
    to_face = jnp.where(held, jnp.where(pressed < 0, model.lower, model.upper) - w, -G)
    diagonal, zero = jnp.where(on_face, 0, way.diagonal), jnp.zeros_like(way.at.dual)
    solve = model.factorise(held, diagonal, shifted=on_face | (way.pull == 0))
    predictor = way.direction(solve(jnp.where(on_face, to_face, way.force(zero))), zero)
    return solve, predictor, jnp.where(on_face, pressed, way.sides(predictor))


def _retreated(old: State, new: State, is_wild: Array) -> State:
    """A wild start is tried again nearer to its base, as the same attempt."""
    retreats = is_wild & (old.attempt.size > _tree.eps(old.w) * old.reach)
    number = jnp.where(retreats, old.attempt.number, new.attempt.number)
    phase = jnp.where(retreats, RETREAT, new.phase)
    return new._replace(phase=phase, attempt=new.attempt._replace(number=number))
