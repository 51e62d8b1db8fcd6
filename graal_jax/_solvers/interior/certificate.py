"""Farkas's certificate, from the steps of a path that runs off.

For an affine G the linear model settles the matter. Samples guard against the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers import farkas
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.totals import totals

_CUTS = (0.25, 0.5, 0.75)  # a step is tried without its entries below each of these powers of eps
_COARSE_CUTS = (0.3, 0.03)  # and first below these, so that a conflict names few constraints
# A curved G has no exact certificate. Its model must rule out this many times the size of the start
# in the entries of d, and this many times that of the present point in the others.
_ALONG_SINGLE, _ALONG_DOUBLE, _ASIDE = 1e3, 1e5, 10
_NEARLY = 0.03  # a direction that leaks no more than this is worth a factorisation
_CLIMBS = (1e-2, 1e2)  # times the distance at which the model's work turns positive
# Even a certificate that counts as exact must rule out this many times the size of the problem.
_WIDE_SINGLE, _WIDE_DOUBLE = 1e2, 1e5
_MARGIN_ULPS = 100  # units in the last place, by which the inequality must hold
# Samples ever further from the start, on either side.
_SAMPLES_AROUND, _NEAREST_SAMPLE, _SPREAD = 80, 0.1, 2
_UNCLEAR_SUM = 1e-3  # a sum below this share of its terms has no clear sign


class Proof(NamedTuple):
    holds: Array
    is_conflict: Array  # whether it shows the constraints to be infeasible
    ray: Array  # like the flattened z: the multipliers of a conflict, or else what runs off
    num_evals: Array


class _Certificate(NamedTuple):
    holds: Array
    d: Array
    aside: Array  # the slope of the work, in entries outside d that let it rise for ever
    cancelled: Array  # the terms of that slope, where they cancel


class _Sampling(NamedTuple):
    turn: Array
    holds: Array
    last: Sample
    levels_off: Array


class RaySearch(NamedTuple):
    """Around the point `here`, where the model was taken."""

    form: BoxForm
    model: Model
    origin: Sample
    here: Sample
    is_affine: bool

    def examine(self, step: Array, needed: Array) -> Proof:
        """Whether `step` shows that there is no solution."""
        form, d = self.form, self._unblocked(step)
        steps = [d]
        if self.is_affine:  # a trace of an inactive row would be named as part of a conflict
            is_trace = self._is_inactive() & ~form.is_primal & (jnp.abs(d) < _NEARLY**2)
            steps = [self._polished(d, needed), jnp.where(is_trace, 0, d)]
        parts = [~form.is_primal] * form.vi.has_multipliers + [np.ones_like(form.is_primal)]
        cuts = [*_COARSE_CUTS, *(_tree.eps(step) ** power for power in _CUTS)]
        # A conflict between the constraints comes first, and the fewer of them the better.
        least = np.array(
            [np.where(part, cut, np.inf) for part in parts for cut in cuts], step.dtype
        )
        each = jnp.stack(steps)[None]
        tries = jnp.where(jnp.abs(each) > least[:, None], each, 0).reshape(-1, step.size)
        found = jax.vmap(self._by_model)(tries)
        best = jnp.argmax(found.holds)
        first = jax.tree.map(lambda x: x[best], found)
        holds = needed & first.holds & ~self._has_lost_a_limit()
        confirm = lambda _: self._by_samples(first, holds)
        if self.is_affine:
            holds, count = confirm(None)
        else:
            holds, count = _tree.when(holds, confirm, (holds, jnp.int32(0)))
        is_conflict = holds & (best < len(tries) // 2) & form.vi.has_multipliers
        d = jnp.where(form.is_primal ^ is_conflict, first.d * self.model.scaling.columns, 0)
        return Proof(holds, is_conflict, form.entries(d), count)

    def is_promising(self, step: Array) -> Array:
        """Whether it is nearly a ray."""
        return self._leaks_little(self._slope(self._unblocked(step)))

    def _leaks_little(self, slope: Array) -> Array:
        return _tree.largest(jnp.where(self.form.is_pressed(-slope), 0, slope)) < _NEARLY

    def _unblocked(self, step: Array) -> Array:
        """Without the entries that a bound would stop, and with 1 as the largest."""
        step = jnp.where(self.form.is_pressed(-step), 0, step)
        return _tree.ratio(step, _tree.largest(step))

    def _has_lost_a_limit(self) -> Array:
        """Whether a constraint looks void only because a point is that far from its limit."""
        model, vi = self.model, self.form.vi
        if not vi.has_multipliers:
            return jnp.array(False)
        extent = self.here._replace(w=jnp.maximum(jnp.abs(self.origin.w), jnp.abs(self.here.w)))
        is_far = vi.void(2 * model.terms(extent) / model.scaling.rows)
        return jnp.any(is_far & vi.void(jnp.maximum(self.origin.G, self.here.G)))

    def _is_inactive(self) -> Array:
        return jnp.abs(self.model.scaled(self.origin)[1]) > self.model.size

    def _slope(self, d: Array) -> Array:
        """Of the work along d. A constraint without a limit blocks nothing."""
        slope = self.model.layout.transposed_times(self.model.matrix, d)
        return jnp.where(self.form.vi.void(self.here.G), 0, slope)

    def _polished(self, d: Array, needed: Array) -> Array:
        """The nearest direction along which the rows that are nearly level are exactly so."""
        model, slope = self.model, self._slope(d)
        held = jnp.abs(slope) > jnp.maximum(jnp.abs(d), _NEARLY**2)
        held |= self._is_inactive() | (model.lower >= model.upper)

        def project(d: Array) -> Array:  # the shifted inverse magnifies only the null space
            return self._unblocked(model.solve_holding(held, jnp.where(held, 0, model.peaks * d)))

        return _tree.when(needed & self._leaks_little(slope), project, d)

    def _by_model(self, d: Array) -> _Certificate:
        model, eps = self.model, _tree.eps(d)
        w, G = model.scaled(self.origin)  # far out, rounding would swamp the margin
        if not self.is_affine:
            there, G = model.scaled(self.here)
            G += model.times(w - there)
        slope = self._slope(d)
        terms = model.layout.transposed_times(jnp.abs(model.matrix), jnp.abs(d))
        room = jnp.where(slope > 0, model.upper, model.lower) - w
        cancelled = jnp.where(2 * jnp.abs(slope) < terms, terms, 0)
        is_level = farkas.by_matrix(d).is_level(slope, terms)
        rise = jnp.where(jnp.isfinite(room) & ~is_level, slope * room, 0)
        leak = jnp.where(jnp.isfinite(room) | is_level, 0, slope)
        # The error of d makes a level direction look as if it fell, by what it leaks on the way
        # to a solution.
        error = jnp.where(is_level, jnp.abs(slope), 0) + eps * terms
        wide = _WIDE_SINGLE if _tree.is_single(d) else _WIDE_DOUBLE
        most = G * d + rise + wide * (error * model.size + eps * (jnp.abs(G * d) + rise))
        if self.is_affine:
            return _Certificate(jnp.sum(_tree.inf_where(leak != 0, most)) < 0, d, leak, cancelled)
        along = _ALONG_SINGLE if _tree.is_single(d) else _ALONG_DOUBLE
        start = jnp.maximum(jnp.abs(self.origin.w), 1)
        radius = jnp.where(d == 0, _ASIDE * jnp.maximum(start, jnp.abs(self.here.w)), along * start)
        most += jnp.abs(leak) * radius / model.scaling.columns
        return _Certificate(jnp.sum(most) < 0, d, jnp.where(d == 0, leak, 0), cancelled)

    def _climb(self, found: _Certificate, work: Array) -> Array:
        """Newton's direction for raising the work, as far as the model needs to reach zero."""
        curved = (found.d == 0) & (self.model.lower < self.model.upper)
        direction = self.model.solve_holding(~curved, found.aside)
        return self.model.scaling.columns * direction * _tree.ratio(-work, direction @ found.aside)

    def _by_samples(self, found: _Certificate, needed: Array) -> tuple[Array, Array]:
        """The work must be negative very far along d, and all around the start.

        A curved G must look monotone too, or a solution could hide between the samples. And where
        its work still rises, it must soon fall again, or else level off below zero.
        """
        form, origin, d = self.form, self.origin, found.d
        rows, columns = self.model.scaling
        exact, far, _ = farkas.by_matrix(d)
        rounding = exact * found.cancelled / columns
        length, aside, work = totals([columns * d, found.aside], [rows * d * self.here.G])
        special = [origin.w + far * _tree.ratio(columns * d, length)]
        if not self.is_affine:
            climb = self._climb(found, work)
            special += [self.here.w + times * climb for times in _CLIMBS]

        def sample(survey: _Sampling) -> _Sampling:
            side, rung = divmod(survey.turn, _SAMPLES_AROUND // 2)
            noise, which = _tree.noise(d, rung), survey.turn - _SAMPLES_AROUND
            sign = (1 - 2 * side).astype(d.dtype) * jnp.sign(noise[0])
            radius = (
                _NEAREST_SAMPLE
                * _SPREAD ** rung.astype(d.dtype)
                * jnp.maximum(jnp.abs(origin.w), 1)
            )
            around = sign * radius * noise / _tree.largest(noise)
            w = form.feasible(jnp.where(which < 0, origin.w + around, jnp.stack(special)[which]))
            w = jnp.where(_tree.all_finite(w), w, origin.w)
            new = form.evaluate(jnp.where(form.vi.void(self.here.G), 0, w))
            terms = [
                *_signed(rows * d * new.G, rounding * jnp.abs(new.w)),
                *_fall(survey.last, new),
            ]
            there, error, fall, error_of_fall = totals(sums=terms)
            against, gain = _is_positive(there, error), there - work
            if not self.is_affine:
                against |= (which < 0) & _is_positive(fall, error_of_fall)
            levels_off = ((which == 1) & (gain <= 0)) | ((which == 2) & (gain >= 0))
            return _Sampling(survey.turn + 1, ~against, new, survey.levels_off | levels_off)

        going = lambda survey: survey.holds & (survey.turn < _SAMPLES_AROUND + len(special))
        first = _Sampling(jnp.int32(0), needed, origin, aside == 0)
        end = lax.while_loop(going, sample, first)
        return end.holds & end.levels_off, end.turn


def _signed(terms: Array, noise: Array) -> tuple[Array, Array]:
    """The terms of a sum, and those of what it must exceed to have a clear sign."""
    return terms, _UNCLEAR_SUM * jnp.abs(terms) + noise


def _is_positive(total: Array, error: Array) -> Array:
    return (total > error) | (total == jnp.inf)


def _fall(a: Sample, b: Sample) -> tuple[Array, Array]:
    """A sum that is positive only if G is not monotone."""
    noise = _MARGIN_ULPS * _tree.eps(a.w) * jnp.abs(a.w - b.w) * (jnp.abs(a.G) + jnp.abs(b.G))
    return _signed((b.w - a.w) * (a.G - b.G), noise)
