"""`solve`: check the inputs, run the loop under `jit`, and build the solution."""

import functools
import inspect
import math
import operator
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax._pytrees import _inputs
from graal_jax._pytrees._leaves import Unknowns
from graal_jax._pytrees._node import (
    PyTree,
    is_traced,
    require_scalar,
)
from graal_jax._solve import constraints, derivative, programs, staged_problem, structure
from graal_jax._solve.form import Form
from graal_jax._solve.programs import Request
from graal_jax._solve.solution import ConvergenceWarning, Multipliers, Solution
from graal_jax._solve.staged_problem import StagedProblem
from graal_jax._solve.state import State
from graal_jax._solvers.agraal import AGRAAL
from graal_jax._solvers.base import Operator, Solver
from graal_jax._tracing import _compile, _per_device, _sharding
from graal_jax.prox._base import ProxFn


def solve(
    F: Operator | Form,
    z0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    prox: ProxFn | None = None,
    solver: Solver = AGRAAL(),
    tol: Any = None,
    rtol: Any = None,
    max_steps: Any = 100_000,
    state: Any = None,
    history: bool | Callable[[PyTree], PyTree] = False,
    progress: bool = False,
    inequalities: Callable[..., PyTree] | None = None,
    equalities: Callable[..., PyTree] | None = None,
    has_aux: bool = False,
    differentiate: str = "converged",
    multipliers: Any = None,
) -> Solution:
    """Find z with `<F(z), u - z> + g(u) - g(z) >= 0` for all u.

    The solve compiles itself, and works inside `jit`, `vmap`, `scan` and `grad`. It sees what
    calling F at that moment would see. New data does not recompile it; a new computation does.

    Args:
        F: The operator, called as `F(z, *args)`. It returns the structure and shapes of z.
        z0: The start: any pytree of arrays, or a module. Its dtypes are those of the solve.
        args: A tuple of data for F. Arrays and floats are traced, and all else arrives untouched.
            If F cannot take that, it is tried with the integers traced too, and then with only
            JAX's arrays and floating-point arrays traced.
        prox: `prox(v, step)`, the prox of `step * g`. `None` means g = 0.
        solver: The method.
        tol: A bound on the residual `|z - prox(z - F(z), 1)|`. Zero runs all `max_steps`, unless
            the residual becomes exactly zero or the solve fails, as on NaN or divergence.
        rtol: A bound on the residual relative to its value at the start. With both bounds, either
            stops the solve. With neither, a test of each entry on its own scale does.
        max_steps: The most steps that this call takes.
        state: `sol.state` of an earlier solve of the same problem, to continue it exactly.
        history: `True` records the residual and step size of each step; a function `fn` also
            records `fn(z)`. The memory for it grows with `max_steps`.
        progress: Show steps and residual on standard error, through a host callback.
        inequalities: Convex constraints `inequalities(z, *args) <= 0`, with any pytree of values.
            `InteriorPoint` also takes those that are not convex, and nonlinear `equalities`.
        equalities: Linear constraints `equalities(z, *args) = 0`. With either kind the solver works
            on `(z, multipliers)`, and the residual covers both.
        has_aux: F returns a pair `(value, aux)`, and `sol.aux` is aux at the solution.
        differentiate: With `"converged"`, a point that is no solution has a NaN derivative. With
            `"always"`, the implicit formula is applied wherever the solve ended.
        multipliers: A start for the multipliers: a pair `(inequality, equality)` shaped like
            `sol.multipliers`. Zero is taken for any part that is `None`.

    Warns:
        ConvergenceWarning: If it misses a positive tolerance outside a JAX transformation.

    >>> sol = gj.solve(lambda z, c: z - c, [0, 0], ([1, -1],), prox=gj.prox.nonnegative())
    >>> bool(sol.converged), sol.value.round(3).tolist()
    (True, [1.0, 0.0])
    """
    _inputs.check_args(args)
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver such as gj.AGRAAL(), got {solver!r}")
    if state is not None and not isinstance(state, State):
        raise TypeError(f"state must be the `state` of a Solution, got {type(state).__name__}")
    if not callable(history) and not isinstance(history, bool | np.bool_):
        raise TypeError(f"history must be True, False or a function of z, got {history!r}")
    if differentiate not in ("converged", "always"):
        raise ValueError(f'differentiate must be "converged" or "always", got {differentiate!r}')
    for arg in args:
        if hasattr(arg, "tocsr"):
            raise TypeError("args holds a SciPy sparse matrix: pass gj.sparse_matrix(A) instead")
    max_steps = _step_count(max_steps)
    if history and is_traced(max_steps):
        raise TypeError("max_steps cannot be traced when history is on, since it sets the length")
    request = Request(tol, rtol, max_steps, int(max_steps) if history else None, bool(progress))
    unknowns = Unknowns(z0)
    z0 = unknowns.start
    solver._check(z0)

    eager, always = _compile.is_eager(), differentiate == "always"
    if not eager and jax.enable_x64.value and _is_single(z0):
        # Python's floats would be the only float64 in the program.
        narrow = lambda x: np.float32(x) if type(x) is float else x
        prox, solver, request = jax.tree.map(narrow, (prox, solver, request))

    def stage() -> tuple[StagedProblem, Any]:
        limits = Multipliers(inequalities, equalities)
        problem = staged_problem.stage(F, unknowns, args, prox, limits, solver, bool(has_aux))
        return problem, staged_problem.stage_record(history, unknowns) if callable(
            history
        ) else None

    with _sharding.as_automatic((z0, args, prox, state, multipliers)):
        start = (request, z0, state, multipliers)
        (problem, record), devices = _per_device.staged(stage, start, lambda x: x[0].unstaged())
        if solver._differentiates:
            is_split = devices != _per_device.Devices() or structure.is_sharded((z0, problem))
            problem = structure.with_layout(problem, _inputs.layout(z0, "z0"), state, is_split)
    if multipliers is not None:
        like = Multipliers() if problem.constraints is None else problem.constraints.multipliers
        request = request._replace(multipliers=constraints.fitted(like, multipliers))
    inputs = (request, z0, problem, state, record)
    if eager:
        sol = programs.run(eager, *inputs)
    else:
        sol = devices.each(functools.partial(programs.run, eager), *_fixed(inputs))
        attach = lambda problem, sol, budget: derivative.attach(problem, sol, always, budget)
        sol = devices.each(attach, problem, sol, request.is_budget())
    if eager and request.expects_convergence() and not sol.converged:
        warn(sol.message)
    points = {name: unknowns.fill(getattr(sol, name)) for name in ("value", "best", "ergodic")}
    return sol._replace(**points)


def _fixed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def checked_limits(tol: Any, rtol: Any, max_steps: Any) -> tuple[Any, Any, Any]:
    request = Request(tol, rtol, _step_count(max_steps), None, False)
    return request.tol, request.rtol, request.max_steps


def _step_count(max_steps: Any) -> Any:
    if is_traced(max_steps):
        require_scalar("max_steps", max_steps)
        return jnp.clip(max_steps, -1, 2**31 - 128).astype(jnp.int32)
    whole = isinstance(max_steps, float) and math.isfinite(max_steps) and max_steps % 1 == 0
    try:
        return min(int(max_steps) if whole else operator.index(max_steps), 2**31 - 1)
    except TypeError:
        raise TypeError(f"max_steps must be a whole number, got {max_steps!r}") from None


def _is_single(z0: PyTree) -> bool:
    return all(getattr(x, "dtype", None) == np.float32 for x in jax.tree.leaves(z0))


def warn(message: str) -> None:
    """Point at the user's call, however many problem forms lie between."""
    package = os.path.dirname(os.path.dirname(__file__))
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
