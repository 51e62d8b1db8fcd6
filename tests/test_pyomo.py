"""`SolverFactory("graal")`, through the real Pyomo."""

import gc
import io
import logging
import os
import subprocess
import sys

import jax
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import graal_jax.pyomo  # noqa: F401

solver = pyo.SolverFactory("graal")
Ending = pyo.TerminationCondition


def economy(capital=80):
    """Two goods from labour and capital, with a tax on the second, and no numeraire."""
    m, share = pyo.ConcreteModel(), {"food": 0.75, "cloth": 0.25}
    m.tax, m.goods = pyo.Param(initialize=0.5, mutable=True), pyo.Set(initialize=list(share))
    m.output, m.price = pyo.Var(m.goods, initialize=90), pyo.Var(m.goods, initialize=1)
    m.wage, m.rent, m.income = (pyo.Var(initialize=x) for x in (1, 1, 180))
    cost = {i: m.wage**a * m.rent ** (1 - a) for i, a in share.items()}
    profit = lambda m, i: (
        m.output[i] >= 0,
        cost[i] * (1 + m.tax * int(i == "cloth")) >= m.price[i],
    )
    demand = lambda m, i: (m.price[i] >= 0, m.output[i] >= m.income / 2 / m.price[i])
    m.profit, m.market = (Complementarity(m.goods, rule=rule) for rule in (profit, demand))
    wages = sum(a * m.output[i] * cost[i] for i, a in share.items())
    rents = sum((1 - a) * m.output[i] * cost[i] for i, a in share.items())
    m.factors = pyo.Block()
    m.factors.labour = Complementarity(expr=complements(m.wage >= 0, wages / m.wage <= 100))
    m.factors.capital = Complementarity(expr=complements(capital >= rents / m.rent, m.rent >= 0))
    revenue = m.tax * m.output["cloth"] * cost["cloth"]
    m.budget = pyo.Constraint(expr=m.income == 100 * m.wage + capital * m.rent + revenue)
    return m


def assert_in_equilibrium(m):
    assert m.income() / m.wage() == pytest.approx(200 / (0.75 + 0.25 / (1 + m.tax())), rel=1e-10)


def printed(m):
    m.pprint(text := io.StringIO())
    return text.getvalue()


@pytest.mark.slow
def test_a_loop_of_scenarios_keeps_nothing_and_changes_only_values(caplog):
    m, counts, settings = economy(), [], dict(jax.config.values)
    m.wage.fix(1)
    for tax in np.linspace(0, 3, 60):
        m.tax = tax
        assert pyo.check_optimal_termination(solver.solve(m))
        assert_in_equilibrium(m)
        if tax in (0, 3):
            gc.collect()
            counts.append(len(gc.get_objects()))
    assert counts[1] - counts[0] < 60 and jax.config.values == settings and not caplog.records
    fresh = economy()
    fresh.wage.fix(1)
    fresh.tax = m.tax()
    for ours, theirs in zip(*(x.component_data_objects(pyo.Var) for x in (m, fresh)), strict=True):
        theirs.value = ours.value
        ours.stale = theirs.stale = False
    assert printed(m) == printed(fresh)


def test_a_numeraire_as_a_further_equation_and_a_slack_inequality():
    m = economy()
    m.numeraire, m.cap = pyo.Constraint(expr=m.rent == 7), pyo.Constraint(expr=(1, m.wage, 99))
    result = solver.solve(m)
    assert "isolated" not in result.solver.message and m.rent() == pytest.approx(7)
    assert_in_equilibrium(m)
    m.cap.set_value(m.wage <= 1)
    result = solver.solve(m, load_solutions=False)
    assert result.solver.termination_condition == Ending.infeasible
    assert "conflict: numeraire, cap" in result.solver.message and m.rent() == pytest.approx(7)


