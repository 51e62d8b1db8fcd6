"""The three stages, as the driver sees them."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import Case, Stage, Stages
from graal_jax._solvers.interior import (
    curvature,
    following,
    guessing,
    newton,
    recovery,
    schedule,
    starting,
    working,
)
from graal_jax._solvers.interior.curvature import Aim
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.interior.problem import BoxProblem
from graal_jax._solvers.interior.working import Working


class InteriorStages(Stages):
    def __init__(self, problem: BoxProblem) -> None:
        self.problem, self.may_fade = problem, not problem.is_affine
        self.checks_minima = problem.players is not None and problem.players.aim is not Aim.FLOW

    def unpacked(self, stored: Any) -> Working:
        return working.unpacked(stored)

    def packed(self, state: Working) -> Any:
        return working.packed(state)

    def slopes(self, state: Working) -> Any:
        return self.problem.slopes(state.origin.w) if self.problem.is_affine else None

    def opening(self, state: Working, slopes: Any) -> guessing.Reduced | None:
        if slopes is None or self.problem.form.vi.layout is not None or not state.w.size:
            return None
        return guessing.Reduced(self.problem, state, slopes[0])

    def constant(self, state: Working, slopes: Any) -> tuple[Working, Any]:
        problem = self.problem
        state, model = problem.linearised(state, state.origin, ~state.has_path, slopes=slopes)
        players = problem.players if problem.recovers else None
        is_convex = players and curvature.is_convex(model, players)
        return state._replace(scaling=model.scaling), (model[1:], is_convex)

    def loops(self, constant: Any) -> list[Stage]:
        problem = self.problem
        if constant is not None:
            model = Model(problem.form.layout, *constant[0])
            problem = problem._replace(constant=model, is_convex=constant[1])
        taking = lambda step: functools.partial(self.step, step, problem)
        stages = [
            Stage(self._is_newton_due, taking(newton.step)),
            Stage(self._is_path_due, taking(following.step), self._with_start),
            Stage(self._is_recovery_due, taking(recovery.step)),
        ]
        return stages if problem.recovers else stages[:2]

    def step(
        self, step: Any, problem: BoxProblem, state: Working, case: Case
    ) -> tuple[Working, Array]:
        return step(problem, state._replace(is_tested=jnp.array(False)), case)

    def one_step(self, stored: Any) -> Any:
        """For a loop of the user's own."""
        state, constant = self.unpacked(stored), None
        if (slopes := self.slopes(state)) is not None:
            state, constant = self.constant(state, slopes)
        case = Case(jnp.array(True), jnp.array(False), jnp.array(False), None)
        is_done = jnp.array(False)

        def taken(stage: Stage, state: Working) -> Working:
            return stage.step(state, case)[0]

        for stage in self.loops(constant):
            applies = stage.is_due(state, case) & (~is_done | state.wants_certificate)
            state = state if stage.enter is None else stage.enter(state, case)[0]
            state = _tree.when(applies, functools.partial(taken, stage), state)
            is_done |= applies
        return self.packed(state)

    def after_fading(self, state: Working) -> Working:
        return schedule.after_fading(self.problem, state)

    def _is_open(self, state: Working) -> Array:
        return ~(state.passes | state.no_solution | state.has_diverged) & (state.step_size > 0)

    def _is_first_path(self, state: Working) -> Array:
        return (state.attempt >> 1 == 0) | self.problem.recovers

    def _wants_test(self, state: Working, case: Case) -> Array:
        wants = state.is_in(working.FIRST, working.NEWTON) | state.stagnates
        wants |= case.is_nominated & ~schedule.is_leaving(state)
        return (wants | ~self._is_first_path(state)) & ~state.is_tested

    def _may_step(self, state: Working, case: Case) -> Array:
        waits = state.stagnates | state.wants_certificate | self._wants_test(state, case)
        return self._is_open(state) & case.may_step & ~waits

    def _is_newton_due(self, state: Working, case: Case) -> Array:
        wants = newton.wants_step(state, case) | self._wants_test(state, case)
        return self._is_open(state) & ~state.wants_certificate & wants

    def _is_path_due(self, state: Working, case: Case, is_entered: bool = False) -> Array:
        phases = [working.FIRST_ON_PATH, working.ON_PATH]
        phases += [] if is_entered else [working.NEW_START, working.NEARER_START]
        return self._may_step(state, case) & state.is_in(*phases) & self._is_first_path(state)

    def _with_start(self, state: Working, case: Case) -> tuple[Working, Any]:
        needed = self._is_path_due(state, case) & ~self._is_path_due(state, case, True)
        state = _tree.where(needed, starting.chosen(self.problem, state), state)
        return state, functools.partial(self._is_path_due, is_entered=True)

    def _is_recovery_due(self, state: Working, case: Case) -> Array:
        steps = self._may_step(state, case) & state.is_in(*recovery.PHASES)
        return steps | (self._is_open(state) & state.wants_certificate)
