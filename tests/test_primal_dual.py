"""`PrimalDual`, against planted solutions, HiGHS and CVXPY."""

import pickle
import re

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import scipy.optimize

import graal_jax as gj

SOLVER = gj.PrimalDual()
N, EQUAL, UNEQUAL = 24, 6, 12


def program(seed, flaw=None, span=0, unit=1.0, currency=1.0):
    """An LP's data, and its least cost. A flaw makes it infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    A, G = (rng.normal(size=(m, N)) * (rng.random((m, N)) < 0.5) for m in (EQUAL, UNEQUAL))
    x, y = np.maximum(rng.normal(size=N), 0), rng.normal(size=UNEQUAL)
    q = (x == 0) * rng.random(N) - rng.normal(size=EQUAL) @ A - np.maximum(y, 0) @ G
    if flaw == "unbounded":
        ray = np.r_[1, rng.random(N - 1)]
        A[:, 0] -= A @ ray
        G[:, 0] -= G @ ray + rng.random(UNEQUAL)
        q[0] -= q @ ray + 0.1
    h = G @ x + np.maximum(-y, 0)
    if flaw == "infeasible":
        G[-1], h[-1] = -G[:3].sum(0), -h[:3].sum() - 0.1
    c, a, g = (10 ** rng.uniform(-span, span, m) for m in (N, EQUAL, UNEQUAL))
    data = (
        q * c * unit * currency,
        a[:, None] * A * c * unit,
        a * (A @ x),
        g[:, None] * G * c * unit,
    )
    return (*data, g * h), q @ x * currency


def minimise(q, A, b, G, h, **options):
    return gj.minimize(
        lambda x: q @ x,
        jnp.zeros_like(q),
        equalities=lambda x: A @ x - b,
        inequalities=lambda x: G @ x - h,
        **{"prox": gj.prox.nonnegative(), "solver": SOLVER} | options,
    )


@jax.jit
def outcome(data):
    sol = minimise(*data)
    return sol.status, sol.num_evals, data[0] @ sol.value


def outcomes(dtype="float64", **options):
    # About one in 300 is nearly degenerate and takes over 100,000 steps, as seed 4 does.
    programs, least = zip(*(program(seed, **options) for seed in range(5, 15)), strict=True)
    found = [outcome([x.astype(dtype) for x in data]) for data in programs]
    status, counts, costs = np.array(found).T
    return status, counts, abs(costs / np.array(least) - 1)


@pytest.mark.slow
def test_counts_do_not_depend_on_units():
    plain = np.median(outcomes()[1])
    for options, most in [({"unit": 1e6}, 1.2), ({"currency": 1e-6}, 1.2), ({"span": 3}, 3)]:
        status, counts, errors = outcomes(**options)
        assert (status == gj.Status.CONVERGED).all() and errors.max() < 1e-7
        assert np.median(counts) < most * plain < 5000


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_programs_without_a_solution(dtype):
    for flaw in ("infeasible", "unbounded"):
        assert (outcomes(dtype, flaw=flaw, span=1)[0] == gj.Status.NO_SOLUTION).all()
    status, _, errors = outcomes(dtype, span=1)
    assert (status == gj.Status.CONVERGED).all() and errors.max() < 1e-3


@pytest.mark.slow
def test_a_far_bound_or_a_slight_curve_is_not_unbounded():
    def solve(upper, curve):
        options = {"prox": gj.prox.box(0, upper), "inequalities": lambda x: x[1] - x[0]}
        cost = lambda x: curve * x[0] ** 2 / 2 - x[0] + x[1]
        return gj.minimize(cost, np.zeros(2), solver=SOLVER, max_steps=5000, **options)

    run = jax.jit(solve)
    assert run(np.inf, 0.0).status == gj.Status.NO_SOLUTION
    for sol in (run(1e15, 0.0), run(np.inf, 1e-15)):
        assert sol.converged and np.allclose(sol.value, np.array([1e15, 0]), rtol=1e-8)


@pytest.mark.slow
def test_a_slack_constraint_may_have_any_size():
    (q, A, b, G, h), least = program(5)
    for limit in (1e3, 1e9, 1e20):
        data = q, A, b, np.vstack([G, np.ones(N)]), np.r_[h, limit]
        status, count, cost = map(float, outcome([x.astype("f4") for x in data]))
        assert status == gj.Status.CONVERGED and count < 5000 and abs(cost / least - 1) < 1e-4


@pytest.mark.slow
def test_a_barrier_is_not_unbounded():
    options = {"prox": gj.prox.box(1e-9, np.inf), "inequalities": lambda x: x[0] - 2 * x[1]}
    sol = gj.minimize(lambda x: sum(x - jnp.log(x)), np.zeros(3, "f4"), solver=SOLVER, **options)
    assert np.allclose(sol.value, 1, rtol=1e-4)


@pytest.mark.slow
def test_a_set_given_by_its_conjugate_is_not_lost_from_afar():
    case = ("program", "conjugate")
    solve = jax.jit(lambda p: planted.solve(*case, p, solver=SOLVER, max_steps=20_000))
    rng = np.random.default_rng(0)
    for data, solution, _ in (planted.draw(rng, *case, 0) for _ in range(30)):
        sol, z = solve(data)
        assert sol.converged and np.allclose(z, solution, atol=1e-6)


def value_of(A):
    m, n = A.shape
    cost, bounds = np.r_[np.zeros(m), 1], [(0, None)] * m + [(None, None)]
    return scipy.optimize.linprog(
        cost, np.c_[A.T, -np.ones(n)], np.zeros(n), [1 - cost], [1], bounds
    ).fun


@pytest.mark.slow
def test_games_under_vmap_with_a_constant_added_or_one_huge_payoff():
    payoffs = np.random.default_rng(0).normal(size=(10, 30, 40))
    payoffs[2:4] = payoffs[:2] + 100  # which makes the norm 300 times larger
    payoffs[4:, 0, 0] = 1e4
    sols = jax.vmap(lambda A: gj.problems.matrix_game(A).solve(solver=gj.Auto(), tol=1e-8))(payoffs)
    assert sols.solver == "PrimalDual" and sols.converged.all()
    assert sols.num_evals[:4].max() < 5000
    for A, x, y in zip(payoffs, *map(np.asarray, sols.value), strict=True):
        assert np.allclose([(x @ A).max(), (A @ y).min()], value_of(A), rtol=0, atol=1e-6)


def test_denoising_by_a_stencil(relaxed):
    noisy = np.random.default_rng(0).normal(size=(8, 9))
    jumps = lambda u: (u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1])
    K = lambda u, p: jnp.sum((u - noisy) ** 2) / 2 + jnp.sum(jnp.stack(jumps(u)) * p)
    disc = gj.prox.l2_ball(0.3, axis=0)
    sol = gj.saddle(K, noisy, np.zeros((2, 7, 8)), prox_y=disc, solver=SOLVER, tol=1e-7)
    u = cvxpy.Variable(noisy.shape)
    lengths = cvxpy.norm(cvxpy.vstack([cvxpy.vec(x, "C") for x in jumps(u)]), axis=0)
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u - noisy) / 2 + 0.3 * lengths.sum())).solve()
    assert np.allclose(sol.value[0], u.value, atol=2e-4)


@pytest.mark.slow
def test_curvature_in_both_blocks_that_changes_and_a_group_penalty():
    rng = np.random.default_rng(1)
    A, b, groups = rng.normal(size=(5, 12)), rng.normal(size=5), np.arange(12) // 3
    K = lambda x, y: jnp.exp(-x).sum() + y @ (A @ x - b) - y @ y / 2
    options = {"prox_x": gj.prox.group_lasso(2.0, groups), "solver": SOLVER}
    sol = gj.saddle(K, np.full(12, -8.0), np.zeros(5), **options)
    x = cvxpy.Variable(12)
    penalty = sum(cvxpy.norm(x[i : i + 3]) for i in range(0, 12, 3))
    cost = cvxpy.exp(-x).sum() + cvxpy.sum_squares(A @ x - b) / 2 + 2 * penalty
    cvxpy.Problem(cvxpy.Minimize(cost)).solve()
    assert np.allclose(sol.value[0], x.value, atol=2e-4) and sol.num_evals < 5000


@pytest.mark.slow
def test_a_stored_state_goes_on_exactly_or_with_new_data():
    data, _ = program(0)
    whole, part = (minimise(*data, tol=0, max_steps=n) for n in (100, 37))
    state = pickle.loads(pickle.dumps(part.state))
    assert np.allclose(minimise(*data, tol=0, max_steps=63, state=state).value, whole.value, 1e-12)
    other, least = program(1, unit=1e3)
    sol = minimise(*other, tol=1e-8, max_steps=20_000, state=state)
    assert np.isclose(other[0] @ sol.value, least)


@pytest.mark.slow
def test_gradient_of_the_least_cost():
    (q, A, b, G, h), _ = program(2)
    q = q + np.random.default_rng(0).random(N) / 10
    gradient = jax.grad(lambda q: q @ minimise(q, A, b, G, h).value)(q)
    assert np.allclose(gradient, scipy.optimize.linprog(q, G, h, A, b).x, atol=1e-6)


def test_a_compiled_step_reads_the_matrix_twice():
    def solve(A):
        K = lambda x, y: jnp.sum(x**2) + x @ A @ y
        return gj.saddle(K, np.ones(710), np.ones(530), solver=SOLVER, tol=1e-6).value

    text = jax.jit(solve).lower(np.ones((710, 530))).compile().as_text()
    (body,) = [x for x in text.split("\n\n") if re.search(r' while\(.*graal_step/while"', x)]
    matrices = re.findall(r"(%\S+) = f64\[(?:710,530|530,710)\]", body)
    operands = re.findall(r" (?:fusion|dot|copy|transpose|custom-call)\((.*?)\)", body)
    assert sum(name in matrices for names in operands for name in names.split(", ")) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "cause"),
    [
        (lambda **o: gj.solve(lambda z: z, (1.0, 1.0), **o), "takes gj.saddle"),
        (lambda **o: gj.minimize(lambda x: x**2, 1.0, **o), "takes gj.saddle"),
        (lambda **o: gj.saddle(lambda x, y: x**2 * y, 1.0, 1.0, **o), "<A x, y> alone"),
        (lambda **o: gj.minimize(abs, 1.0, inequalities=jnp.exp, **o), "linear constraints"),
        (lambda **o: gj.saddle(jnp.multiply, 1.0, 1.0, prox=gj.prox.l2_ball(), **o), "each block"),
    ],
)
def test_other_problems_are_refused(solve, cause):
    with pytest.raises(ValueError, match=f"{cause}.*Auto"):
        solve(solver=SOLVER)
    assert jax.eval_shape(lambda: solve(solver=gj.Auto())).solver != "PrimalDual"
