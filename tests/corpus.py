"""Run `InteriorPoint` on the problems by which a change to it is judged, and count the outcomes.

    python tests/corpus.py degenerate nonconvex cars
    python tests/corpus.py --data FOLDER --classics FILE classics programs models further library

Each answer has a judge other than the solver. The folder and the file are those of `bench.interior`
and `bench.models`.
"""

import argparse
import collections
import csv
import functools
import runpy
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).parents[1]))

import degenerate
import driving
import jax
import nonconvex
import numpy as np

import graal_jax as gj
from bench import nl_check
from bench.programs import Program
from graal_jax.problems._nl import reader, solving

DTYPES = "float64", "float32"
RIGHT, OPEN, FALSE = "right", "undecided", "false"


class Group(NamedTuple):
    """Problems that share a program. `run(solver)` gives each one's verdict and steps."""

    part: str
    names: list[str]
    run: Callable


def _verdict(claims, is_right):
    return OPEN if not claims else RIGHT if is_right() else FALSE


def _remembering(judge):
    """For `judge(i, claim, x)`, which is slow, when several solvers give much the same answers."""
    known = {}

    def cached(i, claim, x):
        key = i, int(claim), np.float32(x).round(8).tobytes()
        if key not in known:
            known[key] = judge(i, claim, x)
        return known[key]

    return cached


def _batched(part, data, solve, judge):
    """`solve(instance, solver)` gives a claim, a point and the steps."""
    program, judge = jax.jit(jax.vmap(solve, (0, None))), _remembering(judge)

    def run(solver):
        each = zip(*jax.device_get(program(data, solver)), strict=True)
        return [(judge(i, claim, x), int(steps)) for i, (claim, x, steps) in enumerate(each)]

    return Group(part, list(map(str, range(len(jax.tree.leaves(data)[0])))), run)


def _degenerate(family, dtype, given):
    drawn = degenerate.problems(family, given.draws)

    def solve(d, solver):
        sol, z = degenerate.solve(d, solver=solver, max_steps=given.steps)
        return sol.status, z, sol.num_steps

    def judge(i, status, z):
        (found,) = degenerate.verdicts([drawn[i]], dtype, [status], [z])
        return found if found in (RIGHT, OPEN) else FALSE

    return _batched(f"{family} {dtype}", degenerate.stacked(drawn, dtype), solve, judge)


