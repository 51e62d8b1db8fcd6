"""`InteriorPoint`, against known solutions and SciPy."""

import pickle

import classics
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from reference import affine, quietly

import graal_jax as gj

IP = gj.InteriorPoint()
P = gj.prox


@pytest.mark.slow
@pytest.mark.parametrize("name", classics.MODELS)
def test_classic_models(name):
    F, starts, bounds, solutions = classics.MODELS[name]
    for start in starts:
        sol = gj.complementarity(F, np.array(start, float), (), *bounds, solver=IP)
        found = np.asarray(sol.value)
        assert sol.num_steps <= 100
        assert any(np.allclose(found[: len(z)], z, rtol=1e-7, atol=0) for z in solutions)


@pytest.mark.slow
def test_no_step_or_start_lands_far_up_an_exponential():
    """Newton's steps would come back by one e-fold each."""
    rng = np.random.default_rng(0)
    A, rates = rng.normal(size=(300, 5, 5)), rng.uniform(0.3, 3, (300, 5))
    M, z = A @ A.mT / 5 + A - A.mT, np.maximum(rng.uniform(-1.5, 4, (300, 5)), 0)
    q = (z == 0) - np.einsum("bij,bj->bi", M, z) - np.exp(rates * z)
    F = lambda z, M, q, rates: M @ z + q + jnp.exp(rates * z)
    solve = lambda *data: gj.complementarity(F, np.zeros(5), data, solver=IP, max_steps=300)
    sol = gj.batch(solve)(M, q, rates)
    assert sol.converged.all() and np.median(sol.num_steps) <= 25
    np.testing.assert_allclose(sol.value, z, atol=1e-8)


def linear_program(A, b, G, h, c, **options):
    limits = {"equalities": lambda x: A @ x - b, "inequalities": lambda x: G @ x - h}
    return gj.minimize(lambda x: c @ x, 0 * c, prox=P.nonnegative(), solver=IP, **limits, **options)


@pytest.mark.slow
def test_linear_programs_end_as_scipy_says():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(60):
        rows, columns = 10.0 ** rng.integers(-3, 4, (7, 1)), 10.0 ** rng.integers(-3, 4, 8)
        K = rng.integers(-3, 4, (7, 9)) * (rng.random((7, 9)) < 0.6)  # so, often degenerate
        M, limit, c = rows * K[:, :8] * columns, rows[:, 0] * K[:, 8], rng.integers(-1, 4, 8)
        expected = scipy.optimize.linprog(c, K[2:, :8], K[2:, 8], K[:2, :8], K[:2, 8])
        amount, price = 10.0 ** rng.integers(-6, 7, 2)
        with quietly():
            data = M[:2], amount * limit[:2], M[2:], amount * limit[2:], price * c * columns
            sol = linear_program(*data, max_steps=200)
        seen.add(expected.status)
        assert sol.status == (gj.Status.NO_SOLUTION if expected.status else gj.Status.CONVERGED)
        if sol.converged:
            np.testing.assert_allclose(c * columns @ sol.value / amount, expected.fun, atol=1e-8)
    assert seen == {0, 2, 3}


@pytest.mark.slow
def test_curved_problems_without_a_solution():
    balls = lambda x, far: jnp.stack([x @ x - 1, (x - far) @ (x - far) - 1])
    solve = lambda far: gj.minimize(
        lambda x, far: x[0], np.zeros(2), (far,), inequalities=balls, solver=IP, max_steps=200
    )
    with pytest.warns(gj.ConvergenceWarning, match="no solution"):
        assert solve(3.0).status == gj.Status.NO_SOLUTION
    assert solve(1.414).converged  # they barely meet
    with quietly():
        sol = gj.minimize(
            lambda x: -jnp.log(x), 1.0, prox=P.nonnegative(), solver=IP, max_steps=200
        )
    assert sol.status == gj.Status.NO_SOLUTION


@pytest.mark.slow
@pytest.mark.parametrize(
    "F, solution",
    [
        (lambda z: jnp.clip(z - 1e6, -1, 1), 1e6),  # flat all the way there
        (lambda z: jax.lax.stop_gradient(z**3 - 8), 2),  # with a derivative that is no help
    ],
)
def test_falls_back_on_agraal(F, solution):
    np.testing.assert_allclose(gj.complementarity(F, 0.0, solver=IP).value, solution, rtol=1e-8)


