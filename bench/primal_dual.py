"""`PrimalDual`, for the table of docs/benchmarks.md."""

import argparse
import itertools
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from bench import cases, in_numpy, saddle_peers
from bench import saddle_problems as problems
from bench.cases import Rows
from bench.measure import TOL, race, timed, tuned
from bench.programs import Program

SOLVER = gj.PrimalDual()
_MOST = 100_000


def _count(solve: Callable[..., gj.Solution], error: Callable[[gj.Solution], float]) -> float:
    """The evaluations until the error first passes, set-up included, to within 3% too many."""
    state, steps, resumed = None, 0, -1
    while steps < _MOST:
        sol = solve(solver=SOLVER, tol=0, max_steps=max(16, steps // 32), state=state)
        state, steps, resumed = sol.state, int(sol.num_steps), resumed + 1
        if error(jax.device_get(sol)) <= TOL:
            return int(state.solver.num_evals) - resumed  # each resumption checks F once
    return np.inf


def _spread(counts: list[float]) -> str:
    text = lambda x: f"{x:,.0f}" if np.isfinite(x) else "over the limit"
    return f"median {text(np.median(counts))}, worst {text(max(counts))}"


def _gaussian(seeds: int) -> list[np.ndarray]:
    return [np.random.default_rng(seed).normal(size=(100, 100)) for seed in range(seeds)]


def _gap(A: np.ndarray, z: Any) -> float:
    return in_numpy.duality_gap(A[None], z[0][None], z[1][None])


def games(given: argparse.Namespace) -> Rows:
    count = lambda A: _count(gj.problems.matrix_game(A).solve, lambda sol: _gap(A, sol.value))
    counts = list(map(count, _gaussian(100)))
    what = "100 Gaussian games of 100 x 100, evaluations to gap 1e-6"
    return [[what, _spread(counts)]]


def methods(given: argparse.Namespace) -> Rows:
    def count(A: np.ndarray, *options: bool) -> float:
        points = itertools.islice(saddle_peers.golden_ratio(A, *options), 30_000)
        return next((k for k, z in enumerate(points, 1) if _gap(A, z) <= TOL), np.inf)

    ways = (False, False), (True, False), (True, True)
    medians = (np.median([count(A, *options) for A in _gaussian(20)]) for options in ways)
    texts = (f"{x:,.0f}" if np.isfinite(x) else "over 30,000" for x in medians)
    return [["20 of those by GRPDA; with line search; and restarts", "median " + "; ".join(texts)]]


def _by_mpax(program: Program) -> tuple[float, float]:
    """Its iterations until its own test passes, and the error of what it then returns."""
    import mpax

    _, q, A, b, G, h, lower, upper, *_ = program
    stated = mpax.create_lp(*map(jnp.asarray, (q, A, b, -G, -h, lower, upper)), False)
    solver = mpax.r2HPDHG(eps_abs=TOL, eps_rel=TOL, iteration_limit=_MOST)
    out = jax.device_get(jax.jit(solver.optimize)(stated))
    y, count = out.dual_solution, int(out.iteration_count)
    error = problems.kkt_error(program, out.primal_solution, -y[: len(b)], y[len(b) :])
    return count if count < _MOST else np.inf, error


def programs(given: argparse.Namespace) -> Rows:
    found = []
    for path in sorted((given.data / "programs").glob("lp_*.npz")):
        p = Program.load(path)
        data = (p.q, p.A, p.b, p.G, p.h, (p.lb, p.ub))
        solve = lambda data=data, **options: problems.solve_linear(*data, **options)
        error = lambda sol, p=p: problems.kkt_error(p, sol.value, *sol.multipliers[::-1])
        found.append((_count(solve, error), *_by_mpax(p)))
        print(path.stem, *found[-1], file=sys.stderr, flush=True)
    ours, theirs, errors = np.array(found).T
    solved = [int(np.isfinite(x).sum()) for x in (ours, theirs)]
    means = [np.exp(np.log(np.minimum(x, _MOST)).mean()) for x in (ours, theirs)]
    result = (
        f"{solved[0]} solved, in {means[0]:,.0f} evaluations. MPAX stops on {solved[1]}, in "
        f"{means[1]:,.0f} iterations, and {(errors <= TOL).sum()} of those pass our check"
    )
    what = f"{len(found)} Netlib LPs to relative KKT error 1e-6; geometric mean, up to {_MOST:,}"
    return [[what, result]]


def poker(given: argparse.Namespace) -> Rows:
    game = problems.Poker.load(given.data / "leduc.npz")
    error = lambda sol: game.exploitability(sol.value[0], sol.multipliers.inequality)
    count, reached = _count(game.solver(), error), {}
    for turn, plans in enumerate(itertools.islice(saddle_peers.cfr_plus(game), 20_000), 1):
        if turn % 50 == 0 and (last := game.exploitability(*plans)) <= 1e-4:
            reached.setdefault(1e-4, turn)
    result = (
        f"{count:,.0f} evaluations. CFR+ reaches 1e-4 in {reached[1e-4]:,} iterations, and is at "
        f"{last:.0e} after {turn:,}"
    )
    return [["Leduc poker as an LP, to exploitability 1e-6", result]]


def denoising(given: argparse.Namespace) -> Rows:
    from skimage.restoration import denoise_tv_chambolle

    noisy = problems.noisy_image()
    run = lambda solver: lambda n: problems.denoise(noisy, solver=solver, tol=0, max_steps=n).value
    long_run = jax.jit(run(SOLVER))  # a program of its own, so that ours still has to compile
    floor = problems.denoising_floor(noisy, long_run(1500)[1])
    error = lambda z: (problems.denoising_cost(noisy, z[0]) / floor - 1) * TOL / 1e-4
    ladder = lambda first: [int(first * 1.1**k) for k in range(20)]
    ours = tuned("PrimalDual", run(SOLVER), error, ladder(300))
    image = lambda n: [denoise_tv_chambolle(noisy, problems.TV_WEIGHT, eps=0, max_num_iter=n)]
    peers = lambda: [
        tuned("`AGRAAL`", run(gj.AGRAAL()), error, ladder(1600)),
        tuned("scikit-image", image, error, ladder(1000)),
    ]
    work = "total variation, 512 x 512, cost within 0.01%"
    return race(work, [ours], peers, rounds=2)


def _growth(n: int) -> tuple[float, float]:
    """In a process of its own: seconds for a step, and the program's bytes."""
    jax.config.update("jax_enable_x64", True)
    *data, bounds = jax.device_put(problems.sparse_program(n))
    solve = lambda data, k: problems.solve_linear(*data, bounds, solver=SOLVER, tol=0, max_steps=k)
    program = jax.jit(lambda data, k: solve(data, k).value).lower(data, 0).compile()
    seconds = [min(timed(lambda k=k: program(data, k))[0] for _ in range(2)) for k in (20, 220)]
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    return (seconds[1] - seconds[0]) / 200, held


def growth(given: argparse.Namespace) -> Rows:
    script = "import json, bench.primal_dual as b; print(json.dumps(b._growth({})))"
    run = lambda n: json.loads(subprocess.check_output([sys.executable, "-c", script.format(n)]))
    small, large = run(10**5), run(10**6)
    time, memory = large[0] / small[0], large[1] / small[1]
    result = f"a step takes {time:.0f} times as long, and {memory:.0f} times the memory"
    what = "a sparse LP with 10^6 variables, beside one with 10^5"
    return [[what, result]]


CASES = {fn.__name__: fn for fn in (games, methods, programs, poker, denoising, growth)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.primal_dual", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with programs/ and leduc.npz")
    cases.run(parser, CASES, "primal-dual", {"programs": "data", "poker": "data"})


if __name__ == "__main__":
    main()
