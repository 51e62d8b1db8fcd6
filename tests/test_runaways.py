"""Steps that would grow without limit, runs that get worse, and what a solve says about them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import affine, monotone, quietly

import graal_jax as gj
from graal_jax import Status

RESTING = {
    "lower bound": (gj.prox.nonnegative(), [-1.0, -2.0]),
    "upper bound": (gj.prox.box(-9, 1), [3.0, 2.0]),
    "kink": (gj.prox.l1(0.5), [0.1, 0.0]),
    "vertex": (gj.prox.simplex(), [3.0, -1.0]),
    "optimum": (None, [0.5, 0.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RESTING)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_training_goes_on_after_a_long_rest(name, dtype):
    prox, first = RESTING[name]
    opt, later = gj.optim.agraal(prox), np.array([0.7, 0.3], dtype)

    def step(carry, target):
        w, state = carry
        updates, state = opt.update(w - target, state, w, grad_fn=lambda w: w - target)
        return (w + updates, state), (w + updates, state.step_size)

    w, targets = jnp.full(2, 0.5, dtype), np.array([first] * 1000 + [later] * 200, dtype)
    path, steps = jax.lax.scan(step, (w, opt.init(w)), targets)[1]
    assert steps.max() < 30 and abs(path).max() < 30
    np.testing.assert_allclose(path[-1], later if prox is None else prox(later), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated(), gj.baselines.FBF()], ids=type)
def test_the_step_is_bounded_at_a_bound(solver):
    F, prox = (lambda z: z + 1), gj.prox.nonnegative()
    step = lambda state, _: (solver.step(F, state, prox=prox), state.step_size)
    assert jax.lax.scan(step, solver.init(F, 1.0, prox=prox), length=2000)[1].max() < 1e3


def test_a_step_that_is_too_short_to_move_still_grows():
    sol = gj.solve(lambda z: z - 2, 1.0, prox=gj.prox.box(0, 9), solver=gj.AGRAAL(init_step=1e-25))
    assert sol.value == pytest.approx(2)


def test_a_growing_residual_ends_early():
    rotate = lambda z: jnp.stack([z[1], -z[0]])  # each step multiplies it by 1.005
    with quietly():
        sol = gj.solve(rotate, np.ones(2), solver=gj.baselines.ProximalGradient(0.1))
        cut = gj.solve(
            rotate, np.ones(2), solver=gj.baselines.ProximalGradient(0.1), max_steps=3000
        )
    assert sol.status == Status.DIVERGED and sol.num_steps < 8000 and "step size" in sol.message
    assert cut.status == Status.MAX_STEPS and "Raise" not in cut.message
    assert "sol.best has residual 1.41" in cut.message
    np.testing.assert_array_equal(sol.best, 1)


def test_running_into_a_pole_is_divergence():
    with quietly():
        sol = gj.solve(lambda z: 1 / z**2 * jnp.sign(z), 1.0, solver=gj.AGRAAL(init_step=0.01))
    assert sol.status == Status.DIVERGED and "step size" not in sol.message


def test_best_is_the_least_residual_reviewed():
    A, b = monotone(0, skew=10)
    residual = lambda z: np.linalg.norm(z @ A.T - b, axis=-1)
    sol = gj.solve(affine, np.zeros(8), (A, b), tol=0, max_steps=11, history=lambda z: z)
    reviewed = np.vstack([np.zeros(8), np.array(sol.history.value)[[0, 1, 3, 7, 10]]])
    np.testing.assert_array_equal(sol.best, reviewed[np.argmin(residual(reviewed))])
    done = gj.solve(affine, np.zeros(8), (A, b), tol=1e-6, max_steps=10**5)
    np.testing.assert_array_equal(done.best, done.value)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated()], ids=type)
def test_a_resumed_solve_reports_on_the_present_args(solver):
    A, b = monotone(0)
    solve = lambda b, **options: gj.solve(affine, np.zeros(8), (A, b), solver=solver, **options)
    with quietly():
        for before in (20, 10**5):
            state = solve(b, max_steps=before).state
            for steps in (0, 1, 3):
                sol = solve(-b, state=state, max_steps=steps)
                least, last = (np.linalg.norm(A @ z + b) for z in (sol.best, sol.value))
                assert not sol.converged and sol.residual == pytest.approx(last)
                assert least <= min(last, np.linalg.norm(A @ state.z + b)) * (1 + 1e-12)
            np.testing.assert_allclose(solve(-b, state=state).value, np.linalg.solve(A, -b))


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [gj.AGRAAL(), gj.Accelerated(), gj.InteriorPoint(), gj.GRAAL(0.5)], ids=type
)
def test_a_state_that_met_nan_goes_on_once_the_data_is_finite(solver):
    """The first entry presses hard on its bound, so |F| is no scale for `rtol`."""

    @jax.jit
    @jax.vmap
    def solve(c, state):
        options = {"solver": solver, "rtol": 1e-8, "max_steps": 1000, "state": state}
        return gj.complementarity(lambda z: z - jnp.array([-1e6, c]), jnp.zeros(2), **options)

    bad = np.array([np.nan, np.inf, 1.0])
    for state in (None, solve(np.ones(3), None).state):
        before = solve(bad, state)
        assert list(before.converged) == [False, False, True]
        still, sol = solve(bad, before.state), solve(np.full(3, 2.0), before.state)
        assert list(still.status[:2]) == [gj.Status.NONFINITE] * 2
        assert sol.converged.all() and (sol.num_evals > before.num_evals).all()
        np.testing.assert_allclose(sol.value, [[0, 2]] * 3, atol=1e-7)


def test_a_force_too_faint_for_the_largest_step_size_does_not_use_all_the_steps():
    faint = lambda z: jnp.full_like(z, -2 * np.finfo("f4").tiny)
    with pytest.warns(gj.ConvergenceWarning):
        sol = gj.solve(faint, np.ones(1, "f4"))
    assert sol.status == gj.Status.DIVERGED and sol.num_steps < 2000
