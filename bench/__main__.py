"""Run the library beside its peers, and print the tables of docs/benchmarks.md."""

import argparse
import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax

from bench import against_libraries, against_numpy, overheads, report
from bench.measure import best_blas


def cases(data: Path | None) -> dict[str, Callable[[], list[Any]]]:
    """A case that needs LIBSVM files is left out without them."""
    files = ("a9a", "ijcnn1.bz2") if data else ()
    products = (*files[:1], "real-sim", "tomography")
    return {
        "balls-tall": partial(against_numpy.balls, 1000, 2000),
        "balls-wide": partial(against_numpy.balls, 2000, 1000),
        "cournot-step": against_numpy.cournot_step,
        "cournot-solve": against_numpy.cournot_solve,
        **{f"logistic-{x}": partial(against_libraries.logistic, x, data) for x in files},
        **{f"sparse-{x}": partial(against_numpy.sparse_products, x, data) for x in products},
        "games-small": partial(against_libraries.games, 10_000, 10),
        "games-large": partial(against_libraries.games, 1, 1000),
        "fixed-balls": partial(against_libraries.fixed_point, "balls"),
        "fixed-values": partial(against_libraries.fixed_point, "value iteration"),
        **{f"bare-1e{k}": partial(overheads.bare_loop, 10**k) for k in (1, 3, 5, 7)},
        "calls": overheads.calls,
        "history": overheads.batched_history,
        "bandwidth": overheads.bandwidth,
        "memory-batch": overheads.batch_memory,
        "gradient-cost": overheads.gradient_cost,
        "gradient-memory": overheads.gradient_memory,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("only", nargs="*", help="run the cases that start with these words")
    parser.add_argument("--data", type=Path, help="a folder with a9a and ijcnn1.bz2")
    parser.add_argument(
        "--write", action="store_true", help="put the tables into docs/benchmarks.md"
    )
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    given = parser.parse_args()
    best_blas()
    jax.config.update("jax_enable_x64", True)
    known, results = cases(given.data), Path("results/bench")
    if given.worker:
        warnings.simplefilter("ignore")  # results are checked, and the peers warn a lot
        results.mkdir(parents=True, exist_ok=True)
        (results / f"{given.worker}.json").write_text(
            json.dumps(known[given.worker](), default=bool)
        )
        return

    chosen = [name for name in known if name.startswith(tuple(given.only or [""]))]
    if not chosen:
        parser.error(f"no such case; there are {', '.join(known)}")
    # Each case has a process, for its memory.
    for name in chosen:
        print(name, file=sys.stderr, flush=True)
        data = ["--data", str(given.data)] if given.data else []
        subprocess.run([sys.executable, "-m", "bench", "--worker", name, *data], check=True)

    # The manual gets the latest result of every case, so that one can be run again alone.
    paths = (results / f"{name}.json" for name in (known if given.write else chosen))
    rows = [row for path in paths if path.exists() for row in json.loads(path.read_text())]
    if races := [row for row in rows if isinstance(row, dict)]:
        report.publish("peers", f"{report.races(races)}\n\n{report.machine()}", given.write)
    if facts := [row for row in rows if isinstance(row, list)]:
        report.publish("costs", report.table(("what", "measured"), facts), given.write)


if __name__ == "__main__":
    main()
