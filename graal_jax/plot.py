"""Convergence curves and maps. They need matplotlib, from the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from graal_jax import _extras
from graal_jax._solve.solution import Solution
from graal_jax.traffic import Network

__all__ = ["congestion", "convergence"]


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


def congestion(
    network: Network, flows: Any, positions: Mapping[int, Any], *, ax: Any = None
) -> Any:
    """Draw a map of a road network, and return the matplotlib axes.

    A link's colour is its flow over its capacity, and its width its flow. It lies to the right of
    the line between its nodes, so that both directions show. Closed links are left out.

    Args:
        network: The links.
        flows: Their flows. Classes of vehicle are added up.
        positions: The `(x, y)` of each node, as from `traffic.read_nodes`.
        ax: The axes to draw on. By default, those of a new figure.
    """
    flows = np.atleast_2d(flows).sum(0)
    if flows.shape != network.tail.shape:
        raise ValueError(f"expected flows on {len(network.tail)} links, got {len(flows)}")
    try:
        links = zip(network.tail.tolist(), network.head.tolist(), strict=True)
        ends = np.array([(positions[a], positions[b]) for a, b in links], float)
    except KeyError as error:
        raise ValueError(f"positions has no node {error}") from None
    along = ends[:, 1] - ends[:, 0]
    lengths = np.maximum(np.hypot(*along.T), 1e-300)
    aside = along[:, ::-1] * [1, -1] / lengths[:, None] * np.median(lengths) / 16
    load = np.divide(
        flows, network.capacity, out=0 * flows, where=np.minimum(network.b, network.capacity) > 0
    )
    load = np.where(np.isinf(network.free_flow_time), np.nan, load)
    widths = (0.1 + flows / (flows.max() or 1)) * min(4, 80 / len(flows) ** 0.5)
    if ax is None:
        ax = _extras.load("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    lines = _extras.load("matplotlib.collections", "plot").LineCollection(
        ends + aside[:, None], array=load, linewidths=widths, cmap="turbo"
    )
    lines.set_clim(0, max(1, np.quantile(load, 0.99)))
    ax.add_collection(lines)
    ax.autoscale()
    ax.set(aspect="equal", xticks=[], yticks=[])
    ax.figure.colorbar(lines, ax=ax, label="flow / capacity")
    return ax
