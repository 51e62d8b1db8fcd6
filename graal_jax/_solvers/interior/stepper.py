"""One step: a factorisation at the best point or on the path, or else a step of aGRAAL."""

import jax.numpy as jnp
from jax import Array

from graal_jax import _tree
from graal_jax._solvers.agraal import AGRAAL, Iteration
from graal_jax._solvers.base import VI
from graal_jax._solvers.interior import path, schedule
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.evidence import Evidence
from graal_jax._solvers.interior.model import Model, cleaned, shift
from graal_jax._solvers.interior.scaling import Scaling, scaled_for
from graal_jax._solvers.interior.state import FACE, FALLBACK, LAUNCH, Attempt, InteriorState
from graal_jax._solvers.jacobian import Jacobian

_ROUNDING = 2  # units in the last place of the terms of a row
_NOISE = 16  # times the error that the shift leaves in a step
_FALLEN = 1e-4  # the share of the first residual that justifies a point very far out
_RETREAT = 0.1  # the share of its push that a start keeps if G is not finite there
State = InteriorState


class Stepper:
    """For one run of the loop. A constant Jacobian is found and scaled here, once."""

    def __init__(self, vi: VI, jacobian: Jacobian, state: State) -> None:
        self.vi, self.jacobian, self.form = vi, jacobian, BoxForm(vi, state.z)
        self.is_affine, self.constant = jacobian.is_constant, None
        if self.is_affine:
            self.constant = self._model(state.origin, ~state.attempt.has_begun, state.scaling)

    def __call__(self, state: State) -> State:
        falls_back = state.phase == FALLBACK
        return _tree.when(falls_back, self._agraal, _tree.when(~falls_back, self._newton, state))

    def _model(self, at: Sample, rescale: Array, scaling: Scaling) -> Model:
        matrix = cleaned(self.form, self.jacobian.at(self.form.entries(at.w)))
        return Model.of(self.form, matrix, scaled_for(matrix, at, rescale, scaling))

    def _best(self, state: State) -> Sample:
        return Sample(state.w, state.G, _tree.flat(state.Fz))

    def _with_best(self, state: State, best: Sample) -> State:
        z, Fz = map(self.form.unravel, (self.form.entries(best.w), best.Fz))
        return state._replace(z=z, Fz=Fz, w=best.w, G=best.G)

    def _newton(self, state: State) -> State:
        form, attempt, best = self.form, state.attempt, self._best(state)
        on_face, launching = state.phase == FACE, state.phase == LAUNCH
        on_path = form.feasible(attempt.iterate.w * state.scaling.columns)
        here = form.evaluate(
            jnp.where(on_face, best.w, jnp.where(launching, attempt.launch, on_path))
        )
        # A path keeps one scaling, so that its merits can be compared.
        model = self.constant or self._model(here, launching | ~attempt.has_begun, state.scaling)
        w, G = model.scaled(here)
        attempt = _tree.where(launching, self._launched(attempt, model, here), attempt)

        # On a face, the variables that G presses against a bound are held there.
        way = path.Path(model, attempt.iterate, G, attempt.pull, attempt.size)
        pressed = jnp.where(w - model.lower <= G, -1, (w - model.upper >= G).astype(jnp.int8))
        held = jnp.where(on_face, pressed != 0, way.fixed)
        to_face = jnp.where(held, jnp.where(pressed < 0, model.lower, model.upper) - w, -G)
        diagonal, zero = jnp.where(on_face, 0, way.diagonal), jnp.zeros_like(attempt.iterate.dual)
        solve = model.factorise(held, diagonal, shifted=on_face | (attempt.pull == 0))
        dw = solve(jnp.where(on_face, to_face, way.force(zero)))
        predictor = way.direction(dw, zero)
        sides = jnp.where(on_face, pressed, way.sides(predictor))
        # An entry whose solution is zero would otherwise keep the noise of every step.
        is_noise = jnp.abs(w + dw) <= _NOISE * shift(dw) * _tree.largest(dw)
        landing = jnp.where(is_noise, 0, here.w + dw * model.scaling.columns)
        best, review = self._try(model, state, landing, sides)

        now = way.merit(attempt.iterate, G)
        # A pull changes the merit at every step, so earlier ones do not count.
        merits = jnp.where(launching | (attempt.pull > 0), now, attempt.merits)
        attempt = attempt._replace(merits=jnp.concatenate([merits[1:], now[None]]))
        operator = lambda w: model.scaled(form.evaluate(form.feasible(w * model.scaling.columns)))[
            1
        ]
        outcome = way.step(solve, predictor, operator, (now, jnp.max(attempt.merits)), ~on_face)
        attempt = _tree.where(on_face, state.attempt, schedule.record(attempt, outcome))

        struggling = ~on_face & ((attempt.idle > 0) | (attempt.number > 0))
        evidence = Evidence(form, model, state.origin, here, self.is_affine)
        examine = lambda _: evidence.examine(outcome.direction, struggling)
        proven, samples = _tree.when(struggling, examine, (jnp.array(False), jnp.int32(0)))
        columns = 0 if self.is_affine else form.n
        state = self._with_best(state, best)._replace(
            step_size=model.step_size,
            num_evals=state.num_evals + 2 + columns + outcome.num_evals + samples,
            scaling=model.scaling,
            attempt=attempt,
            no_solution=proven,
        )
        new = schedule.advance(form, state, review, outcome.length, self.is_affine)
        nearer = attempt._replace(launch=_tree.towards(attempt.base, _RETREAT, attempt.launch))
        retreats = (
            launching & ~_tree.all_finite(here.G) & (attempt.size > _tree.eps(w) * state.reach)
        )
        return _tree.where(retreats, state._replace(attempt=nearer), new)

    def _launched(self, attempt: Attempt, model: Model, here: Sample) -> Attempt:
        residual = _tree.largest(model.scaling.residual(self.form, here))
        size = _tree.largest((attempt.launch - attempt.base) / model.scaling.columns)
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

    def _try(
        self, model: Model, state: State, w: Array, sides: Array
    ) -> tuple[Sample, schedule.Review]:
        """Put w on the bounds that `sides` names, and keep the better of that and the best."""
        form, best, on_face = self.form, self._best(state), state.phase == FACE
        w = form.feasible(jnp.where(sides < 0, form.lower, jnp.where(sides > 0, form.upper, w)))
        candidate = form.evaluate(jnp.where(_tree.all_finite(w), w, best.w))
        # The rounding errors of large rows must not hide the progress of small ones. They are known
        # only where the model was taken.
        floor = jnp.where(on_face | self.is_affine, _ROUNDING * _tree.eps(w) * model.terms(best), 0)
        residuals = [model.scaling.residual(form, sample) for sample in (best, candidate)]
        before, after = (_tree.norm(jnp.maximum(r - floor, 0)) for r in residuals)
        useless = ~_tree.all_finite(candidate.G)
        if self.is_affine:  # far along a ray, rounding would soon hide a residual that stays
            first = _tree.largest(model.scaled(state.origin))
            far = _tree.eps(w) ** 0.5 * _tree.largest(model.scaled(candidate)[0]) > first
            useless |= far & (_tree.largest(residuals[1]) > _FALLEN * first)
        after = _tree.inf_where(useless, after)
        residual = _tree.largest(jnp.where(after < before, residuals[1], residuals[0]))
        review = schedule.Review(before, after, residual, _tree.largest(floor), sides)
        return _tree.where(after < before, candidate, best), review

    def _agraal(self, state: State) -> State:
        form, run = self.form, state.fallback
        iteration = Iteration.of(AGRAAL(), self.vi.prox, run.z)
        run = run._replace(step_size=jnp.where(run.num_evals == 0, state.step_size, run.step_size))
        z = iteration.propose(run)
        run = iteration.accept(run, z, self.vi.F(z))
        samples = form.lift(run.z, run.Fz), self._best(state)
        new, old = (_tree.norm(state.scaling.residual(form, sample)) for sample in samples)
        state = self._with_best(state, _tree.where(new < old, *samples))._replace(
            step_size=run.step_size,
            num_evals=state.num_evals + 1,
            num_rejected=run.num_rejected,
            is_gaining=jnp.array(False),
            anchor=samples[0].w,
            fallback=run,
            left=state.left - 1,
        )
        onward = schedule.relaunch(form, state, self.is_affine, jnp.zeros_like(new))
        return _tree.where(state.left > 0, state, onward)
