"""What a solve returns, and how it explains itself."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Node, PyTree, is_traced, static
from graal_jax._solve import diagnosis
from graal_jax._solvers.base import Advice

_WORSE = 1e3  # a residual this many times its least has grown, and is not just uneven


class Status(enum.IntEnum):
    """How a solve ended. Compare `sol.status` with these."""

    CONVERGED = 0
    """The residual meets the tolerance, and rounding does not explain that."""
    MAX_STEPS = 1
    """The steps ran out."""
    NONFINITE = 2
    """F or the prox gave NaN or inf and shorter steps did not help, or a traced input is bad."""
    DIVERGED = 3
    """The iterates, or the residual, ran off."""
    STALLED = 4
    """The iterates stopped moving, short of the tolerance."""
    NO_SOLUTION = 5
    """There is evidence that the problem is infeasible or unbounded."""


class ConvergenceWarning(RuntimeWarning):
    """A solve outside any JAX transformation missed a positive tolerance."""


class History(NamedTuple):
    """Entry k describes step k + 1 of this call. Entries after the last step are NaN."""

    residual: Array
    step_size: Array
    value: PyTree = None


class Multipliers(NamedTuple):
    """Lagrange multipliers, shaped like what the constraint functions return."""

    inequality: PyTree = None
    equality: PyTree = None


class Solution(Node):
    """The result of a solve, as a pytree.

    Attributes:
        value: The solution, or else the last finite iterate. It is differentiable.
        best: The point with the least residual that this call checked, the start included. After
            convergence it is `value`.
        converged: Whether `status` is `Status.CONVERGED`.
        status: An integer array that compares with `Status`.
        residual: `|z - prox(z - F(z), 1)|` at `value`.
        num_steps: Steps so far, those before a continuation included.
        num_evals: Every evaluation of F so far, set-up and checks included. A batch or an
            accelerator may make more and drop them, and those are not counted.
        state: Pass it as `state=` to continue. It has the solver's `z` and `step_size`.
        history: `residual`, `step_size` and `value` for each step, if asked for.
        ergodic: The weighted mean of the iterates, if the solver keeps it.
        multipliers: `inequality` and `equality`, if there are such constraints.
        violation: The most by which one of those constraints fails at `value`, in its own units.
        aux: With `has_aux=True`, the auxiliary output at `value`. It is differentiable.
        is_minimum: Whether the solve converged, and no player has a way downhill along its active
            constraints, to second order. `InteriorPoint` checks that in `minimize`, `saddle`,
            `nash` and programs. With cones it checks only that the costs are convex. Otherwise it
            is `None`.
        solver: The name of the solver that ran, which is how `Auto` tells its choice.
    """

    value: PyTree
    converged: Array
    status: Array
    residual: Array
    num_steps: Array
    num_evals: Array
    state: Any
    history: History | None = None
    ergodic: PyTree = None
    multipliers: Multipliers | None = None
    best: PyTree = None
    violation: Any = None
    aux: PyTree = None
    solver: str = static(default="")
    _least_residual: Any = None  # at `best`
    _narrowed: Any = False
    _advice: Advice = static(default=Advice())
    is_minimum: Any = None
    _is_no_minimum: Any = False  # it was checked, and is none
    _has_norm: Any = False  # whether the constraints take a square root

    @property
    def _is_known(self) -> bool:
        is_array = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        return is_array and not is_traced(self.status)

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, how many instances ended in each way."""
        if not self._is_known:
            return "The outcome is not known inside a JAX transformation: use `status`."
        codes = np.asarray(self.status)
        if codes.ndim == 0:
            where = f"after {self.num_steps} steps, at residual {float(self.residual):.3g}"
            return self._explain(Status(int(codes)), where)
        found = zip(*np.unique(codes, return_counts=True), strict=True)
        return " ".join(
            self._explain(Status(int(code)), f"in {count} of {codes.size} instances")
            for code, count in found
        )

    def _explain(self, status: Status, where: str) -> str:
        these = np.asarray(self.status) == status
        explain = {
            Status.CONVERGED: self._converged,
            Status.MAX_STEPS: self._out_of_steps,
            Status.NONFINITE: self._not_finite,
            Status.DIVERGED: self._diverged,
            Status.STALLED: self._stalled,
            Status.NO_SOLUTION: self._no_solution,
        }[status]
        text = explain(where, these)
        if status != Status.CONVERGED and self._has_grown(these):
            least = np.asarray(self._least_residual)[these].max()
            text += f" sol.best has residual {'at most ' * (these.size > 1)}{least:.3g}."
        if status not in (Status.CONVERGED, Status.NO_SOLUTION) and self.violation is not None:
            worst = np.asarray(self.violation)[these].max()
            text += f" A constraint is violated by {worst:.3g}: check that all can hold." * bool(
                worst > 0
            )
        if np.any(self._has_norm) and status in (
            Status.NONFINITE,
            Status.STALLED,
            Status.MAX_STEPS,
        ):
            text += " A norm has a kink at zero: write `norm(x) - t` as `gj.cone(t, x)`."
        if np.any(self._narrowed):
            text += " Your float64 inputs were rounded to float32, because jax_enable_x64 is off."
        return text

    def _converged(self, where: str, these: np.ndarray) -> str:
        count = np.sum(np.broadcast_to(self._is_no_minimum, these.shape) & these)
        if count == 0:
            return f"Converged {where}.{self._advice.if_converged}"
        if hasattr(self.state.solver, "is_convex"):
            return (
                f"Converged {where}. A cost was not found convex, so a point may be only "
                "stationary. With cones, nothing seeks a minimum of such a cost."
            )
        which = "The point is" if these.size == 1 else f"In {count} of them the point is"
        return (
            f"Converged {where}. {which} only stationary, and no minimum: a cost curves downwards "
            "there. Try more steps, or another start."
        )

    def _has_grown(self, these: np.ndarray) -> bool:
        residual, least = np.asarray(self.residual), np.asarray(self._least_residual)
        return bool(np.all((residual / _WORSE > least)[these] & (least > 0)[these]))

    def _out_of_steps(self, where: str, these: np.ndarray) -> str:
        if self._has_grown(these):
            return (
                f"Reached max_steps {where}, which is far above its least, so more steps may not "
                f"help. Check that F is monotone.{self._advice.if_unstable}{self._advice.if_slow}"
            )
        return (
            f"Reached max_steps {where}. Raise max_steps or continue with state=sol.state."
            f"{self._advice.if_slow} If the residual is not falling, check that a solution exists "
            "and that F is monotone."
        )

    def _not_finite(self, where: str, these: np.ndarray) -> str:
        if not np.asarray(self.num_steps)[these].any():
            return (
                f"Met NaN or inf {where}. Check that F and any constraints are finite at the "
                "start, and that traced bounds, radii, tolerances and solver options are valid."
            )
        return (
            f"Met NaN or inf {where}; the value is the last finite iterate. Check that F is finite "
            f"wherever the prox can land.{self._advice.if_unstable}"
        )

    def _diverged(self, where: str, these: np.ndarray) -> str:
        return (
            f"Diverged {where}: the iterates or the residual run off. Check that a solution "
            f"exists, and that F is monotone, its sign included.{self._advice.if_unstable}"
        )

    def _no_solution(self, where: str, these: np.ndarray) -> str:
        has_multipliers = isinstance(self.state.ray, tuple) and self.multipliers is not None
        cause = self._advice.cause or diagnosis.explain(self.state.ray, has_multipliers, these)
        return f"Found evidence that there is no solution {where}: {cause}."

    def _stalled(self, where: str, these: np.ndarray) -> str:
        if self._advice.if_stalled:
            return f"Stalled {where}: {self._advice.if_stalled}"
        precision = (
            "use float64 (jax.config.update('jax_enable_x64', True), with float64 z0 and data)"
            if _tree.is_single(self.state.z)
            else "rescale the problem, which is already in float64"
        )
        return (
            f"Stalled {where}: some entries no longer move by more than rounding errors. Loosen "
            f"the tolerance, or {precision}.{self._advice.if_slow} Entries on very different "
            "scales, or a jump in F, can stall a solve too."
        )

    def __repr__(self) -> str:
        def brief(x: Any) -> Any:
            if not hasattr(x, "shape"):
                return x
            if is_traced(x) or x.size > 8 or not jnp.issubdtype(x.dtype, jnp.number):
                return _Text(f"{x.dtype}{list(x.shape)}")
            return _Text(np.array2string(np.asarray(x), precision=6, separator=", "))

        fields = [f"value={jax.tree.map(brief, self.value)}"]
        if self._is_known:
            one = self.status.ndim == 0
            fields += [f"status={Status(int(self.status)).name}"] if one else []
            fields += [f"solver={self.solver}"]
            fields += [f"num_evals={brief(self.num_evals)}", f"message={self.message!r}"]
        return f"Solution({', '.join(fields)})"


class _Text(str):
    __repr__ = str.__str__
