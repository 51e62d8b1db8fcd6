"""`graal-jax STUB -AMPL`: the protocol of Gay's "Hooking Your Solver to AMPL"."""

import argparse
import math
import os
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import graal_jax as gj
from graal_jax._cli import models, options, output
from graal_jax.problems._nl import reader, solving, system
from graal_jax.problems._nl.padded import DENSE_UNKNOWNS

SOLVED, STATIONARY, INFEASIBLE, UNBOUNDED = 0, 100, 200, 300
FAILURE = 500
STEP_LIMITS, TIME_LIMITS = (473, 400), (472, 401)  # the second is for a feasible point
_WRITES, _SHOWS_VALUES, _SHOWS_DUALS, _IS_SILENT = 1, 2, 4, 8  # the bits of `wantsol`
# Of the duals of lower and upper bounds. MathOptInterface's older releases know only Ipopt's names.
BOUND_SUFFIXES = ("lower_bound_duals", "ipopt_zL_out"), ("upper_bound_duals", "ipopt_zU_out")
_REAL_FOR_VARIABLES = 4  # the kind of a suffix
# Later ones win. Pyomo and AMPL name the variable after the solver that they take this to be.
_VARIABLES = ("path_options", "pathampl_options", "graal-jax_options", "graal_jax_options")
_SYNONYMS = {
    "tol": ("convergence_tolerance",),
    "max_steps": ("major_iteration_limit", "iteration_limit", "max_iter", "maxit"),
    "time_limit": ("timelimit", "max_time"),
    "output": ("outlev",),
    "wantsol": (),
}
_PHRASE = re.compile(
    r"""([^\s=]+)(?:(?:\s*=\s*|\s+(?=[-+.\d]|(?:yes|no)\b))("[^"]*"|'[^']*'|\S*))?"""
)


def _is_on(text: str) -> bool:
    return text.lower() not in ("0", "no", "false")


def _count(text: str) -> int:
    return min(int(options.weight(text)), 2**31 - 1)


_CONVERTERS = {
    "tol": options.tolerance,
    "max_steps": _count,
    "time_limit": options.weight,
    "output": _is_on,
    "wantsol": lambda text: _count(text or "1"),
}


def settings(given: Iterable[tuple[str, str]]) -> tuple[dict[str, Any], list[str]]:
    """With their defaults, and the keys that are ignored."""
    found = {"tol": None, "max_steps": solving.MAX_STEPS, "time_limit": math.inf, "output": True}
    found, ignored = found | {"wantsol": 0}, []
    for key, value in given:
        name = next((x for x, others in _SYNONYMS.items() if key.lower() in (x, *others)), None)
        if name is None:
            ignored.append(key)
            continue
        try:
            found[name] = _CONVERTERS[name](value.strip("\"'"))
        except argparse.ArgumentTypeError as error:
            raise options.Failure(f"option {key}: {error}") from None
    return found, list(dict.fromkeys(ignored))


def _is_flag(argument: str) -> bool:
    return argument == "-s" or argument.startswith("-AMPL")


def is_asked_for(arguments: Sequence[str], commands: Container[str]) -> bool:
    """By a flag, or by a model in place of a command."""
    if any(x.startswith("-AMPL") for x in arguments):
        return True
    if not arguments or arguments[0] in commands:
        return False
    stub = arguments[0].removesuffix(".nl")
    is_named = any(x == "-s" or x.startswith("wantsol") for x in arguments)
    return is_named or stub != arguments[0] or os.path.isfile(stub + ".nl")


def run(arguments: Sequence[str]) -> None:
    """If the model can be read, the outcome goes into the .sol file, whatever it is."""
    stub, *rest = [x for x in arguments if not _is_flag(x)] or [""]
    if not stub:
        raise options.Failure("-AMPL and -s need the name of a .nl file")
    path, answer = (Path(stub.removesuffix(".nl") + suffix) for suffix in (".nl", ".sol"))
    phrases = _PHRASE.findall(" ".join([*(os.environ.get(x, "") for x in _VARIABLES), *rest]))
    wanted = settings(x for x in phrases if x[0].lower() == "wantsol")[0]["wantsol"]
    if any(x.startswith("-AMPL") for x in arguments):
        wanted = 0  # the caller shows what it wants to
    wanted, mode = wanted | (_WRITES * any(map(_is_flag, arguments))), None
    if wanted & _WRITES:
        output.check_writable(answer)
        mode = output.permissions(answer)
        if answer.is_file():  # an earlier answer must not be taken for this one
            answer.resolve().unlink()
    given, ignored = settings(phrases)
    for key in ignored:
        print(f"graal-jax: option {key} is ignored")
    try:
        model = models.read(path)
    except ValueError as error:
        raise options.Failure(str(error)) from None
    shows_steps = given["output"] and not wanted & _IS_SILENT
    found = solved(model, given, models.to_the_terminal if shows_steps else None)
    if not wanted & _IS_SILENT:
        print(*found.message, sep="\n")
    shown = (_SHOWS_VALUES, model.names, found.values), (_SHOWS_DUALS, model.row_names, found.duals)
    for bit, names, numbers in shown:
        for name, number in zip(names, numbers if wanted & bit else [], strict=False):
            print(f"{name}  {number!r}")
    if wanted & _WRITES:
        output.write(answer, _sol(model, found).encode(), mode)
    elif found.code >= INFEASIBLE:
        raise options.Failure(found.message[0].partition(": ")[2])


