"""Generated problems full of ties and huge constants, judged by other solvers.

`GRAAL_FULL=1 XLA_FLAGS= pytest -s -m status tests/test_degenerate.py` runs 20,000, and prints the
counts.
"""

import collections
import os
import re

import clarabel
import degenerate
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from degenerate import FAMILIES, INF, ROWS, WRONG, problems, stacked

import graal_jax as gj

FULL = bool(os.environ.get("GRAAL_FULL"))
COUNT, STEPS = 5000 if FULL else 300, 5000
SOLVERS = ("Auto", "PrimalDual", "Accelerated", "AGRAAL", "InteriorPoint")
CASES = [
    (family, solver, dtype)
    for family in FAMILIES
    for solver in SOLVERS
    for dtype in WRONG
    if (family, solver) != ("lcp", "PrimalDual") and (solver != "InteriorPoint" or family == "game")
]
if not FULL:
    CASES = [("lp", "Auto", "float64")] + [
        pytest.param(case, marks=pytest.mark.slow)
        for case in [
            *((family, "Auto", "float64") for family in FAMILIES[1:]),
            ("lp", "Auto", "float32"),
            ("lp", "PrimalDual", "float32"),
            ("lcp", "Accelerated", "float64"),
            ("game", "AGRAAL", "float32"),
        ]
    ]


def by_highs(d, cost):
    real, bounds = d["b"][:ROWS] < INF, np.c_[d["lower"], d["upper"]]
    rows = d["A"][:ROWS][real], d["b"][:ROWS][real], d["A"][ROWS:], d["b"][ROWS:]
    return scipy.optimize.linprog(cost, *rows, bounds, options={"presolve": False})


def by_clarabel(d):
    units = np.eye(len(d["c"]))
    A = np.r_[d["A"][ROWS:], d["A"][:ROWS], units, -units]
    b = np.r_[d["b"][ROWS:], d["b"][:ROWS], d["upper"], -d["lower"]]
    A, b, settings = A[b < INF], b[b < INF], clarabel.DefaultSettings()
    settings.verbose, sparse = False, scipy.sparse.csc_matrix
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(b) - 1)]
    data = sparse(np.triu(d["P"])), d["c"], sparse(A), b
    return clarabel.DefaultSolver(*data, cones, settings).solve()


def test_highs_and_clarabel_agree_with_the_exact_judge():
    """They get infinity for each huge limit, and so agree unless such a limit is reached."""
    for p in problems("lp", COUNT):
        d = p.without_limits()
        assert by_highs(d, 0 * d["c"]).success == p.is_feasible
        found = by_highs(d, d["c"])
        assert found.success == p.is_idle
        assert not p.is_idle or found.fun == pytest.approx(float(p.cost(p.solution)), abs=1e-7)
    solved = [(p, by_clarabel(p.without_limits())) for p in problems("qp", COUNT) if p.is_idle]
    solved = [(p, found) for p, found in solved if found.status == clarabel.SolverStatus.Solved]
    assert len(solved) > 0.7 * COUNT
    for p, found in solved:
        assert found.obj_val == pytest.approx(float(p.cost(p.solution)), abs=1e-5, rel=1e-6)


@pytest.fixture(scope="module")
def record():
    rows = collections.defaultdict(collections.Counter)
    yield rows
    for name, counts in rows.items():
        print("\n|", " | ".join(name), "|", dict(counts), end="")


def needs_1e20(p):
    """Whether the solution lies so far out that the other constants are below its last place."""
    return p.solution is not None and abs(p.solution).max() > 1e16


