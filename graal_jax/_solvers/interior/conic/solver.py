"""The steps on cones: Newton's, the central path's, and first-order ones as the last resort."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import PyTree, static
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.base import VI, Opened, Solver, Step, has_broken_down
from graal_jax._solvers.interior import curvature
from graal_jax._solvers.interior.conic import certificate, path, schedule
from graal_jax._solvers.interior.conic.form import ConeForm
from graal_jax._solvers.interior.conic.jordan import Spectral
from graal_jax._solvers.interior.conic.model import ConicModel, balanced, equilibrated
from graal_jax._solvers.interior.conic.opening import Opening
from graal_jax._solvers.interior.conic.state import (
    BEGINNING,
    FIRST_ORDER,
    ON_CONIC_PATH,
    ConicState,
    begin,
)
from graal_jax._solvers.interior.model import zeros_after
from graal_jax._solvers.jacobian import Jacobian
from graal_jax._tracing._staging import stage

_SAME = 100  # units in the last place, by which two programs may differ on one problem


class _Constants(NamedTuple):
    """Of an affine G."""

    model: ConicModel
    at_zero: Array  # scaled
    is_convex: Any


def has_linear_rows(vi: VI, z: PyTree) -> bool:
    if not vi.has_multipliers:
        return False
    change = lambda z, move: jax.jvp(lambda z: vi.F(z)[1], (z,), (move,))[1]
    try:
        with full_precision():
            return not stage(change, z, z, pruned=True).reads(z, z)[0]
    except Exception:  # the type depends on the operation that has no rule
        return False


class Conic(Solver):
    jacobian: Jacobian  # of G, at w
    has_linear_rows: bool = static()  # whether the multipliers' rows are affine
    recover: bool = static(default=True)

    _most_together = 128
    _first_check = 32  # by when most of a batch is ready, and can be tested at once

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
        return state.at_rest | (state.course.phase == FIRST_ORDER)

    def _is_minimum(self, state: ConicState) -> Array:
        return state.is_convex

    def _stagnates(self, state: ConicState) -> Array:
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
            at_zero = form.evaluate(origin).G
            model = model.rescaled(balanced(model, at_zero))
            constants = _Constants(model, at_zero * model.scale, _is_convex(model, origin))

        def step(state: ConicState) -> ConicState:
            is_first_order = state.course.phase == FIRST_ORDER
            state = _tree.when(
                ~is_first_order, functools.partial(self._factorising, form, constants), state
            )
            if not self.recover:
                return state
            return _tree.when(is_first_order, functools.partial(_first_order, form), state)

        state = state._replace(num_evals=state.num_evals + spent)
        if constants is None or vi.layout is not None:
            return state, step
        return state, Opened(step, Opening(*constants))

    def _resumed(self, vi: VI, state: ConicState) -> ConicState:
        """On new data the path is worthless, but its best point is a warm start."""
        fresh, eps = self._init(vi, state.z), _SAME * _tree.eps(state.z)
        counts = {"num_evals": state.num_evals + 1, "num_rejected": state.num_rejected}
        terms = _tree.largest(state.Fz) + _tree.ratio(_tree.largest(state.z), state.step_size)
        goes_on = _tree.largest(_tree.sub(fresh.Fz, state.Fz)) <= eps * terms
        goes_on &= jnp.allclose(state.signature, fresh.signature, rtol=eps, atol=0)
        goes_on &= ~has_broken_down(state) & ~state.no_solution
        return _tree.where(goes_on, state, fresh)._replace(**counts)

    def _model(self, form: ConeForm, w: Array, rescales: Array, scale: Array) -> ConicModel:
        """From just off w, where a kink such as a norm's at zero would give NaN."""
        if not self.jacobian.is_constant:
            aside = _tree.eps(w) * (jnp.abs(w) + _tree.eps(w) * _tree.largest(w))
            aside = jnp.maximum(aside, float(jnp.finfo(w.dtype).tiny) ** (1 / 3))
            w += jnp.where(w >= form.upper, -aside, aside) * (1 + jnp.abs(_tree.noise(w, 0)))
        matrix = self.jacobian.at(w)
        matrix = matrix if form.vi.layout is None else matrix[0]
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        return ConicModel.of(form, matrix, equilibrated(form, matrix, rescales, scale))

    def _factorising(
        self, form: ConeForm, constants: _Constants | None, state: ConicState
    ) -> ConicState:
        """A step of Newton's or of the path. They share the factorisation's kernels."""
        course = state.course
        is_first, on_path = course.phase == BEGINNING, course.phase == ON_CONIC_PATH
        here = form.evaluate(jnp.where(on_path, course.iterate.w * course.scale, course.w))
        model = constants.model if constants else self._model(form, here.w, is_first, course.scale)
        w, G = model.scaled(here)
        residual = model.residual(w, G)
        size = jnp.maximum(_tree.largest(w), residual)
        opened, is_cold = schedule.opened(state, here.w, residual, size)
        course = _tree.where(is_first, opened, course)._replace(scale=model.scale)

        (active_set, holds), b = model.newton(
            w, G, jnp.where(is_first & is_cold, 0, _tree.ratio(residual, size))
        )
        way = path.ConicPath(model, course.iterate, model.tempered(G, course.size))
        along = way.moves[1:], way.holds, way.predictor()
        moves, holds, b = _tree.where(on_path, along, (active_set[1:], holds, b))
        solve = model.factorise(Spectral(form.algebra, *moves), holds)
        u = solve(b)
        operator = lambda w: model.scaled(form.evaluate(w * model.scale))[1]
        tempered = lambda w: model.tempered(operator(w), course.size)

        def followed(_: Any) -> tuple[path.ConicIterate, Array, Array, Array]:
            iterate, length, trials = way.step(solve, u, None if constants else tempered)
            return iterate, length, trials, iterate.w - way.force(iterate.dual)

        by_newton = course.iterate, jnp.ones_like(residual), jnp.int32(0), w - G + u
        iterate, length, trials, aim = _tree.when(on_path, followed, by_newton)
        new = form.evaluate(form.feasible(model.unscaled(model.projection(aim)[0])))

        is_convex = constants.is_convex if constants else _is_convex(model, zeros_after(new.w))
        spent = 2 + (0 if constants else trials + self.jacobian.cost)
        state = state._replace(num_evals=state.num_evals + spent, step_size=model.step_size)
        state = state._replace(course=course._replace(iterate=iterate))
        state = schedule.advanced(model, state, new, length, is_convex)
        if constants is None and not self.has_linear_rows:
            return state

        def sought(state: ConicState) -> ConicState:
            at_zero = constants.at_zero if constants else operator(jnp.zeros_like(w))
            state = state._replace(num_evals=state.num_evals + int(constants is None))
            found, ray = certificate.proof(model, w, G, at_zero, constants is not None)
            ray = form.box.unravel(form.box.entries((form.gain * ray)[: form.inner]))
            return state._replace(no_solution=found, ray=ray)

        return _tree.when(on_path & certificate.is_worth_seeking(w, course.size), sought, state)


def _is_convex(model: ConicModel, after: Array) -> Any:
    """Newton's steps would end on a cost's maximum as gladly as on its minimum."""
    form = model.form
    if form.vi.players is None:
        return True
    _, numbers, count = curvature.Players.of(form.box)
    numbers = np.pad(numbers, (0, form.size - form.inner), constant_values=-1)
    bends = model.terms(jnp.asarray(numbers >= 0, after.dtype))
    margin = curvature.flat(bends) * bends + _tree.eps(bends) + after
    return form.layout.definiteness(model.matrix, numbers, jnp.zeros_like(after), count)(margin)


def _first_order(form: ConeForm, state: ConicState) -> ConicState:
    vi, solver, old = form.vi, Accelerated(), state.fallback
    assert old is not None
    own = _tree.when(state.restarts, lambda _: solver._init(vi, state.z), old)
    own, left = solver._step(vi, own), state.left - 1
    phase = jnp.where(left > 0, jnp.int32(FIRST_ORDER), BEGINNING)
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
