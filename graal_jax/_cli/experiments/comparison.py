"""Run several methods on the same random instances, one panel for each kind of instance."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import graal_jax as gj
from graal_jax._cli import instances, options, output

NAMES = {"agraal": "aGRAAL", "accelerated": "Accelerated", "auto": "Auto"}
Maker = Callable[[Any], gj.problems.Problem]


def ours(given: Namespace) -> dict[str, Any]:
    return {NAMES[given.solver]: options.SOLVERS[given.solver]}


def _solve(make: Maker, solver: Any, max_steps: int, key: Any) -> gj.Solution:
    return make(key).solve(solver=solver, tol=1e-6, max_steps=max_steps, history=True)


def compare(
    panels: dict[str, Maker], solvers: dict[str, Any], seed: int, count: int, max_steps: int
) -> tuple[Any, dict[str, Any]]:
    figure, axes = output.figure(len(panels))
    numbers: dict[str, Any] = {"tol": 1e-6, "max_steps": max_steps}
    for ax, (title, make) in zip(axes, panels.items(), strict=True):
        numbers[title] = {}
        for name, solver in solvers.items():
            solve = functools.partial(_solve, make, solver, max_steps)
            sols = instances.solve_all(solve, seed, count, f"{title}, {name}")
            gj.plot.convergence(sols, ax=ax, label=name)
            numbers[title][name] = instances.summary(sols)
        ax.set_title(title)
    return figure, numbers
