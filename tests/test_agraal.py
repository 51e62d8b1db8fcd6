"""Algorithms 1 and 2 against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import Counted, affine, identity, monotone

import graal_jax as gj

A, b = monotone(0)
z0 = np.linspace(0, 1, 8)


def iterates(solver, prox=None, steps=40, F=affine, args=(A, b)):
    options = {"tol": 0, "max_steps": steps, "history": identity}
    return gj.solve(F, z0, args, prox=prox, solver=solver, **options).history


@pytest.mark.parametrize(("phi", "delta", "cap"), [(1.5, 1.0, np.inf), (1.3, 0.9, 0.2)])
def test_iterates_match_numpy(phi, delta, cap):
    shrink = lambda v, t: np.sign(v) * np.maximum(abs(v) - 0.1 * t, 0)
    points, sizes = reference.agraal(lambda z: A @ z - b, shrink, z0, 0.1, 40, phi, delta, cap)
    history = iterates(gj.AGRAAL(phi, 0.1, cap, delta), gj.prox.l1(0.1))
    np.testing.assert_allclose(history.value, points, atol=1e-12)
    np.testing.assert_allclose(history.step_size, sizes, rtol=1e-9)
    residuals = [np.linalg.norm(z - shrink(z - (A @ z - b), 1)) for z in points]
    np.testing.assert_allclose(history.residual, residuals, atol=1e-12)


def test_one_evaluation_for_each_step():
    counted = Counted(affine)
    sol = gj.solve(counted.F, z0, (A, b), solver=gj.AGRAAL(init_step=0.1), tol=1e-8)
    assert len(counted.points()) == sol.num_evals == sol.num_steps + 1


@pytest.mark.slow
def test_loop_of_ones_own():
    solver, prox = gj.AGRAAL(), gj.prox.nonnegative()
    step = lambda state, _: (solver.step(affine, state, (A, b), prox=prox), None)
    state = jax.lax.scan(step, solver.init(affine, z0, (A, b), prox=prox), length=40)[0]
    np.testing.assert_allclose(state.z, iterates(solver, prox).value[-1], atol=1e-12)


def test_fixed_step():
    phi = (1 + 5**0.5) / 2
    step, z, z_bar = phi / (2 * np.linalg.norm(A, 2)), z0, z0
    for point in iterates(gj.GRAAL(step), gj.prox.nonnegative()).value:
        z_bar = ((phi - 1) * z + z_bar) / phi
        z = np.maximum(z_bar - step * (A @ z - b), 0)
        np.testing.assert_allclose(point, z, atol=1e-13)


P = monotone(1, skew=0)[0]
M = np.linalg.solve(P, monotone(2, skew=0)[0] @ np.eye(8))
d, e = np.linspace(0.5, 3, 8), np.linspace(2, 1, 8)
METRICS = {
    "scalar": (2.0, 3.0, 2 * np.eye(8), 3 * np.eye(8)),
    "diagonal": (d, e, np.diag(d), np.diag(e)),
    "dense": (P @ P, P, P @ P, P),
    "operator": (
        (lambda x: M @ x, lambda x: np.linalg.inv(M) @ x),
        (lambda x: P @ x, lambda x: np.linalg.inv(P) @ x),
        M,
        P,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", METRICS)
def test_algorithm_2_on_a_hyperplane(form):
    metric, inner, M, P = METRICS[form]
    a = np.linalg.solve(P @ M, np.ones(8))
    project = lambda v, t: v - (v.sum() - 1) / a.sum() * a
    operator = np.linalg.solve(P, A)
    points, _ = reference.agraal(lambda z: operator @ z - b, project, z0, 0.01, 40, M=M, P=P)
    solver = gj.AGRAAL(init_step=0.01, metric=metric, inner=inner)
    history = iterates(solver, gj.prox.hyperplane(np.ones(8), 1), args=(operator, b))
    np.testing.assert_allclose(history.value, points, atol=1e-9)


def test_inner_product_defines_the_problem():
    solver = gj.AGRAAL(metric=d, inner=e)
    sol = gj.solve(affine, z0, (A / e[:, None], b / e), prox=gj.prox.simplex(), solver=solver)
    z = np.asarray(sol.value)
    np.testing.assert_allclose(z, reference.onto_simplex(z - (A @ z - b)), atol=1e-8)


def test_own_prox_in_a_metric():
    own = lambda v, t: jnp.maximum(v - t, 0)
    with pytest.raises(ValueError, match="your own prox has no exact form.*metric_prox"):
        gj.solve(affine, z0, (A, b), prox=own, solver=gj.AGRAAL(metric=d))
    with pytest.raises(ValueError, match="Simplex has no exact form in a full metric"):
        gj.solve(affine, z0, (A, b), prox=gj.prox.simplex(), solver=gj.AGRAAL(metric=P))
    solver = gj.AGRAAL(metric=d, metric_prox=lambda v, t: own(v, t / d))
    z = gj.solve(affine, z0, (A, b), prox=own, solver=solver).value
    np.testing.assert_allclose(np.minimum(z, A @ z - b + 1), 0, atol=1e-8)


def test_primal_and_dual_weights_suit_any_prox():
    own = lambda v, t: jnp.clip(v, -5, 5)
    K = lambda x, y: (x - 1) * (y - 2)
    sol = gj.saddle(K, 0.0, 0.0, prox_x=own, prox_y=own, solver=gj.AGRAAL(metric=(3.0, 0.5)))
    np.testing.assert_allclose(sol.value, (1, 2), atol=1e-8)


@pytest.mark.slow
def test_pdhg_map_is_monotone_only_in_its_own_inner_product():
    rng = np.random.default_rng(0)
    K, c = rng.normal(size=(3, 3)) + 2 * np.eye(3), rng.normal(size=6)
    tau, sigma = np.array([30, 1 / 30]) * 0.9 / np.linalg.norm(K, 2)

    def pdhg(z):
        x = z[:3] - tau * (K.T @ z[3:] + c[:3])
        return jnp.concatenate([x, z[3:] + sigma * (K @ (2 * x - z[:3]) - c[3:])])

    inner = np.block([[np.eye(3) / tau, -K.T], [-K, np.eye(3) / sigma]])
    J = np.eye(6) - np.asarray(jax.jacfwd(pdhg)(jnp.zeros(6)))
    assert np.linalg.eigvalsh(J + J.T)[0] < -1
    assert np.linalg.eigvalsh(inner @ J + J.T @ inner)[0] > -1e-10
    sol = gj.fixed_point(pdhg, np.zeros(6), solver=gj.AGRAAL(inner=inner), tol=1e-10)
    expected = np.concatenate([np.linalg.solve(K, c[3:]), -np.linalg.solve(K.T, c[:3])])
    np.testing.assert_allclose(sol.value, expected, atol=1e-6)
