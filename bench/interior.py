"""`InteriorPoint` and `Auto`, for the table of docs/interior.md."""

import argparse
import itertools
import json
import runpy
import statistics
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import graal_jax as gj
from bench import report, small_programs, suite, suite_problems
from bench.measure import TOL, best_blas
from bench.programs import Program

Rows = list[list[str]]
_FIRST_CALL = """
import time, jax, numpy as np, graal_jax as gj
jax.config.update("jax_enable_x64", True)
jax.block_until_ready(jax.numpy.zeros(1))
M, began = np.eye(10) + np.tri(10), time.perf_counter()
F = lambda z: M @ z + z**3 - 1
assert gj.complementarity(F, np.ones(10), solver=gj.InteriorPoint()).converged
print(time.perf_counter() - began)
"""


def _row(what: str, result: str, wanted: str, met: bool) -> list[str]:
    return [what, result, f"{wanted}: {'met' if met else '**missed**'}"]


def models(given: argparse.Namespace) -> Rows:
    """The file defines `PROBLEMS[name]() -> (F, z0, lower, upper, ...)`, and further `STARTS`."""
    known, steps = runpy.run_path(str(given.models)), []
    for name, make in known["PROBLEMS"].items():
        F, z0, lower, upper, *_ = make()
        for start in [z0, *known["STARTS"].get(name, [])]:
            options = {"solver": gj.InteriorPoint(), "tol": 1e-8, "max_steps": 100}
            sol = gj.complementarity(F, np.array(start, float), (), lower, upper, **options)
            z = np.asarray(sol.value)
            residual = np.linalg.norm(z - np.clip(z - F(sol.value), lower, upper))
            steps.append(int(sol.num_steps) if sol.converged and residual <= 1e-8 else np.inf)
    solved, median = np.isfinite(steps).sum(), statistics.median(steps)
    what = f"{len(steps)} starts of {len(known['PROBLEMS'])} classic models, to residual 1e-8"
    result = f"{solved} solved; median {median:g} steps, at most {max(steps):g}"
    return [_row(what, result, "all; 20 and 100", solved == len(steps) and median <= 20)]


def programs(given: argparse.Namespace) -> Rows:
    found = []
    for path in sorted((given.data / "programs").glob("*.npz")):
        program = Program.load(path)
        sol = program.solve(solver=gj.Auto())
        found.append((sol.converged, sol.num_steps, *program.errors(np.asarray(sol.value))))
    converged, steps, objective, row = np.array(found).T
    solved = int((converged * (np.maximum(objective, row) <= TOL)).sum())
    what = f"{len(found)} Netlib and Maros-Meszaros programs, `Auto` with the default test"
    result = (
        f"{solved} solved; median {np.median(steps):g} steps; worst objective "
        f"{objective.max():.0e}, worst row {row.max():.0e}"
    )
    return [_row(what, result, "all, to 1e-6", solved == len(found))]


def _against(races: list[dict[str, Any]]) -> Rows:
    """One row for each peer. Our first entry is the one that is judged."""
    rows = []
    for peer in dict.fromkeys(race["peer"] for race in races):
        first, *others = (race for race in races if race["peer"] == peer)
        ratio = lambda race: race["peer_time"] / race["time"]
        stops = f", which stops at {first['peer_error']:.0e}" * (first["peer_error"] > TOL)
        result = (
            f"**{report.number(ratio(first))}** times its speed: {report.duration(first['time'])} "
            f"against {report.duration(first['peer_time'])}, after {first['compile']:.1f} s to "
            "compile"
        ) + "".join(f"; {report.number(ratio(race))} under {race['solver']}" for race in others)
        what = f"{first['work']}, against {peer}{stops}"
        rows.append(_row(what, result, f"{first['target']:g}", ratio(first) >= first["target"]))
    return rows


def first_call(given: argparse.Namespace) -> Rows:
    run = lambda: float(subprocess.check_output([sys.executable, "-c", _FIRST_CALL]))
    seconds = statistics.median(run() for _ in range(3))
    what = "the first call: a nonlinear F of 10 variables with bounds, default test"
    return [_row(what, f"{seconds:.1f} s", "3 s", seconds < 3)]


def choices(given: argparse.Namespace) -> Rows:
    ratios = {}
    for name, make in suite_problems.problems(given.data).items():
        problem, size = make(0), sum(np.size(x) for x in jax.tree.leaves(make(0).z0))
        picked = problem.solve(solver=gj.Auto(), tol=TOL, max_steps=0).solver
        auto = suite.run(problem, gj.Auto())
        best = auto.seconds if auto.solved else np.inf
        rivals = {"AGRAAL": 20_000, "Accelerated": 20_000, "InteriorPoint": 50 * (size < 1000)}
        for rival, steps in rivals.items():
            try:
                run = (
                    suite.run(problem, getattr(gj, rival)(), steps)
                    if steps and rival != picked
                    else None
                )
            except ValueError:  # `InteriorPoint` does not take it
                continue
            best = min(best, run.seconds if run and run.solved else np.inf)
        ratios[name] = auto.seconds / best if auto.solved else np.inf
        print(name, picked, ratios[name], file=sys.stderr, flush=True)
    slow = [f"{name} {ratio:.1f}" for name, ratio in ratios.items() if ratio > 2]
    what = f"`Auto` on the {len(ratios)} problems of [the suite](accelerated.md)"
    result = f"{len(ratios) - len(slow)} within twice the time of our best solver"
    result += f"; not {', '.join(slow)}" * bool(slow)
    return [_row(what, result, "nine in ten", len(slow) <= len(ratios) / 10)]


CASES = {
    "models": models,
    "programs": programs,
    "qp": lambda _: _against(small_programs.quadratic(gradients=False)),
    "gradients": lambda _: _against(small_programs.quadratic(gradients=True)),
    "lcp": lambda _: _against(small_programs.complementarity()),
    "large": lambda _: _against(small_programs.large()),
    "first": first_call,
    "auto": choices,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.interior", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(CASES)}")
    parser.add_argument("--models", type=Path, help=models.__doc__)
    parser.add_argument("--data", type=Path, help="a folder with programs/, a9a and ijcnn1.bz2")
    parser.add_argument("--write", action="store_true", help="update docs/interior.md")
    given = parser.parse_args()
    best_blas()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # results are checked
    results = Path("results/interior")
    results.mkdir(parents=True, exist_ok=True)
    lacking = {"models": not given.models, "programs": not given.data}
    for name in given.only or [name for name in CASES if not lacking.get(name)]:
        (results / f"{name}.json").write_text(json.dumps(CASES[name](given)))
        jax.clear_caches()
    paths = (results / f"{name}.json" for name in CASES)
    rows = itertools.chain(*(json.loads(path.read_text()) for path in paths if path.exists()))
    table = report.table(("work", "result", "target"), rows)
    report.publish("interior.md", "results", f"{report.machine()}\n\n{table}", given.write)


if __name__ == "__main__":
    main()
