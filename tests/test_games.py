"""Constraints that belong to one player, and the check by best responses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj

COSTS = [lambda x, cap: (x[0] - 3) ** 2, lambda x, cap: (x[1] - 2) ** 2]
CAP = lambda x, cap: x[0] + x[1] - cap


def test_an_own_constraint_binds_its_player_alone():
    def solve(cap):
        sol = gj.nash(COSTS, [0, 0], (cap,), own_inequalities=[CAP, None], solver=gj.Auto())
        return jnp.stack([*sol.value, sol.multipliers.inequality.own[0]])

    value, slope = jax.jvp(solve, (3.0,), (1.0,))
    np.testing.assert_allclose(value, [1, 2, 4], atol=1e-9)  # shared, it would give (2, 1)
    np.testing.assert_allclose(slope, [1, 0, -2], atol=1e-9)


@pytest.mark.slow
def test_own_and_shared_constraints_together():
    limits = {"own_equalities": [None, lambda x, cap: x[1] - x[0] / 2], "inequalities": CAP}
    sol = gj.nash(COSTS, [0, 0], (3.0,), solver=gj.Auto(), **limits)
    np.testing.assert_allclose(sol.value, [2, 1], atol=1e-9)
    np.testing.assert_allclose(sol.multipliers.inequality, 2, atol=1e-9)
    gains = lambda *xs: gj.nash_gains(COSTS, xs, (3.0,), **limits)
    np.testing.assert_allclose(gains(*sol.value), 0, atol=1e-8)
    np.testing.assert_allclose(gains(1.0, 0.5), [4 - 0.25, 0], atol=1e-8)
    assert np.isinf(gains(3.0, 1.5)).all()
    with pytest.raises(ValueError, match="own_inequalities must have a function, or None, for"):
        gj.nash(COSTS, [0, 0], (3.0,), own_inequalities=[CAP])


@pytest.mark.slow
def test_gains_count_penalties_and_expose_a_maximum():
    costs = [lambda x: (x[0] - 3) ** 2, lambda x: -(x[1] ** 2)]
    gains = lambda *xs: gj.nash_gains(costs, xs, prox=[gj.prox.l1(2.0), gj.prox.box(-1, 1)])
    np.testing.assert_allclose(gains(3.0, 0.0), [6 - 5, 1], atol=1e-8)
    assert gains(2.0, 1.5)[1] == np.inf


def test_the_penalty_of_each_prox():
    from graal_jax.prox._base import penalty

    X = jnp.array([[3.0, 0.0], [0.0, -4.0]])
    for prox, value in [
        (gj.prox.elastic_net(2.0, 1.0), 14 + 12.5),
        (gj.prox.group_lasso([1.0, 2.0]), 3 + 8),
        (gj.prox.group_lasso(2.0, np.array([[0, 1], [1, 0]])), 10),
        (gj.prox.nuclear_norm(0.5), 3.5),
        (lambda v, t: jnp.clip(v, -5, 5), 0),
        (lambda v, t: v / (1 + t), np.nan),
    ]:
        np.testing.assert_allclose(penalty(prox, X), value)


@pytest.mark.slow
def test_a_large_entry_does_not_excuse_a_small_one():
    costs = [lambda x: (x[0] - 1e7) ** 2, lambda x: (x[1] - 2) ** 2]
    assert gj.nash_gains(costs, [1e7, 2], prox=gj.prox.box(0, 1e7))[1] == 0
    assert gj.nash_gains(costs, [1e7, 2], own_inequalities=[None, lambda x: x[1] - 1])[1] == np.inf
