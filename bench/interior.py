"""`InteriorPoint` and `Auto`, for the table of docs/benchmarks.md."""

import argparse
import runpy
import statistics
import sys
from pathlib import Path

import jax
import numpy as np

import graal_jax as gj
from bench import cases, small_programs, suite, suite_problems
from bench.cases import Rows
from bench.measure import TOL
from bench.programs import Program


def models(given: argparse.Namespace) -> Rows:
    """The file defines `PROBLEMS[name]() -> (F, z0, lower, upper, ...)`, and further `STARTS`."""
    known, steps = runpy.run_path(str(given.models)), []
    for name, make in known["PROBLEMS"].items():
        F, z0, lower, upper, *_ = make()
        for start in [z0, *known["STARTS"].get(name, [])]:
            options = {"solver": gj.InteriorPoint(), "tol": 1e-8}
            sol = gj.complementarity(F, np.array(start, float), (), lower, upper, **options)
            z = np.asarray(sol.value)
            residual = np.linalg.norm(z - np.clip(z - F(sol.value), lower, upper))
            steps.append(int(sol.num_steps) if sol.converged and residual <= 1e-8 else np.inf)
    solved, soon = np.isfinite(steps).sum(), np.less_equal(steps, 100).sum()
    what = f"{len(steps)} starts of {len(known['PROBLEMS'])} classic models, to residual 1e-8"
    spread = f"median {statistics.median(steps):g}, at most {max(steps):g}"
    return [[what, f"{solved} solved, {soon} within 100 steps; {spread}"]]


def programs(given: argparse.Namespace) -> Rows:
    found = []
    for path in sorted((given.data / "programs").glob("*.npz")):
        program = Program.load(path)
        sol = program.solve(solver=gj.Auto())
        found.append((sol.converged, sol.num_steps, *program.errors(np.asarray(sol.value))))
    converged, steps, objective, row = np.array(found).T
    solved = int((converged * (np.maximum(objective, row) <= TOL)).sum())
    what = f"{len(found)} Netlib and Maros-Meszaros programs, by `Auto`"
    result = (
        f"{solved} solved; median {np.median(steps):g} steps; worst objective "
        f"{objective.max():.0e}, worst row {row.max():.0e}"
    )
    return [[what, result]]


def choices(given: argparse.Namespace) -> Rows:
    ratios = {}
    for name, make in suite_problems.problems(given.data).items():
        problem, size = make(0), sum(np.size(x) for x in jax.tree.leaves(make(0).z0))
        picked = problem.solve(solver=gj.Auto(), tol=TOL, max_steps=0).solver
        auto = suite.run(problem, gj.Auto())
        best = auto.seconds if auto.solved else np.inf
        rivals = {"AGRAAL": 20_000, "Accelerated": 20_000, "InteriorPoint": 50 * (size < 1000)}
        rivals["PrimalDual"] = 20_000
        for rival, steps in rivals.items():
            try:
                run = (
                    suite.run(problem, getattr(gj, rival)(), steps)
                    if steps and rival != picked
                    else None
                )
            except ValueError:  # it does not take it
                continue
            best = min(best, run.seconds if run and run.solved else np.inf)
        ratios[name] = auto.seconds / best if auto.solved else np.inf
        print(name, picked, ratios[name], file=sys.stderr, flush=True)
    slow = [f"{name} {ratio:.1f}" for name, ratio in ratios.items() if ratio > 2]
    what = f"`Auto` on the {len(ratios)} problems of the suite"
    result = f"{len(ratios) - len(slow)} within twice the time of our best solver"
    result += f"; not {', '.join(slow)}" * bool(slow)
    return [[what, result]]


CASES = {
    "models": models,
    "programs": programs,
    "qp": lambda _: small_programs.quadratic(gradients=False),
    "gradients": lambda _: small_programs.quadratic(gradients=True),
    "lcp": lambda _: small_programs.complementarity(),
    "curved": lambda _: small_programs.curved(),
    "large": lambda _: small_programs.large(),
    "auto": choices,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.interior", description=__doc__)
    parser.add_argument("--models", type=Path, help=models.__doc__)
    parser.add_argument("--data", type=Path, help="a folder with programs/, a9a and ijcnn1.bz2")
    cases.run(parser, CASES, "interior", {"models": "models", "programs": "data"})


if __name__ == "__main__":
    main()
