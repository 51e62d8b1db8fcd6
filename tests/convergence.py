"""What each rule of the first-order solvers' test of convergence earns: the corpus without it.

    python tests/convergence.py [--draws N] [--without RULE ...]

Each answer is judged by its error against a known solution, or under a `tol` by NumPy's residual. A
rule's constants are data here, so one compiled program serves all the switches.
"""

import argparse
import collections
import contextlib
import functools
import itertools
from typing import NamedTuple
from unittest import mock

import awkward
import jax
import jax.numpy as jnp
import numpy as np
import planted
import test_tolerances
from planted import WRONG

import graal_jax as gj
from graal_jax._solve import explicit, runaway, stalls, tolerance
from graal_jax._solve.default import entries, rule, scales, under_prox, whole
from graal_jax._tracing import _compile

INF, NEVER = np.inf, 10**9
# Each rule, and values of its constants that switch it off.
WITHOUT = {
    "wider whole": {(whole, "_STAGNANT_WIDENING"): 1},
    "three probes": {(whole, "_LIPSCHITZ_PROBES"): 2},
    "two probes": {(whole, "_LIPSCHITZ_PROBES"): 1},
    "rounding in F": {(whole, "_ROUNDING_IN_F"): 0},
    "size from the start": {(whole, "_SHARE_OF_START"): 0.0},
    "a residual that fell": {(whole, "_LEAST_FALL"): 10**18, (whole, "_STAGNANT_FALL"): 10**18},
    "wider fall": {(whole, "_STAGNANT_FALL"): 100},
    "longest step": {(whole, "_LONGEST_STEP"): INF},
    "wider entries": {
        (scales, "_ACCURACY_SINGLE"): (2e-5, 2e-5),
        (scales, "_ACCURACY_DOUBLE"): (2e-9, 2e-9),
    },
    "spill": {(scales, "_SPILL_SINGLE"): (0.0, 0.0), (scales, "_SPILL_DOUBLE"): (0.0, 0.0)},
    "wider spill": {
        (scales, "_SPILL_SINGLE"): (2.5e-7, 2.5e-7),
        (scales, "_SPILL_DOUBLE"): (1e-10, 1e-10),
    },
    "stagnant zeros": {(scales, "_STAGNANT_ZERO"): 2.0**-52},
    "ordinary sizes": {(scales, "_ORDINARY"): INF},
    "shorter probes": {(scales, "_STAGNANT_WEIGHT"): 1},
    "growing probes": {(entries, "_MOST_GROWTHS"): -1},
    "constants": {(entries, "_OF_CONSTANTS"): INF},
    "margin over noise": {(entries, "_ABOVE_NOISE"): 1},
    "discount": {(entries, "_PROJECTION_SLACK"): 10**18},
    "slack in discount": {(entries, "_PROJECTION_SLACK"): 1},
    "a row's own size": {(entries, "_OF_ITSELF_SINGLE"): 0.0, (entries, "_OF_ITSELF_DOUBLE"): 0.0},
    "zeroing": {(rule, "_ZEROINGS"): 0},
    "further zeroings": {(rule, "_STAGNANT_ZEROINGS"): 1},
    "gap between zeroings": {(rule, "_NEXT_ZEROING"): 2},
    "ladder": {(under_prox, "_MOST_RUNGS"): 0},
    "rungs between": {(under_prox, "_MOST_RUNGS"): 1},
    "probes of the prox": {(under_prox, "_PROX_PROBES"): 0},
    "range of steps": {
        (under_prox, "_RANGE_SINGLE"): (1e38, 1e300),
        (under_prox, "_RANGE_DOUBLE"): (1e300, 1e300),
    },
    "least excess": {(tolerance, "_LEAST_EXCESS"): 1},
    "sampled rounding": {(explicit, "_WORTH_SAMPLING"): 0},
    "many samples": {(explicit, "_MANY_SAMPLES"): 2},
    "reach of samples": {(explicit, "_SAMPLE_REACH"): 1},
    "levelling": {(stalls, "_MANY_PROBES"): NEVER},
    "at zero": {(stalls, "_AT_ZERO"): -1},
    "gain": {(stalls, "_STALL_GAIN"): 1.0},
    "fading": {(runaway, "_LEVEL_GROWTH"): 0},
    "fading into noise": {(runaway, "_FADED_ULPS"): 0},
}
CONSTANTS = list(dict.fromkeys(itertools.chain(*WITHOUT.values())))
ALIKE = "nonnegative", "box", "linf_ball", "elastic_net"  # to l1, as far as this test goes
STATEMENTS = [("solve", x) for x in planted.PROXES if x not in ALIKE]
STATEMENTS += [("constrained", "nonnegative"), ("constrained", "none")]


class Group(NamedTuple):
    """Problems that share a program. `solve` gives a solution and its z, for `is_right`."""

    names: list[str]
    data: list
    solve: object
    is_right: object


