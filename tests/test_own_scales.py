"""Entries, rows and constraints are judged on their own scales. All is in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from reference import quietly

import graal_jax as gj

f32 = lambda *xs: np.array(xs, "f4")
FAST = gj.Accelerated()


@pytest.mark.status
def test_a_weak_entry_is_solved_or_not_claimed():
    F = lambda z, weights, target: weights * (z - target)
    own = lambda v, t: jnp.maximum(v, 0)
    for weights, target in [(f32(1, 1e-3), f32(1e4, 1)), (f32(1e7, 1), f32(1, 1))]:
        for prox in (None, own):
            with quietly():
                sol = gj.solve(F, f32(0, 0), (weights, target), prox=prox)
            assert not sol.converged or np.allclose(sol.value, target, rtol=1e-3)
        sol = gj.solve(F, f32(0, 0), (weights, target), solver=FAST)
        np.testing.assert_allclose(sol.value, target, rtol=1e-4)


@pytest.mark.status
@pytest.mark.parametrize("solver", [gj.AGRAAL(), FAST], ids=type)
@pytest.mark.parametrize("own", [False, True])
def test_a_coupled_prox_does_not_lend_a_large_tolerance(solver, own):
    F = lambda z, weights, target: weights * (z - target)
    for weights in (f32(1, 1, 1), f32(1, 1e-2, 1e-3), f32(1, 1e-4, 1e-4)):
        for target in (f32(1e4, 1, 2), f32(1e3, 1, 2), f32(10, 1, 2)):
            simplex = gj.prox.simplex(target.sum())
            prox = jax.tree_util.Partial(lambda p, v, t: p(v, t), simplex) if own else simplex
            with quietly():
                sol = gj.solve(
                    F, 0 * target, (weights, target), prox=prox, solver=solver, max_steps=5000
                )
            assert np.allclose(sol.value, target, rtol=1e-2) if sol.converged else weights[1] < 1


@pytest.mark.parametrize("solver", [gj.AGRAAL(), FAST], ids=type)
def test_a_block_that_is_tiny_beside_another_is_solved_or_not_claimed(solver):
    """Setting all of it to zero and projecting is a long move, which must lend it no tolerance."""
    c, prox = f32(0.1, 0.3, 0.6), gj.prox.blocks((None, gj.prox.simplex()))
    F = lambda z, size: (z[0] - size, (z[1] - c) / size)
    solve = lambda size: gj.solve(F, (0 * size, 0 * c + 1 / 3), (size,), prox=prox, solver=solver)
    sol = jax.device_get(jax.vmap(solve)(f32(1, 10, 1e3, 1e5, 1e7, 1e8, 1e10)))
    assert sol.converged.sum() >= 2 and abs(sol.value[1][sol.converged] - c).max() < 1e-2


def test_a_large_entry_does_not_excuse_a_constraint():
    F, h = (lambda z, a, b: z - a), (lambda z, a, b: b * z[1])
    solve = lambda *args: gj.solve(F, f32(0, 0), args, inequalities=h, tol=1e-2, max_steps=2000)
    with quietly():
        sols = [solve(f32(a, 5), np.float32(b)) for a in (1e4, 1) for b in (1e-4, 1e-2, 0.3, 1)]
    solved = [sol.value[1] for sol in sols if sol.converged]
    assert len(solved) >= 4
    np.testing.assert_allclose(solved, 0, atol=0.01)


def test_a_tail_that_decays_to_nothing():
    M = np.float32(3 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    source = np.eye(200, dtype="f4")[0]
    sol = gj.solve(lambda z: M @ z - source, 0 * source)
    np.testing.assert_allclose(sol.value, scipy.linalg.solve(M, source), rtol=1e-3, atol=1e-10)


def test_rows_that_are_coarser_than_their_entries():
    target = np.float32(np.r_[0, np.geomspace(1e-9, 1, 200)])
    b = (1 + target) ** 3 + np.float32(1e-7)
    sol = gj.solve(lambda z: (1 + z) ** 3 - b, 0 * target + 0.5)
    np.testing.assert_allclose(sol.value, np.cbrt(np.float64(b)) - 1, atol=1e-5)


def test_constraints_that_are_active_at_zero():
    rng = np.random.default_rng(0)
    A, b = np.float32(rng.normal(size=(20, 8))), np.float32(rng.normal(size=20))
    expected = scipy.optimize.nnls(A, b)[0]
    assert 0 < (expected == 0).sum() < 8
    for tol in (None, 1e-4):
        f = lambda x: jnp.sum((A @ x - b) ** 2) / 40
        sol = gj.minimize(f, np.ones(8, "f4"), inequalities=lambda x: -x, tol=tol)
        np.testing.assert_allclose(sol.value, expected, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}, {"rtol": 1e-4}], ids=str)
def test_a_constraint_on_another_scale_than_F(options):
    f, h = (lambda x, a, b: a * jnp.sum((x - 3) ** 2)), (lambda x, a, b: b * (x - 1))
    for a, b in [f32(1, 1), f32(1e6, 1), f32(1, 1e-6)]:
        with quietly():
            sol = gj.minimize(f, f32(0), (a, b), inequalities=h, max_steps=5000, **options)
        assert float(sol.violation) == pytest.approx(
            max(b * (float(sol.value[0]) - 1), 0), rel=1e-5
        )
        assert abs(sol.value[0] - 1) < 3e-3 if sol.converged else a != b
        assert sol.converged or "violated by" in sol.message


@pytest.mark.parametrize("traced", [False, True])
def test_affine_drops_no_row(traced, relaxed):
    def project(A, b, v):
        make = lambda A, b: gj.prox.affine(A, b)(v)
        return (jax.jit(make) if traced else make)(np.float32(A), np.float32(b))

    wide = np.vstack([np.ones(10_000), np.eye(1, 10_000)])
    assert abs(project(wide, [0, 0], np.float32(wide[1]))[0]) < 1e-5
    for A, z in [
        (np.diag([1e8, 1, 1e-8]), [1, 2, 3]),
        ([[1e3, 1e-3, 0], [1e3, 2e-3, 0], [0, 0, 1]], [1e-3, 1e3, 1]),
        ([[1, 1, 0], [0, 1, 1], [1, 2, 1], [0, 0, 1e-9]], [1, 2, 3]),
    ]:
        np.testing.assert_allclose(project(A, A @ np.array(z), f32(0, 0, 0)), z, rtol=1e-4)


def test_a_large_equation_does_not_hide_a_conflict():
    with pytest.raises(ValueError, match="no solution"):
        gj.prox.affine(f32([1, 1, 0], [2, 2, 0], [0, 0, 1]), f32(1, 3, 1e8))


@pytest.mark.slow
@pytest.mark.parametrize("n", [10, 300], ids=["direct", "matrix-free"])
def test_a_gradient_is_right_or_nan(n):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    z = np.float32(Q[:, 0])
    root = lambda b, A: gj.solve(lambda z: A @ z - b, z, tol=1e-4).value
    gradient = jax.jit(jax.grad(lambda b, A, w: w @ root(b, A)))
    for weakest in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        for share in (1, 1e-2, 1e-4, 5e-6 if weakest >= 1e-6 else 1e-3):
            A = np.float32(Q * np.r_[np.ones(n - 1), weakest] @ Q.T)
            w = np.float32(Q[:, 0] + share * Q[:, -1])
            got, true = np.array(gradient(A @ z, A, w)), np.linalg.solve(np.float64(A.T), w)
            error = np.linalg.norm(got - true) / np.linalg.norm(true)
            assert error < 0.05 or (np.isnan(error) and weakest < 1e-4), (weakest, share)


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 300], ids=["direct", "matrix-free"])
@pytest.mark.parametrize("constrained", [False, True])
def test_derivatives_in_mixed_units(n, constrained):
    rng = np.random.default_rng(0)
    C, d = rng.normal(size=(n, n)) / n**0.5, np.float32(10 ** rng.uniform(-3, 3, n))
    A, a = np.float32(np.eye(n) + (C - C.T) / 2), np.float32(rng.normal(size=n))
    u, w = np.float32(1 + rng.random((2, n)))
    prox = gj.prox.hyperplane(a / d, a @ u) if constrained else None
    root = lambda b: gj.solve(lambda z: (A @ (z / d) - b) / d, u * d, prox=prox).value / d
    both = lambda b: (jax.jvp(root, (b,), (w,))[1], jax.vjp(root, b)[1](w)[0])
    inverse = np.linalg.inv(np.block([[A, a[:, None]], [a, 0]]) if constrained else A)[:n, :n]
    np.testing.assert_allclose(jax.jit(both)(A @ u), (inverse @ w, w @ inverse), atol=2e-3)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_leaf_of_zeros_does_not_hide_a_weak_cost_behind_a_bound(coupled):
    """The first entry must go to 0, and nothing but a tiny constant cost says so."""
    F = lambda z: (np.array([1e-6, 0]) + z[1], 1e7 - z[0].sum() * np.ones(2))
    prox = gj.prox.blocks(
        (gj.prox.box(0, 1e6), gj.prox.l2_ball(0.0) if coupled else gj.prox.nonnegative())
    )
    with pytest.warns(gj.ConvergenceWarning):
        sol = gj.solve(
            F, (np.full(2, 5e5), np.zeros(2)), prox=prox, solver=gj.GRAAL(1.0), max_steps=2
        )
    assert not sol.converged
