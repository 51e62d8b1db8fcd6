"""Nash-Cournot markets in both scenarios, against Tseng's FBF with a line search."""

import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import graal_jax as gj
from graal_jax._cli import options
from graal_jax._cli.experiments import comparison


def register(parser: ArgumentParser) -> None:
    parser.add_argument("--instances", type=options.count, help="for each scenario (default: 10)")


def run(given: Namespace) -> tuple[Any, dict[str, Any]]:
    n, count, max_steps = (30, 2, 3000) if given.quick else (1000, 10, 200_000)
    panels: dict[str, Any] = {
        f"scenario ({s}), n={n}": functools.partial(gj.problems.random_cournot, n=n, scenario=s)
        for s in "ab"
    }
    solvers = comparison.ours(given) | {"FBF": gj.baselines.FBF()}
    figure, numbers = comparison.compare(
        panels, solvers, given.seed, given.instances or count, max_steps
    )
    for ax in figure.axes:
        ax.locator_params("x", nbins=5)
        ax.legend(loc="upper center", ncols=2)
    return figure, numbers
