"""Models in .nl files beside PATH's outcomes, for docs/benchmarks.md.

The folder has the files, and `index.csv` with the columns name, group and path (solved or failed).
"""

import argparse
import collections
import csv
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import graal_jax as gj
from bench import nl_check, report
from bench.measure import TOL, timed
from graal_jax.problems._nl import program

GROUPS = {
    "small": "up to 256 variables",
    "pyomo": "as Pyomo writes them",
    "large": "larger",
    "flip": "with their equations negated",
    "further": "large, and perhaps with no solution",
}


def _solved(path: Path) -> tuple[bool, float]:
    """Whether the check agrees that it is solved, and the time to read and solve it."""
    run, programs = lambda: gj.problems.from_nl(path).solve(), program.run._cache_size()
    seconds, sol = timed(run)
    if program.run._cache_size() > programs:
        seconds = timed(run)[0]
    if sol.converged:
        assert nl_check.residual(path, np.asarray(sol.value).tolist()) <= TOL, path
    print(path.stem, gj.Status(int(sol.status)).name, sol.num_steps, seconds, file=sys.stderr)
    return bool(sol.converged), seconds


def outcomes(folder: Path, write: bool) -> None:
    index, rows = list(csv.DictReader((folder / "index.csv").read_text().splitlines())), []
    for group, text in GROUPS.items():
        models, programs = [x for x in index if x["group"] == group], program.run._cache_size()
        solved, times = zip(*(_solved(folder / f"{x['name']}.nl") for x in models), strict=True)
        tried = [x["path"] == "solved" for x in models if x["path"]]
        theirs = f"{sum(tried)} of {len(tried)}" if tried else ""
        time, programs = (
            report.duration(statistics.median(times)),
            program.run._cache_size() - programs,
        )
        rows.append([text, f"{sum(solved)} of {len(models)}", theirs, time, programs])
    header = "models", "solved", "by PATH", "median time", "further programs"
    report.publish("outcomes", f"{report.table(header, rows)}\n\n{report.machine()}", write)


def library(folder: Path, write: bool) -> None:
    """Its index has the columns name, group, peer, peer_outcome and peer_objective."""
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for x in csv.DictReader((folder / "index.csv").read_text().splitlines()):
        sol, found = (
            gj.problems.from_nl(path := folder / f"{x['name']}.nl").solve(),
            counts[x["group"]],
        )
        print(x["name"], sol.message, file=sys.stderr)
        found.update(["all", f"peer {x['peer_outcome']}", *["ours"] * bool(sol.converged)])
        found["lost"] += x["peer_outcome"] == "solved" and not sol.converged
        if sol.converged:
            miss, sense, objective = nl_check.evaluated(path, np.asarray(sol.value).tolist())
            assert miss <= TOL, path
            theirs = float(x["peer_objective"] or objective)
            excess = sense * (objective - theirs) / (1 + abs(theirs))
            found.update(better=int(excess < -1e-4), worse=int(excess > 1e-4))
    rows = [
        [
            f"{x['all']} {name}",
            x["ours"],
            f"{x['peer solved']} of {x['all'] - x['peer not run']}",
            x["lost"],
            f"{x['better']} better, {x['worse']} worse" * (group == "program"),
        ]
        for group, name in (("equilibrium", "equilibria"), ("program", "programs"))
        for x in [counts[group]]
    ]
    header = "models", "solved", "by the peer", "by the peer alone", "at another local optimum"
    report.publish("library", report.table(header, rows), write)


def _chain(size: int) -> str:
    """Rows `x_i^2 - x_{i+1} / 2` that complement `x_i >= 0`."""
    parts = [f"g3 1 1 0\n{size} {size} 0\n0 0\n0 0\n0 0\n0 0\n0 0\n{size} 0\n0 0\n0 0 0\n"]
    parts += [f"C{i}\no5\nv{i}\nn2\nJ{i} 1\n{(i + 1) % size} -0.5\n" for i in range(size)]
    return "".join([*parts, "r\n", *(f"5 1 {i + 1}\n" for i in range(size)), "b\n", "2 0\n" * size])


def costs(folder: Path, write: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        settings = os.environ | {"XDG_CACHE_HOME": scratch}

        def python(*arguments: Any) -> float:
            call = [sys.executable, *arguments]
            return timed(lambda: subprocess.check_output(call, env=settings))[0]

        command = lambda name: python("-m", "graal_jax", "solve", folder / f"{name}.nl")
        cold = command("kehoe1")
        others = "harkmcp", "kkt_alkyl", "kkt_korcge", "m54_mcp_2", "kkt_stdcge"
        pairs = [(command(name), python("-c", "import jax")) for name in others]
        warm, bare = map(statistics.median, zip(*pairs, strict=True))
        rows = [["`graal-jax solve`, the first time", report.duration(cold)]]
        rows += [["the same, for other small models", report.duration(warm)]]
        rows += [['`python -c "import jax"`', report.duration(bare)]]
        for size in (25_000, 250_000):
            (path := Path(scratch, "chain.nl")).write_text(_chain(size))
            seconds = timed(lambda path=path: gj.problems.from_nl(path))[0]
            text = f"`from_nl`, {size:,} variables in {path.stat().st_size / 1e6:.1f} MB"
            rows.append([text, report.duration(seconds)])
    report.publish("commands", report.table(("work", "time"), rows), write)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.models", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=("outcomes", "costs", "library"))
    parser.add_argument("--library", type=Path, help="a folder of models beside PATH and Ipopt")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gj.ConvergenceWarning)
    for part in (outcomes, costs):
        if given.only in (None, part.__name__):
            part(given.folder, given.write)
    if given.library and given.only in (None, "library"):
        library(given.library, given.write)


if __name__ == "__main__":
    main()
