"""Tables of the manual from cases run by name. A case gives races, or pairs of work and result."""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from bench import report
from bench.measure import best_blas

Rows = list[Any]


def run(
    parser: argparse.ArgumentParser,
    cases: dict[str, Callable[[argparse.Namespace], Rows]],
    section: str,
    needs: dict[str, str],
) -> None:
    """A case is left out without the flag that it `needs`. Last results are kept."""
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(cases)}")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    given = parser.parse_args()
    best_blas()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # results are checked
    results = Path("results") / section
    results.mkdir(parents=True, exist_ok=True)
    possible = [name for name in cases if name not in needs or getattr(given, needs[name])]
    for name in given.only or possible:
        (results / f"{name}.json").write_text(json.dumps(cases[name](given)))
        jax.clear_caches()
    paths = (results / f"{name}.json" for name in cases)
    rows = [row for path in paths if path.exists() for row in json.loads(path.read_text())]
    races = report.races([row for row in rows if isinstance(row, dict)])
    facts = report.table(("work", "result"), [row for row in rows if isinstance(row, list)])
    report.publish(section, "\n\n".join([races, facts, report.machine()]), given.write)
