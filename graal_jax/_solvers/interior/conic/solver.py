"""The steps on cones: Newton's, the central path's, and first-order ones as the last resort.

An attempt begins with semismooth Newton steps, which are enough for a warm start. If they fail it
follows the path, and tries them again each time that the residual has fallen well. Its points are
projections, so they are exactly at an apex or on a bound. When the path is spent, `Accelerated`
takes a stretch of steps, twice as long each time, before the next attempt.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree, static
from graal_jax._solvers import first_step
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.accelerated.state import AcceleratedState
from graal_jax._solvers.base import VI, Solver, SolverState, Step, has_broken_down
from graal_jax._solvers.interior import curvature
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.conic import certificate, path
from graal_jax._solvers.interior.conic.form import ConeForm
from graal_jax._solvers.interior.conic.jordan import Spectral
from graal_jax._solvers.interior.conic.model import Model, equilibrated
from graal_jax._solvers.interior.model import zeros_after
from graal_jax._solvers.jacobian import Jacobian
from graal_jax._solvers.metric import Euclidean

FIRST, NEWTON, ON_PATH, FIRST_ORDER = range(4)

_GAIN = 0.5  # the share of the residual that Newton's step must take off
_TRIES = 2  # of Newton's steps that may fail, once the path has led near
_WARM = 0.1  # a residual below this share of the start: that is near too
_FIRST_GOAL, _NEXT_GOAL = 1e-3, 3e-2  # shares of the residual at which they are tried
_ROUNDING = 4  # units in the last place of the largest terms
_NEAR_ROUNDING = 0.7  # a power of eps: the share of them that will do, if a step gains nothing
_SHORT, _PATIENCE = 0.1, 8  # so many steps of the path, this short, end it
_LONGEST = 80  # steps of one path
_FIRST_STRETCH, _LONGEST_STRETCH = 30, 2**20
_RESTART = 0.1  # of the residual: a gain for which the first-order steps begin anew
_SAME = 100  # units in the last place, by which two programs may differ on one problem


class Course(NamedTuple):
    """The record of an attempt. Residuals and sizes are scaled."""

    phase: Array
    scale: Array
    w: Array  # where Newton's step is taken, unscaled
    last: Array  # the residual there
    tries: Array
    best: Array  # the w of `z`
    least: Array  # its residual
    first: Array  # the residual with which the attempt began
    iterate: path.Iterate
    goal: Array  # the residual at which Newton's steps are tried. Inf before the path begins
    patience: Array  # what the path has left, in steps. A short one counts as several


class ConicState(SolverState):
    """`z` is the best point of this attempt, or else the first-order method's."""

    is_dense: ClassVar[bool] = True

    course: Course
    attempts: Array  # that have ended
    left: Array  # first-order steps until the next
    fallback: AcceleratedState | None
    restarts: Array  # whether its next step begins anew, from z
    at_rest: Array  # Newton's steps have left only rounding errors
    no_solution: Array
    ray: PyTree
    signature: Array  # of g

    def with_ray(self, ray: PyTree) -> "ConicState":
        return self._replace(ray=ray)


class _Constants(NamedTuple):
    """Of an affine G."""

    model: Model
    at_zero: Array  # scaled
    is_convex: Any


def begin(vi: VI, z0: PyTree, recovers: bool = True) -> ConicState:
    z = vi.into_domain(z0)
    Fz, form = vi.F(z), ConeForm(vi, z)
    w, none, no = form.lift(z, Fz).w, jnp.int32(0), jnp.array(False)
    zero, rows = _tree.scalar(0, z), jnp.ones((2, form.size), w.dtype)
    iterate = path.Iterate(w, rows, rows, zero + 1)
    course = Course(jnp.int32(FIRST), rows[0], w, zero, none, w, zero, zero, iterate, zero, none)
    room = jax.eval_shape(lambda z: Accelerated()._init(vi, z), z) if recovers else None
    parameters = form.lower, form.upper, form.gain, form.offset, form.levels
    return ConicState(
        z=z,
        Fz=Fz,
        step_size=first_step.begin(Euclidean(None), z, Fz).trial,
        num_evals=none + 1,
        num_rejected=none,
        course=course,
        attempts=none,
        left=none,
        fallback=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), room),
        restarts=~no,
        at_rest=no,
        no_solution=no,
        ray=_tree.zeros_like(z),
        signature=jnp.concatenate([*parameters, form.box.of_g(_tree.noise(w[: form.inner], 0))]),
    )


