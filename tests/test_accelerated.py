import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import Counted, affine, monotone

import graal_jax as gj

FAST = gj.Accelerated()


@pytest.mark.parametrize("scenario", "ab")
def test_cournot(scenario):
    for seed in range(10):
        problem = gj.problems.random_cournot(seed, 1000, scenario)
        sol = problem.solve(solver=FAST, tol=1e-6)
        q, (c, L, beta, gamma) = jax.device_get((sol.value, problem.args))
        price = (5000 / q.sum()) ** (1 / gamma)
        F = c + (L * q) ** (1 / beta) - price + q * price / (gamma * q.sum())
        assert np.linalg.norm(np.minimum(q, F)) < 1.01e-6 and sol.num_evals <= 1000


def test_matrix_games():
    games = (np.random.default_rng(seed).normal(size=(100, 100)) for seed in range(7))
    sols = [gj.problems.matrix_game(A).solve(solver=FAST, tol=1e-6) for A in games]
    assert np.median([sol.num_evals for sol in sols]) <= 5000


def test_never_much_worse_than_agraal():
    rng = np.random.default_rng(0)
    for seed in range(60):
        A, b = monotone(seed, 20, skew=rng.choice([0, 1, 10]), shift=rng.choice([0.01, 1, 100]))
        plain, fast = (
            gj.solve(affine, np.zeros(20), (A, b), prox=gj.prox.l1(0.2), solver=solver, tol=1e-8)
            for solver in (gj.AGRAAL(), FAST)
        )
        assert int(fast.num_evals) <= 1.5 * int(plain.num_evals) + 50


def test_black_box_stays_in_the_domain_of_an_own_prox():
    scales, center = np.geomspace(1e-2, 1e2, 10), np.linspace(-1, 2, 10)
    outside = lambda z: scales * (np.asarray(z) - center)
    counted = Counted(lambda z: jax.pure_callback(outside, jax.ShapeDtypeStruct((10,), float), z))
    ball = lambda v, t: v / jnp.maximum(jnp.linalg.norm(v), 1)
    z = np.asarray(gj.solve(counted.F, np.full(10, 5.0), prox=ball, solver=FAST, tol=1e-9).value)
    assert np.linalg.norm(counted.points(), axis=1).max() <= 1 + 1e-12
    np.testing.assert_allclose(z, ball(z - outside(z), 1), atol=1e-9)


def test_without_progress_it_becomes_plain_agraal():
    F = lambda z: jnp.stack([z[1], -z[0], jnp.ones(())])  # no solution, so no lasting progress
    step = lambda state, _: (FAST.step(F, state), (state.phase, state.credit))
    start = FAST.init(F, jnp.ones(3))._replace(credit=jnp.int32(2), record=jnp.float64(1))
    phases, credit = jax.device_get(jax.lax.scan(step, start, length=2000)[1])
    spent = np.argmax(credit <= 0)
    assert spent > 0 and phases[:spent].any() and not phases[spent:].any()


def test_state_is_a_fixed_multiple_of_z():
    state = jax.eval_shape(lambda z: FAST.init(jnp.sin, z), jnp.zeros(10**6))
    assert sum(x.size for x in jax.tree.leaves(state)) < 66 * 10**6
