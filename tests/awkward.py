"""Small problems that strain a test of convergence, with their solutions or known to have none.

All share one operator, so one compiled program solves them all.
"""

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj

N = 6
AFFINE, EXP, SHIFTED_CUBE, JUMP, ROOT, FADING, CUBE, LOG, TANH, FLAT = range(10)
PROXES = {
    "none": lambda p: None,
    "box": lambda p: gj.prox.box(p["lower"], p["upper"]),
    "own": lambda p: lambda v, t: jnp.clip(v, p["lower"], p["upper"]),
    "simplex": lambda p: gj.prox.simplex(p["total"]),
}


def operator(z, p):
    u, A, b, w = z / p["unit"], p["A"], p["b"], p["weight"]
    kinds = [
        lambda: A @ z - b,
        lambda: w * (jnp.exp(u) - b),
        lambda: w * ((1 + u) ** 3 - b),
        lambda: w * jnp.sign(z - b) + A @ (z - b),
        lambda: w * (jnp.sqrt(u) - b),
        lambda: w * (u - b) * jnp.exp(-u),
        lambda: w * (u**3 - b),
        lambda: w * (jnp.log(u) - b),
        lambda: w * (jnp.tanh(u) - b),
        lambda: w * (u - jnp.clip(u, b - 1, b + 1)),
    ]
    return jax.lax.switch(p["kind"].astype(jnp.int32), kinds)


def _monotone(rng):
    B, C = rng.normal(size=(2, N, N)) / N**0.5
    return 0.3 * np.eye(N) + rng.choice([0, 1, 1]) * B @ B.T + rng.choice([0, 0.5]) * (C - C.T)


def _some(rng, chance=0.4):
    return rng.random(N) < chance


def _planted(rng, prox, A, z, force, **others):
    """The affine problem that z solves. With a prox, a force holds each of its zeros."""
    z = z if prox == "none" else abs(z)
    held = (z == 0) & _some(rng, 0.8) & (prox != "none")
    level = rng.choice([0, 1, 1e3]) * np.min(force) * (prox == "simplex")
    lower = np.where(held | _some(rng), 0, -np.inf)
    return {"A": A, "b": A @ z - held * force - level, "solution": z, "lower": lower} | others


# Each takes the generator, the prox, and a size for z and for F. It gives what differs from `draw`.


def scaled(rng, prox, s, f):
    z = s * rng.normal(size=N) * np.r_[1, ~_some(rng, rng.choice([0, 0.4]))[1:]]
    p = _planted(rng, prox, f / s * _monotone(rng), z, f * rng.random(N))
    z = p["solution"]
    starts = [0 * z, 0 * z + 1, 1e6 * z + s, z, z * (1 + 1e-4), z * (1 + 3e-2), -z]
    return p | {"z0": starts[rng.integers(len(starts))]}


def at_zero(rng, prox, s, f):
    return _planted(rng, prox, f / s * _monotone(rng), np.zeros(N), f * rng.choice([0, 1], N))


def nearly_zero(rng, prox, s, f):
    """Real data has 5e-17 where it means zero."""
    p = scaled(rng, prox, 1, 1)
    if rng.random() < 0.5:
        p |= _planted(rng, prox, np.diag(np.diag(p["A"])), p["solution"], np.zeros(N))
    return p | {"b": p["b"] + 5e-17 * rng.normal(size=N), "unit": np.ones(N)}


def huge_forces(rng, prox, s, f):
    z = s * rng.normal(size=N) * np.r_[1, ~_some(rng)[1:]]
    force = f * 10.0 ** rng.choice([0, 6, 12, 20], N)
    force[0] = f
    return _planted(rng, prox, f / s * _monotone(rng), z, force)


def weak_rows(rng, prox, s, f):
    weights = 10.0 ** -rng.choice([0, 0, 1, 2, 4, 7, 16], N)
    z = s * rng.uniform(0.5, 2, N)
    p = _planted(rng, prox, np.diag(f / s * weights), z, f * weights)
    if rng.random() < 0.5:  # only the rows of middling weight are off
        is_off = (weights < weights.max()) & (weights > weights.min())
        p |= {"z0": z * (1 + is_off), "lower": np.zeros(N)}
    return p


def huge_entry(rng, prox, s, f):
    unit = np.r_[10.0 ** rng.choice([2, 4, 8, 20]), np.ones(N - 1)]
    z = unit * rng.uniform(0.5, 2, N) * np.r_[1, ~_some(rng)[1:]]
    weights = np.r_[1, np.full(N - 1, 10.0 ** -rng.choice([0, 3, 12]))]
    start = np.r_[z[0], rng.choice([0, 1]) * rng.random(N - 1)]
    return _planted(rng, prox, np.diag(weights), z, weights, unit=unit, z0=start)


