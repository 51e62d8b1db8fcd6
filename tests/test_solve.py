"""The driver: tolerances, history, continuation, and JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from reference import Counted, affine, assert_same, monotone, python

import graal_jax as gj

A, b = monotone(0)
z0 = np.zeros(8)
SOLVERS = pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated()], ids=type)


def test_tolerances_and_history():
    def stop(**options):
        sol = gj.solve(affine, z0, (A, b), history=True, max_steps=1000, **options)
        residual, steps = np.asarray(sol.history.residual), int(sol.num_steps)
        assert sol.status == gj.Status.CONVERGED
        assert np.isnan(residual[steps:]).all() and np.isnan(sol.history.step_size[steps:]).all()
        np.testing.assert_allclose(sol.residual, np.linalg.norm(A @ sol.value - b), rtol=1e-6)
        return residual[steps - 1], residual[: steps - 1].min()

    start = np.linalg.norm(b)
    for options, bound in [
        ({"tol": 1e-7}, 1e-7),
        ({"rtol": 1e-3}, 1e-3 * start),
        ({"tol": 1e-7, "rtol": 1e-3}, 1e-3 * start),
        ({"tol": 1e-2, "rtol": 1e-9}, 1e-2),
    ]:
        last, before = stop(**options)
        assert last <= bound < before


def test_zero_tolerance_runs_every_step_without_a_warning():
    assert gj.solve(affine, z0, (A, b), tol=0, max_steps=3000).num_steps == 3000
    exact = gj.solve(affine, b, (np.eye(8), b), tol=0)
    assert exact.converged and exact.num_steps == 0


def test_running_out_warns_the_caller():
    with pytest.warns(gj.ConvergenceWarning, match="max_steps after 5 steps.*Auto") as seen:
        sol = gj.solve(affine, z0, (A, b), tol=1e-9, max_steps=5)
    assert seen[0].filename == __file__
    assert sol.status == gj.Status.MAX_STEPS and "MAX_STEPS" in repr(sol)


@pytest.mark.slow
@SOLVERS
def test_every_evaluation_is_counted(solver):
    counted = Counted(affine)
    sol = gj.solve(counted.F, z0, (A, b), prox=gj.prox.l1(0.1), solver=solver)
    assert len(counted.points()) == sol.num_evals


@pytest.mark.slow
@SOLVERS
@pytest.mark.filterwarnings("ignore::graal_jax.ConvergenceWarning")
def test_split_equals_unsplit(solver, tmp_path):
    def solve(**options):
        return gj.solve(affine, z0, (A, b), prox=gj.prox.l1(0.1), solver=solver, **options)

    whole = solve()
    for split in range(int(whole.num_steps)):
        assert_same(solve(state=solve(max_steps=split).state), whole)

    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", solve(max_steps=17).state)
        saver.wait_until_finished()
        state = saver.restore(tmp_path / "state", solve(max_steps=0).state)
    assert_same(solve(state=state), whole)


def test_state_of_another_problem_is_not_taken_on_trust():
    state = gj.solve(affine, z0, (A, b), tol=1e-9).state
    sol = gj.solve(affine, z0, (A, 2 * b), tol=1e-9, state=state)
    np.testing.assert_allclose(sol.value, np.linalg.solve(A, 2 * b), atol=1e-7)
    with pytest.raises(ValueError, match="state must come from a solve with the same solver"):
        gj.solve(affine, z0, (A, b), state=state, solver=gj.GRAAL(0.1))


@pytest.mark.slow
@SOLVERS
def test_vmap_gives_each_instance_what_it_gets_alone(solver):
    F = lambda z, a, c: a * (z + z**3) - c
    one = jax.jit(lambda a, c: gj.solve(F, jnp.ones(3), (a, c), solver=solver, tol=1e-6))
    a = np.array([[1, 2, 3], [1, np.nan, 1], [1, 1, 9], [-1, -1, -1], [1, 1, 1.0]])
    c = np.array([[1, 1, 1], [1, 1, 1], [5, 0, 1], [0, 0, 0], [2, 2, 2.0]])
    together = jax.device_get(jax.vmap(one)(a, c))
    assert together.converged[[0, 1, 2, 4]].tolist() == [True, False, True, True]
    assert "in 1 of 5 instances" in together.message
    for i in range(5):
        alone = one(a[i], c[i])
        assert alone.status == together.status[i]
        if i != 3:  # divergence amplifies rounding
            assert alone.num_steps == together.num_steps[i]
            np.testing.assert_allclose(alone.value, together.value[i], atol=1e-9)


def test_inside_scan():
    def step(z, c):
        sol = gj.solve(lambda z: z**3 - c, z)
        return sol.value, sol.value

    np.testing.assert_allclose(jax.lax.scan(step, 1.0, jnp.array([1.0, 8, 27]))[1], [1, 2, 3])


def test_memory_does_not_depend_on_max_steps():
    solve = lambda steps: lambda: gj.solve(affine, z0, (A, b), max_steps=steps)
    assert "1234567]" not in str(jax.make_jaxpr(solve(1234567))())


def test_progress(capfd):
    sol = gj.solve(affine, z0, (A, b), tol=1e-6, progress=True)
    jax.effects_barrier()
    last = capfd.readouterr().err.split("\r")[-1].split()
    assert last == ["step", str(sol.num_steps), "residual", f"{sol.residual:.3e}", "CONVERGED"]


@pytest.mark.slow
@SOLVERS
def test_healthy_solve_under_debug_nans(solver):
    with jax.debug_nans(True):
        assert gj.solve(affine, z0, (A, b), prox=gj.prox.l2_ball(1), solver=solver).converged


def test_import_has_no_side_effects():
    script = """
import sys, jax
before = dict(jax.config.values)
import graal_jax
assert dict(jax.config.values).items() >= before.items()
assert not {"matplotlib", "sklearn"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend is running
print(jax.device_count())
"""
    assert python("-c", script, JAX_PLATFORMS="cpu").strip() == "3"
