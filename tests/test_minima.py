"""Problems that are not convex, against closed forms, SciPy and a check of their curvature.

`GRAAL_FULL=1 XLA_FLAGS= pytest -s -m status tests/test_minima.py` runs 5,000 in each dtype.
"""

import os

import jax
import jax.numpy as jnp
import nonconvex
import numpy as np
import pytest
import scipy.sparse
from reference import quietly

import graal_jax as gj

pytestmark = pytest.mark.slow
FULL, AUTO = bool(os.environ.get("GRAAL_FULL")), gj.Auto()
COUNT = 1000 if FULL else 100
CASES = [(name, dtype) for name in nonconvex.FAMILIES for dtype in nonconvex.WRONG]
if not FULL:
    CASES = [x for x in CASES if x[1] == "float64" or x[0] in ("wells", "quadratics")]


@pytest.mark.status
@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_no_false_claim_and_as_many_minima_as_scipy(name, dtype):
    found, _ = nonconvex.outcomes(name, COUNT, dtype)
    assert not found["false"] and not found["false minimum"]
    peers = nonconvex.FAMILIES[name].peers[: None if FULL else 1]
    theirs = {peer: nonconvex.minima_by_scipy(name, peer, COUNT) for peer in peers}
    print(name, dtype, len(found["minimum"]), theirs)
    assert len(found["minimum"]) >= max(theirs.values()) - COUNT / 100 > COUNT / 2


def test_the_judge_refuses_a_saddle_and_a_far_point():
    d = {"centres": np.array([[2.0, 0, 0], [-2, 0, 0]]), "widths": np.ones((2, 3))}
    d |= {"depths": np.ones(2)}
    verdicts = [nonconvex.judged("wells", np.array([x, 0.0, 0]), d) for x in (0, 12, 99, 1.9)]
    assert verdicts == [(True, False)] + [(False, False)] * 3


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_a_well_is_found_from_its_rim_in_any_unit(tol):
    """At 1.3 the cost is convex but nearly straight, and Newton's step leaps over the well."""
    starts, units = np.meshgrid([-3, 0, 1, 1.29, 1.3, 1.35, 2.7, 6], [1e-4, 1, 1e4])

    def solve(start, unit):
        cost = lambda x: -jnp.exp(-((x / unit - 2) ** 2)) * unit
        return gj.minimize(cost, start * unit, solver=AUTO, tol=tol)

    sol = gj.batch(solve)(starts.ravel(), units.ravel())
    is_met = (starts.ravel() == -3) & (tol is not None)  # the slope there is 1e-10
    np.testing.assert_allclose((sol.value / units.ravel())[~is_met], 2, rtol=1e-8)
    assert sol.is_minimum.all()


def test_a_saddle_that_newton_lands_on_is_left_and_split_solves_agree():
    cost = lambda x: (x[0] - 2) ** 2 + (1 - x[0]) * x[1] ** 2 + x[1] ** 4
    solve = jax.jit(
        lambda steps, state: gj.minimize(
            cost, np.zeros(2), solver=AUTO, max_steps=steps, state=state
        )
    )
    saddle = gj.minimize(cost, np.array([2.0, 0]), solver=AUTO, max_steps=0)
    assert saddle.converged and not saddle.is_minimum and "no minimum" in saddle.message
    first = jax.jit(lambda: gj.minimize(cost, np.zeros(2), solver=AUTO, max_steps=1))()
    np.testing.assert_allclose(first.value, [2, 0], atol=1e-9)
    whole = solve(99, first.state)
    np.testing.assert_allclose(abs(whole.value), [7 / 3, (2 / 3) ** 0.5], rtol=1e-9)
    assert whole.is_minimum and "no minimum" not in whole.message
    for split in range(1, int(whole.num_steps) - 1):
        again = solve(99, solve(split, first.state).state)
        assert again.num_steps == whole.num_steps and again.is_minimum


def test_a_corner_with_no_force_is_left_only_if_the_cost_falls_inside():
    def solve(sign):
        box = gj.prox.box(0, 1)
        cost = lambda x: x @ x / 2 + 2 * sign * x.prod()
        return gj.minimize(cost, np.zeros(2), prox=box, solver=AUTO)

    sol = gj.batch(solve)(np.array([1.0, -1]))
    assert sol.is_minimum.all()
    np.testing.assert_array_equal(sol.value, [[0, 0], [1, 1]])


def test_a_start_among_equal_minima_stays():
    cost = lambda x: (x[0] - x[1]) ** 2 + x[2] * (6 * x[0] + 6 * x[1] + 4 * x[2])
    sol = gj.minimize(cost, np.zeros(3), prox=gj.prox.box(0, 1), solver=AUTO)
    assert sol.is_minimum and not sol.value.any()


