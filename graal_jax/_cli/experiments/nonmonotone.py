"""The table of steps and success rates for the nonmonotone equation."""

import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

import graal_jax as gj
from graal_jax._cli import instances, options, output

_PAPER = {100: 526, 500: 614, 1000: 667, 5000: 1532}
_NONTRIVIAL = 1.0  # the least norm of a solution that counts; the start has the norm sqrt(n)


def register(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--instances",
        type=options.count,
        nargs="+",
        metavar="K",
        help="one count, or one for each size (default: 100)",
    )
    parser.add_argument(
        "--sizes", type=options.count, nargs="+", metavar="N", help="(default: 100 500 1000 5000)"
    )


def _solve(n: int, solver: Any, key: Any) -> gj.Solution:
    return gj.problems.random_nonmonotone(key, n).solve(solver=solver, tol=1e-6, max_steps=10_000)


def run(given: Namespace) -> tuple[Any, dict[str, Any]]:
    sizes, count = ([100], 4) if given.quick else (list(_PAPER), 100)
    sizes, counts = given.sizes or sizes, given.instances or [count]
    if len(counts) not in (1, len(sizes)):
        raise options.Failure(f"--instances needs one count, or one for each of {len(sizes)} sizes")
    figure, (ax,) = output.figure(1)
    numbers = {}
    for place, n in enumerate(sizes):
        count = counts[place % len(counts)]
        solve = functools.partial(_solve, n, options.SOLVERS[given.solver])
        sols = instances.solve_all(solve, given.seed, count, f"n={n}")
        nontrivial = np.linalg.norm(sols.value, axis=1) >= _NONTRIVIAL
        steps = np.asarray(sols.num_steps)[sols.converged & nontrivial]
        mean = float(steps.mean()) if steps.size else None
        numbers[f"n={n}"] = {
            "instances": count,
            "solved": steps.size,
            "mean_steps": mean,
            "median_steps": float(np.median(steps)) if steps.size else None,
            "paper_mean_steps": _PAPER.get(n),
        }
        name = lambda text, first=place == 0: text if first else None
        spread = place + np.linspace(-0.2, 0.2, steps.size)
        ax.plot(spread, steps, "C0.", alpha=0.4, markersize=4, label=name("instance"))
        ax.plot(place, mean or np.nan, "k_", markersize=40, label=name("mean"))
        ax.plot(place, _PAPER.get(n, np.nan), "C1D", label=name("mean in the paper"))
    ax.set_xticks(range(len(sizes)), list(numbers))
    ax.set(ylabel="steps to residual 1e-6", ylim=(0, None), xlim=(-0.5, len(sizes) - 0.5))
    ax.legend(markerscale=0.7)
    return figure, numbers
