"""Other methods for games, in NumPy. Each yields its strategies after every pair of products."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.saddle_problems import Poker

Strategies = Iterator[tuple[np.ndarray, np.ndarray]]


def _simplex(v: np.ndarray) -> np.ndarray:
    levels = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels.max(), 0)


def golden_ratio(A: np.ndarray, searches: bool, restarts: bool) -> Strategies:
    """Chang and Yang's golden ratio primal-dual method, GRPDA.

    With `searches` its steps follow the local norm of A, as in their line search, whose trials cost
    nothing here. With `restarts` it yields its average, and starts again from that as PDLP would.
    """
    psi = 1.5 if searches else 1.618
    step = 0.99 * psi**0.5 / np.linalg.norm(A, 2)
    x, y = (np.full(n, 1 / n) for n in A.shape)
    gap = lambda x, y: (x @ A).max() - (A @ y).min()
    anchor, total, weight, reference, age, steps = x, 0, 0.0, gap(x, y), 0, 0
    while True:
        anchor = ((psi - 1) * x + anchor) / psi
        x = _simplex(anchor - step * (A @ y))
        last, step = step, step * ((1 + psi) / psi**2 if searches else 1)
        while True:
            change = _simplex(y + step * (x @ A)) - y
            if step * np.linalg.norm(A @ change) ** 2 * last <= 0.98 * psi * change @ change:
                break
            if not searches:
                break
            step *= 0.7
        y, age, steps = y + change, age + 1, steps + 1
        total, weight = total + step * np.r_[x, y], weight + step
        best = min([(x, y), tuple(np.split(total / weight, [len(x)]))], key=lambda z: gap(*z))
        yield best
        if restarts and age % 16 == 0 and (gap(*best) <= 0.2 * reference or age >= 0.36 * steps):
            (x, y), reference = best, gap(*best)
            anchor, total, weight, age = x, 0, 0.0, 0


def cfr_plus(game: Poker) -> Strategies:
    """Tammelin's CFR+, with alternating updates and linear averaging."""
    regrets, sums = ([np.zeros(n) for n in game.A.shape] for _ in range(2))
    plans = [game.plan(player, regrets[player]) for player in (0, 1)]
    turn = 0
    while True:
        turn += 1
        for player in (0, 1):
            values: Any = -(game.A @ plans[1]) if player == 0 else plans[0] @ game.A
            regret = regrets[player]
            for parent, start, stop in game.sets[player][::-1]:
                shares, these = regret[start:stop] + 1e-300, values[start:stop]
                mean = shares @ these / shares.sum()
                regret[start:stop] = np.maximum(shares + these - mean, 0)
                values[parent] += mean
            sums[player] += turn * plans[player]
            plans[player] = game.plan(player, regret)
        yield sums[0], sums[1]