@pytest.mark.status
@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_no_status_is_wrong(case, record):
    family, solver, dtype = case
    drawn, options = problems(family, COUNT), {"solver": getattr(gj, solver)(), "max_steps": STEPS}
    status, z, _ = degenerate.outcomes(stacked(drawn, dtype), **options)
    found = degenerate.verdicts(drawn, dtype, status, z)
    undecided = [seed for seed in found["undecided"] if not needs_1e20(drawn[seed])]
    record[solver, dtype].update({kind: len(seeds) for kind, seeds in found.items()})
    record[solver, dtype].update(total=COUNT, undecided_at_1e20=len(found["undecided"]))
    record[solver, dtype].subtract(undecided_at_1e20=len(undecided))
    assert not found["falsely solved"] and not found["falsely denied"]
    assert len(found["right"]) > 0.4 * COUNT
    if (solver, dtype) == ("Auto", "float64"):
        assert len(undecided) <= 0.01 * COUNT


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES if FULL else ["qp", "game"])
def test_no_gradient_is_wrong(family, record):
    drawn = [p for p in problems(family, COUNT) if np.isfinite(p.slopes).any()]
    true = np.array([p.slopes for p in drawn])
    status, found = degenerate.gradients(drawn, "float64", solver=gj.Auto(), max_steps=STEPS)
    counts = np.isfinite(true) & (status == degenerate.SOLVED)[:, None]
    wrong, lost = counts & (abs(found - true) > 1e-6 * (1 + abs(true))), counts & np.isnan(found)
    record["gradients",].update(total=counts.sum(), wrong=wrong.sum(), nan=lost.sum())
    assert [p.seed for p, is_wrong in zip(drawn, wrong.any(1), strict=True) if is_wrong] == []
    assert counts.sum() > 0.3 * COUNT and lost.sum() <= 0.01 * counts.sum()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["Auto", "PrimalDual"])
def test_the_message_tells_infeasible_from_unbounded_and_names_a_conflict(solver):
    drawn = [p for p in problems("lp", COUNT) if p.solution is None]
    solve = lambda d: degenerate.solve(d, solver=getattr(gj, solver)(), max_steps=STEPS)[0]
    sols, kinds = jax.device_get(gj.batch(solve)(stacked(drawn, "float64"))), collections.Counter()
    for i in np.flatnonzero(sols.status == degenerate.DENIED):
        p, message = drawn[i], jax.tree.map(lambda x, i=i: x[i], sols).message
        kind = re.search("either|infeasible|unbounded", message)[0]
        kinds[kind] += 1
        assert kind == "either" or p.is_feasible == (kind == "unbounded")
        if kind == "infeasible":
            named = re.findall(r"(in)?equalities\[(\d)\]", message)
            kept = np.isin(np.arange(ROWS + 1), [int(j) + ROWS * (not is_in) for is_in, j in named])
            d = p.without_limits()
            assert (d["b"][kept] < INF).all()
            d |= {"A": d["A"] * kept[:, None], "b": np.where(kept, d["b"], 0)}
            assert by_highs(d, 0 * d["c"]).status == 2
    assert min(kinds["infeasible"], kinds["unbounded"]) > 0.15 * len(drawn)
    assert f"{kinds['infeasible']} infeasible, {kinds['unbounded']} unbounded" in sols.message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [("InteriorPoint", "f4"), ("PrimalDual", "f8"), ("Accelerated", "f8"), ("AGRAAL", "f4")],
)
def test_idle_limits_change_the_steps_only_a_little(solver, dtype):
    drawn = [p for p in problems("qp", COUNT) if p.is_idle and (p.data["b"] >= 1e5).any()][:60]

    def run(limit):
        def data(p):
            d = p.without_limits()
            return d | {k: np.clip(d[k], -limit, limit) for k in ("b", "lower", "upper")}

        options = {"solver": getattr(gj, solver)(), "max_steps": STEPS}
        status, _, steps = degenerate.outcomes(stacked(drawn, dtype, data), **options)
        return (status == degenerate.SOLVED).sum(), np.exp(np.log(steps + 1).mean())

    solved, steps = run(100)
    assert solved >= 50
    for limit in (1e5, 1e9, 1e20, INF):
        now = run(limit)
        assert now[0] >= solved - 2 and now[1] <= 1.3 * steps, limit


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_far_limit_does_not_push_the_answer_out_along_a_ray_of_solutions(dtype):
    """Only the difference of the last two counts. The twin rows send the solve to the path."""

    def solve(limit):
        return gj.minimize(
            lambda x: (x[2] - x[3]) ** 2,
            np.zeros(4, dtype),
            prox=gj.prox.box(-limit * np.array([0, 0, 1, 1], dtype), INF),
            inequalities=lambda x: (x[0] + x[1] - 1.5, 3 - 2 * (x[0] + x[1])),
            solver=gj.Auto(),
        )

    sol = gj.batch(solve)(np.array([1e5, 1e7, 1e9], dtype))
    x = np.asarray(sol.value)
    assert sol.converged.all() and abs(x).max() < 100
    np.testing.assert_allclose([x[:, 0] + x[:, 1] - 1.5, x[:, 2] - x[:, 3]], 0, atol=1e-5)
