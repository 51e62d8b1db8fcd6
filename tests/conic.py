"""Small cone programs, drawn by the thousand, with Clarabel as the judge.

Each minimises `x P x / 2 + q x` with `G x + h` in three cones and a few half-lines, and `A x = b`.
`python tests/conic.py COUNT` prints how `InteriorPoint` does on each kind.
"""

import collections
import functools
import sys
from typing import NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import graal_jax as gj

N, CONES, WIDTH, ROWS, EQUATIONS = 6, 3, 3, 3, 2
SIZE = CONES * WIDTH
KINDS = ("regular", "linear", "degenerate", "scaled", "whole numbers", "infeasible", "unbounded")


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray


def _pair(rng, ties):
    """A slack and a multiplier that complement each other: inside, on the edge or at the apex."""
    unit = rng.normal(size=(CONES, WIDTH - 1))
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    count = 2 * CONES + ROWS
    sizes, is_slack = rng.uniform(0.2, 2, count), rng.random(count) < 0.65
    sizes *= rng.random(count) >= ties

    def point(values):
        plus, minus = values[:CONES, None], values[CONES : 2 * CONES, None]
        return np.r_[np.c_[plus + minus, (plus - minus) * unit].ravel(), values[2 * CONES :]]

    return point(sizes * is_slack), point(sizes * ~is_slack)


def draw(rng, kind):
    """The program, and a planted solution if it has one."""
    is_hard = kind not in ("regular", "scaled")
    rank = 0 if kind == "linear" else rng.integers(N + 1) if is_hard else N + 2
    L, G, A = (rng.normal(size=(rows, N)) for rows in (rank, SIZE + ROWS, EQUATIONS))
    x, (s, y), v = rng.normal(size=N), _pair(rng, 0.3 * (kind == "degenerate")), rng.normal(size=2)
    if kind == "whole numbers":
        L, G, A, q, h, b = (
            np.round(0.8 * u) for u in (L, G, A, x, rng.normal(size=len(G)), 0.5 * v)
        )
        h[:SIZE:WIDTH] += 2
        return Program(L.T @ L, q, G, h, A, b), None
    if kind == "degenerate":
        G[rng.random(len(G)) < 0.1] = 0
        G[-1], A[1], x = G[-2], A[0] * rng.integers(3), x * (rng.random(N) < 0.7)
    if kind == "infeasible":  # y proves it
        y[-1], s[-1] = 1, 0
        G -= np.outer(y, y @ G) / (y @ y)
        h = s - G @ x - 10 ** rng.uniform(-2, 0) * y
        return Program(L.T @ L, L.T @ rng.normal(size=rank) + s @ G, G, h, A, A @ x), None
    if kind == "unbounded":  # along d
        d = rng.normal(size=N)
        d /= np.linalg.norm(d)
        L, A, G = L - np.outer(L @ d, d), A - np.outer(A @ d, d), G + np.outer(s - G @ d, d)
        q = rng.normal(size=N)
        return Program(L.T @ L, q - (q @ d + 0.3) * d, G, s + y - G @ x, A, A @ x), None
    P = L.T @ L
    q, h, b = y @ G - v @ A - P @ x, s - G @ x, A @ x
    if kind == "scaled":
        units, cost = 10 ** rng.uniform(-3, 3, N), 10 ** rng.uniform(-3, 3)
        rows = 10 ** rng.uniform(-3, 3, CONES + ROWS)
        rows = np.r_[np.repeat(rows[:CONES], WIDTH), rows[CONES:]]
        P, q, x = cost * P * np.outer(units, units), cost * q * units, x / units
        G, h, A = np.outer(rows, units) * G, rows * h, A * units
    return Program(P, q, G, h, A, b), x


def drawn(count, seed=0):
    """Stacked programs, their kinds and their planted solutions."""
    rng, kinds = np.random.default_rng(seed), [KINDS[i % len(KINDS)] for i in range(count)]
    programs, planted = zip(*(draw(rng, kind) for kind in kinds), strict=True)
    return Program(*map(np.stack, zip(*programs, strict=True))), kinds, planted


def solve(p, solver=gj.InteriorPoint(), **options):
    def within(x):
        s = p.G @ x + p.h
        cones = s[:SIZE].reshape(CONES, WIDTH)
        return gj.cone(cones[:, 0], cones[:, 1:]), -s[SIZE:]

    cost, limits = lambda x: x @ p.P @ x / 2 + p.q @ x, lambda x: p.A @ x - p.b
    options |= {"inequalities": within, "equalities": limits, "solver": solver}
    return gj.minimize(cost, jnp.zeros_like(p.q), **options)


def by_clarabel(p):
    """Its status and x."""
    settings, csc = clarabel.DefaultSettings(), scipy.sparse.csc_matrix
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    cones = [clarabel.ZeroConeT(EQUATIONS), *[clarabel.SecondOrderConeT(WIDTH)] * CONES]
    cones.append(clarabel.NonnegativeConeT(ROWS))
    data = csc(np.triu(p.P)), p.q, csc(np.r_[p.A, -p.G]), np.r_[p.b, p.h]
    found = clarabel.DefaultSolver(*data, cones, settings).solve()
    return str(found.status), np.array(found.x)


