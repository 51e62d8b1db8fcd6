"""What all the stages know of the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.curvature import Aim, Players, fading_shift
from graal_jax._solvers.interior.model import Model, cleaned
from graal_jax._solvers.interior.scaling import Scaling, balanced, equilibrated
from graal_jax._solvers.interior.working import Working
from graal_jax._solvers.jacobian import Jacobian


class BoxProblem(NamedTuple):
    form: BoxForm
    jacobian: Jacobian
    players: Players | None  # if costs, or the flow of F, tell the steps which way to go
    descends: bool  # whether the recovery has descents
    recovers: bool
    is_acceptable: Callable[[Working], Any]  # a further condition on a solution
    constant: Model | None = None
    is_convex: Any = None  # if the model is constant

    @property
    def is_affine(self) -> bool:
        return self.jacobian.is_constant

    @property
    def has_way(self) -> bool:
        """Whether it goes downhill at the first sign that it is not convex."""
        return self.players is not None and self.recovers

    def fading_shift(self, model: Model, at: Sample) -> Array:
        """Only curved costs need one."""
        if self.players is None or self.players.aim is Aim.FLOW or self.is_affine:
            return jnp.zeros_like(at.w)
        return fading_shift(self.form, model, self.players, at)

    def slopes(self, w: Array) -> tuple[Array, Any]:
        """The Jacobian of G, and whether it has all its entries."""
        if self.form.vi.layout is None:
            return self.form.matrix(self.jacobian.at(self.form.entries(w))), True
        return self.jacobian.at(w)

    def linearised(
        self, state: Working, at: Sample, rescales: Any, by_rows: Any = None, slopes: Any = None
    ) -> tuple[Working, Model]:
        """The model there. It has the state's scaling, unless it `rescales`."""
        if self.constant is not None:
            return state, self.constant
        form, (matrix, is_complete) = self.form, slopes or self.slopes(at.w)
        matrix = cleaned(form, matrix)
        scaling = equilibrated(form, matrix, rescales, state.scaling)
        if self.is_affine:
            scaling = _tree.where(rescales, balanced(form, matrix, at, scaling), scaling)
        if by_rows is not None:
            scaling = _tree.where(by_rows, Scaling.of_rows(form, matrix), scaling)
        model = Model.of(form, matrix, scaling, state.origin)
        state = state._replace(step_size=jnp.where(state.step_size > 0, model.step_size, 0))
        spent = 0 if self.is_affine else self.jacobian.cost
        return state.charged(spent), model._replace(is_complete=is_complete)
