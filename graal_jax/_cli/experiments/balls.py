"""Intersections of balls in both shapes, against Krasnoselskii-Mann."""

import functools
from argparse import ArgumentParser, Namespace
from typing import Any

import graal_jax as gj
from graal_jax._cli import options
from graal_jax._cli.experiments import comparison


def register(parser: ArgumentParser) -> None:
    parser.add_argument("--instances", type=options.count, help="for each shape (default: 100)")


def run(given: Namespace) -> tuple[Any, dict[str, Any]]:
    size, count = (30, 2) if given.quick else (1000, 100)
    panels: dict[str, Any] = {
        f"n={n}, m={m}": functools.partial(gj.problems.random_balls, n=n, m=m)
        for n, m in ((size, 2 * size), (2 * size, size))
    }
    solvers = comparison.ours(given) | {"Krasnoselskii-Mann": gj.baselines.KrasnoselskiiMann()}
    figure, numbers = comparison.compare(
        panels, solvers, given.seed, given.instances or count, 1000
    )
    for ax in figure.axes:
        ax.legend(loc="center right")
    return figure, numbers
