"""The Shepp-Logan phantom from noisy projections, against Krasnoselskii-Mann."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

import graal_jax as gj
from graal_jax._cli import options, output, progress
from graal_jax._cli.experiments import comparison


def register(parser: ArgumentParser) -> None:
    parser.add_argument("--steps", type=options.count, help="(default: 1000)")


def run(given: Namespace) -> tuple[Any, dict[str, Any]]:
    size, steps = (32, 200) if given.quick else (256, 1000)
    steps = given.steps or steps
    problem = gj.problems.tomography(given.seed, size, size // 2)
    solvers = comparison.ours(given) | {"Krasnoselskii-Mann": gj.baselines.KrasnoselskiiMann()}
    if "aGRAAL" in solvers:
        solvers["aGRAAL"] = gj.AGRAAL(init_step=1.0)  # as in the paper
    sols = {
        name: problem.solve(
            solver=solver, tol=0, max_steps=steps, history=_error_against(problem), progress=True
        )
        for name, solver in progress.each(solvers.items(), "methods")
    }
    figure, axes = output.figure(3, 2)
    gj.plot.convergence(sols, ax=axes[0])
    gj.plot.convergence(sols, "step_size", ax=axes[1]).legend(loc=(0.3, 0.12))
    gj.plot.convergence(sols, "value", ax=axes[2]).set_ylabel("relative error of the image")
    images = {"phantom": problem.image} | {name: sol.value for name, sol in sols.items()}
    for ax, (title, image) in zip(axes[3:], images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title)
        ax.set_axis_off()

    numbers: dict[str, Any] = {"size": size, "measurements": size * (size // 2), "steps": steps}
    for name, sol in sols.items():
        history: Any = sol.history
        numbers[name] = {
            "residual": float(sol.residual),
            "median_step_size": float(np.nanmedian(history.step_size)),
            "image_error": float(history.value[int(sol.num_steps) - 1]),
            "least_image_error": float(np.nanmin(history.value)),
        }
    return figure, numbers


def _error_against(problem: Any) -> Any:
    return lambda x: (((x - problem.image) ** 2).sum() / (problem.image**2).sum()) ** 0.5
