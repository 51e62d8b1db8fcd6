"""`graal-jax solve`: a model in a .nl file."""

import csv
import functools
import io
import math
import os
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import graal_jax as gj
from graal_jax._cli import options, output, programs
from graal_jax.problems._nl import reader, solving
from graal_jax.problems._nl.evaluator import Evaluator
from graal_jax.problems._nl.restoration import residual

_WORST = 5  # rows that a failure names
_SLIGHT = 1e-6  # of the worst row, or of 1: a miss that is not worth naming
_PAUSE = 0.5  # seconds between lines of progress
Show = Callable[[str], Any]  # of a line
to_the_terminal = functools.partial(print, flush=True)


class SolvedModel(NamedTuple):
    prepared: solving.PreparedModel
    sol: gj.Solution  # its value has the multipliers too
    run: Evaluator


def register(commands: Any) -> None:
    text = "solve a model in a .nl file from Pyomo, AMPL or JuMP"
    parser = commands.add_parser("solve", help=text, description=text)
    parser.add_argument("model", type=Path, metavar="MODEL.nl")
    text = "save name,value,lower,upper,F for each variable, as CSV"
    parser.add_argument("--output", "-o", type=Path, metavar="FILE", help=text)
    text = "the residual to reach (default: a relative test, and 1e-6 in each row)"
    parser.add_argument("--tol", type=options.tolerance, help=text)
    options.add(parser, "--max-steps", options.count, solving.MAX_STEPS, "the most steps")
    options.add(parser, "--time-limit", options.tolerance, math.inf, "the most seconds")
    parser.set_defaults(run=run)


def run(given: Namespace) -> None:
    if given.output:
        output.check_writable(given.output)
        inputs = (given.model, *map(given.model.with_suffix, (".col", ".row")))
        if given.output.resolve() in [Path(os.path.realpath(path)) for path in inputs]:
            raise options.Failure(f"cannot write {given.output}: this command reads it")
    try:
        prepared = solving.PreparedModel(read(given.model))
    except ValueError as error:
        raise options.Failure(str(error)) from None
    outcome = solve(prepared, given.tol, given.max_steps, given.time_limit, to_the_terminal)
    print(*report(outcome), sep="\n")
    if not outcome.sol.converged:
        raise options.Failure(verdict(outcome) + " No file was written." * bool(given.output))
    if given.output:
        output.write(given.output, _table(prepared, outcome.sol.value))


def read(path: Path) -> reader.ParsedModel:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = reader.read(path)
    for warning in caught:
        print(f"graal-jax: warning: {warning.message}", file=sys.stderr)
    return model


def solve(
    prepared: solving.PreparedModel, tol: Any, max_steps: int, seconds: float, show: Show | None
) -> SolvedModel:
    model, last = prepared.model, -math.inf

    def on_step(steps: int, worst: float) -> None:
        nonlocal last
        if show and (steps & (steps - 1) == 0 or time.monotonic() > last + _PAUSE):
            show(f"step {steps:<6}residual {worst:.3e}")
            last = time.monotonic()

    if show:
        kind = "an objective" if prepared.is_program else f"{len(model.partners)} complementary"
        show(f"model      {len(model.names)} variables, {len(model.rows)} rows, {kind}")
    run = Evaluator(prepared.padded, seconds, on_step)
    sol = prepared.solve(run, prepared.start, programs.run, tol=tol, max_steps=max_steps)
    return SolvedModel(prepared, sol, run)


def verdict(outcome: SolvedModel) -> str:
    """One sentence or two, in a modeller's terms."""
    prepared, sol, run = outcome
    where, status = f"after {sol.num_steps} steps", gj.Status(int(sol.status))
    if status == gj.Status.CONVERGED:
        return sol.message if sol._is_no_minimum else f"Solved {where}.{sol._advice.if_converged}"
    if run.is_infeasible:
        return f"Stopped {where}: {sol._advice.if_stalled}"
    if status == gj.Status.NO_SOLUTION:
        return sol.message
    if status == gj.Status.MAX_STEPS:
        return f"Reached the limit on {'time' if run.is_late else 'steps'} {where}."
    if status == gj.Status.DIVERGED and prepared.is_program and prepared.has_run_down(sol):
        return f"The objective was still improving far out {where}, so it seems unbounded."
    if status == gj.Status.NONFINITE and sol.num_steps == 0:
        return "Some rows cannot be evaluated at the start. Give their variables other starts."
    return f"Found no solution {where}. Check the worst rows, or try another start."


def report(outcome: SolvedModel) -> list[str]:
    prepared, sol, _ = outcome
    z, unknowns = sol.value, prepared.unknowns
    Fz = prepared.F(z)
    misses = np.nan_to_num(residual(z, Fz, prepared.lower, prepared.upper), nan=np.inf)
    lines = [f"objective  {prepared.objective(z):.13g}"] if prepared.is_program else []
    lines.append(f"residual   {misses.max():.3e} in the worst row")
    if sol.converged:
        return [*lines, f"converged  {verdict(outcome)}"]
    for i in np.argsort(-misses, kind="stable")[:_WORST]:
        x, value = unknowns[i], f"{unknowns[i].label} = {Fz[i]:.6g}"
        partner = "" if x.is_equation or x.is_further else f", where {x.name} = {z[i]:.6g}"
        lines += [f"worst      {value}{partner}"] * bool(misses[i] > _SLIGHT * min(misses.max(), 1))
    at_start = prepared.F(np.clip(prepared.start, prepared.lower, prepared.upper))
    broken = np.flatnonzero(~np.isfinite(at_start))
    for i in broken[: 4 * _WORST]:
        value = "NaN" if np.isnan(at_start[i]) else "infinite"
        lines.append(f"start      {unknowns[i].label} is {value} at the start")
    more = len(broken) - 4 * _WORST
    return lines + [f"start      and so are {more} more rows"] * (more > 0)


def _table(prepared: solving.PreparedModel, z: np.ndarray) -> bytes:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(["name", "value", "lower", "upper", "F"])
    columns = (x.tolist() for x in (z, prepared.lower, prepared.upper, prepared.F(z)))
    writer.writerows(zip(map(_as_text, prepared.model.names), *columns, strict=False))
    return buffer.getvalue().encode()


def _as_text(name: str) -> str:
    """A spreadsheet would take these for a formula, a number or a date."""
    first = name.lstrip()[:1]
    return "'" + name if first.isdigit() or first in tuple("=+-@.") else name