def error(p, x, best, units):
    """Of the cost and the constraints, each beside its terms."""
    size, s = np.abs(best) + units, p.G @ x + p.h
    cost = lambda x: x @ p.P @ x / 2 + p.q @ x
    terms, cones = np.abs(p.G) @ size + np.abs(p.h), s[:SIZE].reshape(CONES, WIDTH)
    misses = [
        (abs(cost(x) - cost(best)), size @ np.abs(p.P) @ size + np.abs(p.q) @ size),
        (
            np.linalg.norm(cones[:, 1:], axis=1) - cones[:, 0],
            terms[:SIZE].reshape(-1, WIDTH).sum(1),
        ),
        (-s[SIZE:], terms[SIZE:]),
        (np.abs(p.A @ x - p.b), np.abs(p.A) @ size),
    ]
    return max(np.max(miss / np.maximum(size, 1e-300)) for miss, size in misses)


@functools.cache
def compiled(max_steps):
    def one(p):
        sol = solve(p, max_steps=max_steps)
        return sol.value, sol.status, sol.num_steps

    return jax.jit(jax.vmap(one))


def verdicts(count, dtype, seed=0, max_steps=300):
    """For each program its kind, our steps, and "right", "undecided", "unjudged" or "wrong"."""
    programs, kinds, planted = drawn(count, seed)
    found = jax.device_get(compiled(max_steps)(Program(*(x.astype(dtype) for x in programs))))
    most = 1e-6 if dtype == "f8" else 2e-3
    for i, (x, status, steps) in enumerate(zip(*found, strict=True)):
        p, best, kind = Program(*(x[i] for x in programs)), planted[i], kinds[i]
        theirs, answer = "PrimalInfeasible" if best is None else "Solved", best
        if kind == "whole numbers":  # the others have a planted solution, or a planted ray
            theirs, answer = by_clarabel(p)
        if status not in (gj.Status.CONVERGED, gj.Status.NO_SOLUTION):
            verdict = "undecided"
        elif theirs not in ("Solved", "PrimalInfeasible", "DualInfeasible"):
            verdict = "unjudged"
        elif status == gj.Status.NO_SOLUTION:
            verdict = "wrong" if theirs == "Solved" else "right"
        else:
            units = np.abs(answer) if kind == "scaled" else 1
            is_right = theirs == "Solved" and error(p, x.astype(float), answer, units) <= most
            if kind == "regular":
                is_right &= np.abs(x - best).max() <= (1e-11 if dtype == "f8" else 1e-2)
            verdict = "right" if is_right else "wrong"
        yield kind, int(steps), verdict


def slope_verdicts(count, seed=0):
    """Of the derivative of a random sum of x, along a random change in q and h, by differences.

    It is "right", "wrong", "missing" if it is NaN, or "rough" if the two sides differ.
    """
    programs, kinds, _ = drawn(count, seed)
    rng = np.random.default_rng(seed)
    weights, dq, dh = (
        rng.normal(size=x.shape) * np.abs(x)
        for x in (1 / (abs(programs.q) + 1e-3), *programs[1:4:2])
    )

    def total(move, p, weights, dq, dh):
        sol = solve(p._replace(q=p.q + move * dq, h=p.h + move * dh), max_steps=60)
        return jnp.where(sol.converged, weights @ sol.value, jnp.nan)

    run, step = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0, 0, 0, 0))), 1e-7
    (here, slopes), (above, _), (below, _) = (
        jax.device_get(run(move, programs, weights, dq, dh)) for move in (0.0, step, -step)
    )
    sides = (above - here) / step, (here - below) / step
    for kind, slope, right, left, value in zip(kinds, slopes, *sides, here, strict=True):
        near = lambda a, b, value=value: abs(a - b) <= 1e-3 * abs(a) + 1e-5 * (abs(value) + 1e-2)
        if not near(right, left):
            yield kind, "rough"
        else:
            yield kind, "missing" if np.isnan(slope) else "right" if near(right, slope) else "wrong"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    wanted = sys.argv[2:] or ["f8", "f4", "slopes"]
    if "slopes" in wanted:
        wanted.remove("slopes")
        slopes = list(slope_verdicts(int(sys.argv[1])))
        for name in KINDS:
            counts = collections.Counter(verdict for kind, verdict in slopes if kind == name)
            print(
                "slopes",
                name,
                dict(counts),
                [i for i, x in enumerate(slopes) if x == (name, "wrong")][:5],
            )
    for dtype in wanted:
        found = list(verdicts(int(sys.argv[1]), dtype))
        for name in KINDS:
            own = [
                (i, steps, verdict)
                for i, (kind, steps, verdict) in enumerate(found)
                if kind == name
            ]
            counts = dict(collections.Counter(verdict for *_, verdict in own))
            steps = np.quantile([steps for _, steps, _ in own], [0.5, 0.9, 0.99])
            wrong = [i for i, _, verdict in own if verdict == "wrong"][:5]
            print(dtype, name, counts, "steps", steps, "wrong", wrong, flush=True)
