"""What the library costs beyond the bare algorithm, and how that scales."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from bench import report
from bench.measure import TOL, checked, peak_megabytes, race, timed

Rows = list[list[str]]


def _cheap(z: Any, d: Any, b: Any) -> Any:
    return d * z - b


@jax.jit
def _bare(z: Any, d: Any, b: Any, steps: Any, tol: Any) -> Any:
    """Algorithm 1 with its stopping test, and none of the safeguards."""

    def step(carry: Any) -> Any:
        k, z, z_bar, Fz, size, theta, _ = carry
        new = jnp.maximum(z_bar - size * Fz, 0)
        F_new = _cheap(new, d, b)
        ratio = jnp.sum((new - z) ** 2) / jnp.sum((F_new - Fz) ** 2)
        following = jnp.minimum(10 / 9 * size, 0.375 * theta / size * ratio)
        residual = jnp.linalg.norm(new - jnp.maximum(new - F_new, 0))
        return k + 1, new, (new + 2 * z_bar) / 3, F_new, following, 1.5 * following / size, residual

    going = lambda carry: (carry[0] < steps) & (carry[-1] > tol)
    k, z, *_ = jax.lax.while_loop(going, step, (0, z, z, _cheap(z, d, b), 0.1, 1.0, jnp.inf))
    return k, z


def bare_loop(n: int, most_steps: int = 200_000) -> list[dict[str, Any]]:
    steps = int(np.clip(3e8 // n, 50, most_steps))
    # So ill-conditioned that neither loop comes to rest.
    d, b, z0 = jnp.geomspace(1e-9, 1, n), jnp.cos(jnp.arange(n)), jnp.zeros(n)
    options = {"prox": gj.prox.nonnegative(), "solver": gj.AGRAAL(init_step=0.1), "tol": 0}
    solve = lambda: gj.solve(_cheap, z0, (d, b), max_steps=steps, **options).num_steps
    missed = lambda taken: abs(taken - steps)
    peers = lambda: [
        checked("bare `while_loop`", lambda: _bare(z0, d, b, steps, 0.0)[0], missed, per=steps)
    ]
    return race(
        f"cheap F, n={n:,}, one step", [checked("AGRAAL", solve, missed, per=steps)], peers, 7
    )


def _median(run: Any, count: int) -> float:
    timed(run)
    return statistics.median(timed(run)[0] for _ in range(count))


def calls() -> Rows:
    d, z0 = jnp.ones(10), jnp.zeros(10)
    data = iter(jax.device_put(list(np.random.default_rng(0).normal(size=(2001, 10)))))
    by_args = _median(lambda: gj.solve(_cheap, z0, (d, next(data)), tol=TOL).value, 2000)
    rng = np.random.default_rng(1)

    def fresh() -> Any:
        b = rng.normal(size=10)
        return gj.solve(lambda z: d * z - b, z0, tol=TOL).value

    times = "; ".join(map(report.duration, (by_args, _median(fresh, 500))))
    return [["a later call outside `jit`, n=10: new `args`; a new lambda", times]]


def batched_history() -> Rows:
    b = jnp.asarray(np.random.default_rng(0).normal(size=(64, 10)))

    def seconds(length: int) -> float:
        options: dict[str, Any] = {"tol": TOL, "history": True, "max_steps": length}
        solve = lambda b: gj.solve(_cheap, 0 * b, (jnp.geomspace(1e-2, 1, 10), b), **options)
        run = jax.jit(jax.vmap(lambda b: solve(b).history.residual[:10]))
        return _median(lambda: run(b), 9)

    name = "a history under `vmap`, with ten times the `max_steps`"
    return [[name, f"{seconds(100_000) / seconds(10_000):.1f} times as long"]]


def bandwidth() -> Rows:
    n, steps = 10**7, 30
    d, b, z0 = jnp.geomspace(1e-9, 1, n), jnp.cos(jnp.arange(n)), jnp.zeros(n)
    triad = jax.jit(lambda z, d, b: jax.lax.fori_loop(0, steps, lambda _, z: d * z - b, z))
    machine = 4 * 8 * n * steps / _median(lambda: triad(z0, d, b), 5)
    solve = jax.jit(lambda z, d, b: gj.solve(_cheap, z, (d, b), tol=0, max_steps=steps).value)
    # The least that a step can move: read z, z_bar, F, d and b, and write the first three.
    useful = 8 * 8 * n * steps / _median(lambda: solve(z0, d, b), 3)
    problem = gj.problems.random_nonmonotone(0, 5000)
    seconds = _median(
        lambda: problem.solve(tol=0, max_steps=steps, solver=gj.AGRAAL(init_step=1e-9)), 3
    )
    streamed = 2 * 8 * 5000**2 * (steps + 1) / seconds
    name = "GB/s of the machine; of a step with a cheap F; with two dense matrices"
    return [[name, "; ".join(f"{x / 1e9:.0f}" for x in (machine, useful, streamed))]]


def batch_memory() -> Rows:
    solve = gj.batch(lambda key: gj.problems.random_balls(key).solve(tol=TOL))
    keys = jax.random.split(jax.random.key(0), 100)
    assert solve(keys).converged.all()
    peak = peak_megabytes()
    assert jax.vmap(solve.__wrapped__)(keys).converged.all()
    name = "peak MB for 100 ball instances from keys: `gj.batch`; `jax.vmap`"
    return [[name, f"{peak:,.0f}; {peak_megabytes():,.0f}"]]


def gradient_cost() -> Rows:
    problem = gj.problems.random_cournot(0, 1000, "a")
    c, *rest = problem.args

    def loss(c: Any, rest: Any, **options: Any) -> Any:
        return jnp.sum(problem.solve(args=(c, *rest), **{"tol": TOL} | options).value ** 2)

    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))
    pairs = [timed(lambda f=f: f(c, rest))[0] for _ in range(10) for f in (value, gradient)]
    ratio = statistics.median(pairs[3::2]) / statistics.median(pairs[2::2])
    dc = np.random.default_rng(0).normal(size=1000)
    up, down = (loss(c + h * dc, rest, solver=gj.Accelerated(), tol=1e-12) for h in (1e-5, -1e-5))
    assert abs(gradient(c, rest) @ dc / ((up - down) / 2e-5) - 1) <= TOL
    return [["Cournot (a) with its gradient in 1,000 costs", f"{ratio:.1f} times the solve"]]


def gradient_memory() -> Rows:
    F = lambda z, c: 3 * z - jnp.roll(z, 1) + z**3 - c
    loss = lambda c: jnp.sum(gj.complementarity(F, jnp.zeros_like(c), (c,)).value ** 2)
    assert jnp.isfinite(jax.jit(jax.grad(loss))(jnp.sin(jnp.arange(1e6)))).all()
    return [["peak MB for a gradient through 10^6 unknowns", f"{peak_megabytes():,.0f}"]]
