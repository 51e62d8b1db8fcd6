"""A page of the manual whose table has rows of work, result and target, from cases run by name."""

import argparse
import itertools
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from bench import report
from bench.measure import TOL, best_blas

Rows = list[list[str]]


def row(what: str, result: str, wanted: str = "", met: bool = True) -> list[str]:
    return [what, result, wanted and f"{wanted}: {'met' if met else '**missed**'}"]


def against(races: list[dict[str, Any]]) -> Rows:
    """One row for each peer. Our first entry is the one that is judged."""
    rows = []
    for peer in dict.fromkeys(race["peer"] for race in races):
        first, *others = (race for race in races if race["peer"] == peer)
        ratio, target = lambda race: race["peer_time"] / race["time"], first["target"]
        stops = f", which stops at {first['peer_error']:.0e}" * (first["peer_error"] > TOL)
        result = (
            f"**{report.number(ratio(first))}** times its speed: {report.duration(first['time'])} "
            f"against {report.duration(first['peer_time'])}, after {first['compile']:.1f} s to "
            "compile"
        ) + "".join(f"; {report.number(ratio(race))} under {race['solver']}" for race in others)
        verdict = (f"{target:g}", ratio(first) >= target) if target else ()
        rows.append(row(f"{first['work']}, against {peer}{stops}", result, *verdict))
    return rows


def run(
    parser: argparse.ArgumentParser,
    cases: dict[str, Callable[[argparse.Namespace], Rows]],
    page: str,
    needs: dict[str, str],
) -> None:
    """A case is left out without the flag that it `needs`. The page gets each one's last result."""
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(cases)}")
    parser.add_argument("--write", action="store_true", help=f"update docs/{page}.md")
    given = parser.parse_args()
    best_blas()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # results are checked
    results = Path("results") / page
    results.mkdir(parents=True, exist_ok=True)
    possible = [name for name in cases if name not in needs or getattr(given, needs[name])]
    for name in given.only or possible:
        (results / f"{name}.json").write_text(json.dumps(cases[name](given)))
        jax.clear_caches()
    paths = (results / f"{name}.json" for name in cases)
    rows = itertools.chain(*(json.loads(path.read_text()) for path in paths if path.exists()))
    table = report.table(("work", "result", "target"), rows)
    report.publish(f"{page}.md", "results", f"{report.machine()}\n\n{table}", given.write)
