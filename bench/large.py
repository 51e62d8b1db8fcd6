"""Large sparse models with `Auto`, for docs/benchmarks.md. Each size has its own process."""

import argparse
import json
import statistics
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import clarabel
import jax
import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import graal_jax as gj
from bench import large_problems, report
from bench.measure import TOL, peak_megabytes, timed, timed_once_compiled
from bench.programs import Program
from graal_jax._solvers.interior import solver as interior
from graal_jax._sparsity import factors

SIZES = {"option": (2_000, 20_000, 200_000), "membrane": (2_500, 25_000, 250_000)}
TITLES = {"option": "put, on a line", "membrane": "obstacle, on a grid"}


def _twice(run: Any) -> tuple[float, float, Any]:
    """The time of a run, what the first one takes beyond that, and the result."""

    def afresh() -> Any:
        factors._kept.clear()  # or the last run's would serve
        return run()

    first, out = timed(run)
    later = min(timed(afresh)[0] for _ in range(1 if first > 30 else 3))
    return later, max(first - later, 0), out


def _one(name: str, size: int) -> dict[str, float]:
    model = getattr(large_problems, name)(size)
    solve = lambda p: model.solve(p, solver=gj.Auto())
    seconds, more, sol = _twice(lambda: solve(model.parameter))
    assert sol.converged and sol.solver == "InteriorPoint"
    slope = jax.grad(lambda p: solve(p).value.sum())(model.parameter)
    found = {
        "time": seconds,
        "first": more,
        "steps": int(sol.num_steps),
        "memory": peak_megabytes(),
    }
    true, true_slope = model.truth(np.asarray(sol.value))
    return found | {
        "error": abs(sol.value - true).max().item(),
        "slope": abs(slope / true_slope - 1).item(),
    }


def sizes(given: argparse.Namespace) -> None:
    figure, rows = Figure((5.5, 3.6), layout="constrained"), []
    ax = figure.subplots()
    for name, each in SIZES.items():
        call = [sys.executable, "-m", "bench.large", "--one", name]
        found = [json.loads(subprocess.check_output([*call, str(size)])) for size in each]
        ax.loglog(each, [x["time"] for x in found], "o-", label=TITLES[name])
        for size, x in zip(each, found, strict=True):
            print(name, size, x, file=sys.stderr)
            errors = f"{x['error']:.0e}", f"{x['slope']:.0e}"
            rows.append(
                [
                    TITLES[name],
                    f"{size:,}",
                    report.duration(x["time"]),
                    f"{x['memory']:,.0f}",
                    *errors,
                ]
            )
    ax.set(xlabel="unknowns", ylabel="seconds for a solve")
    ax.legend()
    header = "model", "unknowns", "time", "MB", "error", "of gradient"
    report.publish("sizes", f"{report.table(header, rows)}\n\n{report.machine()}", given.write)
    if given.write:
        figure.savefig(report.DOCS / "figures" / "large.png", dpi=100)


def _clarabel(p: Program) -> Any:
    """At the loosest tolerance that passes our check, or else its tightest."""
    eye = scipy.sparse.eye_array(len(p.q), format="csr")
    rows, limits = scipy.sparse.vstack([p.G, eye, -eye], "csr"), np.r_[p.h, p.ub, -p.lb]
    kept = np.isfinite(limits)
    A = scipy.sparse.csc_matrix(scipy.sparse.vstack([p.A, rows[kept]]))
    cones = [clarabel.ZeroConeT(len(p.b)), clarabel.NonnegativeConeT(int(kept.sum()))]
    data = scipy.sparse.csc_matrix(scipy.sparse.triu(p.P)), p.q, A, np.r_[p.b, limits[kept]], cones
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    run = lambda: np.array(clarabel.DefaultSolver(*data, settings).solve().x)
    for tol in (1e-7, 1e-8, 1e-10, 1e-12):
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        if is_right := max(p.errors(run())) <= TOL:
            break
    return run, is_right


def programs(given: argparse.Namespace) -> None:
    ratios, solved, theirs = [], 0, 0
    for path in sorted(given.programs.glob("*.npz")):
        p = Program.load(path, is_sparse=True)
        packed = p._replace(**{name: gj.sparse_matrix(getattr(p, name)) for name in "PAG"})
        seconds, more, sol = _twice(lambda packed=packed: packed.solve(solver=gj.Auto()))
        solved += bool(sol.converged) and max(p.errors(np.asarray(sol.value))) <= TOL
        run, is_right = _clarabel(p)
        ratios.append(seconds / _twice(run)[0])
        theirs += is_right
        print(
            path.stem, solved, sol.num_steps, seconds, ratios[-1], more, is_right, file=sys.stderr
        )
    ratio = f"{statistics.geometric_mean(ratios):.1f}, from {min(ratios):.1f} to {max(ratios):.1f}"
    header = "QPs", "solved", "by Clarabel", "our time over Clarabel's"
    row = len(ratios), solved, theirs, ratio
    report.publish("programs", report.table(header, [row]), given.write)


def game(given: argparse.Namespace) -> None:
    model, rows = large_problems.crossing(200), []
    solve = lambda steps: model.solve(
        model.parameter, solver=gj.InteriorPoint(), tol=1e-8, max_steps=steps
    )
    # A whole dense solve would take many minutes.
    ways = ("sparse", interior.SPARSE, 1000), ("dense, stopped early", interior.LARGEST_DENSE, 20)
    for name, least, steps in ways:
        with mock.patch.object(interior, "SPARSE", least), warnings.catch_warnings(action="ignore"):
            timed(lambda: solve(1))  # compile
            seconds, sol = timed_once_compiled(lambda steps=steps: solve(steps))
        assert sol.converged or name != "sparse"
        rows.append([name, sol.num_steps, report.duration(seconds)])
    header = "three players, 200 steps", "steps", "time"
    report.publish("game", report.table(header, rows), given.write)


def main() -> None:
    parts = {part.__name__: part for part in (sizes, programs, game)}
    parser = argparse.ArgumentParser(prog="python -m bench.large", description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--programs", type=Path, help="a folder of QPs, as in bench/programs.py")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.one:
        return print(json.dumps(_one(given.one[0], int(given.one[1]))))
    for name, part in parts.items():
        if given.only in (None, name) and (name != "programs" or given.programs):
            part(given)


if __name__ == "__main__":
    main()