def _nonconvex(family, dtype, given):
    data = nonconvex.drawn(family, given.draws // 5)
    each = nonconvex.instances(data)

    def solve(d, solver):
        sol = nonconvex.solve(family, d, solver=solver, max_steps=given.steps)
        return sol.converged.astype(int) + sol.is_minimum.astype(int), sol.value, sol.num_steps

    def judge(i, claims, x):
        found = nonconvex.judged(family, x.astype(float), each[i], dtype) if claims else ()
        cost = lambda x: nonconvex.FAMILIES[family].costs(x, each[i])
        has_climbed = family in ("wells", "fits") and cost(x) > cost(each[i]["start"]) + 1e-6
        is_open = claims < 2 or has_climbed
        return FALSE if not all(found[:claims]) else OPEN if is_open else RIGHT

    return _batched(
        f"{family} {dtype}", jax.tree.map(lambda x: x.astype(dtype), data), solve, judge
    )


def cars(given):
    scenes = [driving.scene(seed) for seed in range(32)]
    play = jax.jit(lambda scene, solver: driving.play(*scene, driving.AT_REST, solver=solver))

    def outcome(scene, solver):
        sol = play(scene, solver)
        holds = lambda: driving.is_equilibrium(sol.value, sol.multipliers.inequality, *scene)
        return _verdict(sol.is_minimum, holds), int(sol.num_steps)

    yield Group("cars", list(map(str, range(32))), lambda x: [outcome(s, x) for s in scenes])


def classics(given):
    known = runpy.run_path(str(given.classics))

    def outcome(F, lower, upper, solver, start):
        options = {"solver": solver, "tol": 1e-8, "max_steps": given.steps}
        sol = gj.complementarity(F, np.array(start, float), (), lower, upper, **options)
        z = np.asarray(sol.value)
        holds = lambda: np.linalg.norm(z - np.clip(z - F(sol.value), lower, upper)) <= 1e-8
        return _verdict(sol.converged, holds), int(sol.num_steps)

    for name, make in known["PROBLEMS"].items():
        F, z0, lower, upper, *_ = make()
        starts, one = (
            [z0, *known["STARTS"].get(name, [])],
            functools.partial(outcome, F, lower, upper),
        )
        run = lambda solver, one=one, starts=starts: [one(solver, start) for start in starts]
        yield Group("classics", [f"{name} {i}" for i in range(len(starts))], run)


def programs(given):
    def run(program, solver):
        sol = program.solve(solver=solver, max_steps=given.steps)
        holds = lambda: max(program.errors(np.asarray(sol.value))) <= 1e-6
        return [(_verdict(sol.converged, holds), int(sol.num_steps))]

    for path in sorted((given.data / "programs").glob("*.npz")):
        yield Group("programs", [path.stem], functools.partial(run, Program.load(path)))


def _files(folder, given, is_further=False):
    """A program has to do as well as its peer. The further models may have no solution."""

    def run(model, best, _):
        sol = model.solve(solving.Run(model.padded), model.start, max_steps=given.steps)
        if model.is_program:
            loss = model.model.sense * (model.objective(sol.value) - float(best))
            found = RIGHT if sol.converged and loss <= 1e-4 * (1 + abs(float(best))) else OPEN
        else:
            x = sol.value[: len(model.model.names)].tolist()
            found = _verdict(sol.converged, lambda: nl_check.residual(model.model.path, x) <= 1e-6)
        return [(found, int(sol.num_steps))]

    for row in csv.DictReader((given.data / folder / "index.csv").read_text().splitlines()):
        has_answer = row.get("peer_outcome") not in ("failed", "infeasible")
        if has_answer and (row["group"] == "further") == is_further:
            model = solving.PreparedModel(reader.read(given.data / folder / f"{row['name']}.nl"))
            solve = functools.partial(run, model, row.get("peer_objective"))
            yield Group("further" if is_further else folder, [row["name"]], solve)


PARTS = {
    "degenerate": lambda x: (_degenerate(f, d, x) for f in degenerate.FAMILIES for d in DTYPES),
    "nonconvex": lambda x: (_nonconvex(f, d, x) for f in nonconvex.FAMILIES for d in DTYPES),
    "cars": cars,
    "classics": classics,
    "programs": programs,
    "models": functools.partial(_files, "models"),
    "further": functools.partial(_files, "models", is_further=True),
    "library": functools.partial(_files, "library"),
}


def options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--data", type=Path, help="a folder with programs/, models/ and library/")
    parser.add_argument("--classics", type=Path, help="a file that defines PROBLEMS and STARTS")
    parser.add_argument("--draws", type=int, default=1500, help="of each degenerate family")
    parser.add_argument("--steps", type=int, default=3000)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    return parser


def main():
    given, found = options().parse_args(), collections.defaultdict(dict)
    for group in (group for part in given.parts for group in PARTS[part](given)):
        found[group.part] |= zip(group.names, group.run(gj.InteriorPoint()), strict=True)
    for part, outcomes in found.items():
        named = lambda kind, each=outcomes: [k for k, x in each.items() if x[0] == kind]
        steps = np.median([outcomes[name][1] for name in named(RIGHT)])
        print(f"{part}: {len(named(RIGHT))} of {len(outcomes)}, in a median of {steps:g} steps")
        print(f"  undecided {named(OPEN)[:12]}, false {named(FALSE)}")


if __name__ == "__main__":
    main()
