"""A .nl file as a `Problem`."""

import os
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._host import calls
from graal_jax._pytrees import _inputs
from graal_jax._pytrees._node import static
from graal_jax._solve import api, constraints
from graal_jax._solve.solution import Multipliers, Solution
from graal_jax._solvers.auto import Auto
from graal_jax._solvers.interior import InteriorPoint
from graal_jax._tracing import _compile
from graal_jax.problems._nl import program, reader
from graal_jax.problems._nl.evaluator import Evaluator
from graal_jax.problems._nl.solving import MAX_STEPS, PreparedModel
from graal_jax.problems._problem import Problem
from graal_jax.prox import box

_SHARED = {"tol", "rtol", "max_steps", "state", "history", "progress"}


def from_nl(path: str | os.PathLike[str]) -> Problem:
    """The model in an AMPL .nl file, as Pyomo, AMPL and JuMP write it.

    It is a system of equations and complementarity conditions, or else a program with an
    objective, for which it finds a local optimum. After `.solve()`, `sol.value` has the file's
    variables in the file's order. For a program, `sol.multipliers` has the duals of its
    inequalities and of its equations, signed as AMPL signs them.

    `.solve()` uses `InteriorPoint` in float64, for 5,000 steps at most, and models of a similar
    size share one compiled program. `operator`, `z0` and `prox` are over the file's variables and
    then any multipliers, with one for each row that has no variable of its own. The operator runs
    on the host, also under `jit`, `vmap` and `jacfwd`.

    Raises:
        ValueError: With the line of a damaged file, or the row or variable that cannot be solved.
    """
    prepared = PreparedModel(reader.read(Path(path)))
    bounds = box(prepared.lower, prepared.upper)
    return _FromFile(_operator(prepared), prepared.start.copy(), (), bounds, prepared)


def _operator(prepared: PreparedModel) -> Any:
    size = len(prepared.start)

    @jax.custom_jvp
    def on_host(z: Array) -> Array:
        return calls.ask(prepared, "F", size, z)

    @on_host.defjvp
    def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        rows, columns = prepared.tape.pattern
        entries = calls.ask(prepared, "jacobian", len(rows), *primals)
        return on_host(*primals), jax.ops.segment_sum(entries * tangents[0][columns], rows, size)

    def operator(z: Any) -> Array:
        return on_host(_point(z, "z", size))

    return operator


def _point(z: Any, name: str, *sizes: int) -> Any:
    z = np.asarray(z, float) if _compile.is_eager() and name == "z0" else _inputs.as_point(z, name)
    if getattr(z, "shape", None) not in [(size,) for size in sizes]:
        raise ValueError(f"{name} must have shape {sizes[:1]}, got {getattr(z, 'shape', None)}")
    return z


def _from_duals(prepared: PreparedModel, given: Any, z0: Any) -> Any:
    """The multipliers in z, for duals like those in `sol.multipliers`."""
    model, n = prepared.model, len(prepared.model.names)
    if not prepared.is_program:
        raise ValueError("multipliers is given, but the model has no objective")
    is_equation = np.equal(*model.limits.T)
    kinds = np.flatnonzero(~is_equation), np.flatnonzero(is_equation)
    like = Multipliers(*(jax.ShapeDtypeStruct(x.shape, z0.dtype) for x in kinds))
    xp: Any = np if isinstance(z0, np.ndarray) else jnp
    duals = xp.concatenate(constraints.fitted(like, given))[np.argsort(np.concatenate(kinds))]
    rows = np.array([x.dual_of for x in prepared.unknowns[n:]], int)
    return xp.clip(model.sense * duals[rows], prepared.lower[n:], prepared.upper[n:]).astype(
        z0.dtype
    )


class _FromFile(Problem):
    prepared: PreparedModel = static(default=None)

    def solve(self, **options: Any) -> Solution:
        """With any options of `solve`. The solver is `Auto` unless you give one."""
        prepared, solver = self.prepared, options.pop("solver", Auto())
        z0 = _point(
            options.pop("z0", self.z0), "z0", len(prepared.model.names), len(prepared.start)
        )
        join = np.concatenate if isinstance(z0, np.ndarray) else jnp.concatenate
        z0 = join([z0, prepared.start[len(z0) :].astype(z0.dtype)])
        if (duals := options.pop("multipliers", None)) is not None:
            z0 = join([z0[: len(prepared.model.names)], _from_duals(prepared, duals, z0)])
        is_shared = type(solver) in (Auto, InteriorPoint) and not getattr(solver, "sparsity", None)
        if not is_shared or not options.keys() <= _SHARED or callable(options.get("history")):
            sol = super().solve(z0=z0, solver=solver, **options)
        elif _compile.is_eager():
            return self._at_once(np.asarray(z0), **_limits(**options))
        else:
            sol = self._traced(jnp.asarray(z0), **_limits(**options))
        ask = lambda: calls.ask(prepared, "duals", len(prepared.model.rows), sol.value)
        return prepared.in_the_files_terms(sol, ask() if prepared.is_program else None)

    def _at_once(self, z0: np.ndarray, progress: bool, **limits: Any) -> Solution:
        prepared = self.prepared
        run = Evaluator(prepared.padded, report=_show if progress else None)
        sol = prepared.solve(run, z0, **limits)
        if progress:
            print(file=sys.stderr)
        sol = prepared.in_the_files_terms(sol, prepared.is_program and prepared.duals(sol.value))
        if not sol.converged and 0 not in (limits["tol"], limits["rtol"]):
            api.warn(sol.message)
        with jax.enable_x64(True):
            return jax.device_put(sol)

    def _traced(self, z0: Array, progress: bool, **limits: Any) -> Solution:
        prepared = self.prepared
        start = calls.ask(prepared, "narrowed", prepared.padded.size, jax.lax.stop_gradient(z0))
        sol = prepared.with_verdict(program.run(prepared.job(prepared.evaluator, start, **limits)))
        if prepared.has_further:
            misses = calls.ask(prepared, "misses", prepared.num_rows, sol.value)
            sol = prepared.with_further_rows(sol, misses, limits)
        widened = lambda z: calls.ask(prepared, "widened", z0.size, z)
        return sol._replace(value=widened(sol.value), best=widened(sol.best))


def _limits(max_steps: Any = MAX_STEPS, history: bool = False, **given: Any) -> dict[str, Any]:
    tol, rtol, steps = api.checked_limits(given.get("tol"), given.get("rtol"), max_steps)
    limits = {"tol": tol, "rtol": rtol, "max_steps": steps}
    return {"progress": False} | given | limits | {"history": int(steps) if history else None}


def _show(steps: int, residual: float) -> None:
    print(f"\rstep {steps:>8}  residual {residual:.3e}", end="", file=sys.stderr, flush=True)
