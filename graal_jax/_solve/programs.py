"""The compiled programs of a solve, with no derivative.

Under `jit` or `vmap` there is one. Outside, a solver with stages has one for each, which is
compiled when a solve first reaches it.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax._host import calls
from graal_jax._pytrees import _inputs, _tree
from graal_jax._pytrees._joined import apart
from graal_jax._pytrees._node import (
    Conditions,
    Node,
    PyTree,
    all_hold,
    is_traced,
    not_negative,
    require_scalar,
    static,
)
from graal_jax._solve import joining, loop, stages, structure
from graal_jax._solve.solution import Solution, Status
from graal_jax._solve.staged_problem import StagedProblem
from graal_jax._solve.state import End, Options
from graal_jax._solvers.base import Solver
from graal_jax._solvers.interior import InteriorPoint
from graal_jax._tracing import _compile, _instancewise, _sharding
from graal_jax._tracing._staging import as_functions, has_rules

_PREPARE, _END = -1, -2  # what is done next, other than a stage


class Request(Node):
    tol: Any
    rtol: Any
    max_steps: Any
    history_length: int | None = static()
    progress: bool = static()
    is_alone: bool = static(default=False)
    may_join: bool = static(default=False)
    multipliers: Any = None

    def __post_init__(self) -> None:
        for name in ("tol", "rtol"):
            if (value := getattr(self, name)) is not None:
                require_scalar(name, value)
                if isinstance(value, int | float):  # one type, so that 0 and 1e-6 share a program
                    self.__dict__[name] = float(value)
        super().__post_init__()

    def _conditions(self) -> Conditions:
        for name in ("tol", "rtol", "max_steps"):
            if (value := getattr(self, name)) is not None:
                yield not_negative(name, value)

    def expects_convergence(self) -> bool:
        given = [x for x in (self.tol, self.rtol) if x is not None]
        return not given or any(x > 0 for x in given)

    def is_budget(self) -> Any:
        """Whether the tolerance is zero, so that `max_steps` is meant to end the solve."""
        given = [x == 0 for x in (self.tol, self.rtol) if x is not None]
        return bool(given) and functools.reduce(operator.and_, given)


class _Paused(Node):
    """A solve between two of its programs."""

    progress: stages.Progress
    eased: Any  # of the constraints
    due: Any
    part: int = static(default=_END)


def run(
    eager: bool, request: Request, z0: PyTree, problem: StagedProblem, state: Any, record: Any
) -> Solution:
    """Find the programs, and run them."""
    inputs = (z0, problem, _worker(problem, z0, state), state, record)
    is_alone = jax.default_backend() == "cpu" and (eager or not is_traced(inputs))
    request = request._replace(is_alone=is_alone, may_join=joining.is_on_one_device(inputs))
    if eager or _compile.runs_at_once((request, inputs)):
        program, data = _compile.split(_solve_in_parts, request, *inputs)
        sol = _in_turn(program, _compile.preload(data))
    elif problem.layout is not None and problem.layout.is_optional:
        other = _worker(problem._replace(layout=None), z0, None)
        program, data = _compile.split(_solve_on_host_or_not, request, *inputs, other)
        sol = program(*data)
    else:
        program, data = _compile.split(_solve, request, *inputs)
        sol = program(*data)
    if not jax.enable_x64.value and any(map(_is_double, data)):
        sol = sol._replace(_narrowed=np.True_)
    return sol


def _in_turn(program: Any, data: list[Any]) -> Solution:
    now, is_prepared = program(*data), False
    while isinstance(now, _Paused):
        part = int(now.due)
        if part != _END and now.progress.shared is not None and not is_prepared:
            part, is_prepared = _PREPARE, True
        if part == _END:  # so that one program serves, however far the solve has gone
            now = now._replace(progress=now.progress._replace(shared=None))
        found = program(*data, paused=now._replace(part=part))
        if part >= 0:  # what is constant is not copied out
            found = found._replace(progress=found.progress._replace(shared=now.progress.shared))
        now = found
    return now


def _is_double(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype in (np.float64, np.complex128)


def _worker(problem: StagedProblem, z0: PyTree, state: Any) -> Solver | None:
    """The compiled program keeps no custom derivative rule, so those must run now."""
    if not (problem.solver._differentiates and has_rules(problem)):
        return None
    with _sharding.as_automatic((z0, problem, state)):
        return problem.opened().worker(_inputs.layout(z0, "z0"), state)


def _solve_on_host_or_not(
    request: Request,
    z0: PyTree,
    problem: StagedProblem,
    worker: Any,
    state: Any,
    record: Any,
    other: Any,
) -> Solution:
    """A sparse solve, or the `other` worker's if the program is exported or sharded."""
    sparse = lambda: _solve(request, z0, problem, worker, state, record)

    def without_host() -> Solution:
        dense, start = (
            problem._replace(layout=None),
            z0 if state is None else problem.primal(state.z),
        )
        solver = other or dense.opened().worker(_inputs.layout(z0, "z0"), None)
        if solver._name() == InteriorPoint.__name__:
            return _solve(request, z0, dense, solver, state, record)
        sol = _solve(request, start, dense, solver, None, record)
        sol = structure.as_from_interior(dense, sol, state)
        return sol._replace(is_minimum=jnp.array(False) if problem.players else None)

    return jax.lax.cond(calls.has_host(), sparse, without_host)


