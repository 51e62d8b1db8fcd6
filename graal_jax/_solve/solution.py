"""What a solve returns, and how it explains itself."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from graal_jax import _tree
from graal_jax._node import Node, PyTree, is_traced, static


class Status(enum.IntEnum):
    """How a solve ended. Compare `sol.status` with these."""

    CONVERGED = 0
    """The residual meets the tolerance, and rounding does not explain that."""
    MAX_STEPS = 1
    """The steps ran out."""
    NONFINITE = 2
    """F or the prox gave NaN or inf and shorter steps did not help, or a traced input is bad."""
    DIVERGED = 3
    """The iterates grew without bound."""
    STALLED = 4
    """The iterates stopped moving, short of the tolerance."""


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
        converged: Whether `status` is `Status.CONVERGED`.
        status: An integer array that compares with `Status`.
        residual: `|z - prox(z - F(z), 1)|` at `value`.
        num_steps: Steps so far, those before a continuation included.
        num_evals: Every evaluation of F so far, set-up and checks included.
        state: Pass it as `state=` to continue. It has the solver's `z` and `step_size`.
        history: `residual`, `step_size` and `value` for each step, if asked for.
        ergodic: The weighted mean of the iterates, if the solver keeps it.
        multipliers: `inequality` and `equality`, if there are such constraints.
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
    _narrowed: Any = False
    _accelerated: bool = static(default=False)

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
        faster = "" if self._accelerated else ", or try solver=gj.Accelerated()"
        precision = (
            "use float64 (jax.config.update('jax_enable_x64', True), with float64 z0 and data)"
            if _tree.is_single(self.value)
            else "rescale the problem, which is already in float64"
        )
        text = {
            Status.CONVERGED: f"Converged {where}.",
            Status.MAX_STEPS: f"Reached max_steps {where}. Raise max_steps or continue with "
            f"state=sol.state{faster}. If the residual is not falling, check that a solution "
            "exists and that F is monotone.",
            Status.NONFINITE: f"Met NaN or inf {where}; the value is the last finite iterate. "
            "Check that F is finite wherever the prox can land, that a fixed step is not too long, "
            "and that traced bounds, radii, tolerances and solver options are valid.",
            Status.DIVERGED: f"Diverged {where}: the iterates grow without bound. Check that a "
            "solution exists, and the sign of F, which must be monotone.",
            Status.STALLED: f"Stalled {where}: rounding errors are as large as the steps. Loosen "
            f"the tolerance, or {precision}. A jump in F, or constraints that cannot all hold, can "
            "stall a solve too.",
        }[status]
        if np.any(self._narrowed):
            text += " Your float64 inputs were rounded to float32, because jax_enable_x64 is off."
        return text

    def __repr__(self) -> str:
        def brief(x: Any) -> Any:
            if isinstance(x, jax.core.Tracer) or getattr(x, "size", 9) > 8:
                return _Text(f"{x.dtype}{list(x.shape)}") if hasattr(x, "shape") else x
            return _Text(np.array2string(np.asarray(x), precision=6, separator=", "))

        fields = [f"value={jax.tree.map(brief, self.value)}"]
        if self._is_known:
            one = self.status.ndim == 0
            fields += [f"status={Status(int(self.status)).name}"] if one else []
            fields += [f"num_evals={brief(self.num_evals)}", f"message={self.message!r}"]
        return f"Solution({', '.join(fields)})"


class _Text(str):
    __repr__ = str.__str__
