"""Models from .nl files, in Python, on the command line and through Pyomo."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from nl_files import EXP, FREE, LOG, MINUS, OVER, PLUS, POSITIVE, POWER, SUM, TIMES, linear, nl

import graal_jax as gj
from graal_jax._cli.main import main
from graal_jax.problems._nl import diagnosis, program

COMMAND = shutil.which("graal-jax", path=str(Path(sys.executable).parent))
# x >= 0 complements exp(x) - y, where y^3 + y = 10.
SIMPLE = nl([((EXP, "v0"), "v0", {1: -1}), ((POWER, "v1", 3), 10, {1: 1})], [POSITIVE, FREE])
NO_ROOT = nl([((PLUS, (POWER, "v0", 2), 1), 0)], [FREE], [1])
INFEASIBLE = nl(linear([[0, -1], [1, 0]], [-1, 0], ["v0", "v1"]), [POSITIVE] * 2)


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "model.nl").write_bytes(content)
        return str(tmp_path / "model.nl")

    return saved


@pytest.fixture
def solve(saved):
    return lambda content, **options: gj.problems.from_nl(saved(content)).solve(**options)


def test_models_of_different_sizes_share_a_program(solve):
    np.testing.assert_allclose(solve(SIMPLE).value, [np.log(2), 2], rtol=1e-12)
    programs = program.run._cache_size()
    for size in (1, 7, 200):
        rows = [((EXP, f"v{i}"), i + 1) for i in range(size)]
        sol = solve(nl(rows, [FREE] * size), solver=gj.Auto())
        np.testing.assert_allclose(sol.value, np.log(np.arange(size) + 1), atol=1e-12)
    assert program.run._cache_size() == programs and sol.solver == "InteriorPoint"
    with jax.enable_x64(False):
        assert abs(float(np.asarray(solve(SIMPLE).value)[0]) - np.log(2)) < 1e-14


def test_an_economy_with_no_numeraire_that_starts_at_zero_prices(solve):
    """Two people own one good each, and spend 0.3 and 0.6 of their income on the first."""
    demand = lambda a, b, price: (OVER, (PLUS, (TIMES, a, "v0"), (TIMES, b, "v1")), price)
    rows = [((MINUS, 1, demand(0.3, 0.6, "v0")), "v0"), ((MINUS, 1, demand(0.7, 0.4, "v1")), "v1")]
    for start in ([0, 0], [1, 30]):
        prices = solve(nl(rows, [POSITIVE] * 2, start)).value
        np.testing.assert_allclose(prices[0] / prices[1], 6 / 7, rtol=1e-9)


def test_a_free_variable_that_starts_on_the_edge_of_a_logarithm(solve):
    rows = [((LOG, "v0"), 2), ((LOG, (MINUS, "v0", "v1")), 0)]
    np.testing.assert_allclose(solve(nl(rows, [FREE] * 2)).value, np.exp(2) - np.array([0, 1]))


def test_an_equation_holds_though_its_variable_has_bounds(solve):
    rows = [((MINUS, 4, (POWER, "v0", 2)), 0)]  # as a complementarity problem, 0 would solve it
    np.testing.assert_allclose(solve(nl(rows, [POSITIVE])).value, [2])
    with pytest.warns(gj.ConvergenceWarning):
        assert not solve(nl(rows, [(0, 1)]), max_steps=100).converged


def test_signs_and_order_of_equations_do_not_matter(solve):
    """Each model is the first-order conditions of a convex program with a planted solution."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        A, x, y = rng.normal(size=(3, 8)), rng.normal(size=8), rng.normal(size=3)
        terms = np.block([[np.zeros((8, 8)), A.T], [A, np.zeros((3, 3))]])
        curved = [*((EXP, f"v{i}") for i in range(8)), 0, 0, 0]
        limits, signs = np.r_[np.exp(x) + y @ A, A @ x], rng.choice([-1, 1], 11)
        row = lambda s, e, b, a: ((TIMES, s, e), s * b, dict(enumerate(s * a)))
        rows = list(map(row, signs, curved, limits, terms))
        sol = solve(nl([rows[i] for i in rng.permutation(11)], [FREE] * 11))
        np.testing.assert_allclose(sol.value, np.r_[x, y], atol=1e-9)