def test_with_no_numeraire_the_prices_are_named(caplog):
    with caplog.at_level(logging.WARNING):
        result = solver.solve(m := economy())
    assert_in_equilibrium(m)
    names = result.solver.message.partition("can move together: ")[2].rstrip(".").split(", ")
    assert set(names) == {"price[food]", "price[cloth]", "wage", "rent", "income"}
    assert "not isolated" in caplog.text


def test_a_wrong_sign_in_an_endowment_is_named_long_before_the_limit():
    m = economy(capital=-80)
    m.wage.fix(1)
    result = solver.solve(m, load_solutions=False, options={"max_steps": 1000})
    assert result.solver.termination_condition == Ending.infeasible
    assert "in conflict: factors.capital" in result.solver.message


def test_every_way_to_state_a_condition_and_a_model_that_was_transformed():
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(7))
    conditions = [
        (x[0] >= 1, pyo.exp(x[0]) >= 1),
        (x[1] <= 5, x[1] - 7 <= 0),
        (2 * x[2] <= 6, x[2] <= 1),
        (pyo.inequality(0, x[3], 2), x[3] - 9),
        (x[4] + 1, pyo.inequality(0, 2 * x[4], 2)),
        (x[5] == 4, x[5]),
        (x[6] + x[5] >= 0, 2 * x[6] >= 3),
    ]
    m.all = Complementarity(range(7), rule=lambda m, i: conditions[i])
    solver.solve(m)
    np.testing.assert_allclose([x[i]() for i in range(7)], [1, 5, 1, 2, 0, 4, 1.5], atol=1e-10)
    m = economy()
    m.numeraire = pyo.Constraint(expr=m.wage == 2)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    solver.solve(m)
    assert_in_equilibrium(m)


def market(first, second):
    m = pyo.ConcreteModel()
    m.p, m.s = pyo.Var(initialize=4), pyo.Var(initialize=3)
    m.first, m.second = (Complementarity(expr=complements(*x(m))) for x in (first, second))
    return m


@pytest.mark.parametrize("side", [lambda m: m.p >= 0, lambda m: 0 <= m.p, lambda m: m.p <= 9])  # noqa: SIM300
def test_fixing_a_price_drops_its_market(side):
    m = market(lambda m: (side(m), m.s * m.p >= 6), lambda m: (1 + m.s >= m.p, m.s >= 0))
    m.p.fix(2)
    assert pyo.check_optimal_termination(solver.solve(m)) and m.s() == pytest.approx(1)


@pytest.mark.parametrize("change", [lambda s: s.setub(1), lambda s: s.fix(1)])
def test_the_bounds_of_one_bare_variable_do_not_free_the_other(change):
    m = market(lambda m: (m.p >= 0, m.s >= 0.5), lambda m: (m.s >= 0, m.s - 4 >= m.p))
    change(m.s)
    assert pyo.check_optimal_termination(solver.solve(m))
    np.testing.assert_allclose([m.p(), m.s()], [0, 1], atol=1e-10)


def test_the_end_of_a_line_of_solutions_is_not_isolated():
    m = market(lambda m: (m.p >= 0, m.p + m.s >= 4), lambda m: (m.s >= 0, m.p + m.s >= 4))
    m.s.value = 0
    assert "can move together" in solver.solve(m).solver.message and m.s() == 0


