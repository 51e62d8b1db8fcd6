"""The state of a solve on cones. Its fields are a released format."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers import first_step
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.accelerated.state import AcceleratedState
from graal_jax._solvers.base import VI, SolverState
from graal_jax._solvers.interior.conic import path
from graal_jax._solvers.interior.conic.form import ConeForm
from graal_jax._solvers.metric import Euclidean

BEGINNING, SEMISMOOTH, ON_CONIC_PATH, FIRST_ORDER = range(4)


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
    size: Array  # of the first start and its residual
    iterate: path.ConicIterate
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
    is_convex: Array  # whether any costs were, where they were last examined
    no_solution: Array
    ray: PyTree
    signature: Array  # of g

    def with_ray(self, ray: PyTree) -> "ConicState":
        return self._replace(ray=ray)


def begin(vi: VI, z0: PyTree, recovers: bool = True) -> ConicState:
    z = vi.into_domain(z0)
    Fz, form = vi.F(z), ConeForm(vi, z)
    w, none, no = form.lift(z, Fz).w, jnp.int32(0), jnp.array(False)
    zero, rows = _tree.scalar(0, z), jnp.ones((2, form.size), w.dtype)
    iterate = path.ConicIterate(w, rows, rows, zero + 1)
    course = Course(
        jnp.int32(BEGINNING), rows[0], w, zero, none, w, zero, zero, zero, iterate, zero, none
    )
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
        is_convex=no,
        no_solution=no,
        ray=_tree.zeros_like(z),
        signature=jnp.concatenate([*parameters, form.box.of_g(_tree.noise(w[: form.inner], 0))]),
    )