def tail(rng, prox, s, f):
    A = f / s * (10.0 ** rng.uniform(0.5, 4) * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
    z = np.linalg.solve(A, np.eye(N)[0])
    p = _planted(rng, prox, A, s * z / z[0], np.zeros(N))
    return p | {"b": np.r_[p["b"][0], np.zeros(N - 1)]}


def singular(rng, prox, s, f):
    """A plane of solutions, or none. Only the part of z across that plane is judged."""
    B = rng.integers(-2, 3, (N, N - 2)).astype(float)
    B -= np.roll(B, 1, 0)  # so that a constant z is in the null space exactly
    across, z = B @ np.linalg.pinv(B), s * rng.normal(size=N)
    A, start = 2.0 ** np.round(np.log2(f / s)) * B @ B.T, s * 10.0 ** rng.uniform(0, 14)
    if rng.random() < 0.3:
        return {"A": A, "b": A @ z, "solution": z, "judged": across}
    b = A @ z + f * 10.0 ** rng.uniform(-1, 1)
    return {"A": A, "b": b, "solution": z * np.nan, "z0": start * (1 + rng.choice([0, 1]) * z / s)}


def constant(rng, prox, s, f):
    b = f * rng.normal(size=N) * 10.0 ** -rng.choice([0, 0, 3, 8], N)
    if prox == "simplex":
        return {"b": b, "solution": s * (b == b.max())}
    if prox == "none":
        return {"b": b, "solution": b * np.nan, "z0": np.full(N, 10.0 ** rng.uniform(0, 20))}
    return {"b": b, "solution": s * (b > 0), "lower": np.zeros(N), "upper": np.full(N, s)}


def coarse(rng, prox, s, f):
    """Near zero, the row does not feel its entry's last digits."""
    u = rng.choice([0, 1e-9, 1e-5, 0.3, 1], N) * rng.choice([0, 1, 1, 1])
    kind, b = [(EXP, np.exp(u)), (SHIFTED_CUBE, (1 + u) ** 3)][rng.integers(2)]
    b = b + rng.choice([0, 1e-7, 2e-16])
    return {"kind": kind, "b": b, "solution": s * u, "z0": s * rng.random(N), "slack": 2e-7}


def jump(rng, prox, s, f):
    b = s * rng.normal(size=N)
    weight = f * _some(rng, 0.5) * 10.0 ** rng.uniform(-1, 3)
    return {"kind": JUMP, "A": f / s * _monotone(rng), "b": b, "solution": b, "weight": weight}


def steep(rng, prox, s, f):
    u = 10.0 ** -rng.choice([0, 0, 1, 4, 12, 25], N) * rng.uniform(0.5, 2, N)
    kind, b = [(ROOT, np.sqrt(u)), (LOG, np.log(u))][rng.integers(2)]
    start = s * 10.0 ** -rng.choice([0, 0, 0, 20, 28], N)
    return {"kind": kind, "b": b, "solution": s * u, "lower": np.zeros(N), "z0": start}


def fading(rng, prox, s, f):
    start = s * rng.choice([-1, 0, 0.5, 3, 8], N, p=[0.3, 0.3, 0.3, 0.05, 0.05])
    if rng.random() < 0.5:
        return {"kind": FADING, "b": np.ones(N), "solution": np.full(N, s), "z0": start}
    b = np.where(_some(rng, 0.15), 1, rng.uniform(-0.5, 0.5, N))
    solution = s * np.arctanh(np.where(b == 1, np.nan, b))
    return {"kind": TANH, "b": b, "solution": solution, "z0": start / 4}


def flat(rng, prox, s, f):
    u = rng.normal(size=N)
    if rng.random() < 0.5:
        return {"kind": FLAT, "b": u, "solution": s * u, "slack": 1}
    u *= 10.0 ** -rng.choice([0, 0, 1, 3], N)
    return {"kind": CUBE, "b": u**3, "solution": s * u}


ON_A_SIMPLEX = [scaled, nearly_zero, huge_forces, weak_rows, tail, constant]
# Beside a huge entry, the rounding of a simplex's total would decide the small ones.
FAMILIES = [*ON_A_SIMPLEX, huge_entry, at_zero, singular, coarse, jump, steep, fading, flat]


def draw(rng, family, prox):
    s, f = 10.0 ** rng.uniform(-8, 8, 2) if rng.random() < 0.5 else (1.0, 1.0)
    p = {"kind": AFFINE, "A": np.zeros((N, N)), "weight": np.full(N, f), "unit": np.full(N, s)}
    p |= {"lower": np.full(N, -np.inf), "upper": np.full(N, np.inf), "judged": np.eye(N)}
    p |= {"z0": s * rng.normal(size=N), "slack": 0} | family(rng, prox, s, f)
    return p | {"total": p["solution"].sum(), "step": s / f * 10.0 ** rng.choice([-1, -1, -9, 17])}


def solve(p, prox, solver, **options):
    solver = gj.GRAAL(p["step"]) if solver == "GRAAL" else getattr(gj, solver)()
    return gj.solve(operator, p["z0"], (p,), prox=PROXES[prox](p), solver=solver, **options)


def error(p, z):
    """The largest in an entry, in that entry's unit. It is NaN if there is no solution."""
    return np.max(abs(p["judged"] @ (z - p["solution"])) / p["unit"]) - p["slack"]