def _awkward(rng, count, prox, solver, dtype):
    families = awkward.ON_A_SIMPLEX if prox == "simplex" else awkward.FAMILIES
    drawn = [awkward.draw(rng, family, prox) for family in families for _ in range(count)]

    def solve(p):
        sol = awkward.solve(p, prox, solver, max_steps=3000)
        return sol, sol.value

    names = [family.__name__ for family in families for _ in range(count)]
    return Group(names, drawn, solve, lambda i, z: awkward.error(drawn[i], z) <= WRONG[dtype])


def _planted(rng, count, statement, solver, dtype):
    spans = np.repeat([0, 1, 3], 2 * count)
    data, solutions, units = zip(*(planted.draw(rng, *statement, x) for x in spans), strict=True)
    solve = lambda p: planted.solve(*statement, p, solver=getattr(gj, solver)(), max_steps=3000)
    is_right = lambda i, z: (abs(z - solutions[i]) / units[i]).max() <= WRONG[dtype]
    return Group([f"units to 1e{x}" for x in spans], data, solve, is_right)


def _with_tol(rng, count, prox, solver, dtype):
    drawn = [test_tolerances.draw(rng, np.dtype(dtype).type) for _ in range(20 * count)]

    def solve(data):
        sol = test_tolerances.solve(prox, solver, data, data[1], 3000)
        return sol, sol.value

    is_right = lambda i, z: test_tolerances.confirmed(prox, z, drawn[i], True)
    return Group(["tol"] * len(drawn), drawn, solve, is_right)


PARTS = [
    (_awkward, awkward.PROXES, ["AGRAAL", "Accelerated"]),
    (_awkward, ["none", "box"], ["GRAAL"]),
    (_planted, STATEMENTS, ["AGRAAL", "Accelerated"]),
    (_with_tol, ["none", "box", "simplex"], ["Accelerated"]),
]
CASES = [(make, *case) for make, *axes in PARTS for case in itertools.product(*axes, WRONG)]


def outcomes(number, count, switches):
    """For each set of constants: the names, the claims, the right answers and the evaluations."""
    make, *case = CASES[number]
    group = make(np.random.default_rng([number, count]), count, *case)
    data = jax.tree.map(lambda *xs: np.stack(xs).astype(case[-1]), *group.data)

    @jax.jit
    def program(values, data):
        with contextlib.ExitStack() as patches:
            patches.callback(_compile._programs.clear)
            patches.enter_context(mock.patch.object(under_prox, "math", jnp))
            for constant, value in zip(CONSTANTS, values, strict=True):
                patches.enter_context(mock.patch.object(*constant, value))
            sol, z = jax.lax.map(group.solve, data)
        return sol.converged, z, sol.num_evals

    is_right = functools.cache(lambda i, z: group.is_right(i, np.frombuffer(z, case[-1])))
    for changes in switches:
        values = [changes.get(x, getattr(*x)) for x in CONSTANTS]
        claims, z, evaluations = jax.device_get(program(values, data))
        right = [claim and is_right(i, z[i].tobytes()) for i, claim in enumerate(claims)]
        yield np.array(group.names), claims, np.array(right), evaluations


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--draws", type=int, default=10, help="of each family, for each program")
    parser.add_argument("--without", nargs="*", default=WITHOUT, help="rules; join some with +")
    parser.add_argument("--cases", nargs="*", type=int, default=range(len(CASES)))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    joined = lambda name: {k: x for part in name.split("+") for k, x in WITHOUT[part].items()}
    counts, where = (collections.defaultdict(collections.Counter) for _ in range(2))
    for number in given.cases:
        label = " ".join(map(str, CASES[number][1:]))
        first, *others = outcomes(number, given.draws, [{}, *map(joined, given.without)])
        names, claimed, solved, spent = first
        counts["all"].update(drawn=len(names), solved=solved.sum(), false=(claimed & ~solved).sum())
        for name, count in collections.Counter(names[claimed & ~solved]).items():
            print(f"case {number} ({label}) has {count} false claims in {name}", flush=True)
        for name, (_, claims, right, evaluations) in zip(given.without, others, strict=True):
            both, is_worse = solved & right, ~right & (solved | (claims & ~claimed))
            where[name].update(f"{number} {x}" for x in names[is_worse])
            counts[name].update(
                lost=(solved & ~right).sum(),
                gained=(right & ~solved).sum(),
                false=(claims & ~right).sum() - (claimed & ~solved).sum(),
                logs=np.log(evaluations[both] / spent[both]).sum(),
                both=both.sum(),
            )
    total = counts.pop("all")
    print(f"{total['solved']} of {total['drawn']} solved, and {total['false']} false claims")
    print("| without | more false claims | solves lost | gained | evaluations | most in |")
    for name, x in counts.items():
        ratio = np.exp(x["logs"] / x["both"])
        most = ", ".join(f"{case} ({n})" for case, n in where[name].most_common(3))
        print(f"| {name} | {x['false']} | {x['lost']} | {x['gained']} | {ratio:.3f} | {most} |")


if __name__ == "__main__":
    main()
