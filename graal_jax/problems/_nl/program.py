"""The program for all models of a size: `InteriorPoint`, with F and its Jacobian on the host."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._host import calls
from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Node, static
from graal_jax._solve.api import solve
from graal_jax._solve.solution import Solution
from graal_jax._solvers.base import VI, Advice, Kind
from graal_jax._solvers.interior.solver import PreparedInterior
from graal_jax._solvers.interior.stages import InteriorStages
from graal_jax._solvers.interior.working import Working
from graal_jax._solvers.jacobian import Jacobian
from graal_jax._sparsity.layout import Sparse
from graal_jax._tracing._staging import pure
from graal_jax.prox import box

# The default test is relative. A modeller expects this bound on each entry of the residual as well.
MOST_RESIDUAL = 1e-6


class Job(Node):
    token: Any  # of a `Run`
    start: Any
    lower: Any
    upper: Any
    layout: Sparse | None
    tol: Any
    rtol: Any
    max_steps: Any
    state: Any
    num_variables: Any  # before the multipliers, if it is a program that may not be convex
    is_affine: bool = static()
    history: int | None = static()  # its length


@pure
def _operator(z: Array, token: Array) -> Array:
    return calls.ask(token, "F", z.size, z)


def _is_close(job: Job, z: Array, Fz: Array) -> Array:
    return _tree.largest(jnp.clip(Fz, z - job.upper, z - job.lower)) <= MOST_RESIDUAL


class _HostJacobian(Node):
    token: Array
    entries: int | None = static()

    def __call__(self, z: Array) -> Any:
        if self.entries is None:
            return calls.ask(self.token, "jacobian", z.size**2, z).reshape(z.size, z.size)
        return calls.ask(self.token, "jacobian", self.entries, z), jnp.array(True)


class _ReportingStages(InteriorStages):
    """After each step the host hears of the best point, and may end the solve."""

    token: Array

    def step(self, *given: Any) -> tuple[Working, Array]:
        state, is_step = super().step(*given)
        goes_on = calls.ask(self.token, "goes_on", 1, state.z, state.Fz)[0]
        return state._replace(step_size=goes_on * state.step_size), is_step


class _Reporting(PreparedInterior):
    job: Job | None = None

    def _stages(self, vi: VI, z: Array) -> InteriorStages:
        job = self.job
        assert job is not None
        vi = vi._replace(layout=job.layout)
        if job.num_variables is not None:
            is_dual = jnp.arange(job.start.size, dtype=jnp.int32) >= job.num_variables
            cost = lambda z: calls.ask(job.token, "cost", 1, z)[0]
            kind = Kind.ANY if job.is_affine else Kind.GRADIENT
            vi = vi._replace(kind=kind, players=-is_dual.astype(jnp.int32), cost=cost)
        problem = self._problem(vi, z)
        if job.tol is None and job.rtol is None:
            problem = problem._replace(is_acceptable=lambda x: _is_close(job, x.z, x.Fz))
        stages = _ReportingStages(problem)
        stages.token = job.token
        return stages

    def _advice(self) -> Advice:
        return Advice(if_slow=" Another start may help.")


@jax.jit
def run(job: Job) -> Solution:
    job = jax.lax.stop_gradient(job)
    slope = _HostJacobian(job.token, None if job.layout is None else len(job.layout.rows))
    has_way = job.num_variables is not None
    solver = _Reporting(
        Jacobian(slope, job.is_affine, 1), True, has_way, True, job._replace(state=None)
    )
    steps = job.max_steps if job.history is None else job.history
    limits = {"tol": job.tol, "rtol": job.rtol, "max_steps": steps, "state": job.state}
    problem = functools.partial(solve, _operator, job.start, (job.token,), solver=solver)
    return problem(prox=box(job.lower, job.upper), history=job.history is not None, **limits)
