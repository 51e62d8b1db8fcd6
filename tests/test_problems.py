"""The models, against direct NumPy versions and other solvers."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from reference import Counted
from sklearn.linear_model import LogisticRegression

import graal_jax as gj
from graal_jax import problems

rng = np.random.default_rng(0)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_ball_operator_is_the_mean_of_projections(shift):
    centers, radii, x = rng.normal(size=(30, 5)) + shift, 3 * rng.random(30), rng.random(5) + shift
    moves = [
        (x - c) * max(1 - r / np.linalg.norm(x - c), 0) for c, r in zip(centers, radii, strict=True)
    ]
    problem = problems.ball_feasibility(centers, radii)
    np.testing.assert_allclose(problem.operator(x, *problem.args), np.mean(moves, 0), atol=1e-9)
    jaxpr = jax.make_jaxpr(problem.operator)(x, *problem.args).jaxpr
    assert max(v.aval.size for equation in jaxpr.eqns for v in equation.outvars) == 30


@pytest.mark.slow
def test_random_balls_from_keys():
    keys = jax.random.split(jax.random.key(0), 5)
    solve = lambda key: problems.random_balls(key, 50, 100).solve(tol=1e-6)
    for mapped in (jax.vmap, gj.batch):
        sols = mapped(solve)(keys)
        assert sols.converged.all() and (sols.residual <= 1e-6).all()
    with jax.enable_x64(False):
        assert problems.random_balls(0, 50, 100).solve(tol=1e-3).converged


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_logistic_regression(form):
    A, b = rng.normal(size=(80, 12)) * (rng.random((80, 12)) < 0.2), rng.choice([-1, 1], 80)
    peer = LogisticRegression(l1_ratio=1, C=2, solver="liblinear", fit_intercept=False, tol=1e-10)
    x = peer.fit(A, b).coef_[0]
    problem = problems.logistic_regression(form(A), b, 0.5)
    np.testing.assert_allclose(problem.solve().value, x, atol=1e-6)
    assert problem.objective(x) == pytest.approx(
        np.logaddexp(0, -b * (A @ x)).sum() + abs(x).sum() / 2
    )
    with pytest.raises(ValueError, match="labels -1 and"):
        problems.logistic_regression(form(A), b > 0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated(), gj.baselines.FBF()], ids=type)
def test_cournot_is_only_evaluated_in_the_orthant(solver):
    problem = problems.random_cournot(1, 20, "a")
    counted = Counted(problem.operator)
    sol = gj.solve(counted.F, problem.z0, problem.args, prox=problem.prox, solver=solver)
    assert sol.converged and np.min(counted.points()) == 0


@pytest.mark.slow
def test_matrix_game_value():
    A = rng.normal(size=(5, 7))
    bounds = [(0, None)] * 5 + [(None, None)]
    value = scipy.optimize.linprog(
        np.eye(6)[5], np.c_[A.T, -np.ones(7)], np.zeros(7), [[1] * 5 + [0]], [1], bounds
    ).fun
    game = problems.matrix_game(A)
    z = game.solve().value
    assert game.payoff(z) == pytest.approx(value, abs=1e-8) and 0 <= game.gap(z) < 1e-8
    assert game.gap(game.z0) == pytest.approx(A.mean(0).max() - A.mean(1).min())


def test_linear_complementarity():
    A, b = rng.normal(size=(20, 8)), rng.normal(size=20)
    sol = problems.linear_complementarity(A.T @ A, -b @ A).solve()
    np.testing.assert_allclose(sol.value, scipy.optimize.nnls(A, b)[0], atol=1e-8)


@pytest.mark.slow
def test_tomography():
    problem = problems.tomography(0, 16, 48, noise=0.0)
    image, sinogram = np.asarray(problem.image), np.asarray(problem.args[1]).reshape(48, 16)
    np.testing.assert_allclose(sinogram[0], image.sum(0), atol=1e-12)
    np.testing.assert_allclose(sinogram[24], image.sum(1)[::-1], atol=1e-12)
    np.testing.assert_allclose(problem.solve(solver=gj.Accelerated()).value, image, atol=1e-3)


def test_an_operator_asks_for_unrounded_products_outside_a_solve_too():
    A, b = np.eye(3), np.ones(3)
    for problem in (
        gj.problems.linear_complementarity(A, b),
        gj.problems.ball_feasibility(A, b),
        gj.problems.logistic_regression(A, b),
        gj.problems.matrix_game(A),
        gj.problems.nonmonotone(A, A),
    ):
        text = jax.jit(problem.operator).lower(problem.z0, *problem.args).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