def _solve(*inputs: Any) -> Solution:
    request, z0, problem, worker, state, record = inputs
    with _inputs.full_precision():
        worker = worker or problem.opened().worker(_inputs.as_point(z0, "z0"), state)

        def whole() -> Solution:
            solve = _Solve((request, z0, problem, worker, state, record))
            if solve.stages is None:
                return solve.by_steps()
            driver, progress = solve.begun()
            return solve.solution(driver.end(driver.completed(progress)))

        size = _tree.size((z0, problem.constraints and problem.constraints.multipliers))
        return _instancewise.in_chunks(whole, worker._entries(size), size > worker._most_together)


def _solve_in_parts(*inputs: Any, paused: _Paused | None = None) -> Solution | _Paused:
    with _inputs.full_precision():
        solve = _Solve(inputs, paused and paused.eased)
        if solve.stages is None:
            return solve.by_steps()
        if paused is None:
            driver, progress = solve.begun()
        else:
            driver, progress = solve.driver(paused.progress.entry), paused.progress
            if paused.part == _END:
                return solve.solution(driver.end(progress))
            if paused.part == _PREPARE:
                progress = driver.prepared(progress)
            else:
                progress = driver.advanced(progress, paused.part)._replace(shared=None)
        due = jnp.int32(_END)
        for number, is_due in reversed(list(enumerate(driver.due(progress.run)))):
            due = jnp.where(is_due, number, due)
        strong = lambda x: jax.lax.convert_element_type(x, jnp.result_type(x))
        return jax.tree.map(strong, _Paused(progress, solve.limits and solve.limits.fixed, due))


class _Solve:
    """The inputs of a program, ready for use."""

    def __init__(self, inputs: tuple[Any, ...], eased: Any = None) -> None:
        request, z0, problem, worker, state, record = inputs
        problem, record, z0 = problem.opened(), as_functions(record), _inputs.as_point(z0, "z0")
        self.solver, given, limits = (
            worker or problem.worker(z0, state),
            problem.given(),
            problem.constraints,
        )
        if limits is not None:
            limits = limits.eased(given, z0) if eased is None else limits._replace(fixed=eased)
        self.problem, self.state, self.limits = problem, state, limits
        self.vi = problem._replace(constraints=limits).lifted()
        self.options = Options(
            request.tol,
            request.rtol,
            jnp.asarray(request.max_steps).astype(jnp.int32),
            None if record is None else lambda point: record(problem.primal(apart(point))),
            request.history_length,
            request.progress,
            request.is_alone,
            request.may_join,
            None if limits is None else lambda point, tol: limits.hold(given, apart(point)[0], tol),
        )
        self.start = z0 if limits is None else limits.start(z0, request.multipliers)
        self.valid = all_hold((self.vi.prox, problem.solver, request))
        self.stages = self.solver._stages(self.vi, self.start)

    def by_steps(self) -> Solution:
        inputs = self.vi, self.solver, self.options, self.start, self.state, self.valid
        return self.solution(loop.run(*inputs))

    def driver(self, entry: Any) -> stages.Driver:
        assert self.stages is not None
        return stages.Driver(self.vi, self.stages, self.options, self.start, entry)

    def begun(self) -> tuple[stages.Driver, stages.Progress]:
        driver = self.driver(loop.entered(self.vi, self.solver, self.start, self.state)[0])
        return driver, driver.begin(self.valid)

    def solution(self, end: End) -> Solution:
        problem, limits, last = self.problem, self.limits, end.state
        converged = end.status == int(Status.CONVERGED)
        point = _tree.where(converged, end.best.z, last.z)
        z, is_minimum = problem.primal(point), end.is_minimum
        if problem.players and (is_convex := self.solver._is_minimum(last.solver)) is not None:
            is_minimum = converged & is_convex
        return Solution(
            value=z,
            converged=converged,
            status=end.status,
            residual=end.residual,
            num_steps=last.num_steps,
            num_evals=last.num_evals
            + last.num_probes
            + end.num_evals
            + int(problem.aux is not None),
            state=last,
            history=end.history,
            ergodic=problem.primal(getattr(last.solver, "ergodic", None)),
            multipliers=None if limits is None else point[1],
            best=problem.primal(end.best.z),
            violation=None if limits is None else limits.violation(problem.given(), z),
            aux=None if problem.aux is None else problem.aux(z, *problem.args),
            is_minimum=is_minimum,
            solver=self.solver._name(),
            _least_residual=end.best.residual,
            _narrowed=jnp.array(False),
            _is_no_minimum=jnp.array(False) if is_minimum is None else converged & ~is_minimum,
            _advice=problem.solver._advice(),
            _has_norm=jnp.array(limits is not None and limits.has_root),
        )
