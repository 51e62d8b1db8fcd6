"""No claim of convergence is false, judged by each entry's error against a planted solution.

`GRAAL_FULL=1 pytest -s tests/test_trust.py` runs every combination, and prints the manual's tables.
"""

import collections
import itertools
import os

import convergence
import jax
import numpy as np
import planted
import pytest
from planted import WRONG

import graal_jax as gj

pytestmark = pytest.mark.status
FULL = bool(os.environ.get("GRAAL_FULL"))
SPANS = (0, 1, 3)
EACH = 30
LEAST_SOLVED = 95  # of 100, at each condition number
FIXED = ["GRAAL", *gj.baselines.__all__]
STATEMENTS = [
    *(("solve", prox) for prox in planted.PROXES),
    ("minimize", "l1"),
    ("saddle", "nonnegative"),
    ("nash", "nonnegative"),
    ("fixed_point", "none"),
    ("complementarity", "box"),
    ("constrained", "none"),
    ("constrained", "nonnegative"),
]
SETTINGS = list(itertools.product(["AGRAAL", "Accelerated"], WRONG))
CASES = [(*a, *b) for a in STATEMENTS for b in SETTINGS]
CURVED = {"l2_ball", "group_lasso", "second_order_cone", "psd_cone", "nuclear_norm"}
POLYHEDRAL = [x for x in STATEMENTS if x[1] not in {*CURVED, "conjugate", "from_optax", "own"}]
CASES += [(*a, "InteriorPoint", dtype) for a in POLYHEDRAL for dtype in WRONG]
CASES += [("program", prox, "PrimalDual", dtype) for prox in planted.PROXES for dtype in WRONG]
CASES += [("minimize", "l1", solver, dtype) for solver in FIXED for dtype in WRONG]
if not FULL:  # a prox of each kind, every form, and both main solvers in both dtypes
    CASES = [
        ("solve", "none", "Accelerated", "float32"),
        ("solve", "simplex", "Accelerated", "float32"),
        ("solve", "l2_ball", "AGRAAL", "float64"),
        ("solve", "affine", "AGRAAL", "float32"),
        ("solve", "from_optax", "AGRAAL", "float32"),
        ("solve", "own", "AGRAAL", "float64"),
        ("minimize", "l1", "FISTA", "float32"),
        ("saddle", "nonnegative", "AGRAAL", "float32"),
        ("nash", "nonnegative", "AGRAAL", "float64"),
        ("fixed_point", "none", "AGRAAL", "float32"),
        ("complementarity", "box", "Accelerated", "float64"),
        ("constrained", "none", "Accelerated", "float32"),
        ("constrained", "nonnegative", "InteriorPoint", "float32"),
        ("program", "simplex", "PrimalDual", "float32"),
        ("solve", "l1_ball", "InteriorPoint", "float64"),
    ]
# `Accelerated` gives each entry a step of its own under these, so it must cope with any units.
ONE_STEP = {"second_order_cone", "psd_cone", "nuclear_norm", "from_optax", "own"}


def make_solver(name, p):
    if name not in FIXED:
        return getattr(gj, name)()
    step = 0.3 * p["d"].min() ** 2  # F has a slope of at most 1.2 in the units
    if name == "KrasnoselskiiMann":
        step = jax.numpy.minimum(step, 1)
    return getattr(gj if name == "GRAAL" else gj.baselines, name)(step)


def run(form, prox, solver, dtype, draws, max_steps=20_000):
    """Whether each solve claims convergence, and the largest error in an entry."""

    def solve(p):
        sol, z = planted.solve(form, prox, p, solver=make_solver(solver, p), max_steps=max_steps)
        return sol.converged, z

    data, solutions, units = zip(*draws, strict=True)
    data = jax.tree.map(lambda *xs: np.stack(xs).astype(dtype), *data)
    converged, z = jax.device_get(gj.batch(solve)(data))
    assert np.isfinite(z).all()
    return converged, (abs(z - np.array(solutions)) / np.array(units)).max(1)


@pytest.fixture(scope="module")
def record():
    rows = collections.defaultdict(list)
    yield rows
    cells = collections.defaultdict(list)
    for (solver, _), runs in sorted(rows.items()):
        converged, error = (np.concatenate(x, 1) for x in zip(*runs, strict=True))
        worst = f"{error[converged].max():.0e}"
        cells[solver].append([converged.shape[1], *converged.sum(1), worst])
    for solver, dtypes in cells.items():
        columns = ("; ".join(map(str, column)) for column in zip(*dtypes, strict=True))
        print(f"\n| {solver} | {' | '.join(columns)} |", end="")


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_no_false_convergence(case, record, request):
    form, prox, solver, dtype = case
    if prox == "from_optax":
        request.getfixturevalue("relaxed")
    rng = np.random.default_rng(list("".join(case).encode()))
    draws = [planted.draw(rng, form, prox, span) for span in SPANS for _ in range(EACH)]
    converged, error = (x.reshape(len(SPANS), EACH) for x in run(*case, draws))
    record["the others" if solver in FIXED else solver, dtype].append((converged, error))
    jax.clear_caches()
    assert error[converged].max() <= WRONG[dtype]
    assert converged[0].mean() >= 0.9
    if solver == "InteriorPoint":
        assert converged.mean(1).min() >= 0.9
    # With a unit for each entry, `x - T(x)` is not monotone.
    if solver == "Accelerated" and prox not in ONE_STEP and form != "fixed_point":
        assert converged[-1].mean() >= 0.9


@pytest.mark.parametrize("dtype", WRONG if FULL else ["float32"])
def test_error_grows_no_faster_than_the_condition_number(dtype):
    rng, accuracy = np.random.default_rng(0), {"float32": 5e-4, "float64": 5e-8}[dtype]
    print(f"\n| worst error, {dtype} |", end="")
    for condition in (1e1, 1e2, 1e3, 1e4, 1e5, 1e6):
        draws = [planted.draw(rng, "solve", "none", span, condition) for span in (0, 3) * 50]
        converged, error = run("solve", "none", "Accelerated", dtype, draws)
        worst = error[converged].max(initial=0)
        print(f" {worst:.0e} |", end="")
        assert converged.sum() >= LEAST_SOLVED
        # The limit is relative to the point returned, so past this there is no bound.
        if accuracy * condition < 1:
            assert worst <= accuracy * condition


@pytest.mark.slow
def test_awkward_problems_and_the_rules_that_guard_them():
    case = [x[1:] for x in convergence.CASES].index(("none", "Accelerated", "float32"))
    switches = [{}, *(convergence.WITHOUT[x] for x in ("constants", "ordinary sizes", "fading"))]
    (_, claims, right, _), *others = convergence.outcomes(case, 20, switches)
    assert (claims == right).all() and right.mean() > 0.6
    assert all((claims & ~right).any() for _, claims, right, _ in others)
