"""Awkward problems, in both precisions and with both adaptive solvers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import monotone, quietly

import graal_jax as gj
from graal_jax import Status

pytestmark = pytest.mark.status
A, b = monotone(3, n=5)
exact = np.linalg.solve(A, b)
JUMPS = np.array([4.9, 0, 1, 2, 3])


def operator(z, A, b, kind):
    """One function for all cases, so that they share a compiled program."""
    jumps = JUMPS.astype(z.dtype)
    kinds = [
        lambda: A @ z - b,
        lambda: jnp.exp(z) - b,
        lambda: jnp.where(z[0] > 1, jnp.nan, z - 2),
        lambda: jnp.sqrt(z) - b,
        lambda: jnp.sign(z - jumps) - jnp.sign(b - jumps) + A @ (z - b),
    ]
    return jax.lax.switch(kind, kinds)


AFFINE, EXP, WALL, ROOT, JUMP = range(5)
SETTINGS = itertools.product([np.float32, np.float64], [gj.AGRAAL(), gj.Accelerated()])


@pytest.fixture(params=SETTINGS, ids=lambda p: f"{p[0].__name__}-{type(p[1]).__name__}")
def solve(request):
    dtype, solver = request.param

    def solve(z0, A=A, b=b, kind=AFFINE, prox=None, **options):
        z0, A, b = (np.asarray(x, dtype) for x in (z0 * np.ones(5), A, b * np.ones(5)))
        with quietly():
            sol = gj.solve(operator, z0, (A, b, kind), prox=prox, solver=solver, **options)
        assert sol.value.dtype == dtype and np.isfinite(sol.value).all()
        return jax.device_get(sol)

    solve.accuracy = 1e-3 if dtype == np.float32 else 1e-7
    solve.extrapolates = isinstance(solver, gj.Accelerated)
    solve.eps = np.finfo(dtype).eps
    return solve


def assert_solves(solve, sol, expected, size=1.0):
    assert sol.converged, sol.message
    np.testing.assert_allclose(sol.value, expected, atol=solve.accuracy * size, rtol=0)


def test_any_scale_from_any_start(solve):
    for f, s in itertools.product([1e-8, 1, 1e8], repeat=2):
        for start in (0, 1, s, 1e6 * s, s * exact, s * exact * (1 + 1e-4)):
            assert_solves(solve, solve(start, f * A, f * s * b), s * exact, s)


def test_restart_from_a_result(solve):
    assert_solves(solve, solve(solve(0).value), exact)


def test_solution_at_zero(solve):
    assert_solves(solve, solve(1, b=0), 0)
    assert_solves(solve, solve(1, kind=EXP, b=1), 0)
    assert_solves(solve, solve(0, b=0), 0)


def test_zero_operator(solve):
    sol = solve(3, 0 * A, 0)
    assert_solves(solve, sol, 3)
    assert sol.num_steps == 0


def test_rows_on_different_scales_are_not_overlooked(solve):
    each = [np.array([1, 1, 1, 1, weak]) for weak in (0.1, 1e-2, 1e-5, solve.eps)]
    sols = [solve(2, np.diag(scales), scales, max_steps=5000) for scales in each]
    solved = [sol.value[-1] for sol in sols if sol.converged]
    assert len(solved) >= (3 if solve.extrapolates else 2)
    np.testing.assert_allclose(solved, 1, atol=0.01)


def test_overflow_backs_off(solve):
    for start, target in [(-30, 2), (-80, 1e6), (30, 2), (0, 1e9)]:
        assert_solves(solve, solve(start, b=target, kind=EXP), np.log(target), 10)


def test_failures_have_the_right_status(solve):
    for start in (0, 1e8, 1e20):
        assert solve(start, 0 * A, 1).status == Status.DIVERGED
    assert not solve(1e8, np.diag([0, 1, 1, 1, 1]), 1, max_steps=5000).converged
    repelled = solve(1, -np.eye(5), 0)
    if solve.extrapolates:  # which finds the zero of any linear F
        assert_solves(solve, repelled, 0)
    else:
        assert repelled.status == Status.DIVERGED
    for bad in (np.nan, np.inf):
        sol = solve(3, b=bad)
        assert sol.status == Status.NONFINITE and (sol.value == 3).all() and sol.num_steps == 0
    wall = solve(0, kind=WALL)
    assert wall.status == Status.NONFINITE and wall.num_steps < 5000 and wall.value[0] <= 1
    assert solve(0, kind=WALL, max_steps=200).status == Status.NONFINITE


def test_a_collapsed_step_is_not_convergence(solve):
    """The solution is on the jumps, before them, or past them."""
    sols = {x: solve(5, b=JUMPS + x, kind=JUMP, max_steps=5000) for x in (0, 3, -3)}
    solved = [sol.value - x for x, sol in sols.items() if sol.converged]
    assert len(solved) >= 2
    np.testing.assert_allclose(solved, [JUMPS] * len(solved), atol=0.01)


def test_unreachable_tolerance_stalls_soon(solve):
    sol = solve(0, tol=1e-30)
    assert sol.status == Status.STALLED and sol.num_steps < 3000
    assert ("use float64" in sol.message) == (solve.eps > 1e-10)
    np.testing.assert_allclose(sol.value, exact, atol=solve.accuracy)


def test_bounds(solve):
    box = gj.prox.box(0.0, 4.0)
    assert_solves(solve, solve(-7, b=1.5, kind=ROOT, prox=box), 2.25)  # F is NaN at the start
    assert_solves(solve, solve(99, np.eye(5), b, prox=box), np.clip(b, 0, 4))
    assert_solves(solve, solve(0, np.eye(5), -1, prox=box), 0)
    for size in (1e-8, 1, 1e8):
        assert_solves(solve, solve(1, 0 * A, size * b, prox=box), 4 * (b > 0))


def test_l1_from_zero(solve):
    for weight in (0.5, 100.0):
        expected = np.sign(b) * np.maximum(abs(b) - weight, 0)
        assert_solves(solve, solve(0, np.eye(5), b, prox=gj.prox.l1(weight)), expected)
    assert_solves(solve, solve(1e12, 0 * A, 0, prox=gj.prox.l1(1.0)), 0)


def test_anti_monotone_diverges():
    with quietly():
        sol = gj.solve(lambda z: -z, 1.0)
    assert sol.status == Status.DIVERGED and sol.num_steps < 5000 and np.isfinite(sol.value)


@pytest.mark.parametrize("tol", [0.0, 1e-3])
def test_residual_lost_in_rounding(tol):
    own = lambda v, t: jnp.maximum(v, 0)
    with quietly():
        sol = gj.solve(jnp.ones_like, 1e20, prox=own, tol=tol, solver=gj.GRAAL(1.0), max_steps=999)
    assert not sol.converged


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated()], ids=type)
def test_scalar_empty_mixed_and_complex_leaves(solver):
    target = {"s": 2.0, "e": np.zeros((0, 3)), "f": np.ones(2, "f4"), "c": np.array([1 + 2j])}
    F = lambda z: jax.tree.map(lambda x, c: 3 * (x - c), z, target)
    start = jax.tree.map(np.zeros_like, target)
    sol = gj.solve(F, start, solver=solver, prox=gj.prox.l2_ball(100.0))
    for key, leaf in sol.value.items():
        assert leaf.dtype == start[key].dtype
        np.testing.assert_allclose(leaf, target[key], atol=1e-4)