class Answer(NamedTuple):
    """A list is empty where there is nothing to give."""

    code: int
    message: list[str]
    values: Sequence[float] = ()
    duals: Sequence[float] = ()
    bound_duals: Sequence[float] = ()

    def of_bounds(self, sense: float) -> Iterator[tuple[str, dict[int, float]]]:
        """Each suffix, with its entries that are not zero."""
        for names, sign in zip(BOUND_SUFFIXES, (sense, -sense), strict=True):
            entries = {i: x for i, x in enumerate(self.bound_duals) if sign * x > 0}
            yield from ((name, entries) for name in names if entries)


def solved(
    model: reader.ParsedModel,
    given: dict[str, Any],
    show: models.Show | None,
    least_size: int = DENSE_UNKNOWNS,
) -> Answer:
    signed = lambda text: f"graal-jax {gj.__version__}: {text}"
    try:
        prepared = solving.PreparedModel(model, least_size)
    except ValueError as error:
        return Answer(INFEASIBLE if isinstance(error, system.Crossed) else FAILURE, [signed(error)])
    tol, max_steps, seconds = (given[name] for name in ("tol", "max_steps", "time_limit"))
    prepared, sol, _ = outcome = models.solve(prepared, tol, max_steps, seconds, show)
    lines, z = [signed(models.verdict(outcome))], sol.value
    lines += [] if sol.converged else models.report(outcome)
    finite = lambda x: x.tolist() if np.isfinite(x).all() else []
    found = Answer(_code(outcome), lines, finite(z[: len(model.names)]))
    if not prepared.is_program:
        return found
    return found._replace(
        duals=finite(prepared.duals(z)), bound_duals=finite(prepared.bound_duals(z))
    )


def _code(outcome: models.SolvedModel) -> int:
    prepared, sol, run = outcome
    if sol.status == gj.Status.NO_SOLUTION:
        return UNBOUNDED if prepared.is_unbounded(sol.state.ray) else INFEASIBLE
    if run.is_infeasible:
        return INFEASIBLE
    if sol.status == gj.Status.MAX_STEPS:
        return (TIME_LIMITS if run.is_late else STEP_LIMITS)[prepared.is_feasible(sol.value)]
    if sol.status == gj.Status.DIVERGED and prepared.is_program and prepared.has_run_down(sol):
        return UNBOUNDED
    if not sol.converged:
        return FAILURE
    return STATIONARY if prepared.is_program and not sol.is_minimum else SOLVED


def _sol(model: reader.ParsedModel, found: Answer) -> str:
    count, *given = model.options or ["0"]
    echoed, tolerance = given[: int(count)], given[int(count) :][:1]
    tolerance *= echoed[1:2] == ["3"]  # AMPL's sign that a tolerance follows its options
    lines: list[Any] = [*found.message, ""]
    duals, values = found.duals, found.values
    if echoed:
        sizes = len(model.rows), len(duals), len(model.names), len(values)
        lines += ["Options", len(echoed) + 2 * len(tolerance), *echoed, *sizes, *tolerance]
    else:  # with no sizes, a reader expects all of both
        duals, values = duals or [0.0] * len(model.rows), values or model.start.tolist()
    lines += [*duals, *values, f"objno 0 {found.code}"]
    for name, entries in found.of_bounds(model.sense) if found.code < INFEASIBLE else ():
        lines += [f"suffix {_REAL_FOR_VARIABLES} {len(entries)} {len(name) + 1} 0 0", name]
        lines += [f"{i} {x!r}" for i, x in entries.items()]
    return "\n".join(map(str, [*lines, ""]))
