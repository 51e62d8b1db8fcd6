"""Time contenders side by side, after checking what each returns."""

import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax

from bench.report import TOL

_ENOUGH_SECONDS = 20


@dataclass
class Entry:
    name: str
    run: Callable[[], Any]
    per: float = 1  # the time is divided by this, such as the number of steps
    error: float | None = None
    first: float = 0
    times: list[float] = field(default_factory=list)

    @property
    def time(self) -> float:
        return statistics.median(self.times) / self.per


def best_blas() -> None:
    """Start this command again without the settings that keep OpenBLAS from its best kernel."""
    if [os.environ.pop(x) for x in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if x in os.environ]:
        os.execv(sys.executable, sys.orig_argv)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    out = jax.block_until_ready(run())
    return time.perf_counter() - began, out


def timed_once_compiled(run: Callable[[], Any]) -> tuple[float, Any]:
    """Run it again if the first run compiles, as a solve does on reaching a new stage."""
    events: list[str] = []
    note = lambda event, seconds, **_: events.append(event)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        found = timed(run)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    return timed(run) if any("backend_compile" in event for event in events) else found


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def tuned(
    name: str,
    run: Callable[[Any], Any],
    error: Callable[[Any], float],
    settings: Iterable[Any],
    **fields: Any,
) -> Entry:
    """The first of the settings, which go from loose to tight, whose result passes the check."""
    first = None
    for setting in settings:
        entry = Entry(name, lambda setting=setting: run(setting), **fields)
        seconds, out = timed(entry.run)
        entry.error, first = float(error(jax.device_get(out))), first or seconds
        if entry.error <= TOL:
            break
    entry.first = first or 0
    return entry


def checked(
    name: str, run: Callable[[], Any], error: Callable[[Any], float], **fields: Any
) -> Entry:
    return tuned(name, lambda _: run(), error, [None], **fields)


def fastest(entries: Iterable[Entry]) -> Entry:
    """Of several ways to run one peer, the fastest that passes; or else the most accurate."""
    entries = list(entries)
    passing = [entry for entry in entries if (entry.error or 0) <= TOL]
    if not passing:
        return min(entries, key=lambda entry: entry.error if entry.error == entry.error else 1e300)
    return min(passing, key=lambda entry: timed(entry.run)[0])


def take_turns(entries: list[Entry], rounds: int) -> None:
    """Time them alternately, since machines drift."""
    for _ in range(rounds):
        for entry in entries:
            if sum(entry.times) < _ENOUGH_SECONDS:
                entry.times.append(timed(entry.run)[0])


def race(
    work: str, ours: list[Entry], peers: Callable[[], list[Entry]], rounds: int = 5
) -> list[dict[str, Any]]:
    """One row for each of ours against each peer."""
    others = peers()
    take_turns(ours + others, rounds)
    assert all((entry.error or 0) <= TOL for entry in ours), [e.error for e in ours]
    return [
        {
            "work": work,
            "solver": entry.name,
            "time": entry.time,
            "compile": max(entry.first - entry.time * entry.per, 0),
            "peer": peer.name,
            "peer_time": peer.time,
            "peer_error": peer.error,
        }
        for entry in ours
        for peer in others
    ]
