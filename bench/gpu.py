"""The races that suit a GPU, on JAX's default device."""

import argparse
from typing import Any

import jax
import numpy as np

import graal_jax as gj
from bench import against_libraries, cases, in_numpy, overheads, report, small_programs, training
from bench.measure import TOL, checked, take_turns

Rows = list[Any]


def balls(count: int = 100, n: int = 1000, m: int = 2000) -> Rows:
    keys = jax.random.split(jax.random.key(0), count)
    problems = jax.lax.map(lambda key: gj.problems.random_balls(key, n, m), keys)
    origin, centers, squares, radii = map(np.asarray, problems.args)
    operators = map(in_numpy.balls_by_products, centers, radii, squares)
    residuals = [lambda z, F=F, o=o: F(z - o) for F, o in zip(operators, origin, strict=True)]
    error = lambda zs: max(np.linalg.norm(F(z)) for F, z in zip(residuals, zs, strict=True))

    def entry(solver: Any) -> Any:
        run = jax.jit(jax.vmap(lambda problem: problem.solve(solver=solver, tol=TOL).value))
        return checked(type(solver).__name__, lambda: run(problems), error, per=count)

    entries = [entry(gj.AGRAAL()), entry(gj.Accelerated())]
    take_turns(entries, 3)
    assert all(x.error <= TOL for x in entries), [x.error for x in entries]
    times = "; ".join(f"`{x.name}` {report.duration(x.time)}" for x in entries)
    return [[f"{m} balls in {n} dimensions, each of {count}", times]]


def update() -> Rows:
    with jax.enable_x64(False):
        ours, adam = map(report.duration, training.update_times(donates=True))
    return [["an update of 10 million parameters in float32", f"ours {ours}; Adam {adam}"]]


CASES = {
    "qp": lambda _: small_programs.quadratic(gradients=False),
    "gradients": lambda _: small_programs.quadratic(gradients=True),
    "lcp": lambda _: small_programs.complementarity(),
    "curved": lambda _: small_programs.curved(),
    "large": lambda _: small_programs.large(),
    "games": lambda _: against_libraries.games(10_000, 10),
    **{f"bare-1e{k}": lambda _, k=k: overheads.bare_loop(10**k, 5000) for k in (1, 7)},
    "balls": lambda _: balls(),
    "update": lambda _: update(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    cases.run(parser, CASES, "gpu", {})
