"""Convergence curves. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from graal_jax import _extras
from graal_jax._solve.solution import Solution

__all__ = ["convergence"]


def __dir__() -> list[str]:
    return __all__


def convergence(
    solutions: Solution | Mapping[str, Solution],
    what: str = "residual",
    *,
    ax: Any = None,
    label: str | None = None,
    offset: float = 0.0,
) -> Any:
    """Draw a history against the step on a logarithmic axis, and return the matplotlib axes.

    Args:
        solutions: A solution made with `history=`, or a dict of them by label. A batch gives one
            curve for each instance, all in one colour.
        what: `"residual"`, `"step_size"`, or `"value"` for what `history=fn` recorded.
        ax: The axes to draw on. By default, those of a new figure.
        label: The legend's entry for a single solution.
        offset: Subtracted from the values, such as the optimum from an objective.
    """
    if what not in ("residual", "step_size", "value"):
        raise ValueError(f"what must be 'residual', 'step_size' or 'value', got {what!r}")
    named: Any = solutions if isinstance(solutions, Mapping) else {label: solutions}
    curves = {name: _curves(sol, what) - offset for name, sol in named.items()}
    if ax is None:
        ax = _extras.load("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    for name, rows in curves.items():
        style = {"linewidth": 1.5} if len(rows) == 1 else {"linewidth": 0.7, "alpha": 0.6}
        steps = np.arange(1, rows.shape[1] + 1)
        rows = np.where(rows > 0, rows, np.nan)
        (line,) = ax.plot(steps, rows[0], label=name, **style)
        if len(rows) > 1:
            ax.plot(steps, rows[1:].T, color=line.get_color(), **style)
    ax.set(xlabel="step", ylabel=what.replace("_", " "), yscale="log")
    ax.grid(alpha=0.3)
    if any(name is not None for name in curves):
        ax.legend(loc="upper right")
    return ax


def _curves(sol: Solution, what: str) -> np.ndarray:
    values = getattr(sol.history, what, None)
    if sol.history is None or values is None:
        needed = "history=fn" if what == "value" else "history=True"
        raise ValueError(f"the solution has no history of its {what}: solve with {needed}")
    if getattr(values, "shape", None) != sol.history.residual.shape:
        raise ValueError("to be drawn, the function given as history must return one number")
    rows = np.asarray(values).reshape(np.size(sol.status), -1)
    taken = np.flatnonzero(~np.isnan(rows).all(axis=0))
    return rows[:, : taken[-1] + 1 if taken.size else 0]
