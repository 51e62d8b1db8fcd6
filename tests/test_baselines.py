import numpy as np
import pytest
from reference import Counted, affine, identity, monotone, quietly

import graal_jax as gj

A, b = monotone(0, skew=0)
t = 0.3 / np.linalg.norm(A, 2)
F, P = (lambda z: A @ z - b), (lambda v: np.maximum(v, 0))


def textbook(name):
    z = old = x = np.ones(8)
    momentum, step = 1, t / 1.5
    while True:
        if name == "ProximalGradient":
            new = P(z - t * F(z))
        elif name == "KrasnoselskiiMann":
            new = (1 - t) * z + t * P(z - F(z))
        elif name == "Extragradient":
            new = P(z - t * F(P(z - t * F(z))))
        elif name == "ForwardReflectedBackward":
            new = P(z - t * (2 * F(z) - F(old)))
        elif name == "ProjectedReflectedGradient":
            new = P(z - t * F(2 * z - old))
        elif name == "Popov":
            new = P(x - t * F(z))
            x = P(x - t * F(new))
        elif name == "FISTA":
            new, following = P(x - t * F(x)), (1 + np.sqrt(1 + 4 * momentum**2)) / 2
            x, momentum = new + (momentum - 1) / following * (new - z), following
        else:
            step *= 1.5 / 0.7
            while True:
                step *= 0.7
                y = P(z - step * F(z))
                if step * np.linalg.norm(F(y) - F(z)) <= 0.99 * np.linalg.norm(y - z):
                    break
            new = P(y - step * (F(y) - F(z)))
        old, z = z, new
        yield z


@pytest.mark.slow
@pytest.mark.parametrize("name", gj.baselines.__all__)
def test_iterates_and_counts(name):
    counted, solver = Counted(affine), getattr(gj.baselines, name)(t)
    options = {"prox": gj.prox.nonnegative(), "tol": 1e-8, "history": identity, "max_steps": 5000}
    sol = gj.solve(counted.F, np.ones(8), (A, b), solver=solver, **options)
    for ours, theirs in zip(np.asarray(sol.history.value)[:20], textbook(name), strict=False):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    assert len(counted.points()) == sol.num_evals
    np.testing.assert_allclose(np.minimum(sol.value, F(sol.value)), 0, atol=1e-8)


def test_a_step_that_is_too_long_fails():
    with quietly():
        sol = gj.solve(affine, np.ones(8), (A, b), solver=gj.baselines.ProximalGradient(1e6))
    assert gj.Status(int(sol.status)) in (gj.Status.NONFINITE, gj.Status.DIVERGED)
    assert np.isfinite(sol.value).all()