@pytest.mark.slow
def test_far_or_hidden_solutions_are_not_denied():
    profit = gj.minimize(lambda x: 0.1 * x - x**0.9, 1.0, prox=P.box(1e-6, np.inf), solver=IP)
    np.testing.assert_allclose(profit.value, 9.0**10, rtol=1e-7)
    with quietly():
        hump = gj.complementarity(lambda x: x * jnp.exp(-x) - 0.3, 20.0, solver=IP, max_steps=600)
    assert hump.status != gj.Status.NO_SOLUTION


@pytest.mark.slow
@pytest.mark.parametrize("n", [9, 16])
def test_a_chain_with_a_huge_solution_is_not_called_infeasible(n):
    G = 10 * np.eye(n, k=-1) - np.eye(n)
    with quietly():
        sol = linear_program(G[:0], np.zeros(0), G, -np.eye(n)[0], np.ones(n), max_steps=300)
    assert sol.status != gj.Status.NO_SOLUTION
    if n < 10:  # beyond, the condition number is near 1 / eps
        np.testing.assert_allclose(sol.value, 10.0 ** np.arange(n), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_blocks_of_every_polyhedral_prox_end_exactly_and_stay_inside(dtype):
    rng, seen = np.random.default_rng(0), []
    cast = lambda x: np.asarray(x, dtype)
    prox = P.blocks(
        {
            "simplices": P.simplex(cast([1, 0, 3]), axis=1),
            "balls": P.l1_ball(cast([1, 100]), axis=0),
            "lasso": P.elastic_net(cast([0, 1, 1, 5]), 0.5),
            "half": P.halfspace(cast([1, 2, 3]), -9.0),
            "flat": P.affine(cast([[1, 1, 0], [2, 2, 0]]), cast([1, 2])),
            "free": None,
        }
    )
    shapes = {"simplices": (3, 4), "balls": (4, 2), "lasso": 4, "half": 3, "flat": 3, "free": ()}
    target = {key: cast(2 * rng.normal(size=shape)) for key, shape in shapes.items()}

    def F(z):
        jax.debug.callback(seen.append, jax.lax.stop_gradient(z))
        return jax.tree.map(jnp.subtract, z, target)

    sol = gj.solve(F, jax.tree.map(np.zeros_like, target), prox=prox, solver=IP)
    expected, close = prox(target, 1.0), 1e3 * np.finfo(dtype).eps
    for key, x in expected.items():
        np.testing.assert_allclose(sol.value[key], x, atol=close)
        np.testing.assert_array_equal(sol.value[key] == 0, abs(x) < close)
    assert len(seen) > 5
    for z in seen:
        assert z["simplices"].min() >= 0 and abs(z["balls"][:, 0]).sum() <= 1 + close
        np.testing.assert_allclose(z["simplices"].sum(1), [1, 0, 3], atol=close)
        assert z["half"] @ cast([1, 2, 3]) <= -9 + 10 * close


@pytest.mark.slow
def test_nonlinear_equalities_and_their_gradient():
    def nearest(p):
        cost = lambda x: (x - p) @ (x - p)
        return gj.minimize(cost, np.ones(2), equalities=lambda x: x @ x - 1, solver=IP).value

    p, direction = np.array([3.0, 4.0]), lambda p: p / jnp.linalg.norm(p)
    slope, value = jax.jacrev(lambda p: (nearest(p),) * 2, has_aux=True)(p)
    np.testing.assert_allclose(value, direction(p), atol=1e-10)
    np.testing.assert_allclose(slope, jax.jacrev(direction)(p), atol=1e-9)


def planted_lcps(count, n=12):
    rng = np.random.default_rng(1)
    L, S = rng.normal(size=(2, count, n, n))
    M, z = L @ L.mT / n + 3 * (S - S.mT), rng.normal(size=(count, n))
    return M, np.einsum("bij,bj->bi", M, np.maximum(z, 0)) - np.maximum(-z, 0), np.maximum(z, 0)


@pytest.mark.slow
def test_vmap_with_history_in_float32():
    M, b, z = (x.astype("f4") for x in planted_lcps(50))
    solve = lambda M, b: gj.complementarity(
        affine, 0 * b, (M, b), solver=IP, history=True, max_steps=40
    )
    sol = jax.vmap(solve)(M, b)
    assert sol.converged.all() and sol.value.dtype == "f4"
    np.testing.assert_allclose(sol.value, z, atol=2e-4)
    np.testing.assert_array_equal(sol.value == 0, z == 0)
    np.testing.assert_array_equal(np.isfinite(sol.history.residual).sum(1), sol.num_steps)


@pytest.mark.slow
def test_continuing_and_warm_starts():
    M, b, z = (x[0] for x in planted_lcps(1))

    def solve(b, z0=0 * z, upper=np.inf, **options):
        with quietly():
            return gj.complementarity(affine, z0, (M, b), upper=upper, solver=IP, **options)

    whole = solve(b)
    assert whole.num_steps > 4
    for split in range(int(whole.num_steps)):
        state = pickle.loads(pickle.dumps(solve(b, max_steps=split).state))
        again = solve(b, state=state)
        assert again.num_steps == whole.num_steps
        np.testing.assert_allclose(again.value, z, atol=1e-12)
    for warm, before in [
        (solve(1.01 * b, z), 0),
        (solve(1.01 * b, state=whole.state), whole.num_steps),
    ]:
        np.testing.assert_allclose(warm.value, 1.01 * z, atol=1e-12)
        assert warm.num_steps - before <= 2
    assert solve(b, state=solve(np.nan * b).state).converged
    moved = solve(b, upper=0.5, state=solve(b, max_steps=3).state)
    np.testing.assert_allclose(moved.value, solve(b, upper=0.5).value, atol=1e-10)


@pytest.mark.slow
def test_every_evaluation_and_column_is_counted(on_a_cpu):
    calls = []

    def counted(fn, *args):
        tally = lambda *xs: (calls.append(1), np.asarray(fn(*xs)))[1]
        return jax.pure_callback(tally, args[0], *args, vmap_method="sequential")

    @jax.custom_jvp
    def F(z):
        return counted(lambda z: np.exp(z) - np.arange(5), z)

    F.defjvp(lambda z, dz: (F(*z), counted(lambda z, dz: np.exp(z) * dz, *z, *dz)))
    sol = gj.complementarity(F, np.ones(5), solver=IP)
    np.testing.assert_allclose(sol.value, np.log([1, 1, 2, 3, 4]), atol=1e-9)
    assert sol.num_evals == len(calls) >= 5 * sol.num_steps


@pytest.mark.slow
def test_a_rule_for_reverse_mode_alone_is_used():
    @jax.custom_vjp
    def cube(z):
        return jax.lax.stop_gradient(z) ** 3

    cube.defvjp(lambda z: (cube(z), z), lambda z, w: (3 * z**2 * w,))
    sol = gj.solve(lambda z: cube(z) - 8, np.ones(2), solver=IP)
    np.testing.assert_allclose(sol.value, 2)
    assert sol.num_steps < 15


def test_an_unreachable_tolerance_stalls_soon_and_zero_runs_on():
    M, b, _ = (x[0].astype("f4") for x in planted_lcps(1))
    with quietly():
        solve = lambda tol: gj.complementarity(
            affine, 0 * b, (M, b), solver=IP, tol=tol, max_steps=99
        )
        tight, budget = solve(1e-12), solve(0)
    assert tight.status == gj.Status.STALLED and tight.num_steps < 40
    assert budget.num_steps == 99 and budget.residual < 1e-4


OPAQUE = lambda z: jax.pure_callback(lambda z: np.asarray(z) - 1, z, z)
UNSUITED = {
    "polyhedral": (lambda z: z - 1, np.zeros(3), P.conjugate(P.l1(9.0))),
    "derivative": (OPAQUE, np.zeros(3), None),
    "real": (lambda z: z - 1, np.zeros(3, complex), None),
    "8,192": (lambda z: z - 2 + z.mean(), np.zeros(100_000), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", UNSUITED)
def test_what_it_refuses_auto_solves(cause):
    F, z0, prox = UNSUITED[cause]
    with pytest.raises(ValueError, match=f"{cause}.*gj.Auto"):
        gj.solve(F, z0, prox=prox, solver=IP)
    sol = gj.solve(F, z0, prox=prox, solver=gj.Auto(), tol=1e-8)
    np.testing.assert_allclose(sol.value, 1, atol=1e-8)
    assert sol.solver == "Accelerated" and "solver=Accelerated" in repr(sol)


@pytest.mark.slow
def test_auto_compiles_one_solver_and_keeps_to_that_of_a_state():
    F, z0 = lambda z: z**3 - 8, np.ones(3)
    program = lambda solver: str(jax.make_jaxpr(lambda z: gj.solve(F, z, solver=solver).value)(z0))
    assert program(gj.Auto()) == program(IP)
    state = gj.solve(F, z0, solver=gj.Accelerated(), tol=0, max_steps=3).state
    assert gj.solve(F, z0, solver=gj.Auto(), state=state, tol=1e-9).solver == "Accelerated"
    state = gj.Auto().init(F, z0)
    step = jax.jit(lambda state: gj.Auto().step(F, state))
    for _ in range(15):
        state = step(state)
    np.testing.assert_allclose(state.z, 2)
