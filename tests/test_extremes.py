"""Poles, valleys and infinite limits, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from reference import quietly

import graal_jax as gj

AUTO, INF = gj.Auto(), np.inf
HEATS = np.repeat([0.3, 0.02, 1e-3], 10)
SCORES = np.random.default_rng(0).uniform(0.5, 1.5, (30, 5))


def choose(kind, score, heat):
    cost, start = lambda x: jnp.sum(heat * x * jnp.log(x) - score * x), jnp.zeros(5)
    if kind == "simplex":
        return gj.minimize(cost, start, prox=gj.prox.simplex(), solver=AUTO)
    if kind == "row":
        options = {"prox": gj.prox.nonnegative(), "inequalities": lambda x: x.sum() - 1}
        return gj.minimize(cost, start, solver=AUTO, **options)
    odds = lambda x: heat * (jnp.log(x) - jnp.log1p(-x)) - (score - 1)
    return gj.complementarity(odds, start, (), 0, 1, solver=AUTO)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["simplex", "row", "both bounds"])
def test_an_entropy_whose_solution_is_very_near_its_pole(kind):
    sol = gj.batch(lambda score, heat: choose(kind, score, heat))(SCORES, HEATS)
    true = scipy.special.softmax(SCORES / HEATS[:, None], 1)
    if kind == "both bounds":
        true = scipy.special.expit((SCORES - 1) / HEATS[:, None])
    assert sol.converged.all() and true.min() < 1e-100
    np.testing.assert_allclose(sol.value, true, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "share"), [("f8", 0.75), ("f4", 0.5)])
def test_a_fit_is_not_converged_in_a_valley_or_at_a_saddle(dtype, share):
    times = np.linspace(-4, 4, 7, dtype=dtype)
    seen = np.array([30, 34, 47, 51, 78, 104, 160], dtype)
    misses = lambda p, xp=jnp: p[0] + p[1] * xp.exp(p[2] * times) - seen
    least = 2 * scipy.optimize.least_squares(misses, [20, 30, 0.3], args=(np,), ftol=1e-14).cost

    def fit(start):
        options = {"equalities": lambda z: misses(z[0]) - z[1], "max_steps": 3000, "solver": AUTO}
        return gj.minimize(lambda z: z[1] @ z[1], (start, 0 * seen), **options)

    starts = np.random.default_rng(0).normal(size=(200, 3)) * [100, 100, 0.4]
    sol = jax.device_get(gj.batch(fit)(starts.astype(dtype)))
    np.testing.assert_allclose((sol.value[1][sol.converged] ** 2).sum(1), least, rtol=1e-3)
    assert sol.converged.mean() >= share


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), AUTO, gj.PrimalDual()], ids=type)
def test_a_constraint_whose_value_is_minus_infinity_is_none(solver):
    def nearest(caps):
        cost = lambda x: jnp.sum((x - np.array([3.0, 4.0])) ** 2)
        sol = gj.minimize(cost, np.zeros(2), inequalities=lambda x: x - caps, solver=solver)
        return sol.value.sum(), sol

    run = jax.jit(jax.grad(nearest, has_aux=True))
    gradient, sol = run(np.array([INF, 1]))
    np.testing.assert_allclose([sol.value, *sol.multipliers[:1]], [[3, 1], [0, 6]], atol=1e-7)
    assert sol.converged and sol.multipliers.inequality[0] == 0 == gradient[0]
    assert gradient[1] == pytest.approx(1)
    for bad in (np.nan, -INF):
        assert run(np.array([bad, 1]))[1].status == gj.Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize("make", [gj.prox.l1_ball, lambda x: gj.prox.halfspace(np.ones(3), x)])
def test_a_prox_with_an_idle_limit(make):
    target = np.array([0.3, -2, 0])
    solve = lambda x: gj.solve(lambda z: z - target, np.ones(3), prox=make(x), solver=AUTO)
    sol = gj.batch(solve)(np.array([9, 1e5, 1e9, 1e20, INF]))
    assert sol.converged.all() and sol.num_steps.max() < 10
    np.testing.assert_allclose(sol.value, np.tile(target, (5, 1)), atol=1e-9)


def test_a_huge_entry_lends_no_tolerance_to_a_small_one():
    target = np.array([1e20, 2.0])
    with quietly():
        sol = gj.complementarity(lambda z: z - target, [1e20, 0.0], solver=gj.GRAAL(1e-30))
    assert sol.status == gj.Status.STALLED


@pytest.mark.status
def test_a_residual_that_is_zero_by_luck_far_along_a_ray():
    """`z0 - z1` cannot be both 1 and -1. From 1e17 on, both rows round to zero."""
    F = lambda z: jnp.stack([(z[0] - 1) - z[1], (z[1] - 1) - z[0]])
    with quietly():
        sol = gj.solve(F, np.zeros(2), solver=gj.GRAAL(1e17), max_steps=600)
    assert sol.residual == 0 and not sol.converged


@pytest.mark.slow
def test_a_conflict_is_named_as_the_user_wrote_it():
    rows = lambda x: {"cap": x - np.array([5, 1, 1e9]), "need": 7 - x[0] - x[1]}
    with pytest.warns(gj.ConvergenceWarning, match="infeasible") as caught:
        gj.minimize(jnp.sum, np.zeros(3), inequalities=rows, prox=gj.prox.box(0, 9), solver=AUTO)
    names = "inequalities['cap'][0], inequalities['cap'][1] and inequalities['need']."
    assert str(caught[0].message).endswith(f"conflict: {names}")


@pytest.mark.slow
def test_a_program_with_an_empty_array_of_inequalities():
    rows = {"inequalities": lambda x: x[:0], "equalities": lambda x: x.sum() - 1}
    sol = gj.minimize(lambda x: x[0], np.zeros(2), prox=gj.prox.box(0, 1), solver=AUTO, **rows)
    np.testing.assert_allclose(sol.value, [0, 1], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype"), [(gj.AGRAAL(), "f4"), (gj.Accelerated(), "f8")], ids=str
)
def test_a_far_start_does_not_make_an_unbounded_program_converge(solver, dtype):
    line = lambda x: x[0] - 2 * x[1] + 1
    options = {"inequalities": lambda x: (line(x), -line(x)), "solver": solver, "max_steps": 2000}
    sizes = np.repeat(10.0 ** np.arange(2, 14), 10)[:, None]
    starts = (np.random.default_rng(0).normal(size=(120, 2)) * sizes).astype(dtype)
    assert not gj.batch(lambda x: gj.minimize(lambda x: -x[1], x, **options))(
        starts
    ).converged.any()


@pytest.mark.slow
def test_a_far_start_does_not_excuse_rows_that_conflict_by_half_a_per_cent():
    """The rows add up to -1 wherever z is."""
    F = lambda z: jnp.stack([z[0] - z[1] - 100, z[1] - z[0] + 99])
    starts = np.logspace(8, 14, 13)[:, None] * [1, 1]
    solve = lambda z0: gj.solve(F, z0, solver=gj.Accelerated(), max_steps=1000).converged
    assert not jax.vmap(solve)(starts).any()


def test_a_constant_on_a_simplex_costs_only_the_digits_that_it_takes():
    c, constants = np.array([0.1, 0.3, 0.6]), np.array([1, 1e6, 1e9, 1e11, 1e12, 3e12])
    options = {"prox": gj.prox.simplex(), "solver": gj.Accelerated(), "max_steps": 2000}
    sol = jax.vmap(lambda k: gj.solve(lambda z: z - c + k, np.ones(3) / 3, **options))(constants)
    is_right = abs(sol.value - c[None]).max(1) <= 1e-8 + 2e-14 * constants
    assert sol.converged.sum() >= 2 and is_right[sol.converged].all()


def test_an_economy_without_a_numeraire_has_no_constants_to_miss():
    shares = np.array([0.2, 0.3, 0.5])
    sol = gj.solve(lambda p: 1 - shares * p.sum() / p, np.array([3e4, 2e4, 1e4]))
    np.testing.assert_allclose(sol.value / sol.value.sum(), shares, rtol=1e-7)
