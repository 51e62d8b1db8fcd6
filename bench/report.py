"""Markdown tables, and the places in the manual where they go."""

import itertools
import os
import platform
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"
TOL = 1e-6


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def number(x: float) -> str:
    return f"{x:,.0f}" if x >= 100 else f"{x:#.3g}" if x >= 1 else f"{x:.2f}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{number(seconds / size)} {unit}"
    return f"{number(seconds * 1e6)} us"


def machine() -> str:
    import jax  # not before, so that a command which only starts others needs no JAX

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.machine()
    device = jax.devices()[0].device_kind
    return f"*{device}, {os.cpu_count()} cores of {processor}, JAX {jax.__version__}*"


def publish(name: str, text: str, write: bool) -> None:
    """Print `text`, and with `write` put it between the markers for `name` in the manual."""
    print(text, end="\n\n", flush=True)
    if write:
        page, start, end = DOCS / "benchmarks.md", f"<!-- {name} -->", f"<!-- end {name} -->"
        before, rest = page.read_text().split(start)
        page.write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.split(end)[1]}")


def races(found: list[dict[str, Any]]) -> str:
    """A row for each work and each of ours, from the results of `measure.race`."""

    def versus(race: dict[str, Any]) -> str:
        stops = f" (stops at {race['peer_error']:.0e})" * (not race["peer_error"] <= TOL)
        return f"{race['peer']} **{number(race['peer_time'] / race['time'])}**{stops}"

    rows = []
    for (work, solver), group in itertools.groupby(found, lambda x: (x["work"], x["solver"])):
        each = list(group)
        print(work, solver, f"compiles in {each[0]['compile']:.1f} s", file=sys.stderr)
        rows.append([work, f"`{solver}`", duration(each[0]["time"]), "; ".join(map(versus, each))])
    return table(("work", "ours", "time", "times faster than"), rows)
