"""Markdown tables, and the places in the manual where they go."""

import os
import platform
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parent.parent / "docs"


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
    return (
        f"Measured on the `{jax.default_backend()}` backend, {os.cpu_count()} cores of "
        f"{model[1] if model else platform.machine()}, Python {platform.python_version()}, "
        f"JAX {jax.__version__}, float64."
    )


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print `text`, and with `write` put it between the page's markers for `name`."""
    print(text, end="\n\n", flush=True)
    if write:
        start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
        before, rest = (DOCS / page).read_text().split(start)
        (DOCS / page).write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.split(end)[1]}")