class Conic(Solver):
    jacobian: Jacobian  # of G, at w
    recover: bool = static(default=True)

    _most_together = 128
    _first_review = 32  # by when most of a batch is ready, and can be tested at once

    def _name(self) -> str:
        return "InteriorPoint"

    def _entries(self, size: int) -> int:
        return 6 * size  # it has many kernels on vectors, which need wide chunks

    def _init(self, vi: VI, z0: PyTree) -> ConicState:
        return begin(vi, z0, self.recover)

    def _position(self, state: ConicState) -> PyTree:
        return state.z, state.z if state.fallback is None else state.fallback.base.z

    def _has_no_solution(self, state: ConicState) -> Array:
        return state.no_solution

    def _is_ready(self, state: ConicState) -> Array:
        return state.at_rest | (state.course.phase == FIRST) | (state.course.phase == FIRST_ORDER)

    def _is_at_rest(self, state: ConicState) -> Array:
        return state.at_rest

    def _has_given_up(self, state: ConicState) -> Any:
        return not self.recover and state.course.phase == FIRST_ORDER

    def _enter(self, vi: VI, state: ConicState, resumed: bool) -> tuple[ConicState, Step]:
        form, constants, spent = ConeForm(vi, state.z), None, 0
        if resumed:
            state = self._resumed(vi, state)
        if self.jacobian.is_constant:
            origin, spent = jnp.zeros_like(state.course.w), self.jacobian.cost + 1
            model = self._model(form, origin, jnp.array(True), jnp.ones_like(origin))
            at_zero = model.scaled(form.evaluate(origin))[1]
            constants = _Constants(model, at_zero, _is_convex(model, origin))

        def step(state: ConicState) -> ConicState:
            is_first_order = state.course.phase == FIRST_ORDER
            state = _tree.when(
                ~is_first_order, functools.partial(self._factorising, form, constants), state
            )
            if not self.recover:
                return state
            return _tree.when(is_first_order, functools.partial(_first_order, form), state)

        return state._replace(num_evals=state.num_evals + spent), step

    def _resumed(self, vi: VI, state: ConicState) -> ConicState:
        """On new data the path is worthless, but its best point is a warm start."""
        fresh, eps = self._init(vi, state.z), _SAME * _tree.eps(state.z)
        counts = {"num_evals": state.num_evals + 1, "num_rejected": state.num_rejected}
        terms = _tree.largest(state.Fz) + _tree.ratio(_tree.largest(state.z), state.step_size)
        goes_on = _tree.largest(_tree.sub(fresh.Fz, state.Fz)) <= eps * terms
        goes_on &= jnp.allclose(state.signature, fresh.signature, rtol=eps, atol=0)
        goes_on &= ~has_broken_down(state) & ~state.no_solution
        return _tree.where(goes_on, state, fresh)._replace(**counts)

    def _model(self, form: ConeForm, w: Array, rescales: Array, scale: Array) -> Model:
        """From just off w, where a kink such as a norm's at zero would give NaN."""
        if not self.jacobian.is_constant:
            aside = _tree.eps(w) * (jnp.abs(w) + _tree.eps(w) * _tree.largest(w))
            aside = jnp.maximum(aside, float(jnp.finfo(w.dtype).tiny) ** (1 / 3))
            w += jnp.where(w >= form.upper, -aside, aside) * (1 + jnp.abs(_tree.noise(w, 0)))
        matrix = self.jacobian.at(w)
        matrix = matrix if form.vi.layout is None else matrix[0]
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        return Model.of(form, matrix, equilibrated(form, matrix, rescales, scale))

    def _factorising(
        self, form: ConeForm, constants: _Constants | None, state: ConicState
    ) -> ConicState:
        """A step of Newton's or of the path. They share their kernels, and `vmap` has no branch."""
        course = state.course
        is_first, on_path = course.phase == FIRST, course.phase == ON_PATH
        here = form.evaluate(jnp.where(on_path, course.iterate.w * course.scale, course.w))
        model = constants.model if constants else self._model(form, here.w, is_first, course.scale)
        w, G = model.scaled(here)
        residual = model.residual(w, G)
        share = _tree.ratio(residual, jnp.maximum(_tree.largest(w), residual))
        is_cold = is_first & (share > _WARM)
        opened = course._replace(last=residual, least=residual, first=residual, best=here.w)
        opened = opened._replace(
            goal=jnp.full_like(residual, np.inf), tries=jnp.where(is_cold, jnp.int32(1), _TRIES)
        )
        course = _tree.where(is_first, opened, course)._replace(scale=model.scale)

        (face, holds), b = model.newton(w, G, jnp.where(is_cold, 0, share))
        way = path.Path(model, course.iterate, G)
        along = way.moves[1:], way.holds, way.predictor()
        moves, holds, b = _tree.where(on_path, along, (face[1:], holds, b))
        solve = model.factorise(Spectral(form.algebra, *moves), holds)
        u = solve(b)
        operator = lambda w: model.scaled(form.evaluate(w * model.scale))[1]

        def followed(_: Any) -> tuple[path.Iterate, Array, Array, Array]:
            iterate, length, trials = way.step(solve, u, None if constants else operator)
            return iterate, length, trials, iterate.w - way.force(iterate.dual)

        by_newton = course.iterate, jnp.ones_like(residual), jnp.int32(0), w - G + u
        iterate, length, trials, aim = _tree.when(on_path, followed, by_newton)
        new = form.evaluate(form.feasible(model.unscaled(model.projection(aim)[0])))

        is_convex = constants.is_convex if constants else _is_convex(model, zeros_after(new.w))
        spent = 2 + (0 if constants else trials + self.jacobian.cost)
        state = state._replace(num_evals=state.num_evals + spent, step_size=model.step_size)
        state = state._replace(course=course._replace(iterate=iterate))
        state = _reviewed(model, state, new, length, is_convex)
        if constants is None:
            return state

        def sought(state: ConicState) -> ConicState:
            found, ray = certificate.proof(model, w, G, constants.at_zero)
            ray = form.box.unravel(form.box.entries((form.gain * ray)[: form.inner]))
            return state._replace(no_solution=found, ray=ray)

        return _tree.when(on_path & certificate.is_worth_seeking(w, course.first), sought, state)


