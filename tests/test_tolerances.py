"""Tolerances near and below the rounding floor, and problems that may have no solution.

NumPy checks the residual of every claim in extended precision. With GRAAL_FULL=1 it runs every
combination.
"""

import collections
import itertools
import os

import jax
import numpy as np
import pytest
from reference import onto_simplex

import graal_jax as gj

pytestmark = pytest.mark.status
N = 12
# Each prox, and its NumPy twin, for z of size s and F of size f.
PROXES = {
    "none": (lambda s, f: None, lambda v, t, s, f: v),
    "box": (lambda s, f: gj.prox.box(-s / 2, s), lambda v, t, s, f: np.clip(v, -s / 2, s)),
    "l1": (
        lambda s, f: gj.prox.l1(f / 4),
        lambda v, t, s, f: np.sign(v) * np.maximum(abs(v) - t * f / 4, 0),
    ),
    "simplex": (lambda s, f: gj.prox.simplex(s), lambda v, t, s, f: onto_simplex(v, s)),
    "ball": (
        lambda s, f: gj.prox.l2_ball(s),
        lambda v, t, s, f: v * min(1, s / max(np.linalg.norm(v), 1e-300)),
    ),
    "halfspace": (
        lambda s, f: gj.prox.halfspace(np.ones(N), s),
        lambda v, t, s, f: v - max(v.sum() - s, 0) / N,
    ),
}
SOLVERS = {"AGRAAL": gj.AGRAAL(), "Accelerated": gj.Accelerated()}


def operator(z, A, b, cubic, s, f):
    u = z / s
    return f * (A @ u + cubic * u**3 - b)


def draw(rng, dtype):
    """Singular, ill-conditioned and skew ones among them; some have no solution."""
    s, f = 10.0 ** rng.uniform(-8, 8, 2) if rng.random() < 0.7 else (1, 1)
    rank = rng.choice([N, N, N, N // 2])
    B = rng.normal(size=(N, rank)) * 10.0 ** -rng.uniform(0, rng.choice([0, 1, 3]), rank)
    C = rng.normal(size=(N, N))
    A = (rng.choice([0, 1, 1]) * B @ B.T + rng.choice([0, 1, 3]) * (C - C.T)) / N
    A += rng.choice([0, 0.1]) * np.eye(N)
    z0 = s * rng.choice([0, 1, 1e4]) * rng.normal(size=N)
    tol = min(s, f) * 10.0 ** -rng.uniform(2, 9 if dtype == np.float32 else 17)
    data = (z0, tol, A, rng.normal(size=N), rng.choice([0, 0, 1]), s, f)
    return tuple(np.asarray(x, dtype) for x in data)


def confirmed(kind, z, data, explicit):
    eps = np.finfo(z.dtype).eps
    z, z0, tol, A, b, cubic, s, f = (np.asarray(x, np.float64) for x in (z, *data))
    z = z.astype(np.longdouble)  # or a float64 check would be as noisy as what it checks
    Fz = operator(z, A, b, cubic, s, f)
    residual = lambda t: np.linalg.norm(
        t * Fz if kind == "none" else z - PROXES[kind][1](z - t * Fz, t, s, f)
    )
    if explicit:
        # The solver's F is rounded, and it has only a sample of that error to go by.
        # The second term is this check's own rounding.
        return residual(1.0) <= 2 * tol + 2 * np.finfo(z.dtype).eps * np.linalg.norm(z)
    jacobian = f / s * (A + np.diag(3 * cubic * (np.float64(z) / s) ** 2))
    lipschitz = np.linalg.norm(jacobian, 2) or f / s
    size = max(np.linalg.norm(z), eps * np.linalg.norm(z0))
    return residual(1 / lipschitz) <= (1e-4 if eps > 1e-10 else 1e-8) * size


def solve(kind, solver, data, tol, max_steps):
    z0, _, *args = data
    options = {"prox": PROXES[kind][0](*args[-2:]), "tol": tol, "max_steps": max_steps}
    return gj.solve(operator, z0, tuple(args), solver=SOLVERS[solver], **options)


def run(kind, dtype, solver, explicit, seed, count):
    one = lambda data: solve(kind, solver, data, data[1] if explicit else None, 20_000)
    rng = np.random.default_rng(seed)
    problems = [draw(rng, dtype) for _ in range(count)]
    sols = jax.device_get(gj.batch(one)(jax.tree.map(lambda *xs: np.stack(xs), *problems)))
    assert np.isfinite(sols.value).all()
    for z, converged, data in zip(sols.value, sols.converged, problems, strict=True):
        yield (
            "failed"
            if not converged
            else "solved"
            if confirmed(kind, z, data, explicit)
            else "false"
        )


def test_no_false_convergence():
    settings = itertools.product((np.float32, np.float64), SOLVERS, (False, True))
    cases = list(itertools.product(settings, PROXES))
    if not os.environ.get("GRAAL_FULL"):
        cases = cases[::7]  # 7 and 6 are coprime, so every prox occurs
    counts = collections.defaultdict(collections.Counter)
    for seed, (setting, kind) in enumerate(cases):
        name = (setting[0].__name__, setting[1], "tol" if setting[2] else "default")
        counts[name].update(run(kind, *setting, seed, 200))
    total = sum(counts.values(), collections.Counter())
    for name, row in [*counts.items(), (("all",), total)]:
        print("|", ", ".join(name), "|", row["solved"], "|", row["failed"], "|", row["false"], "|")
    assert total["false"] == 0
    assert total["solved"] > 1000
