"""Solve a model, and put the result back into the file's terms."""

import functools
import os
from typing import Any

import jax
import numpy as np

from graal_jax._host.calls import HostCallback
from graal_jax._solve.solution import Multipliers, Solution, Status
from graal_jax._solvers.interior import recovery, working
from graal_jax.problems._nl import attempts, diagnosis, program, system
from graal_jax.problems._nl.attempts import MAX_STEPS
from graal_jax.problems._nl.evaluator import Evaluator, for_each
from graal_jax.problems._nl.padded import DENSE_UNKNOWNS, Padded
from graal_jax.problems._nl.reader import ParsedModel
from graal_jax.problems._nl.restoration import Restoration, residual
from graal_jax.problems._nl.tape import Tape

_LOCAL = " The point is a local optimum. It is the best of all if the model is convex."
_WORSE_THAN_START = " The point is only a local optimum. The start was feasible and better."
_ONLY_STATIONARY = " The point is only stationary. It is optimal if the model is convex."
NOT_ISOLATED = " The solution is not isolated. These variables can move together: "
_MOST_FREE = 12  # variables that are named


class PreparedModel(HostCallback):
    """What is found once for a model. Its points are the file's variables and any multipliers."""

    def __init__(self, model: ParsedModel, least_size: int = DENSE_UNKNOWNS) -> None:
        super().__init__(os.urandom(32))
        self.model, self.is_program = model, system.is_program(model)
        self.unknowns = system.unknowns(model)
        self.lower, self.upper = np.array([x.bounds for x in self.unknowns], float).T
        self.start = np.array([x.start for x in self.unknowns])
        kept, values = system.without_auxiliaries(model.graph, self.unknowns)
        self.has_further, self.num_rows = any(x.is_further for x in kept), len(kept)
        nodes = [x.node for x in kept]
        self._kept = np.searchsorted([x.node for x in self.unknowns], nodes)
        cost = model.graph.sum([model.objective], [model.sense]) if self.is_program else 0.0
        self._whole = Tape(model.graph, values, nodes)
        try:
            self.padded = Padded(model.graph, system.squared(model.graph, kept), cost, least_size)
        except ValueError as error:
            raise ValueError(f"{model.path} cannot be solved: {error}") from None
        tape = Tape(model.graph, [x.row for x in kept], nodes) if self.has_further else None
        self.rows = Restoration(kept, tape or self.padded.tape)
        in_hessian = np.maximum(*self.padded.tape.pattern) < len(model.names)
        self.is_linear = self.is_program and not in_hessian.any()
        self.evaluator = Evaluator(
            self.padded
        )  # for traced solves, whose programs keep this object

    @functools.cached_property
    def plainly_padded(self) -> Padded:
        """Without its further equations."""
        unknowns = system.without_further(self.rows.unknowns)
        return Padded(self.model.graph, unknowns, 0.0, self.padded.size)

    def _tape(self, outputs: Any) -> Tape:
        return Tape(self.model.graph, outputs, [x.node for x in self.unknowns])

    @functools.cached_property
    def tape(self) -> Tape:
        """Of the rows as the file has them."""
        return self._tape([x.row for x in self.unknowns])

    def F(self, z: np.ndarray) -> np.ndarray:
        return for_each(self.tape, z)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return for_each(self.tape.jacobian, z)

    def narrowed(self, z: np.ndarray) -> np.ndarray:
        """A start for the padded system."""
        return for_each(lambda z: self.padded.start(z[self._kept[: self.padded.count]]), z)

    def unpadded(self, z: np.ndarray) -> np.ndarray:
        """A point of the `rows`."""
        found, count = np.zeros(len(self._kept)), self.padded.count
        found[:count] = np.where(self.rows.is_further[:count], 0, z[:count])
        return found

    def widened(self, z: np.ndarray) -> np.ndarray:
        return for_each(lambda z: self._whole(self.unpadded(z)), z)

    def misses(self, z: np.ndarray) -> np.ndarray:
        """Of each row, at a point of the padded system."""
        return for_each(lambda z: self.rows.misses(self.unpadded(z)), z)

    def is_feasible(self, z: np.ndarray) -> bool:
        """Whether this is a program whose rows all hold."""
        misses = residual(0 * z, self.tape(z), self.lower, self.upper)[len(self.model.names) :]
        return self.is_program and bool((misses <= program.MOST_RESIDUAL).all())

    def bound_duals(self, z: np.ndarray) -> np.ndarray:
        """For each variable of a program, the objective's gain from a unit more of its bound."""
        slopes = self.tape(z)
        is_held = np.where(slopes > 0, z - self.lower, self.upper - z) <= abs(slopes)
        return np.where(is_held, self.model.sense * slopes + 0.0, 0)[: len(self.model.names)]

    def objective(self, z: np.ndarray) -> float:
        return float(self._tape([self.model.objective])(z)[0])

    def caveat(self, z: np.ndarray) -> str:
        """What to say of a program's local optimum."""
        start, n = np.clip(self.start, self.lower, self.upper), len(self.model.names)
        before, after = (self.model.sense * self.objective(x) for x in (start, z))
        misses = residual(0 * start, self.tape(start), self.lower, self.upper)
        is_worse = not misses[n:].any() and after - before > 1e-6 * (1 + abs(before))
        return _WORSE_THAN_START if is_worse else _LOCAL

    def duals(self, z: np.ndarray) -> np.ndarray:
        """For each row, the objective's gain from a unit more of its limit."""
        n, m = len(self.model.names), len(self.model.rows)
        rows = np.array([x.dual_of for x in self.unknowns[n:]], int)
        return for_each(lambda z: np.bincount(rows, self.model.sense * z[n:], m) + 0.0, z)

    def job(self, run: Evaluator, start: Any, **limits: Any) -> program.Job:
        padded, is_affine = run.padded, run.padded.tape.is_affine
        given = {"tol": None, "rtol": None, "max_steps": MAX_STEPS, "state": None, "history": None}
        count = None if self.is_linear or not self.is_program else np.int32(len(self.model.names))
        kind = {"is_affine": is_affine, "num_variables": count}
        fields: dict[str, Any] = {**given, **limits, **kind}
        return program.Job(run.token, start, padded.lower, padded.upper, padded.layout, **fields)

    def solve(
        self, run: Evaluator, start: np.ndarray, call: Any = program.run, **limits: Any
    ) -> Solution:
        """In NumPy's arrays and float64, with the multipliers still in `value` and `best`."""
        sol = attempts.Attempts(self, run, call, limits).outcome(self.narrowed(start))
        sol = self.with_verdict(sol)
        if sol.converged:
            sol = sol._replace(_advice=sol._advice._replace(if_converged=self._remarks(sol.value)))
        if sol.status == Status.NO_SOLUTION:
            sol = sol._replace(_advice=sol._advice._replace(cause=self._cause(sol.state.ray)))
        return sol._replace(value=self.widened(sol.value), best=self.widened(sol.best))

    def with_further_rows(self, sol: Solution, misses: Any, limits: dict[str, Any]) -> Solution:
        """The solver has not seen those as they are, so a point that it passed may miss them."""
        xp, tol, rtol = misses.__array_namespace__(), limits.get("tol"), limits.get("rtol")
        length, holds = xp.linalg.norm(misses), xp.max(misses) <= program.MOST_RESIDUAL
        if tol is not None or rtol is not None:
            relative = 0.0 if rtol is None else rtol * sol.state.start.residual
            holds = length <= relative + (0.0 if tol is None else tol)
        status = xp.where(sol.converged & ~holds, np.int32(Status.STALLED), sol.status)
        cause = "not every row holds. Check those that have no variable of their own."
        advice = sol._advice._replace(if_stalled=cause)
        return sol._replace(
            converged=sol.converged & holds, status=status, residual=length, _advice=advice
        )

    def _remarks(self, z: np.ndarray) -> str:
        text = self.caveat(self.widened(z)) if self.is_program else ""
        if names := diagnosis.freedom(self.rows, self.unpadded(z), len(self.model.names)):
            text += NOT_ISOLATED + f"{diagnosis.listed(names, _MOST_FREE)}."
        return text

    def with_verdict(self, sol: Solution) -> Solution:
        """A linear program needs no check of its curvature."""
        if not self.is_program:
            return sol
        return sol._replace(is_minimum=sol.converged & (self.is_linear or sol.is_minimum))

    def has_run_down(self, sol: Solution) -> bool:
        """Whether feasible steps downhill went on beyond any size."""
        with jax.enable_x64(True):
            return bool(recovery.is_unbounded(working.unpacked(sol.state.solver)))

    def is_unbounded(self, ray: np.ndarray) -> bool:
        """Whether the proof that a program has no solution rests on its variables alone."""
        return bool(self.is_program and ray.any() and not ray[len(self.model.names) :].any())

    def _cause(self, ray: np.ndarray) -> str:
        padded, places = self.padded, np.flatnonzero(ray)
        if self.is_unbounded(ray):
            text = "the objective, if the rows can hold, improves without end along"
            names = [padded.unknowns[i].name for i in places]
        else:
            text = "within the bounds, these rows cannot all hold:"
            places = places[places >= len(self.model.names)] if self.is_program else places
            names = [padded.unknowns[i].label for i in padded.order[places]]
        return f"{text} {diagnosis.listed(names)}"

    def in_the_files_terms(self, sol: Solution, duals: Any) -> Solution:
        n, advice = len(self.model.names), sol._advice
        if self.is_program:
            is_equation = np.equal(*self.model.limits.T)
            multipliers = Multipliers(duals[~is_equation], duals[is_equation])
            caveat = _ONLY_STATIONARY if sol.is_minimum is None else _LOCAL
            advice = advice._replace(if_converged=advice.if_converged or caveat)
            sol = sol._replace(multipliers=multipliers, _advice=advice)
        return sol._replace(value=sol.value[:n], best=sol.best[:n])