@pytest.mark.parametrize("seed", range(4))
def test_an_exchange_with_a_normalisation_and_a_start_a_thousand_times_too_small(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    tastes, owned = rng.dirichlet(np.ones(4), 3), 1e3 * rng.uniform(0.1, 3, (3, 4))
    m.p, m.income = pyo.Var(range(4), initialize=1), pyo.Var(range(3), initialize=1)
    worth = lambda m, h: m.income[h] == sum(owned[h, i] * m.p[i] for i in range(4))
    spent = lambda i: sum(tastes[h, i] * m.income[h] for h in range(3))
    clears = lambda m, i: (m.p[i] >= 0, spent(i) / m.p[i] <= owned[:, i].sum())
    m.worth, m.clears = pyo.Constraint(range(3), rule=worth), Complementarity(range(4), rule=clears)
    m.total = pyo.Constraint(expr=sum(m.p.values()) == 1)
    assert pyo.check_optimal_termination(solver.solve(m))
    prices = np.linalg.svd(tastes.T @ owned - np.diag(owned.sum(0)))[2][-1]
    np.testing.assert_allclose([x() for x in m.p.values()], prices / prices.sum(), rtol=1e-8)


def test_a_program_with_a_ray_and_no_feasible_point_is_infeasible():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(1, None)), pyo.Var(bounds=(0, None))
    m.cost, m.cap = pyo.Objective(expr=-2 * m.y), pyo.Constraint(expr=m.x <= -1)
    assert solver.solve(m).solver.termination_condition == Ending.infeasible
    m.cap.set_value(m.x <= 2)
    assert solver.solve(m).solver.termination_condition == Ending.unbounded


def program(sign=1):
    """Its optimum is at x = 3, y = 2."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(3, None)), pyo.Var(), pyo.Var(initialize=5)
    m.z.fix()
    m.part = pyo.Block()
    m.part.total, m.part.off = (
        pyo.Constraint(expr=m.x + m.y - m.z >= 0),
        pyo.Constraint(expr=m.y >= 9),
    )
    m.part.off.deactivate()
    m.part.cost = pyo.Objective(expr=sign * (m.x**2 + m.y**2), sense=sign)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_duals_and_reduced_costs_now_or_later(sign):
    result = solver.solve(m := program(sign), load_solutions=False)
    assert m.y.value is None
    m.solutions.load_from(result)
    found = m.x(), m.y(), m.dual[m.part.total], m.rc[m.x], m.rc[m.y]
    np.testing.assert_allclose(found, [3, 2, 4 * sign, 2 * sign, 0], atol=1e-12)
    solver.solve((m := program(sign)).part)
    assert m.y() == pytest.approx(2)


def test_options_limits_and_output(capsys, caplog, tmp_path):
    ending = lambda **given: own.solve(economy(), **given).solver.termination_condition
    own = pyo.SolverFactory("graal", options={"max_iter": 1, "crash_method": "none"})
    assert ending() == Ending.maxIterations and "crash_method is ignored" in caplog.text
    assert ending(options={"max_iter": 99}, timelimit=0) == Ending.maxTimeLimit
    assert "step 1 " not in capsys.readouterr().out
    assert (
        ending(options_string="max_iter=99", tee=True, logfile=tmp_path / "log") == Ending.optimal
    )
    assert "step 1 " in capsys.readouterr().out and "Solved" in (tmp_path / "log").read_text()
    assert own.options.max_iter == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: setattr(m.y, "domain", pyo.Integers), "variable y is integer"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.x)), "both active"),
        (lambda m: m.part.cost.deactivate(), "0 equations for 2 variables"),
        (lambda m: m.add_component("rule", pyo.LogicalConstraint(expr=False)), "rule is a Logical"),
        (lambda m: m.part.total.set_value(pyo.log(-1 - m.y**2) >= 0), "part.total is NaN"),
    ],
)
def test_a_refusal_or_a_failure_has_the_models_own_names(change, cause):
    change(m := program())
    with pytest.raises(ValueError, match=cause):
        solver.solve(m)
    assert m.y.value is None


@pytest.mark.slow
def test_a_later_process_compiles_nothing_and_keeps_its_settings(tmp_path):
    script = (
        "import jax, test_pyomo as t; before = dict(jax.config.values); "
        "t.solver.solve(m := t.economy()); t.assert_in_equilibrium(m); "
        "assert jax.config.values == before and not jax.config.jax_enable_x64"
    )
    settings = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    stored = []
    for _ in range(2):
        folder = os.path.dirname(__file__)
        subprocess.run([sys.executable, "-c", script], env=settings, cwd=folder, check=True)
        stored += [path.stat().st_ino for path in tmp_path.rglob("model-*-cache")]
    assert len(stored) == 2 and stored[0] == stored[1]
