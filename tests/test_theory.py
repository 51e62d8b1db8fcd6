"""The paper's theorems, along the whole run."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import affine, identity, monotone

import graal_jax as gj


def test_energy_never_rises():
    solver, prox = gj.AGRAAL(), gj.prox.nonnegative()
    F = lambda z, A, b: A @ z + z**3 - b

    @jax.jit
    def states(A, b):
        def step(state, _):
            new = solver.step(F, state, (A, b), prox=prox)
            return new, (state, new)

        return jax.lax.scan(step, solver.init(F, jnp.ones(8), (A, b), prox=prox), length=150)[1]

    for seed in range(20):
        A, w = monotone(seed, skew=3, shift=0)
        solution = np.maximum(w, 0)
        old, new = jax.device_get(states(A, A @ solution + solution**3 - np.maximum(-w, 0)))
        energy = 3 * ((new.z_bar - solution) ** 2).sum(1)
        energy += old.theta / 2 * ((new.z - old.z) ** 2).sum(1)
        assert (np.diff(energy) <= 1e-13).all()
        assert energy[-1] < energy[0] / 2


def test_ergodic_gap_falls_as_one_over_k():
    game = gj.problems.matrix_game(np.random.default_rng(0).normal(size=(30, 40)))
    solver, steps = gj.AGRAAL(ergodic=True), np.array([100, 400, 1600, 6400])
    gaps = [game.gap(game.solve(solver=solver, tol=0, max_steps=k).ergodic) for k in steps]
    assert -1.2 < np.polyfit(np.log(steps), np.log(gaps), 1)[0] < -0.85


def test_ergodic_average_is_weighted_by_step_size():
    options = {"solver": gj.AGRAAL(ergodic=True), "tol": 0, "max_steps": 30, "history": identity}
    sol = gj.solve(affine, np.zeros(8), monotone(0), **options)
    weights = np.append(sol.history.step_size[1:], sol.state.step_size)
    np.testing.assert_allclose(sol.ergodic, np.average(sol.history.value, 0, weights))


def test_rate_is_linear_under_an_error_bound():
    # Polyhedral and skew: an error bound holds, but there is no strong monotonicity.
    C, w = np.random.default_rng(2).normal(size=(6, 6)), np.array([1, 2, 1, 3, -1, -2.0])
    problem = gj.problems.linear_complementarity(
        C - C.T, np.maximum(-w, 0) - (C - C.T) @ np.maximum(w, 0)
    )
    sol = problem.solve(solver=gj.AGRAAL(delta=0.9), tol=1e-12, history=True)
    residual = np.asarray(sol.history.residual)
    steps = [np.argmax(residual < level) for level in (1e-3, 1e-7, 1e-11)]
    assert 0.7 < (steps[2] - steps[1]) / (steps[1] - steps[0]) < 1.4


def test_demi_contractive_map():
    T = lambda x: x - (2 + 1.9 * jnp.sin(5 * x)) * x
    assert abs(T(2.2) - T(2.1)) + abs(T(2.6) - T(2.5)) > 1  # far from nonexpansive
    assert abs(T(1.5)) > 1.5  # not even quasi-nonexpansive
    assert abs(gj.fixed_point(T, 3.0, tol=1e-9).value) < 1e-8


def test_minty_condition_without_monotonicity():
    problem = gj.problems.random_nonmonotone(0, 30)
    A, B = map(np.asarray, problem.args)
    jacobian = np.asarray(jax.jacfwd(problem.operator)(problem.z0, A, B))
    assert np.linalg.eigvalsh(jacobian + jacobian.T)[0] < 0
    z = np.asarray(problem.solve(tol=1e-7).value)
    s, t = A @ np.sin(z), B @ np.exp(z)
    assert np.linalg.norm((np.outer(s, s) + np.outer(t, t)) @ z) < 2e-7
    assert np.linalg.norm(z) > 1