@pytest.mark.slow
def test_equations_in_jax_with_any_signs_and_pairs():
    """Newton's steps overshoot an arctangent, and a pull or aGRAAL suit only one of the signs."""
    rng = np.random.default_rng(0)
    target, mix = 30 * rng.normal(size=(40, 6)), np.eye(6) + 0.3 * rng.normal(size=(40, 6, 6))
    signs, orders = rng.choice([-1.0, 1], (40, 6)), np.argsort(rng.random((40, 6)))

    def solve(target, mix, signs, order):
        F = lambda z: (signs * jnp.arcsinh(mix @ (z - target)))[order]
        return gj.solve(F, np.zeros(6), solver=gj.InteriorPoint())

    sols = gj.batch(solve)(target, mix, signs, orders)
    assert sols.converged.all()
    np.testing.assert_allclose(sols.value, target, atol=1e-6)


@pytest.mark.slow
def test_a_program_and_its_duals(solve):
    """Problem 71 of Hock and Schittkowski, with the duals that Ipopt's manual gives."""
    names = [f"v{i}" for i in range(4)]
    cost = (PLUS, (TIMES, (TIMES, "v0", "v3"), (SUM, *names[:3])), "v2")
    product = (TIMES, (TIMES, "v0", "v1"), (TIMES, "v2", "v3"))
    rows = [(product, (25, np.inf)), ((SUM, *((POWER, x, 2) for x in names)), 40)]
    for sign in (1, -1):
        sol = solve(nl(rows, [(1, 5)] * 4, [1, 5, 5, 1], (TIMES, sign, cost), sign < 0))
        np.testing.assert_allclose(sol.value, [1, 4.74299964, 3.82114998, 1.37940829], atol=1e-6)
        duals = np.concatenate(sol.multipliers)
        np.testing.assert_allclose(sign * duals, [0.55229366, -0.16146856], atol=1e-6)
        assert sol.is_minimum and "local optimum" in sol.message
        content = nl(rows, [(1, 5)] * 4, sol.value.tolist(), (TIMES, sign, cost), sign < 0)
        again = solve(content, multipliers=sol.multipliers)
        assert again.is_minimum and again.num_steps == 0


@pytest.mark.slow
def test_an_objective_with_no_slope_at_the_start(solve):
    budget, box = linear([[1, 2]], [0], [(-np.inf, 100)]), [POSITIVE] * 2
    utility = (TIMES, (POWER, "v0", 0.3), (POWER, "v1", 0.7))
    np.testing.assert_allclose(solve(nl(budget, box, (), utility, True)).value, [30, 35])
    needs = (PLUS, (LOG, (MINUS, "v0", 2)), (LOG, (MINUS, "v1", 4)))
    np.testing.assert_allclose(solve(nl(budget, box, (), needs, True)).value, [47, 26.5])
    hill = solve(nl([], [(-1, 2)], [0.25], (TIMES, -0.25, (POWER, "v0", 2))))
    assert hill.value[0] == 2 and hill.is_minimum


def test_a_linear_program_with_ranges(solve):
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(9, 5)), rng.normal(size=5)
    cost = (SUM, *((TIMES, x, f"v{i}") for i, x in enumerate(c)))
    sol = solve(nl(linear(A, np.zeros(9), [(-1, 2)] * 9), [FREE] * 5, objective=cost))
    true = scipy.optimize.linprog(c, np.r_[A, -A], [2] * 9 + [1] * 9, bounds=(None, None))
    np.testing.assert_allclose(sol.value, true.x, atol=1e-9)
    duals = true.ineqlin.marginals
    np.testing.assert_allclose(sol.multipliers.inequality, duals[:9] - duals[9:], atol=1e-9)


@pytest.mark.slow
def test_a_large_model(solve):
    size = 700
    x = np.maximum(np.sin(np.arange(size) / 20), 0)
    A = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    rows = linear(A, (x == 0) - A @ x - x**3, [f"v{i}" for i in range(size)])
    rows = [((PLUS, b, (POWER, name, 3)), name, terms) for b, name, terms in rows]
    np.testing.assert_allclose(solve(nl(rows, [POSITIVE] * size)).value, x, atol=1e-9)


