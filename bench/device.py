"""Check and time the library on JAX's default device, with only the core dependencies."""

import argparse
import statistics
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import graal_jax as gj
from bench import report
from bench.measure import timed

N, ROWS, ACTIVE = 20, 10, 4
LIMIT = 2e-3  # of an error in float32, where the answer's entries are about 1
_ON_THE_CPU = 16  # instances that are solved again there
_STEP = 0.05  # safe for each fixed-step method, since no matrix here has a norm over 4


class Case(NamedTuple):
    one: Callable[..., jax.Array]  # the answer of one instance, or NaN
    data: tuple[np.ndarray, ...]
    truth: np.ndarray


def _times(A: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("bij,bj->bi", A, x)


def _answer(sol: gj.Solution, value: jax.Array) -> jax.Array:
    return jnp.where(sol.converged, value, jnp.nan)


def _planted(count: int) -> tuple[np.ndarray, ...]:
    """Definite matrices, and vectors z and w that complement each other."""
    rng = np.random.default_rng(0)
    half = rng.normal(size=(count, N, N))
    square = half @ half.mT
    M = np.eye(N) + 3 * square / np.linalg.norm(square, 2, (1, 2), keepdims=True)
    is_free, size = rng.random((count, N)) < 0.5, rng.uniform(0.2, 1, (count, N))
    return M, is_free * size, ~is_free * size


def _lcp(solver: Any, count: int) -> Case:
    M, z, w = _planted(count)

    def one(M: jax.Array, q: jax.Array) -> jax.Array:
        cost = lambda x: x @ M @ x / 2 + q @ x
        sol = gj.minimize(cost, 0 * q, prox=gj.prox.nonnegative(), solver=solver)
        return _answer(sol, sol.value)

    return Case(one, (M, w - _times(M, z)), z)


def _fixed_point(solver: Any, count: int) -> Case:
    M, z, w = _planted(count)

    def one(M: jax.Array, q: jax.Array) -> jax.Array:
        sol = gj.fixed_point(lambda x: jnp.maximum(x - (M @ x + q) / 4, 0), 0 * q, solver=solver)
        return _answer(sol, sol.value)

    return Case(one, (M, w - _times(M, z)), z)


def _lcp_gradient(solver: Any, count: int) -> Case:
    """Of the sum of the answer, in q."""
    one, (M, q), z = _lcp(solver, count)
    is_free = z > 0
    reduced = np.where(is_free[:, None] & is_free[..., None], M, np.eye(N))
    return Case(
        jax.grad(lambda M, q: one(M, q).sum(), 1), (M, q), -_times(np.linalg.inv(reduced), is_free)
    )


def _qp(solver: Any, count: int) -> Case:
    P, z, w = _planted(count)
    x, is_active = z - w, np.arange(ROWS) < ACTIVE
    G = np.random.default_rng(1).normal(size=(count, ROWS, N)) / N**0.5

    def one(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
        cost, limits = lambda x: x @ P @ x / 2 + q @ x, lambda x: G @ x - h
        sol = gj.minimize(cost, 0 * q, inequalities=limits, solver=solver)
        return _answer(sol, sol.value)

    return Case(one, (P, -_times(P, x) - is_active @ G, G, _times(G, x) + ~is_active), x)


def _wells(solver: Any, count: int) -> Case:
    """Each entry starts on the hilltop between two equal wells."""
    _, z, w = _planted(count)

    def one(place: jax.Array) -> jax.Array:
        sol = gj.minimize(lambda x: jnp.sum((x**2 - place**2) ** 2), 0 * place, solver=solver)
        return _answer(sol, abs(sol.value))

    return Case(one, (1 + z + w,), 1 + z + w)


def _training(optimizer: Callable[..., Any], count: int) -> Case:
    M, z, w = _planted(count)
    opt = optimizer(gj.prox.nonnegative())

    def one(M: jax.Array, q: jax.Array) -> jax.Array:
        def step(_: jax.Array, carry: tuple[jax.Array, Any]) -> tuple[Any, Any]:
            x, state = carry
            updates, state = opt.update(M @ x + q, state, x)
            return optax.apply_updates(x, updates), state

        start = jnp.ones_like(q)
        x, state = jax.lax.fori_loop(0, 2000, step, (start, opt.init(start)))
        return getattr(state, "average", x)

    return Case(one, (M, w - _times(M, z)), z)


_FIXED = {"GRAAL": gj.GRAAL} | {x: getattr(gj.baselines, x) for x in gj.baselines.__all__}
del _FIXED["KrasnoselskiiMann"]  # it takes a fixed point, and no step size
CASES: dict[str, tuple[Callable[[Any, int], Case], Any]] = {
    "AGRAAL": (_lcp, gj.AGRAAL()),
    "Accelerated": (_lcp, gj.Accelerated()),
    "InteriorPoint": (_lcp, gj.InteriorPoint()),
    "InteriorPoint, QP": (_qp, gj.InteriorPoint()),
    "Auto, not convex": (_wells, gj.Auto()),
    "PrimalDual, QP": (_qp, gj.PrimalDual()),
    **{name: (_lcp, make(_STEP)) for name, make in _FIXED.items()},
    "KrasnoselskiiMann": (_fixed_point, gj.baselines.KrasnoselskiiMann()),
    "gradient, AGRAAL": (_lcp_gradient, gj.AGRAAL()),
    "gradient, InteriorPoint": (_lcp_gradient, gj.InteriorPoint()),
    "optim.agraal": (_training, gj.optim.agraal),
    "optim.stochastic_agraal": (_training, gj.optim.stochastic_agraal),
}


def measured(name: str, case: Case) -> tuple[list[str], bool]:
    """A row of the table, and whether it passes. NaN does not."""
    data, run = [x.astype(np.float32) for x in case.data], jax.jit(jax.vmap(case.one))
    placed, cpu = jax.device_put(data), jax.devices("cpu")[0]
    first, found = timed(lambda: run(*placed))
    seconds = statistics.median(timed(lambda: run(*placed))[0] for _ in range(3))
    errors = [abs(np.asarray(found) - case.truth).max()]
    if found.devices() != {cpu}:
        with jax.default_device(cpu):
            same = run(*jax.device_put([x[:_ON_THE_CPU] for x in data], cpu))
        errors.append(abs(np.asarray(found)[:_ON_THE_CPU] - np.asarray(same)).max())
    passes = all(error <= LIMIT for error in errors)
    shown = [*(f"{error:.0e}" for error in errors), ""][:2]
    times = report.duration(max(first - seconds, 0)), report.duration(seconds / len(found))
    return [name, "ok" if passes else "**wrong**", *shown, *times], passes


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"some of: {'; '.join(CASES)}")
    parser.add_argument("--instances", type=int, default=1000, help="in each batch")
    given, rows, passed = parser.parse_args(), [], True
    if unknown := set(given.only) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    if given.instances < 1:
        parser.error("--instances must be at least 1")
    jax.config.update("jax_default_matmul_precision", "highest")  # for the optimizers' gradients
    for name in given.only or CASES:
        make, method = CASES[name]
        try:
            row, passes = measured(name, make(method, given.instances))
        except jax.errors.JaxRuntimeError as error:  # the other rows are still worth a report
            print(error, file=sys.stderr)
            row, passes = [name, "**failed**", "", "", "", ""], False
        print(*row, file=sys.stderr, flush=True)
        rows.append(row)
        passed &= passes
    work = f"{given.instances:,} problems of {N} unknowns, float32"
    header = work, "result", "worst error", "from the CPU's", "compiling", "each, under `vmap`"
    print(report.table(header, rows), "", report.machine(), sep="\n")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
