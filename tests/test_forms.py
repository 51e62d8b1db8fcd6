"""Problem forms and constraints, against SciPy, CVXPY and published solutions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import Counted, monotone, quietly
from sklearn.linear_model import Lasso

import graal_jax as gj

rng = np.random.default_rng(0)
A, b = rng.normal(size=(30, 10)), rng.normal(size=30)
SOLVERS = pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated()], ids=type)


def test_minimize_lasso():
    f = lambda x, A, b: jnp.mean((A @ x - b) ** 2) / 2
    sol = gj.minimize(f, np.zeros(10), (A, b), prox=gj.prox.l1(0.1))
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(A, b).coef_
    np.testing.assert_allclose(sol.value, expected, atol=1e-8)


def test_minimize_complex():
    C, d = A[:15] + 1j * A[15:], b[:15] + 1j * b[15:]
    sol = gj.minimize(lambda x: jnp.sum(jnp.abs(C @ x - d) ** 2), np.zeros(10, complex))
    np.testing.assert_allclose(sol.value, np.linalg.lstsq(C, d)[0], atol=1e-7)


def test_saddle_takes_one_pass_through_K():
    counted = Counted(lambda x, y: x @ A @ y)
    simplices = {"prox_x": gj.prox.simplex(), "prox_y": gj.prox.simplex()}
    sol = gj.saddle(counted.F, np.ones(30), np.ones(10), solver=gj.Accelerated(), **simplices)
    assert len(counted.points()) == sol.num_evals
    x, y = map(np.asarray, sol.value)
    assert (x @ A).max() - (A @ y).min() < 1e-8


def test_mixed_complementarity():
    M, q = monotone(1)
    lower, upper = np.array([0, -np.inf] * 4), np.array([np.inf, np.inf, 0.1, 0.1] * 2)
    z = gj.complementarity(lambda z: M @ z - q, np.zeros(8), lower=lower, upper=upper).value
    np.testing.assert_allclose(z, np.clip(z - (M @ z - q), lower, upper), atol=1e-8)


def test_five_firm_oligopoly():
    """Murphy, Sherali and Soyster (1982), Mathematical Programming 24, as solved by Harker."""
    c, beta = [10.0, 8.0, 6.0, 4.0, 2.0], [1.2, 1.1, 1.0, 0.9, 0.8]
    published = [36.933, 41.818, 43.707, 42.659, 39.179]

    def cost(i):
        made = lambda q: c[i] * q + beta[i] / (beta[i] + 1) * q * (q / 5) ** (1 / beta[i])
        return lambda qs: made(qs[i]) - qs[i] * (5000 / sum(qs)) ** (1 / 1.1)

    sol = gj.nash([cost(i) for i in range(5)], [10] * 5, prox=gj.prox.nonnegative())
    np.testing.assert_allclose(sol.value, published, atol=1e-3)
    np.testing.assert_allclose(gj.problems.cournot(c, 0.2, beta, 1.1).solve().value, sol.value)


def test_shared_constraint():
    """Facchinei, Fischer and Piccialli (2007), example 5, as in the R package GNE."""
    costs = [lambda x: (x[0] - 1) ** 2, lambda x: (x[1] - 0.5) ** 2]
    sol = gj.nash(costs, [0, 0], inequalities=lambda x: x[0] + x[1] - 1)
    np.testing.assert_allclose([*sol.value, sol.multipliers.inequality], [0.75, 0.25, 0.5])


def test_river_basin_game():
    """Krawczyk and Uryasev (2000), Environmental Modeling and Assessment 5."""
    c1, c2 = [0.1, 0.12, 0.15], [0.01, 0.05, 0.01]
    load = np.array([[6.5, 5.0, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75]
    cost = lambda i: lambda x: (c1[i] + c2[i] * x[i] - 3 + 0.01 * sum(x)) * x[i]
    sol = gj.nash(
        [cost(i) for i in range(3)],
        [0, 0, 0],
        prox=[gj.prox.nonnegative()] * 3,
        inequalities=lambda x: load @ jnp.stack(x) - 100,
        solver=gj.Accelerated(),
    )
    np.testing.assert_allclose(sol.value, [21.145, 16.028, 2.726], atol=1e-3)
    np.testing.assert_allclose(sol.multipliers.inequality, [0.574, 0], atol=1e-3)


def test_linear_program_and_its_multipliers():
    rng = np.random.default_rng(1)
    c, G, E = -rng.random(8), rng.random((5, 8)), rng.normal(size=(2, 8))
    expected = scipy.optimize.linprog(c, G, np.ones(5), E, np.zeros(2))
    sol = gj.minimize(
        lambda x: c @ x,
        np.zeros(8),
        prox=gj.prox.nonnegative(),
        inequalities=lambda x: G @ x - 1,
        equalities=lambda x: E @ x,
    )
    np.testing.assert_allclose(sol.value, expected.x, atol=1e-6)
    np.testing.assert_allclose(sol.multipliers.inequality, -expected.ineqlin.marginals, atol=1e-6)
    np.testing.assert_allclose(sol.multipliers.equality, -expected.eqlin.marginals, atol=1e-6)


def test_quadratic_constraint():
    x = cp.Variable(10)
    limit = cp.sum_squares(A @ x) <= 1
    cp.Problem(cp.Minimize(b[:10] @ x), [limit]).solve()
    h = lambda x: jnp.sum((A @ x) ** 2) - 1
    sol = gj.minimize(lambda x: b[:10] @ x, np.zeros(10), inequalities=h)
    np.testing.assert_allclose(sol.value, x.value, atol=1e-4)
    np.testing.assert_allclose(sol.multipliers.inequality, limit.dual_value, atol=1e-4)


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_infeasible_constraints_never_converge(solver, dtype):
    f, h = (lambda x, gap: x @ x), (lambda x, gap: jnp.stack([1 + gap - x[0], x[0] - 1]))
    for start in (0, 1e4, 1e12):
        for gap in (1, 0.01, -1):
            x0, args = np.full(2, start, dtype), (dtype(gap),)
            with quietly():
                sol = gj.minimize(f, x0, args, inequalities=h, solver=solver, max_steps=20_000)
            assert not sol.converged if gap > 0 else (sol.converged or start > 0)
            assert jax.tree.all(jax.tree.map(lambda x: np.isfinite(x).all(), sol.value))
