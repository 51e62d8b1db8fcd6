"""A loop of tax scenarios in Pyomo, beside the time that Pyomo takes to write each."""

import argparse
import os
import resource
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import graal_jax.pyomo  # noqa: F401
from bench import report
from bench.measure import timed

LABOUR, CAPITAL = 100.0, 80.0


def _shares(goods: int) -> tuple[np.ndarray, np.ndarray]:
    """Of labour in each good's cost, and of each good in the budget."""
    rng = np.random.default_rng(goods)
    return rng.uniform(0.2, 0.8, goods), rng.dirichlet(np.full(goods, 10.0))


def economy(goods: int, tax: float) -> Any:
    """Cobb-Douglas throughout, with a tax on every second good, and the wage as the numeraire."""
    m, (a, b) = pyo.ConcreteModel(), (x.tolist() for x in _shares(goods))
    m.tax, m.goods = pyo.Param(initialize=tax, mutable=True), pyo.RangeSet(0, goods - 1)
    m.output = pyo.Var(m.goods, initialize=lambda m, i: b[i] * (LABOUR + CAPITAL))
    m.price, m.rent = pyo.Var(m.goods, initialize=1), pyo.Var(initialize=1)
    m.income = pyo.Var(initialize=LABOUR + CAPITAL)
    cost, rate = lambda i: m.rent ** (1 - a[i]), lambda i: m.tax * (i % 2)
    profit = lambda m, i: complements(m.output[i] >= 0, cost(i) * (1 + rate(i)) >= m.price[i])
    market = lambda m, i: complements(m.price[i] >= 0, m.output[i] >= b[i] * m.income / m.price[i])
    m.profit, m.market = (Complementarity(m.goods, rule=rule) for rule in (profit, market))
    used = sum((1 - a[i]) * m.output[i] * cost(i) for i in m.goods) / m.rent
    m.capital = Complementarity(expr=complements(m.rent >= 0, used <= CAPITAL))
    revenue = sum(rate(i) * m.output[i] * cost(i) for i in m.goods)
    m.budget = pyo.Constraint(expr=m.income == LABOUR + CAPITAL * m.rent + revenue)
    return m


def _income(goods: int, tax: float) -> float:
    a, b = _shares(goods)
    return LABOUR / (a @ (b / (1 + tax * (np.arange(goods) % 2))))


def _loop(goods: int, count: int, path: Path) -> list[Any]:
    solver, times, peak = pyo.SolverFactory("graal"), [], []

    def write(m: Any) -> None:
        pyo.TransformationFactory("mpec.nl").apply_to(m)
        m.write(str(path))

    for tax in np.linspace(0.1, 1, count).tolist():
        ours, theirs = economy(goods, tax), economy(goods, tax)
        times.append(
            [timed(lambda m=ours: solver.solve(m))[0], timed(lambda m=theirs: write(m))[0]]
        )
        assert abs(ours.income() / _income(goods, tax) - 1) < 1e-9
        peak.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    solving, writing = map(statistics.median, zip(*times[1:], strict=True))
    durations = map(report.duration, (times[0][0], solving, writing))
    growth = f"{peak[-1] - peak[count // 10]:.0f} MB"
    return [2 * goods + 2, f"{count:,}", *durations, f"{solving / writing:.1f}", growth]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scenarios", description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    writes = parser.parse_args().write
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        sizes = (3, 1000), (9, 100), (34, 100), (140, 100), (500, 20)
        rows = [_loop(*size, Path(folder, "model.nl")) for size in sizes]
    header = "variables", "scenarios", "the first", "a later one", "Pyomo alone", "ratio", "growth"
    report.publish("scenarios", f"{report.table(header, rows)}\n\n{report.machine()}", writes)


if __name__ == "__main__":
    main()
