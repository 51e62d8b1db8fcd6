"""From a Newton step to a point that is on its active bounds, and whether that beats the best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Model, shift
from graal_jax._solvers.totals import totals

# The share of the residual that a whole step must take off, or else it has failed.
_CROSSOVER_GAIN = 0.5
_ROW_ULPS = 2  # units in the last place of the terms of a row
_ENTRY_NOISE = 16  # times the error that the shift, or the step itself, leaves in an entry
_FALLEN_IF_FAR = 1e-4  # the share of the first residual that justifies a point very far out
_OVERSHOT_WORK = 100  # times the work of G along a step, at its start
# Times the shift, relative to a bound. Any nearer, G would be mostly rounding.
_NEAREST_TO_BOUND = 2
_NEARER = -7.0  # the logarithm of the share of its slack that an entry keeps, with no better guess


class Comparison(NamedTuple):
    """What a step found, in the scaled norm."""

    candidate: Sample
    before: Array  # the merit of the best point
    after: Array  # and of the candidate
    floor: Array  # the rounding error of each row, or zero if that is not known
    num_evals: Array
    length: Any = 1  # the share of the step that led to the candidate

    @property
    def has_worked(self) -> Array:
        """By Armijo's rule."""
        return self.after < (1 - _CROSSOVER_GAIN * self.length) * self.before

    def better(self, best: Sample) -> Sample:
        return _tree.where(self.after < self.before, self.candidate, best)


class Crossover(NamedTuple):
    """The scaled step `dw` from `here`, where the model was taken."""

    form: BoxForm
    model: Model
    origin: Sample
    here: Sample
    dw: Array
    sides: Array
    is_affine: bool

    def against(self, best: Sample, is_here: bool, may_halve: Any = False) -> Comparison:
        """If a step from the best point fails, half of it may be tried: damped Newton."""
        form, model = self.form, self.model
        # The rounding errors of large rows must not hide the progress of small ones. They are known
        # only where the model was taken.
        is_known = is_here or self.is_affine
        floor = _ROW_ULPS * _tree.eps(best.w) * model.terms(best) if is_known else 0 * best.w
        merit = lambda sample: _tree.norm(jnp.maximum(model.residual(form, sample) - floor, 0))
        before = merit(best)

        def tried(w: Array) -> tuple[Sample, Array]:
            w = form.feasible(w)
            new = form.evaluate(jnp.where(_tree.all_finite(w), w, best.w))
            is_useless = self._is_drowned(new) if self.is_affine else self._overshoots(new)
            return new, _tree.inf_where(is_useless, merit(new))

        if self.is_affine:
            candidate, after = tried(self._on_bounds())
            return Comparison(candidate, before, after, floor, jnp.int32(1))
        vanishes, whole = self._vanishes() & is_here, self._on_bounds()

        def turn(last: Comparison) -> Comparison:
            is_first = last.num_evals == 0
            second = self._by_ratios(last.candidate, jnp.where(vanishes, 0, whole))
            w, length = jnp.where(is_first, whole, second), last.length
            if is_here:
                halves = may_halve & ~is_first & jnp.all(w == whole)
                w = jnp.where(halves, (best.w + form.feasible(whole)) / 2, w)
                length = jnp.where(halves, length / 2, length)
            candidate, after = tried(w)
            new = last._replace(candidate=candidate, after=after, length=length)
            is_better = (after < last.after) & ((length == 1) | new.has_worked)
            new = _tree.where(is_first | is_better, new, last)
            return new._replace(num_evals=last.num_evals + 1)

        def going(last: Comparison) -> Array:
            has_failed = jnp.any(vanishes) | ((before > 0) & ~last.has_worked)
            again = has_failed if is_here else jnp.isinf(last.after)
            return (last.num_evals == 0) | ((last.num_evals == 1) & again)

        first = Comparison(best, before, before, floor, jnp.int32(0), jnp.ones_like(before))
        return _tree.briefly(2, going, turn, first)

    def _on_bounds(self) -> Array:
        form, dw, columns = self.form, self.dw, self.model.scaling.columns
        # An entry whose solution is zero would otherwise keep the noise of every step.
        is_noise = jnp.abs(self.here.w / columns + dw) <= _ENTRY_NOISE * shift(dw) * _tree.largest(
            dw
        )
        w = jnp.where(is_noise, 0, self.here.w + dw * columns)
        return jnp.where(self.sides < 0, form.lower, jnp.where(self.sides > 0, form.upper, w))

    def _vanishes(self) -> Array:
        """Tiny entries with no right digit yet, as on the way to a multiple root at zero."""
        w = self.model.scaled(self.here)[0]
        size = jnp.maximum(_tree.largest(w), jnp.abs(self.model.scaled(self.origin)[0]))
        most = jnp.minimum(_ENTRY_NOISE * jnp.abs(self.dw), _tree.eps(w) ** 0.5 * size)
        return (self.sides == 0) & (jnp.abs(w + self.dw) < most)

    def _by_ratios(self, last: Sample, otherwise: Array) -> Array:
        """Newton's step in the logarithm of each slack, which suits an entropy's gradient.

        It stops short of a bound on which G has proved infinite.
        """
        form, model, w = self.form, self.model, self.here.w
        is_lower = w - form.lower <= form.upper - w
        bound = jnp.where(is_lower, form.lower, form.upper)
        slack, slope = w - bound, model.layout.diagonal(model.matrix)
        unmet = model.scaled(self.here)[1] + model.times(self.dw)
        log = (self.dw - _tree.ratio(unmet, slope)) * model.scaling.columns / slack
        is_infinite = ~jnp.isfinite(last.G) & (last.w == bound)
        log = jnp.where(slope > 0, log, _tree.scalar(_NEARER, w))
        least = (
            _NEAREST_TO_BOUND * shift(w) * jnp.abs(bound) + float(jnp.finfo(w.dtype).tiny) ** 0.5
        )
        new = bound + jnp.sign(slack) * jnp.maximum(jnp.abs(slack) * jnp.exp(log), least)
        return jnp.where(is_infinite & jnp.isfinite(new), new, otherwise)

    def _overshoots(self, new: Sample) -> Array:
        """The natural residual is at most the distance to a bound, however far G has risen."""
        (w, G), (there, beyond) = map(self.model.scaled, (self.here, new))
        before, after = totals([(there - w) * G, jnp.maximum((there - w) * beyond, 0)])
        return (after > _OVERSHOT_WORK * before) | ~_tree.all_finite(new.G)

    def _is_drowned(self, new: Sample) -> Array:
        """Far along a ray, rounding would soon hide a residual that stays."""
        model = self.model
        size, G, residual = totals([model.scaled(new)[0], new.G, model.residual(self.form, new)])
        is_far = _tree.eps(size) ** 0.5 * size > model.size
        return (is_far & (residual > _FALLEN_IF_FAR * model.size)) | ~jnp.isfinite(G)
