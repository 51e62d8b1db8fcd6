"""Sparse models in plain `jax.numpy`. Each gives a solve, its parameter, and a check."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import graal_jax as gj


class Model(NamedTuple):
    solve: Callable[..., gj.Solution]  # of the parameter, with the options of `gj.solve`
    parameter: float
    # From our solution: the true one, and the derivative of its sum in the parameter.
    truth: Callable[[np.ndarray], tuple[np.ndarray, float]] | None = None


def option(size: int) -> Model:
    """A perpetual American put in the logarithm of the price, judged by Merton's formula."""
    x, h = np.linspace(-1.5, 12, size, retstep=True)
    rate, payoff = 0.05, np.maximum(1 - np.exp(x), 0)

    def F(v: Any, sigma: Any) -> Any:
        u = jnp.concatenate([1 - np.exp(x[:1] - h), v, jnp.zeros(1)])
        slope, bend = (u[2:] - u[:-2]) / (2 * h), jnp.diff(u, 2) / h**2
        return rate * v - (rate - sigma**2 / 2) * slope - sigma**2 / 2 * bend

    def exact(sigma: float) -> np.ndarray:
        power = 2 * rate / sigma**2
        edge = power / (1 + power)
        return np.where(np.exp(x) < edge, payoff, (1 - edge) * (np.exp(x) / edge) ** -power)

    prox = gj.prox.box(payoff, np.inf)
    solve = lambda sigma, **options: gj.solve(F, payoff, (sigma,), prox=prox, **options)
    truth = lambda _: (exact(0.25), (exact(0.25001) - exact(0.24999)).sum() / 2e-5)
    return Model(solve, 0.25, truth)


def membrane(size: int) -> Model:
    """A loaded membrane over a bumpy floor, judged by SciPy's solves on the contact set."""
    side = round(size**0.5)
    x = np.linspace(0, 1, side + 2)[1:-1]
    floor = 0.05 * np.outer(np.sin(7 * x), np.cos(9 * x)) - 0.1

    def F(u: Any, load: Any) -> Any:
        v = jnp.pad(u, 1)
        around = v[2:, 1:-1] + v[:-2, 1:-1] + v[1:-1, 2:] + v[1:-1, :-2]
        return (4 * u - around) * (side + 1) ** 2 + load

    def truth(u: np.ndarray) -> tuple[np.ndarray, float]:
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
        A, low = scipy.sparse.kronsum(line, line).tocsr() * (side + 1) ** 2, floor.ravel()
        free, last = u.ravel() > low, None
        while not np.array_equal(free, last):
            lu = scipy.sparse.linalg.splu(A[free][:, free].tocsc(), "MMD_AT_PLUS_A")
            u = low.copy()
            u[free] -= lu.solve((A @ low + 4)[free])
            free, last = np.where(free, u > low, A @ u + 4 < 0), free
        return u.reshape(floor.shape), -lu.solve(np.ones(free.sum())).sum()

    prox = gj.prox.box(floor, np.inf)
    solve = lambda load, **options: gj.solve(F, 0 * floor, (load,), prox=prox, **options)
    return Model(solve, 4.0, truth)


def crossing(steps: int, players: int = 3) -> Model:
    """Each player steers to the far side of a circle, and no two come within a given distance."""
    angles = 2 * np.pi * np.arange(players) / players + 0.3 * np.arange(players) ** 2 / players
    starts, dt = np.stack([np.cos(angles), np.sin(angles)], 1), 4 / steps

    def cost(i: int) -> Callable[..., Any]:
        miss = lambda plan: plan[:, :2] + starts[i] + 0.2 * starts[i, ::-1]
        return lambda z, _: dt * (jnp.sum(miss(z[i]) ** 2) + (1 + i) * jnp.sum(z[i][:, 4:] ** 2))

    def motion(z: Any, _: Any) -> list[Any]:
        """A plan's columns are the position, the velocity and the acceleration."""
        first = lambda start: np.r_[start, 0, 0][None]
        before = [jnp.concatenate([first(s), x[:-1, :4]]) for s, x in zip(starts, z, strict=True)]
        return [x[:, :4] - old - dt * x[:, 2:] for x, old in zip(z, before, strict=True)]

    def apart(z: Any, gap: Any) -> list[Any]:
        pairs = itertools.combinations(z, 2)
        return [gap**2 - jnp.sum((a[:, :2] - b[:, :2]) ** 2, 1) for a, b in pairs]

    start = [np.tile(np.r_[s, np.zeros(4)], (steps, 1)) for s in starts]
    costs, limits = list(map(cost, range(players))), {"equalities": motion, "inequalities": apart}
    return Model(lambda gap, **options: gj.nash(costs, start, (gap,), **limits, **options), 0.4)