def test_minima_that_are_not_isolated_are_found_in_float32():
    solve = lambda x, c: gj.minimize(lambda x: (x.prod() / c - 1) ** 2, x, solver=AUTO)
    products = np.array([1, 1e4, 1e4], "f4")
    sol = gj.batch(solve)(np.array([[0, 0], [0, 0], [1, -1]], "f4"), products)
    assert sol.is_minimum.all()
    np.testing.assert_allclose(sol.value.prod(1), products, rtol=1e-4)


def test_a_small_cost_has_its_curvature_seen_beside_a_constraint():
    draws = np.random.default_rng(0).normal(size=(20, 4, 4))
    draws[:, 1, 0] = 1e-5  # so that one unknown is hardly in the constraint

    def solve(vectors):
        cost = lambda x: 1e-9 * (x @ vectors) ** 2 @ np.array([0.5, -1, 2, 3])
        return gj.minimize(cost, vectors[:, 0], equalities=lambda x: x @ x - 1, solver=AUTO)

    vectors = np.linalg.qr(draws)[0]
    sol = gj.batch(solve)(vectors)
    assert sol.is_minimum.all()
    np.testing.assert_allclose(abs(np.sum(sol.value * vectors[:, :, 1], 1)), 1)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_least_eigenvector_from_a_start_at_the_greatest(is_sparse):
    n = 30
    matrix = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    values, vectors = np.linalg.eigh(matrix)
    solver = gj.InteriorPoint(sparsity=scipy.sparse.csr_array(matrix) if is_sparse else None)
    sphere = lambda x: x @ x - 1
    sol = gj.minimize(lambda x: x @ matrix @ x, vectors[:, -1], equalities=sphere, solver=solver)
    assert sol.is_minimum and sol.multipliers.equality == pytest.approx(-values[0])
    assert abs(sol.value @ vectors[:, 0]) == pytest.approx(1)


def test_each_side_of_a_saddle_problem_goes_its_own_way():
    bowl = lambda x: x**4 / 4 - x**2 / 2
    sol = gj.saddle(lambda x, y: bowl(x) - bowl(y) + x * y / 10, 0.0, 0.0, solver=AUTO)
    (x, y), slope = sol.value, jax.grad(bowl)
    assert sol.is_minimum and min(abs(x), abs(y)) > 0.9
    np.testing.assert_allclose([slope(x) + y / 10, slope(y) - x / 10], 0, atol=1e-9)


def test_a_game_that_is_not_monotone_has_an_equilibrium_all_the_same():
    """The first player follows the second eightfold. Both begin where their costs are concave."""
    misses = lambda x: (x[0] - 1 - 8 * (x[1] - 1), x[1] - 1 + (x[0] - 1) / 10)
    costs = [lambda x, i=i: jnp.log1p(misses(x)[i] ** 2) for i in range(2)]
    starts = np.array([[3.0, 4], [-5, 4], [9, -2], [0, -1]])
    sol = gj.batch(lambda x: gj.nash(costs, tuple(x), solver=AUTO, max_steps=100))(starts)
    assert sol.is_minimum.all()
    np.testing.assert_allclose(sol.value, 1, atol=1e-8)


def test_a_cost_that_falls_without_limit_diverges():
    with quietly():
        sol = gj.minimize(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2), solver=AUTO)
    assert sol.status == gj.Status.DIVERGED and not sol.is_minimum and sol.num_steps < 200


def test_a_plain_operator_follows_its_flow_but_keeps_to_a_root_that_it_starts_by():
    solve = lambda z: gj.solve(lambda z: (z**3 - z) * jnp.exp(-z * z), z, solver=AUTO)
    sol = gj.batch(solve)(np.array([0.3, -0.3, 6, -2, 0]))
    assert sol.converged.all() and sol.is_minimum is None
    np.testing.assert_allclose(sol.value, [1, -1, 1, -1, 0], atol=1e-9)


def test_a_flow_leaves_a_hilltop_whose_determinant_is_positive():
    sol = gj.solve(lambda z: z**3 - z, np.array([0.3, -0.2]), solver=AUTO)
    np.testing.assert_allclose(sol.value, [1, -1])


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated(), gj.GRAAL(1e4)], ids=type)
def test_where_f_has_faded_is_no_solution_and_where_it_is_flat_is_one(solver, dtype):
    """The second entry always has a root. The first fades in three ways, or is flat."""

    def solve(kind):
        fading = lambda x: [-jnp.exp(-x), jnp.tanh(x) - 1, -((1 + x * x) ** -8)]
        first = lambda x: jnp.stack([*fading(x), jnp.minimum(x - 3, 0)])[kind]
        F = lambda z: jnp.stack([first(z[0]), 1e-5 * (z[1] - 1)])
        return gj.solve(F, np.array([0, 1], dtype), solver=solver, max_steps=20_000)

    sol = gj.batch(solve)(np.arange(4))
    assert list(sol.converged) == [False] * 3 + [True] and sol.value[3, 0] > 3 - 1e-4
    assert sol.status[0] == gj.Status.DIVERGED


