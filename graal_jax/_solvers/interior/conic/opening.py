"""The first steps on a dense affine problem: semismooth Newton's, with the free entries eliminated.

They are to cones what `guessing` is to bounds, and solve most strongly monotone problems with a
small matrix, a small state and no F. The iterate is Robinson's v: its projection is the point, and
`point - v` is G there at a solution. See Hayashi, Yamashita and Fukushima (2005) for the proximal
term. A failure leaves the start as it was.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior import termination
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.conic.jordan import Spectral
from graal_jax._solvers.interior.conic.model import FAR, ConicModel
from graal_jax._solvers.interior.conic.state import BEGINNING, ConicState, Course
from graal_jax._solvers.interior.elimination import Elimination
from graal_jax._solvers.interior.model import DenseFactors, shift, zeros_after

_OPENING_REGULARISATION = 0.2  # times the least residual so far, as a share of the problem's size
# So many steps in a row that leave over this share of it, on the whole matrix and on a reduced one.
_OPENING_GAIN, _OPENING_PATIENCE, _REDUCED_OPENING_PATIENCE = 0.7, 3, 6
# A power of eps: the share of the size from which one step leaves only rounding.
_ONE_STEP_AWAY = 0.55
# Last places of the largest terms. A point that misses by more is on a kink, among multipliers that
# are not unique, and the path finds a better one.
_OPENING_ULPS = 64
_ENDED = _REDUCED_OPENING_PATIENCE + 1


class NewtonTrial(NamedTuple):
    v: Array
    residual: Array  # the largest entry of the normal map
    least: Array
    idle: Array


class Opening(Elimination):
    """`whole` is the constant model, and `at_zero` its scaled G."""

    def __init__(self, whole: ConicModel, at_zero: Array, is_convex: Any) -> None:
        form, after = whole.form, zeros_after(jnp.asarray(is_convex, at_zero.dtype))
        super().__init__(whole.matrix + after, at_zero, form.is_free, form.is_primal)
        self.whole, self.at_zero, self.is_convex = whole, at_zero, is_convex
        part = form.part(self.kept)
        own, scale = jnp.abs(jnp.diagonal(self.schur)), whole.scale[self.kept]
        mean = part.algebra.sum(own) / part.algebra.sum(jnp.ones_like(own))
        self.unit = unit = jnp.where((mean > 0) & self.is_reduced, jax.lax.rsqrt(mean), 1)
        self.model = ConicModel.of(part, self.schur / scale[:, None] / scale[None], scale * unit)
        self.constant = self.force * unit
        self.size = _tree.largest(self.model.projection(-self.constant)[0])

    def _misses(self, v: Array) -> tuple[Array, Spectral]:
        point, active_set = self.model.projection(v)
        return self.model.times(point) + self.constant + (v - point), active_set

    def _factors(self, active_set: Spectral, weight: Any) -> DenseFactors:
        moves, identity = (
            self.model.form.dense(active_set),
            jnp.eye(len(active_set.unit), dtype=active_set.unit.dtype),
        )
        holds = identity - moves + (weight + shift(moves)) * moves
        # Both are symmetric. Built as its transpose, it is in LAPACK's layout and needs no copy.
        return DenseFactors.of((moves @ self.model.matrix.T + holds).T)

    def first(self, state: ConicState) -> NewtonTrial:
        """A solve that was cut short has left its trial where the path will be."""
        course, w = state.course, state.course.w[self.kept] / self.model.scale
        G = self.model.times(w) + self.constant
        v = w - self.model.tempered(G, self.size + _tree.largest(w))
        residual = _tree.largest(self._misses(v)[0])
        kept = NewtonTrial(course.iterate.w[self.kept], course.last, course.least, course.tries)
        trial = _tree.where(
            course.least > 0, kept, NewtonTrial(v, residual, residual, course.tries)
        )
        applies = (course.phase == BEGINNING) & (state.attempts == 0) & self.is_convex
        return trial._replace(idle=jnp.where(applies & jnp.isfinite(residual), trial.idle, _ENDED))

    def _is_near(self, trial: NewtonTrial) -> Array:
        return (trial.residual <= _tree.eps(trial.v) ** _ONE_STEP_AWAY * self.size) & (
            trial.idle < _ENDED
        )

    def is_due(self, trial: NewtonTrial) -> Array:
        patience = _REDUCED_OPENING_PATIENCE if self.is_reduced else _OPENING_PATIENCE
        return (trial.idle < patience) & ~self._is_near(trial)

    def step(self, trial: NewtonTrial) -> NewtonTrial:
        misses, active_set = self._misses(trial.v)
        share = jnp.minimum(_tree.ratio(trial.least, self.size), 1)
        v = trial.v - self._factors(active_set, _OPENING_REGULARISATION * share)(misses)
        residual = _tree.largest(self._misses(v)[0])
        idle = jnp.where(residual < _OPENING_GAIN * trial.least, 0, trial.idle + 1)
        return NewtonTrial(v, residual, jnp.fmin(residual, trial.least), idle)

    def last(
        self, state: ConicState, trial: NewtonTrial, may_step: Array
    ) -> tuple[ConicState, Array, Array]:
        """The state, whether it took a last step, and whether its point is a solution."""
        form, is_step = self.whole.form, self._is_near(trial) & may_step
        others, v, solve = self._refined(trial.v)
        new, misses = self._sample(others, v)
        is_good, passes = self._verdict(state.course.w, new, misses, solve)
        passes &= is_step
        state = state._replace(
            course=self._stored(state.course, trial, may_step),
            num_evals=state.num_evals + 2 * is_step.astype(jnp.int32),
        )
        found = state._replace(
            z=form.point(new.w),
            Fz=form.box.unravel(new.Fz),
            step_size=self.whole.step_size,
            course=state.course._replace(w=new.w),
            at_rest=passes,
            is_convex=jnp.array(True),
        )
        return _tree.where((is_step & is_good) | passes, found, state), is_step, passes

    def _stored(self, course: Course, trial: NewtonTrial, may_step: Array) -> Course:
        iterate = course.iterate._replace(w=course.iterate.w.at[self.kept].set(trial.v))
        cut = course._replace(
            iterate=iterate, last=trial.residual, least=trial.least, tries=trial.idle
        )
        spent = course._replace(tries=jnp.where(course.phase == BEGINNING, _ENDED, course.tries))
        return _tree.where(~may_step & (self.is_due(trial) | self._is_near(trial)), cut, spent)

    def _refined(self, v: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The others and v, after a step from the true G that mends the elimination's rounding.

        The third result gives the change in w for changes in G.
        """
        (point, active_set), unit = self.model.projection(v), self.unit[:, None]
        factors, others = self._factors(active_set, 0), self.following(self.unit * point)
        misses = self._sample(others, v)[1] + zeros_after(factors.lu[0, 0])
        first = self.free(self.others(misses))
        v -= factors(self.unit * (misses[self.kept] - self.coupling @ first))
        move = self.unit * (self.model.projection(v)[0] - point)
        reduced = lambda b: unit * jax.vmap(active_set.__call__, 1, 1)(factors.columns(unit * b))
        return others - first - self.response[:, :-1] @ move, v, lambda b: self.solve(reduced, b)

    def _verdict(
        self, start: Array, new: Sample, misses: Array, solve: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Whether it is a point to go on from, and whether it is a well determined solution."""
        whole, (w, G) = self.whole, self.whole.scaled(new)
        terms = whole.terms(w) + jnp.abs(G - whole.times(w))
        if self.is_reduced:  # at an apex a row may have no terms, so its multiplier lends it a size
            terms = terms.at[self.kept].add(jnp.abs(w[self.kept]) * jnp.minimum(self.unit**-2, 1))
        passes = termination.is_negligible(misses, whole.form.algebra.sum(terms))
        passes &= termination.is_well_determined(solve, jnp.abs(whole.matrix), terms, misses)
        # A matrix that is singular but for rounding leads far out, and the path would not return.
        start /= whole.scale
        size = whole.residual(start, whole.times(start) + self.at_zero)
        size = jnp.maximum(_tree.largest(start), size)
        is_good = jnp.all(jnp.abs(misses) <= _OPENING_ULPS * _tree.eps(w) * _tree.largest(terms))
        is_good &= _tree.all_finite(G) & (_tree.largest(w) <= FAR * size)
        return is_good, passes & ~whole.is_drowned(w, G, size)

    def _sample(self, others: Array, v: Array) -> tuple[Sample, Array]:
        """And the normal map there, scaled as the whole model is."""
        whole, point = self.whole, self.model.projection(v)[0]
        w = self.joined(others * self.others(whole.scale), self.model.unscaled(point))
        found = whole.form.evaluate(whole.form.feasible(w))
        return found, found.G * whole.scale + self.joined(0 * others, (v - point) / self.unit)
