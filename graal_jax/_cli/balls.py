"""`graal-jax balls`: the paper's random intersections of balls."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import graal_jax as gj
from graal_jax._cli import instances, options, output


def register(commands: Any) -> None:
    text = "find a point in each of many random intersections of balls"
    parser = commands.add_parser("balls", help=text, description=text)
    options.add(parser, "--instances", options.count, 100, "how many problems")
    options.add(parser, "--n", options.count, 1000, "the dimension")
    options.add(parser, "--m", options.count, 2000, "balls in each problem")
    options.add(parser, "--seed", options.seed, 0, "for the random data")
    options.add_solver(parser)
    options.add_stopping(parser, 10_000)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the residuals to FILE")
    parser.set_defaults(run=run)


def run(given: Namespace) -> None:
    if given.plot:
        output.check_figure(given.plot)

    def solve(key: Any) -> gj.Solution:
        return gj.problems.random_balls(key, given.n, given.m).solve(
            solver=options.SOLVERS[given.solver],
            tol=given.tol,
            max_steps=given.max_steps,
            history=given.plot is not None,
        )

    began = time.perf_counter()
    sols = instances.solve_all(solve, given.seed, given.instances, "balls")
    steps = sols.num_steps
    print(f"converged  {sols.converged.sum()}/{given.instances} (n={given.n}, m={given.m})")
    print(f"steps      min {steps.min()}, median {np.median(steps):g}, max {steps.max()}")
    print(f"residual   max {sols.residual.max():.3e}")
    print(f"time       {time.perf_counter() - began:.1f} s, with compiling and making the data")
    if given.plot:
        figure, (ax,) = output.figure(1)
        gj.plot.convergence(sols, ax=ax, label=given.solver)
        output.write_figure(given.plot, figure)
    if not sols.converged.all():
        raise options.Failure(options.advice(sols))