def _is_convex(model: Model, after: Array) -> Any:
    """Newton's steps would end on a cost's maximum as gladly as on its minimum."""
    form, players = model.form, model.form.vi.players
    if players is None:
        return True
    numbers = np.pad(players[form.box.owner], (0, form.size - form.box.k), constant_values=-1)
    count = int(np.sum(numbers >= 0))
    bends = model.terms((numbers >= 0).astype(after.dtype))
    margin = curvature.flat(bends) * bends + _tree.eps(bends) + after
    return form.layout.definiteness(model.matrix, numbers, jnp.zeros_like(after), count)(margin)


def _reviewed(
    model: Model, state: ConicState, new: Sample, length: Array, is_convex: Any
) -> ConicState:
    """With the new point if it is the best, and with what comes next."""
    form, course, residual = model.form, state.course, model.residual(*model.scaled(new))
    on_path, has_path = course.phase == ON_PATH, jnp.isfinite(course.goal)
    is_better = (residual < course.least) & is_convex
    found = form.point(new.w), form.box.unravel(new.Fz), new.w, residual
    z, Fz, best, least = _tree.where(
        is_better, found, (state.z, state.Fz, course.best, course.least)
    )
    w = best / model.scale
    eps, terms = _tree.eps(w), _tree.largest(model.terms(w) + jnp.abs(w))

    gains = residual < _GAIN * course.last
    tries = jnp.where(gains, course.tries, course.tries - 1)
    is_done = (least <= _ROUNDING * eps * terms) | (~gains & (least <= eps**_NEAR_ROUNDING * terms))
    is_done &= ~on_path
    # When they are first done the solve is likely to end, so no path is made ready.
    newton_ends = ~on_path & ((tries <= 0) | jnp.isinf(residual)) & ~(is_done & ~state.at_rest)
    cost = jnp.where(length == 0, _LONGEST, jnp.where(length < _SHORT, _LONGEST // _PATIENCE, 1))
    patience = jnp.where(on_path, course.patience - cost.astype(jnp.int32), course.patience)
    patience = jnp.where(has_path, patience, _LONGEST)
    hands_over = on_path & ((residual <= course.goal) | (patience <= 0))
    ends = (newton_ends & (patience <= 0)) | jnp.logical_not(is_convex)

    phase = jnp.where(hands_over | (~on_path & ~newton_ends), NEWTON, ON_PATH)
    size = jnp.maximum(course.first, eps**0.5 * _tree.largest(w))
    begun = lambda _: path.begin(model, w, jnp.where(size > 0, size, 1))
    goal = jnp.where(hands_over, _NEXT_GOAL * residual, course.goal)
    course = course._replace(
        phase=jnp.where(ends, FIRST_ORDER, phase).astype(jnp.int32),
        w=jnp.where(on_path, course.iterate.w * model.scale, new.w),
        last=residual,
        tries=jnp.where(hands_over, _TRIES, tries),
        best=best,
        least=least,
        iterate=_tree.when(newton_ends & ~has_path, begun, course.iterate),
        goal=jnp.where(has_path | ~newton_ends, goal, _FIRST_GOAL * course.first),
        patience=patience,
    )
    stretch = _FIRST_STRETCH << jnp.minimum(state.attempts, _LONGEST_STRETCH.bit_length())
    return state._replace(
        z=z,
        Fz=Fz,
        course=course,
        attempts=state.attempts + ends.astype(jnp.int32),
        left=jnp.where(is_convex, stretch, np.iinfo(np.int32).max),
        restarts=(state.attempts == 0) | (least < _RESTART * course.first),
        at_rest=is_done,
    )


def _first_order(form: ConeForm, state: ConicState) -> ConicState:
    vi, solver, old = form.vi, Accelerated(), state.fallback
    assert old is not None
    own = _tree.when(state.restarts, lambda _: solver._init(vi, state.z), old)
    own, left = solver._step(vi, own), state.left - 1
    phase = jnp.where(left > 0, jnp.int32(FIRST_ORDER), FIRST)
    return state._replace(
        z=own.z,
        Fz=own.Fz,
        step_size=own.step_size,
        num_evals=state.num_evals + own.num_evals - jnp.where(state.restarts, 0, old.num_evals),
        num_rejected=own.num_rejected,
        course=state.course._replace(phase=phase, w=form.lift(own.z, own.Fz).w),
        left=left,
        fallback=own,
        restarts=jnp.array(False),
        at_rest=jnp.array(False),
    )
