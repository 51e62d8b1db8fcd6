"""Run the compiled solver on a model, and again where the diagnosis has a better start or form."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from graal_jax._solve.solution import Solution, Status
from graal_jax.problems._nl.diagnosis import Doctor, Finding
from graal_jax.problems._nl.evaluator import Evaluator
from graal_jax.problems._nl.padded import Padded

if TYPE_CHECKING:
    from graal_jax.problems._nl.solving import PreparedModel

MAX_STEPS = 5000
_UNDECIDED = Status.STALLED, Status.DIVERGED, Status.NONFINITE  # the last if the host stopped it


def _host_device() -> Any:
    """Each step calls the host several times, so an accelerator would only wait."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return None


def _ended(sol: Solution, status: Status) -> Solution:
    converged = np.asarray(status is Status.CONVERGED)
    return sol._replace(status=np.asarray(status, np.int32), converged=converged)


class _Ending(NamedTuple):
    sol: Solution
    finding: Finding | None = None

    @property
    def is_solved(self) -> bool:
        return bool(self.sol.converged) or (self.finding is not None and self.finding.is_accepted)


class Attempts:
    """They share the steps and the time of one solve. Their points are padded."""

    def __init__(
        self, prepared: "PreparedModel", run: Evaluator, call: Any, limits: dict[str, Any]
    ) -> None:
        self.prepared, self.run, self.call = prepared, run, call
        self.limits: dict[str, Any] = {"max_steps": MAX_STEPS} | limits
        self.done: list[Solution] = []
        self.tolerances = [x for x in (limits.get("tol"), limits.get("rtol")) if x is not None]

    def outcome(self, start: np.ndarray) -> Solution:
        prepared = self.prepared
        has_two_forms = bool(prepared.rows.is_further[: prepared.padded.count].any())
        ending = self._with_restart(prepared.padded, start, is_hasty=has_two_forms)
        if has_two_forms and not ending.is_solved and ending.sol.status in _UNDECIDED:
            second = self._with_restart(prepared.plainly_padded, start)
            ending = second if second.is_solved or ending.finding is None else ending
        total = lambda name: np.asarray(sum(getattr(x, name) for x in self.done))
        counts = {name: total(name) for name in ("num_steps", "num_evals")}
        return self._concluded(*ending)._replace(history=self.done[0].history, **counts)

    def _with_restart(self, padded: Padded, start: np.ndarray, is_hasty: bool = False) -> _Ending:
        """The solver has the last word on a point that the restoration has found."""
        ending = self._attempt(padded, start, is_hasty, may_restart=True)
        if ending.finding is None or ending.finding.is_accepted or ending.finding.conflict:
            return ending
        return self._attempt(padded, self._padded(ending.finding.z), is_hasty, may_restart=False)

    def _padded(self, z: np.ndarray) -> np.ndarray:
        return self.prepared.padded.pad(z[: self.prepared.padded.count])

    def _attempt(
        self, padded: Padded, start: np.ndarray, is_hasty: bool, may_restart: bool
    ) -> _Ending:
        prepared, run, limits = self.prepared, self.run, self.limits
        doctor = Doctor(
            prepared.rows,
            prepared.unpadded(start),
            prepared.is_program,
            run.is_out_of_time,
            accepts=not self.tolerances,
            may_restart=may_restart,
            is_hasty=is_hasty,
        )
        run.padded = padded
        if not self.tolerances or any(self.tolerances):  # one of zero asks for all the steps
            run.stops = lambda z, worst: doctor.stops(prepared.unpadded(z), worst)
        with jax.enable_x64(True), jax.default_device(_host_device()):
            sol = jax.tree.map(np.asarray, self.call(prepared.job(run, start, **limits)))
        before = 0 if limits.get("state") is None else int(limits["state"].num_steps)
        left = max(int(limits["max_steps"]) - int(sol.num_steps) + before, 0)
        self.limits, run.stops = limits | {"max_steps": left, "state": None, "history": None}, None
        self.done.append(sol)

        z = prepared.unpadded(sol.value)
        if sol.converged and prepared.has_further:
            sol = prepared.with_further_rows(sol, prepared.misses(sol.value), limits)
        if sol.status == Status.NO_SOLUTION and prepared.is_unbounded(sol.state.ray):
            # A ray does not show that there is a feasible point.
            return _Ending(sol, doctor.examined(z, is_final=True))
        if sol.converged or sol.status == Status.NO_SOLUTION:
            return _Ending(sol)
        finding = doctor.finding or (doctor.at_the_end(z) if sol.status == Status.STALLED else None)
        return _Ending(
            _ended(sol, Status.MAX_STEPS) if run.is_late and not finding else sol, finding
        )

    def _concluded(self, sol: Solution, finding: Finding | None) -> Solution:
        if finding is None:
            return sol
        z = self._padded(finding.z)
        length = np.asarray(np.linalg.norm(self.prepared.misses(z)))
        sol = sol._replace(value=z, best=z, residual=length, _least_residual=length)
        if finding.is_accepted:
            return _ended(sol, Status.CONVERGED)
        self.run.is_infeasible = True
        cause = f"the point is locally infeasible. These rows are in conflict: {finding.conflict}."
        return _ended(sol, Status.STALLED)._replace(_advice=sol._advice._replace(if_stalled=cause))
