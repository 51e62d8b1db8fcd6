"""Solves that start from the last answer, as in a control loop."""

import driving
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import quietly

import graal_jax as gj

TARGET = np.array([2.0, 1.0, 0.5])
ROWS = {"inequalities": lambda x: {"cap": x[:2] - 1.5}, "equalities": lambda x: x.sum() - 2}
ANSWER, PRICES = [1.5, 0.5, 0], ({"cap": [0.0, 0.0]}, 1.0)


def nearest(start, **options):
    return gj.minimize(lambda x: jnp.sum((x - TARGET) ** 2), start, **ROWS, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [gj.AGRAAL(), gj.Accelerated(), gj.PrimalDual(), gj.InteriorPoint()], ids=type
)
def test_every_solver_starts_from_the_given_multipliers(solver):
    sol = nearest(np.array(ANSWER), multipliers=PRICES, solver=solver, tol=1e-9)
    assert sol.converged and sol.num_steps == 0 and sol.multipliers.equality == 1
    sol = nearest(np.array(ANSWER), multipliers=({"cap": [-3, 9]}, 5), solver=solver, tol=1e-9)
    assert sol.num_steps > 0
    np.testing.assert_allclose([*sol.value, sol.multipliers.equality], [*ANSWER, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("given", "error", "text"),
    [
        (np.zeros(2), TypeError, "a pair"),
        (({"cap": np.zeros(3)}, None), ValueError, r"inequality\['cap'\].*shape \(2,\)"),
        ((np.zeros(2), None), ValueError, "inequality must have the structure"),
        ((None, "one"), ValueError, "equality must be numbers"),
    ],
)
def test_multipliers_that_do_not_fit(given, error, text):
    with pytest.raises(error, match=text):
        nearest(TARGET, multipliers=given)


def test_multipliers_without_constraints():
    with pytest.raises(ValueError, match="no such constraints"):
        gj.solve(lambda z: z, 1.0, multipliers=(1.0, None))


def test_a_players_own_multipliers():
    costs = [lambda x: (x[0] - 3) ** 2, lambda x: (x[1] - 2) ** 2]
    own = [lambda x: x[0] + x[1] - 3, None]
    sol = gj.nash(costs, [1, 2], own_inequalities=own, multipliers=((None, (4, None)), None))
    assert sol.converged and sol.num_steps == 0


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Auto()], ids=type)
def test_a_row_that_nothing_moves_may_miss_by_rounding_and_no_more(solver):
    def solve(miss):
        rows = lambda x: jnp.stack([miss + 0 * x[0], 1 - x[0], x[1] - 5])
        options = {"equalities": lambda x: -miss, "solver": solver, "max_steps": 2000}
        return gj.minimize(lambda x: x @ x, np.zeros(2), inequalities=rows, **options)

    with quietly():
        sol = gj.batch(solve)(np.array([0, 2e-16, 4e-15, 1e-11, 1e-3]))
    assert list(sol.converged) == [True] * 3 + [False] * 2
    np.testing.assert_allclose(sol.value[:3], [[1, 0]] * 3, atol=1e-8)
    np.testing.assert_allclose(sol.multipliers.inequality[:3], [[0, 2, 0]] * 3, atol=1e-7)


@pytest.mark.slow
def test_cars_reach_an_equilibrium_stay_at_it_and_follow_it_in_a_loop():
    play = jax.jit(lambda *given, y: driving.play(*given, multipliers=(y, None)))
    shifted = lambda x: np.concatenate([x[:, 1:], x[:, -1:]], 1)
    cold, warm, none = [], [], np.zeros((3, driving.HORIZON))
    for states, goals in map(driving.scene, range(32)):
        sol = play(states, goals, driving.AT_REST, y=none)
        u, y = np.stack(sol.value), np.asarray(sol.multipliers.inequality)
        assert sol.is_minimum and driving.is_equilibrium(u, y, states, goals)
        cold.append(sol.num_steps)
        for given, most in ((none, 3), (y, 1)):
            again = play(states, goals, u, y=given)
            assert again.is_minimum and again.num_steps <= most
            np.testing.assert_allclose(again.value, u, atol=1e-9)
        for _ in range(20):
            states = np.asarray(driving.advance(states, u[:, 0]))
            sol = play(states, goals, shifted(u), y=shifted(y))
            u, y = np.stack(sol.value), np.asarray(sol.multipliers.inequality)
            warm.append((sol.converged, sol.num_steps))
    converged, steps = np.array(warm).T
    assert np.median(cold) <= 30 and converged.mean() >= 0.99 and np.median(steps) <= 8


@pytest.mark.slow
def test_cars_whose_states_are_unknowns():
    play, right = jax.jit(driving.play_with_states), 0
    for scene in map(driving.scene, range(32)):
        sol = play(*scene)
        controls, y = [u for _, u in sol.value], sol.multipliers.inequality
        right += bool(sol.is_minimum) and driving.is_equilibrium(controls, y, *scene)
    assert right >= 30


@pytest.mark.slow
def test_a_tolerance_ends_a_plan_whose_goal_is_all_but_reached_in_float32():
    def plan(place):
        cost = lambda u: jnp.sum((place + 0.2 * jnp.cumsum(u) - 4) ** 2) + 0.1 * u @ u
        return gj.minimize(cost, np.zeros(10, "f4"), solver=gj.Auto(), tol=1e-4)

    places, A = np.float32(4 - np.logspace(-1, -7, 7)), 0.2 * np.tri(10)
    sol = gj.batch(plan)(places)
    per_distance = np.linalg.solve(A.T @ A + 0.1 * np.eye(10), A.sum(0))
    assert sol.converged.all() and sol.num_steps.max() <= 2
    np.testing.assert_allclose(sol.value, np.outer(4 - places, per_distance), atol=1e-4)
