"""`graal-jax logistic`: l1 logistic regression on a LIBSVM file."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import graal_jax as gj
from graal_jax._cli import libsvm, options, output, progress

_STEPS_PER_UPDATE = 1000


def register(commands: Any) -> None:
    text = "fit an l1-penalised logistic regression, without intercept, to a LIBSVM file"
    parser = commands.add_parser("logistic", help=text, description=text)
    parser.add_argument("file", type=Path, metavar="FILE", help="two classes; plain, .gz or .bz2")
    parser.add_argument("--gamma", type=options.weight, help="(default: 0.005 max |A^T b|)")
    options.add_solver(parser)
    options.add_stopping(parser, 100_000)
    options.add(parser, "--max-features", options.count, libsvm.MAX_FEATURES, "the highest index")
    parser.add_argument("--progress", action="store_true", help="show steps and residual")
    parser.add_argument(
        "--output", "-o", type=Path, metavar="FILE", help="save the weights, as text or as .npy"
    )
    parser.set_defaults(run=run)


def run(given: Namespace) -> None:
    if given.output:
        output.check_writable(given.output)
        if given.output.resolve() == given.file.resolve():
            raise options.Failure(f"the weights would overwrite the data in {given.file}")
    A, b = libsvm.read(given.file, given.max_features)
    problem = gj.problems.logistic_regression(A, b, given.gamma)
    sol = _solve(problem, given)
    if not sol.converged:
        raise options.Failure(options.advice(sol))
    print(f"data       {A.shape[0]} samples, {A.shape[1]} features")
    print(f"gamma      {float(problem.gamma):.10g}")
    print(f"objective  {float(problem.objective(sol.value)):.13g}")
    print(f"nonzeros   {np.count_nonzero(sol.value)}")
    print(f"converged  in {sol.num_steps} steps, at residual {float(sol.residual):.3e}")
    if given.output:
        output.write_vector(given.output, sol.value)


def _solve(problem: Any, given: Namespace) -> gj.Solution:
    """For a progress bar it runs in stretches, each of which goes on exactly from the last."""
    settings = {"solver": options.SOLVERS[given.solver], "tol": given.tol}
    if given.progress or not progress.is_shown():
        return problem.solve(max_steps=given.max_steps, progress=given.progress, **settings)
    state, done = None, 0
    with progress.bar("logistic", given.max_steps) as show:
        while True:
            steps = min(_STEPS_PER_UPDATE, given.max_steps - done)
            sol = problem.solve(max_steps=steps, state=state, **settings)
            state, done = sol.state, int(sol.num_steps)
            show(done, f"residual {float(sol.residual):.1e}")
            if sol.status != gj.Status.MAX_STEPS or done >= given.max_steps:
                return sol