@pytest.mark.slow
def test_under_transformations_and_with_other_solvers(saved):
    problem, true = gj.problems.from_nl(saved(SIMPLE)), np.array([np.log(2), 2])
    values = jax.jit(jax.vmap(lambda z0: problem.solve(z0=z0).value))(np.eye(2))
    np.testing.assert_allclose(values, [true, true])
    np.testing.assert_allclose(problem.solve(solver=gj.AGRAAL()).value, true, atol=1e-7)
    np.testing.assert_allclose(
        problem.solve(state=problem.solve(tol=0, max_steps=2).state).value, true
    )

    def shifted(p):  # the right side of the equation becomes 10 + p
        F = lambda z: problem.operator(z) - p * np.array([0.0, 1.0])
        return gj.solve(F, problem.z0, prox=problem.prox, solver=gj.Auto()).value[1]

    np.testing.assert_allclose(jax.grad(shifted)(0.0), 1 / 13)


def test_the_table(saved, tmp_path, capsys):
    (tmp_path / "model.col").write_text("=1+1\nprice[a,b]\n")
    assert main(["solve", saved(SIMPLE), "--output", str(tmp_path / "out.csv")]) == 0
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header == ["name", "value", "lower", "upper", "F"]
    assert [row[0] for row in rows] == ["'=1+1", "price[a,b]"]
    true = [[np.log(2), 0, np.inf, 0], [2, -np.inf, np.inf, 0]]
    np.testing.assert_allclose(np.array(rows)[:, 1:].astype(float), true, atol=1e-12)
    assert "step 1 " in capsys.readouterr().out


