"""Sparse solves, judged by SciPy, by Clarabel and by closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import graal_jax as gj
from graal_jax._solvers.interior import sparse
from graal_jax._sparsity import factors, superlu

N = 1500
x = np.linspace(0, 1, N + 2)[1:-1]
FLOOR = -0.05 - (x - 0.4) ** 2


def second_differences(size):
    bands = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))
    return (size + 1) ** 2 * bands.tocsr()


def sag(u, load):
    return load - jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2


def string(load, solver=gj.Auto(), **options):
    floor = gj.prox.box(FLOOR, np.inf)
    return gj.solve(sag, np.zeros(N), (load,), prox=floor, solver=solver, **options)


def by_active_sets(load):
    """The string, and the derivative of its sum in the load."""
    A, on = second_differences(N), np.zeros(N, bool)
    for _ in range(N):
        B = (scipy.sparse.diags_array(1.0 * ~on) @ A + scipy.sparse.diags_array(1.0 * on)).tocsc()
        u = scipy.sparse.linalg.spsolve(B, np.where(on, FLOOR, -load))
        on, last = A @ u + load > u - FLOOR, on
        if (on == last).all():
            return u, -scipy.sparse.linalg.spsolve(B, 1.0 * ~on).sum()


@pytest.mark.slow
def test_an_obstacle_problem():
    sol = string(3.0)
    assert sol.solver == "InteriorPoint" and sol.num_steps < 30 and sol.num_evals < 300
    np.testing.assert_allclose(sol.value, by_active_sets(3.0)[0], atol=1e-9)
    halfway = string(3.0, tol=0, max_steps=4)
    np.testing.assert_allclose(string(3.0, state=halfway.state).value, sol.value, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("over", [jax.vmap, gj.batch])
def test_batches_and_their_gradients(over):
    loads = np.array([0.1, 2.0, 5.0])
    values, slopes = jax.jit(over(jax.value_and_grad(lambda p: string(p).value.sum())))(loads)
    true = [by_active_sets(load) for load in loads]
    np.testing.assert_allclose(values, [u.sum() for u, _ in true], rtol=1e-8)
    np.testing.assert_allclose(slopes, [slope for _, slope in true], rtol=1e-7)


@pytest.mark.slow
def test_a_gradient_at_a_condition_number_of_1e8():
    size = 20_000
    weights = np.random.default_rng(0).uniform(size=size)
    loss = lambda load: weights @ gj.solve(sag, 0 * weights, (load,), solver=gj.Auto()).value
    true = -scipy.sparse.linalg.spsolve(second_differences(size), weights)
    np.testing.assert_allclose(jax.grad(loss)(np.ones(size)), true, rtol=1e-6)


def test_a_pattern_follows_its_indices():
    order, b = np.arange(400), np.sin(np.arange(400))
    F = lambda z: 3 * z + z[order] - b
    for seed in range(2):
        np.random.default_rng(seed).shuffle(order)
        sol = gj.solve(F, 0 * b, prox=gj.prox.box(-9, 9), solver=gj.Auto())
        true = np.linalg.solve(3 * np.eye(400) + np.eye(400)[order], b)
        assert sol.solver == "InteriorPoint" and sol.num_steps <= 2
        np.testing.assert_allclose(sol.value, true, atol=1e-12)
    traced = lambda order: gj.complementarity(lambda z: z[order], b, solver=gj.Auto())
    assert jax.eval_shape(traced, order).solver == "Accelerated"


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [[-1, 0, 1], [0]])
def test_a_given_pattern_that_misses_entries_gives_no_wrong_answer(offsets):
    pattern = scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(300, 300))
    A, b = second_differences(300).toarray() / 301**2 + np.eye(300), np.cos(np.arange(300.0))
    solver = gj.InteriorPoint(sparsity=pattern)
    solve = lambda b: gj.solve(lambda z: A @ z - b, 0 * b, solver=solver).value
    value, pull = jax.vjp(solve, b)
    np.testing.assert_allclose([value, pull(b)[0]], [np.linalg.solve(A, b)] * 2, atol=1e-7)


@pytest.mark.slow
def test_a_program_with_a_budget_and_one_that_is_infeasible():
    rng = np.random.default_rng(0)
    target, steps = rng.normal(size=800), 0.2 * np.ones(799)

    def solve(budget):
        return gj.minimize(
            lambda z: jnp.sum((z - target) ** 2) / 2,
            0 * target,
            prox=gj.prox.nonnegative(),
            inequalities=lambda z: jnp.diff(z) - steps,
            equalities=lambda z: z.sum() - budget,
            solver=gj.Auto(),
        )

    eye, settings = scipy.sparse.eye_array(800).tocsr(), clarabel.DefaultSettings()
    rows = scipy.sparse.csc_matrix(
        scipy.sparse.vstack([np.ones((1, 800)), eye[1:] - eye[:-1], -eye])
    )
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(1599)]
    data = scipy.sparse.csc_matrix(eye), -target, rows, np.r_[100, steps, 0 * target]
    sol = solve(100.0)
    assert sol.solver == "InteriorPoint" and sol.num_evals < 500
    np.testing.assert_allclose(
        sol.value, clarabel.DefaultSolver(*data, cones, settings).solve().x, atol=1e-5
    )
    with pytest.warns(gj.ConvergenceWarning, match=r"infeasible.*equalities"):
        assert solve(-1.0).status == gj.Status.NO_SOLUTION


@pytest.mark.slow
def test_an_exported_solve_needs_no_host():
    b = np.sin(np.arange(600.0))
    F = lambda z, b: 3 * z - jnp.roll(z, 1) - b
    solve = lambda b: gj.solve(F, 0 * b, (b,), solver=gj.Auto()).value
    both = jax.jit(lambda b: (solve(b), jax.grad(lambda b: solve(b)[0])(b)))
    inverse = np.linalg.inv(3 * np.eye(600) - np.roll(np.eye(600), 1, 0))
    exported = jax.export.export(both)(b)
    calls_host = lambda text: "graal_host" in text or "callback" in text
    assert calls_host(both.lower(b).as_text()) and not calls_host(exported.mlir_module())
    np.testing.assert_allclose(exported.call(b), [inverse @ b, inverse[0]], atol=1e-7)


@pytest.mark.slow
def test_a_simplex_and_an_l1_term_in_float32():
    target = np.random.default_rng(0).normal(size=(2, 400)).astype(np.float32)
    prox = gj.prox.blocks((gj.prox.simplex(5.0), gj.prox.l1(0.5)))
    with jax.enable_x64(False):
        F = lambda z: (z[0] - target[0], z[1] - target[1])
        sol = gj.solve(F, tuple(0 * target), prox=prox, solver=gj.Auto())
    level = scipy.optimize.brentq(lambda t: np.maximum(target[0] - t, 0).sum() - 5, -9, 9)
    true = np.maximum(target[0] - level, 0), target[1] - np.clip(target[1], -0.5, 0.5)
    assert sol.solver == "InteriorPoint"
    np.testing.assert_allclose(sol.value, true, atol=1e-5)


def test_a_solver_stored_before_it_had_options_opens():
    old = object.__new__(gj.InteriorPoint)  # with no fields, as it then had
    assert jax.tree.structure(pickle.loads(pickle.dumps(old))) == jax.tree.structure(type(old)())


def test_what_fills_in_is_left_to_first_order_solvers(monkeypatch):
    A = gj.sparse_matrix(scipy.sparse.random_array((30_000, 30_000), density=2e-4, rng=0))
    solve = lambda solver: gj.solve(lambda z: A @ z + z - 1, np.zeros(30_000), solver=solver)
    assert jax.eval_shape(lambda: solve(gj.Auto())).solver == "Accelerated"
    with pytest.raises(ValueError, match="factors would take over 8 GB.*Accelerated"):
        solve(gj.InteriorPoint())
    monkeypatch.setattr(sparse, "MOST_FACTOR_BYTES", 2**10)
    with pytest.raises(ValueError, match="factors would take over"):
        gj.solve(sag, np.zeros(9000), (1.0,), solver=gj.InteriorPoint())


def test_an_error_on_the_host_ends_as_a_status(monkeypatch):
    def fail(*args):
        raise MemoryError

    monkeypatch.setattr(superlu, "splu", fail)
    with pytest.warns(gj.ConvergenceWarning):
        assert string(4.0, max_steps=50).status == gj.Status.MAX_STEPS


def test_misuse():
    with pytest.raises(TypeError, match="SciPy sparse matrix"):
        gj.InteriorPoint(sparsity=np.eye(3))
    with pytest.raises(ValueError, match="sparsity must be square"):
        string(1.0, gj.InteriorPoint(sparsity=scipy.sparse.eye_array(N + 1)))


def host_solve(matrix, b):
    matrix = scipy.sparse.csr_array(matrix)
    return factors.Plan(matrix, np.arange(len(b))).solution(matrix.data, b)


def test_pivots_on_the_diagonal_give_way_when_they_are_unstable():
    """With next to no diagonal, the entries of the factors grow at every pivot."""
    size, rng = 120, np.random.default_rng(0)
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.04)
    matrix = half - half.T + 1e-12 * np.eye(size) + np.roll(np.eye(size), 1, 0)
    truth = rng.normal(size=size)
    np.testing.assert_allclose(host_solve(matrix, matrix @ truth), truth, atol=1e-9)


def test_a_second_try_at_a_rough_solve_is_kept_only_if_it_is_better():
    """Dependent constraints with a tiny diagonal, where larger pivots would leave 0.4."""
    size, rng = 30, np.random.default_rng(14)
    A = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.15)
    curvature = np.diag(10 ** rng.uniform(-12, 0, size))
    matrix, b = np.block([[1e-12 * np.eye(size), -A], [A.T, curvature]]), rng.normal(size=2 * size)
    assert abs(matrix @ host_solve(matrix, b) - b).max() <= 1e-2 * abs(b).max()


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="it reads Linux's accounts")
def test_factors_are_freed_whichever_thread_drops_them():
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(80, 80))
    grid, pages = scipy.sparse.kronsum(line, line), []
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for turn in range(24):
            (one, other)[turn % 2].submit(host_solve, (1 + turn) * grid, np.ones(6400)).result()
            pages.append(int(Path("/proc/self/statm").read_text().split()[1]))
    assert 4096 * (pages[-1] - pages[3]) < 4 * 12 * 2 * 80**3  # the size of four of the twenty
