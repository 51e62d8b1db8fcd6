"""Balls, Cournot and sparse products, against NumPy and SciPy."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.datasets import load_svmlight_file

import graal_jax as gj
from bench import in_numpy
from bench.measure import TOL, checked, fastest, race
from graal_jax._cli.experiments import synthetic
from graal_jax.problems._tomography import projections

Rows = list[dict[str, Any]]
SOLVERS = {"AGRAAL": gj.AGRAAL(), "Accelerated": gj.Accelerated()}
_SLOW_PEER_INSTANCES = 5


def balls(n: int, m: int) -> Rows:
    keys = jax.random.split(jax.random.key(0), 100)
    problems = jax.lax.map(lambda key: gj.problems.random_balls(key, n, m), keys)
    # The model keeps its centres relative to the start, and the peers get those same arrays.
    origin, centers, squares, radii = map(np.asarray, problems.args)
    exact = [in_numpy.balls_by_projection(c, r) for c, r in zip(centers, radii, strict=True)]
    fast = [in_numpy.balls_by_products(*data) for data in zip(centers, radii, squares, strict=True)]
    error = lambda zs: max(
        np.linalg.norm(F(z - o)) for F, z, o in zip(exact, zs, origin, strict=False)
    )

    def in_a_loop(operators: list[Any]) -> Any:
        solve = lambda F, start: in_numpy.agraal(lambda x: F(x - start), start)
        return lambda: list(map(solve, operators, origin))

    def ours(solver: Any) -> Any:
        run = gj.batch(lambda problem: problem.solve(solver=solver, tol=TOL).value)
        return lambda: run(problems)

    few = _SLOW_PEER_INSTANCES
    return race(
        f"{m} balls in {n} dimensions, each of 100",
        [checked(name, ours(solver), error, per=100) for name, solver in SOLVERS.items()],
        lambda: [
            checked("NumPy by projections", in_a_loop(exact[:few]), error, per=few),
            checked("NumPy by BLAS", in_a_loop(fast), error, per=100),
        ],
        rounds=3,
    )


def _orthant(v: np.ndarray) -> np.ndarray:
    return np.maximum(v, 0)


def cournot_step() -> Rows:
    problem, steps = gj.problems.random_cournot(0, 1000, "b"), 5000
    F, unchecked = in_numpy.cournot(*jax.device_get(problem.args)), lambda _: 0.0
    ours = checked(
        "AGRAAL", lambda: problem.solve(tol=0, max_steps=steps).value, unchecked, per=steps
    )
    peer = lambda: in_numpy.agraal(F, np.ones(1000), _orthant, 0, steps)
    peers = lambda: [checked("NumPy", peer, unchecked, per=steps)]
    return race("Cournot, n=1000, one step", [ours], peers, rounds=9)


def cournot_solve() -> Rows:
    problem = gj.problems.random_cournot(0, 1000, "b")
    F = in_numpy.cournot(*jax.device_get(problem.args))
    error = lambda q: np.linalg.norm(np.minimum(q, F(q)))
    ours = checked(
        "Accelerated", lambda: problem.solve(solver=gj.Accelerated(), tol=TOL).value, error
    )
    peer = lambda: in_numpy.agraal(F, np.ones(1000), _orthant)
    return race("Cournot (b), n=1000", [ours], lambda: [checked("NumPy", peer, error)])


def sparse_products(name: str, data: Path | None = None) -> Rows:
    if name == "tomography":
        A = projections(256, 128)
    elif name == "real-sim":
        A, name = synthetic.classification(0, *synthetic.SHAPES[name])[0], "real-sim's shape"
    else:
        A = load_svmlight_file(f"{data}/{name}")[0]
    x, packed, repeats = np.ones(A.shape[1]), gj.sparse_matrix(A), max(10**8 // A.nnz // 2, 1)
    transposed = A.T.tocsr()

    def power(product: Any, x: Any) -> Any:
        y = product(x)
        return y / (y @ y) ** 0.5

    def by_scipy(left: Any) -> Any:
        def run() -> np.ndarray:
            y = x
            for _ in range(repeats):
                y = power(lambda y: left @ (A @ y), y)
            return y

        return run

    step = lambda A: lambda _, y: power(lambda y: A.T @ (A @ y), y)
    loop = jax.jit(lambda A: jax.lax.fori_loop(0, repeats, step(A), x))
    expected = by_scipy(A.T)()
    error = lambda y: np.linalg.norm(y - expected)
    ours = checked("sparse_matrix", lambda: loop(packed), error, per=repeats)
    ways = (checked("SciPy CSR", by_scipy(B), error, per=repeats) for B in (A.T, transposed))
    return race(f"`A.T @ (A @ x)`, {name}", [ours], lambda: [fastest(ways)], rounds=7)
