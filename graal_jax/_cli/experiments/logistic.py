"""Sparse logistic regression, against proximal gradient and FISTA."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse.linalg

import graal_jax as gj
from graal_jax._cli import libsvm, options, output, progress
from graal_jax._cli.experiments import comparison, synthetic


def register(parser: ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="*", metavar="FILE", help="LIBSVM files")
    parser.add_argument(
        "--synthetic",
        choices=synthetic.SHAPES,
        nargs="+",
        help="synthetic data of these shapes (default: both, if no file is given)",
    )
    parser.add_argument("--steps", type=options.count, help="the most for a method (default: 2000)")


def run(given: Namespace) -> tuple[Any, dict[str, Any]]:
    steps = given.steps or (300 if given.quick else 2000)
    shapes = given.synthetic or ([] if given.files else list(synthetic.SHAPES))
    # Read the files first, so that a bad one fails before any long run.
    files = [(path.name, libsvm.read(path)) for path in given.files]
    figure, axes = output.figure(len(files) + len(shapes))
    numbers = {title: _compare(title, *data, given, steps, axes.pop(0)) for title, data in files}
    for name in shapes:
        m, n, draws = synthetic.SHAPES[name]
        m, n = (m // 200, n // 200) if given.quick else (m, n)
        title = f"synthetic, {m} x {n}"
        data = synthetic.classification(given.seed, m, n, draws)
        numbers[title] = _compare(title, *data, given, steps, axes.pop(0))
    return figure, numbers


def _largest_eigenvalue(A: Any) -> float:
    """Of A^T A."""
    if A.shape[1] < 3:
        return float(np.linalg.eigvalsh((A.T @ A).toarray())[-1])
    gram = scipy.sparse.linalg.LinearOperator(
        (A.shape[1],) * 2, lambda x: A.T @ (A @ x), dtype=float
    )
    start = np.random.default_rng(0).random(A.shape[1])
    return float(
        scipy.sparse.linalg.eigsh(gram, 1, ncv=min(8, A.shape[1]), tol=1e-8, v0=start)[0][0]
    )


@jax.jit(static_argnames="steps")
def _solve(problem: Any, solver: Any, steps: int) -> gj.Solution:
    return problem.solve(solver=solver, tol=1e-6, max_steps=steps, history=problem.objective)


def _compare(title: str, A: Any, b: Any, given: Namespace, steps: int, ax: Any) -> dict[str, Any]:
    if not A.data.any():
        raise options.Failure(f"every feature in {title} is zero")
    step = 4 / _largest_eigenvalue(A)
    problem = gj.problems.logistic_regression(A, b)
    solvers = comparison.ours(given) | {
        "proximal gradient": gj.baselines.ProximalGradient(step),
        "FISTA": gj.baselines.FISTA(step),
    }
    reference = problem.solve(solver=gj.Accelerated(), tol=1e-6, max_steps=20_000, progress=True)
    if not reference.converged:
        raise options.Failure(f"found no reference optimum for {title}: {reference.message}")
    sols: dict[str, Any] = {
        name: _solve(problem, solver, steps)
        for name, solver in progress.each(solvers.items(), "methods")
    }
    values = {name: float(problem.objective(sol.value)) for name, sol in sols.items()}
    optimum = min(float(problem.objective(reference.value)), *values.values())
    gj.plot.convergence(sols, "value", ax=ax, offset=optimum)
    ax.set(title=title, ylabel="objective above the optimum")
    ax.legend(loc="best")
    numbers = {
        "shape": A.shape,
        "nonzeros": A.nnz,
        "gamma": float(problem.gamma),
        "optimum": optimum,
    }
    for name, sol in sols.items():
        numbers[name] = {
            "steps": int(sol.num_steps),
            "evaluations": int(sol.num_evals),
            "residual": float(sol.residual),
            "above_optimum": values[name] - optimum,
        }
    return numbers
