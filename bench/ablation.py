"""What each piece of `Accelerated` earns: the suite again, with that piece switched off."""

import contextlib
import statistics
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import graal_jax as gj
from bench import report, suite, suite_problems
from bench.measure import TOL
from graal_jax._solvers.accelerated import anderson, restarts, scaling, solver
from graal_jax._tracing import _compile

BUDGET = 50_000
_correction, _kind = scaling.correction, scaling.kind


def _no_correction(*args: Any) -> Any:
    logs, size, factor = _correction(*args)
    return logs, 0 * size, factor


def _no_extrapolation(state: Any, sample: Any) -> Any:
    return state, jnp.array(True), anderson.no_pair(state.basis)


WITHOUT = {
    "diagonal scaling": (scaling, "correction", _no_correction),
    "restarts and balancing": (restarts, "look_due", lambda epoch: jnp.array(False)),
    "balancing alone": (
        restarts,
        "balance",
        lambda space, *_: jax.tree.map(jnp.zeros_like, space.root),
    ),
    "Anderson": (solver, "_extrapolate", _no_extrapolation),
    "momentum": (scaling, "kind", lambda survey: (jnp.array(False), _kind(survey)[1])),
}


def evaluations(makers: dict[str, Any], patch: Any) -> dict[str, float]:
    _compile._programs.clear()
    jax.clear_caches()  # the pieces are traced once
    solve = lambda problem: problem.solve(solver=gj.Accelerated(), tol=TOL, max_steps=BUDGET)
    with mock.patch.object(*patch) if patch else contextlib.nullcontext():
        return {
            name: statistics.geometric_mean(int(solve(make(seed)).num_evals) for seed in range(3))
            for name, make in makers.items()
        }


def main() -> None:
    given = suite.arguments(__doc__)
    makers = suite_problems.problems(given.data)
    full, rows = evaluations(makers, None), []
    for piece, patch in WITHOUT.items():
        costs = {name: x / full[name] for name, x in evaluations(makers, patch).items()}
        worst = max(costs, key=costs.__getitem__)
        mean = statistics.geometric_mean(costs.values())
        rows.append([piece, f"{mean:.2f}", f"{report.number(costs[worst])} ({worst})"])
    header = ("without", "times more evaluations, geometric mean", "at worst")
    report.publish("ablation", report.table(header, rows), given.write)


if __name__ == "__main__":
    main()