def test_a_failure_names_its_rows_and_writes_nothing(saved, tmp_path, capsys):
    (tmp_path / "model.row").write_text("fine\nmistake\n")
    model = saved(nl([("v0", 1), ((LOG, (MINUS, -1, (EXP, "v1"))), 0)], [FREE] * 2))
    assert main(["solve", model, "-o", str(tmp_path / "out.csv")]) == 1
    out = capsys.readouterr().out
    assert "worst      mistake" in out and "mistake is NaN at the start" in out
    assert not (tmp_path / "out.csv").exists()
    assert main(["solve", model, "-o", model]) == 1 and "reads it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "options", "code"),
    [
        (SIMPLE, ["crash_method=none"], 0),
        (INFEASIBLE, [], 200),
        (nl([("v0", 0)], [(2, 1)]), [], 200),
        (nl(linear([[1, -1]], [0], [(0, 1)]), [FREE] * 2, objective="v0"), [], 300),
        (NO_ROOT, ["major_iteration_limit", "3"], 473),
        (NO_ROOT, ["time_limit=0"], 472),
        (NO_ROOT, [], 200),
        (nl(linear([[1]], [0], [(1, 9)]), [FREE], [2], objective="v0"), ["maxit=0"], 400),
        (nl(linear([[1]], [0], [(1, 9)]), [FREE], [0], objective="v0"), ["maxit=0"], 473),
        (nl([((LOG, -1), 0, {0: 1})], [FREE]), [], 500),
        (nl([("v0", 0)], [FREE] * 2), [], 500),
    ],
    ids=[
        "solved",
        "infeasible",
        "crossed",
        "unbounded",
        "steps",
        "time",
        "locally infeasible",
        "steps at a feasible point",
        "steps at an infeasible one",
        "not finite",
        "not square",
    ],
)
def test_result_codes(saved, content, options, code, monkeypatch, capsys):
    monkeypatch.setenv("path_options", "major_iteration_limit=900 proximal_perturbation 1e-2")
    stub = saved(content).removesuffix(".nl")
    assert main([stub, "-AMPL", *options]) == 0
    lines = Path(stub + ".sol").read_text().splitlines()
    assert f"objno 0 {code}" in lines
    assert "proximal_perturbation is ignored" in capsys.readouterr().out
    if code == 0:
        numbers = np.array(lines[lines.index("Options") + 1 : -1], float)
        np.testing.assert_allclose(numbers, [3, 1, 1, 0, 2, 0, 2, 2, np.log(2), 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("box", "steps", "code"), [((-1, 1), 99, 0), ((-1, 1), 0, 100), (FREE, 999, 300)]
)
def test_a_program_that_starts_on_a_hilltop(box, steps, code, saved, tmp_path):
    hill = nl([], [box], [0], (TIMES, -1, (POWER, "v0", 2)))
    assert main([saved(hill), "-AMPL", f"max_steps={steps}"]) == 0
    lines = (tmp_path / "model.sol").read_text().splitlines()
    value = lines[lines.index(f"objno 0 {code}") - 1]
    assert ("no minimum" in lines[0]) == (code == 100)
    assert code == 300 or abs(float(value)) == (code == 0)


def answer(saved, content, *arguments):
    path = Path(saved(content))
    assert main([x.format(path) for x in arguments or ["{}", "-AMPL"]]) == 0
    return path.with_suffix(".sol").read_text()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_duals_of_bounds(saved, sign):
    """The best of `2 x - 3 y + z` has x on its lower bound, y on its upper one, and z on a row."""
    cost = (TIMES, sign, (SUM, (TIMES, 2, "v0"), (TIMES, -3, "v1"), "v2"))
    model = nl([("v2", (4, np.inf))], [(1, 5), (1, 5), POSITIVE], (), cost, maximize=sign < 0)
    blocks = [x.split() for x in answer(saved, model).split("suffix")[1:]]
    assert all(x[:5] == ["4", "1", str(len(x[5]) + 1), "0", "0"] for x in blocks)
    lower, upper = (0, pytest.approx(2 * sign)), (1, pytest.approx(-3 * sign))
    names = "lower_bound_duals", "ipopt_zL_out", "upper_bound_duals", "ipopt_zU_out"
    expected = dict(zip(names, (lower, lower, upper, upper), strict=True))
    assert {x[5]: (int(x[6]), float(x[7])) for x in blocks} == expected


@pytest.mark.parametrize("arguments", ["{} -AMPLls", "-s {}", "{} wantsol=1", "{} wantsol"])
def test_the_ways_to_ask_for_an_answer(saved, arguments):
    assert "objno 0 0" in answer(saved, SIMPLE, *arguments.split())


def test_wantsol_shows_values_and_hides_the_message(saved, tmp_path, capsys):
    assert main([saved(SIMPLE), "wantsol=10"]) == 0 and not (tmp_path / "model.sol").exists()
    names, values = zip(*map(str.split, capsys.readouterr().out.splitlines()), strict=True)
    assert names == ("v0", "v1") and np.allclose(np.array(values, float), [np.log(2), 2])
    assert main([saved(NO_ROOT)]) == 1 and "in conflict: c0" in capsys.readouterr().err


def test_a_header_with_no_options_gets_all_duals_and_values_and_no_sizes(saved):
    _, _, *numbers, code = answer(saved, SIMPLE.replace(b"g3 1 1 0", b"g0")).splitlines()
    np.testing.assert_allclose(np.array(numbers, float), [0, 0, np.log(2), 2])
    assert code == "objno 0 0"


def test_logistic_signpow_and_plain_column_lengths(solve):
    rows = [((79, "v0"), 0.8), ((80, "v1", 2), -9), ((80, -2, "v2"), -8)]
    model = nl(rows, [FREE] * 3, [0, 1, 1]) + b"K2\n1\n1\n"
    np.testing.assert_allclose(solve(model).value, [np.log(4), -3, 3])
    cost = (SUM, (80, "v0", 3), (TIMES, -12, "v0"), (79, "v1"), (TIMES, -0.16, "v1"))
    sol = solve(nl([], [(0.5, 9), (-9, -0.5)], [1, -1], cost))
    np.testing.assert_allclose(sol.value, [2, -np.log(4)])


def test_an_output_keeps_its_permissions_and_a_bad_path_gets_one_line(saved, tmp_path, capsys):
    for name in ("model.sol", "out.csv"):
        (tmp_path / name).touch(0o640)
    answer(saved, SIMPLE)
    assert main(["solve", saved(SIMPLE), "-o", str(tmp_path / "out.csv")]) == 0
    for path in (tmp_path / "model.sol", tmp_path / "out.csv"):
        assert path.stat().st_size and path.stat().st_mode & 0o777 == 0o640
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "astray").symlink_to("missing/file")
    for name in ("loop", "loop/x", "astray", "x" * 300, "out.csv/x"):
        assert main(["solve", saved(SIMPLE), "-o", str(tmp_path / name)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert "cannot write" in line


@pytest.mark.slow
def test_further_rows_must_hold_in_every_way_to_solve(saved):
    rows = [((EXP, "v0"), 2), ((TIMES, 2, (EXP, "v0")), 4)]
    for most, solves in ((1, True), (0.5, False)):
        problem = gj.problems.from_nl(saved(nl([*rows, ("v0", (0, most))], [FREE])))
        traced = jax.jit(lambda z0, problem=problem: problem.solve(z0=z0))(jnp.zeros(1))
        assert traced.converged == solves
        assert abs(problem.operator(jnp.array([np.log(2), 0, 0, 0]))[-1] - most + np.log(2)) < 1e-12
    with pytest.warns(gj.ConvergenceWarning, match="in conflict: c2"):
        assert problem.solve().status == gj.Status.STALLED


def test_a_further_row_picks_among_solutions_that_are_not_isolated(solve):
    rows = [((MINUS, (EXP, "v0"), (EXP, "v1")), 0), ((MINUS, "v0", "v1"), 0), ("v0", (3, 4))]
    sol = solve(nl(rows, [FREE] * 2))
    assert 3 - 1e-9 <= sol.value[0] <= 4 and abs(sol.value[0] - sol.value[1]) < 1e-9
    assert sol.message.endswith("can move together: v0, v1.")
    assert "isolated" not in solve(nl([((POWER, "v0", 4), 0)], [FREE], [1])).message


@pytest.mark.parametrize(
    ("row", "x", "meets"),
    [
        ((MINUS, (TIMES, 1e8, "v0"), 1e8 + 1e-7), 1, True),
        ((MINUS, "v0", 1.001), 1, False),
        ((TIMES, 1e-9, (PLUS, (POWER, "v0", 2), 1)), 1, False),
        ((EXP, "v0"), -40, False),
        ((MINUS, "v0", 1e15), 1e15, False),
    ],
)
def test_the_limit_is_met_by_no_row_that_is_small_throughout_or_drowned(saved, row, x, meets):
    rows = gj.problems.from_nl(saved(nl([(row, 0)], [FREE]))).prepared.rows
    assert diagnosis.meets_the_limit(rows, np.array([x], float)) == meets


def test_a_point_within_the_limit_is_accepted_when_the_steps_stall(solve):
    """Two rows that differ by 4e-7 cannot pass the relative test."""
    rows = [((PLUS, (EXP, "v0"), "v1"), 3), ((PLUS, (EXP, "v0"), "v1"), 3 + 4e-7)]
    sol = solve(nl(rows, [FREE] * 2))
    assert sol.converged and sol.num_steps < 1000
    assert abs(np.exp(sol.value[0]) + sol.value[1] - 3) < 1e-6


def test_a_bad_option_leaves_no_old_answer(saved, tmp_path, capsys):
    (tmp_path / "model.sol").write_text("old")
    assert main([saved(SIMPLE), "-AMPL", "time_limit=soon"]) == 1
    assert "time_limit" in capsys.readouterr().err and not (tmp_path / "model.sol").exists()


@pytest.mark.slow
@pytest.mark.skipif(COMMAND is None, reason="the package is not installed")
def test_through_pyomo_with_a_stored_program(tmp_path, monkeypatch, saved):
    import pyomo.environ as pyo
    from pyomo.mpec import Complementarity, complements

    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(within=pyo.NonNegativeReals), pyo.Var()
    m.shared = pyo.Expression(expr=m.y**3 + m.y)
    m.first = Complementarity(expr=complements(m.x >= 0, pyo.exp(m.x) + m.shared >= 12))
    m.second = Complementarity(expr=complements(m.z + m.x <= 5, m.z - 7 <= 0))
    m.third = pyo.Constraint(expr=m.shared == 10)
    result = pyo.SolverFactory("path", executable=COMMAND).solve(m, options={"output": "no"})
    assert pyo.check_optimal_termination(result)
    np.testing.assert_allclose([m.x(), m.y(), m.z()], [np.log(2), 2, 5 - np.log(2)], rtol=1e-10)

    (stored,) = tmp_path.rglob("model-*-cache")
    before, loud = stored.stat().st_ino, os.environ | {"PYTHONWARNINGS": "error::UserWarning"}
    done = subprocess.run([COMMAND, "solve", saved(SIMPLE)], env=loud, capture_output=True)
    assert b"Solved" in done.stdout and done.stderr == b""
    assert [path.stat().st_ino for path in tmp_path.rglob("model-*-cache")] == [before]