@pytest.mark.parametrize(("dtype", "error"), [("f8", 1e-10), ("f4", 1e-3)])
def test_a_ratio_is_minimised_without_running_out_along_its_ray(dtype, error):
    rng = np.random.default_rng(0)
    roots, starts = rng.normal(size=(40, 9, 6)), rng.normal(size=(40, 6))
    least = np.linalg.eigh(roots.mT @ roots)[1][:, :, 0]
    starts[20:] = least[20:] + np.logspace(-6, -2, 20)[:, None] * starts[20:]
    solve = lambda A, x: gj.minimize(lambda x: jnp.sum((A @ x) ** 2) / (x @ x), x, solver=AUTO)
    sol = gj.batch(solve)(roots.astype(dtype), starts.astype(dtype))
    assert sol.is_minimum.all() and sol.num_steps.max() <= 25
    x = np.asarray(sol.value, float)
    np.testing.assert_allclose(x / np.sum(x * least, 1, keepdims=True), least, atol=error)


def test_a_loss_whose_gradient_levels_off_is_minimised_in_a_few_steps():
    """With the model's own probabilities as labels, the true weights are the minimum."""
    rng = np.random.default_rng(0)
    features, true = rng.normal(size=(50, 12, 4)), rng.normal(size=(50, 4))

    def solve(A, true, start):
        labels = jax.nn.sigmoid(A @ true)
        loss = lambda x: jnp.sum(jax.nn.softplus(A @ x) - labels * (A @ x))
        return gj.minimize(loss, start, solver=AUTO)

    sol = gj.batch(solve)(features, true, 3 * rng.normal(size=(50, 4)))
    assert sol.is_minimum.all() and sol.num_steps.max() <= 16
    np.testing.assert_allclose(sol.value, true, atol=1e-10)


def test_a_valley_that_is_nearly_level_is_no_minimum_in_float32():
    """These fits pass a frequency near zero, where amplitude, frequency and phase trade off."""
    seeds = np.array([276, 1317, 1770, 1930, 3148, 4203])
    data = jax.tree.map(lambda x: x[seeds], nonconvex.drawn("fits", seeds[-1] + 1))
    single = jax.tree.map(lambda x: x.astype("f4"), data)
    sol = gj.batch(lambda d: nonconvex.solve("fits", d))(single)
    claimed = np.flatnonzero(sol.converged)
    assert len(claimed) >= 3
    for i in claimed:
        x, d = np.asarray(sol.value[i], float), nonconvex.instances(data)[i]
        assert nonconvex.judged("fits", x, d, "float32") == (True, True)


def test_a_saddle_on_a_sphere_is_left_in_a_few_steps_whatever_the_multiplier():
    """The shifts change no eigenvector, but a step along the tangent raises the cost by them."""
    roots = np.random.default_rng(1).normal(size=(16, 4, 4))
    matrices = roots + roots.mT + np.repeat([0, 10, 100, 1000], 4)[:, None, None] * np.eye(4)
    vectors, sphere = np.linalg.eigh(matrices)[1], lambda x: x @ x - 1
    solve = lambda A, x: gj.minimize(lambda x: x @ A @ x, x, equalities=sphere, solver=AUTO)
    sol = gj.batch(solve)(matrices, vectors[:, :, -1])
    assert sol.is_minimum.all() and sol.num_steps.max() <= 25
    np.testing.assert_allclose(abs(np.sum(sol.value * vectors[:, :, 0], 1)), 1)


def test_points_in_a_row_close_up_into_a_triangle():
    apart = lambda x: 1 - jnp.sum((x - jnp.roll(x, 1, 0)) ** 2, 1)
    solve = lambda x: gj.minimize(lambda x: jnp.sum(x * x), x, inequalities=apart, solver=AUTO)
    sol = gj.batch(solve)(np.multiply.outer([1, 2], [[-1.0, 0], [0, 0], [1, 0]]))
    assert sol.is_minimum.all() and sol.num_steps.max() <= 100
    np.testing.assert_allclose(np.sum(sol.value**2, (1, 2)), 1)
