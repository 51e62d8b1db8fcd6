"""The solver that Pyomo sees: its options, and its results in Pyomo's terms."""

import contextlib
import logging
import time
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import (
    OptSolver,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

import graal_jax as gj
from graal_jax._cli import ampl, options
from graal_jax._pyomo import writing
from graal_jax.problems._nl.solving import NOT_ISOLATED

# Here the steps outweigh the start-up, so a small model is worth a program of its own size.
_LEAST_SIZE = 16
_ENDINGS = {  # for each hundred of AMPL's codes, as Pyomo reads a .sol file
    0: (SolverStatus.ok, TerminationCondition.optimal, SolutionStatus.optimal),
    1: (SolverStatus.warning, TerminationCondition.optimal, SolutionStatus.optimal),
    2: (SolverStatus.warning, TerminationCondition.infeasible, SolutionStatus.infeasible),
    3: (SolverStatus.warning, TerminationCondition.unbounded, SolutionStatus.unbounded),
    4: (SolverStatus.warning, TerminationCondition.maxIterations, SolutionStatus.stoppedByLimit),
    5: (SolverStatus.error, TerminationCondition.internalSolverError, SolutionStatus.error),
}
# They concern files, or ask for what is always done.
_NEEDLESS = {"keepfiles", "symbolic_solver_labels", "suffixes", "warmstart", "report_timing"}
_NEEDLESS |= {"io_options", "solnfile", "file_determinism"}
_log = logging.getLogger("pyomo.solvers.graal")


def register() -> None:
    SolverFactory.register("graal", doc="graal-jax, in the same process")(Graal)


class Graal(OptSolver):
    def __init__(self, **given: Any) -> None:
        super().__init__(**given | {"type": "graal"})
        for name in ("linear", "quadratic_objective", "quadratic_constraint"):
            self._capabilities[name] = True

    def _get_version(self) -> tuple[int, ...]:
        return *map(int, gj.__version__.split(".")[:3]), 0

    def _settings(self, given: dict[str, Any], timelimit: Any) -> dict[str, Any]:
        pairs = {**self.options, **(given.pop("options", None) or {})}
        pairs |= self._options_string_to_dict(given.pop("options_string", ""))
        if unknown := sorted(given.keys() - _NEEDLESS):
            raise ValueError(f"the graal solver takes no argument {unknown[0]}")
        texts = [(key, str(value)) for key, value in pairs.items() if value is not None]
        try:
            found, ignored = ampl.settings(
                texts + [("timelimit", str(timelimit))] * (timelimit is not None)
            )
        except options.Failure as error:
            raise ValueError(str(error)) from None
        for key in ignored:
            _log.warning("graal-jax: option %s is ignored", key)
        return found

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        logfile: Any = None,
        **given: Any,
    ) -> SolverResults:
        if not isinstance(model, BlockData):
            raise TypeError(f"solve needs a model or block of pyomo.environ, got {type(model)}")
        if not model.is_constructed():
            raise RuntimeError(f"model {model.name} is abstract: call create_instance first")
        began, settings = time.perf_counter(), self._settings(given, timelimit)
        written = writing.written(model)
        with contextlib.ExitStack() as stack:
            streams: list[Any] = [stack.enter_context(open(logfile, "w"))] if logfile else []
            streams += [None] * bool(tee)  # which `print` takes for the standard output
            show = lambda line: [print(line, file=stream, flush=True) for stream in streams]
            shows_steps = streams and settings["output"]
            found = ampl.solved(written.model, settings, show if shows_steps else None, _LEAST_SIZE)
            show("\n".join(found.message))
        if NOT_ISOLATED in found.message[0] and not found.bound_duals:
            _log.warning(found.message[0])
        results = _results(model, written, found)
        results.solver.time = time.perf_counter() - began
        if load_solutions:
            if found.code >= ampl.FAILURE:  # Pyomo would raise the same, without the cause
                raise ValueError("\n".join(found.message))
            _solutions(model).load_from(results)
            results.solution.clear()
        return results


def _solutions(block: Any) -> Any:
    """A block that is no model has none of its own."""
    return block.solutions if hasattr(block, "solutions") else ModelSolutions(block)


def _results(block: Any, written: writing.Written, found: ampl.Answer) -> SolverResults:
    results, model, (status, condition, of_solution) = (
        SolverResults(),
        written.model,
        _ENDINGS[found.code // 100],
    )
    if found.code in ampl.TIME_LIMITS:
        condition = TerminationCondition.maxTimeLimit
    solver, problem = results.solver, results.problem
    solver.name, solver.id, solver.message = "graal", found.code, "; ".join(found.message)
    solver.status, solver.termination_condition = status, condition
    problem.name, problem.number_of_objectives = block.name, int(model.has_objective)
    problem.number_of_variables, problem.number_of_constraints = len(model.names), len(model.rows)
    if not found.values or found.code >= ampl.FAILURE:
        return results
    entries = [{"Value": x} for x in found.values]
    for entry, slope in zip(entries, found.bound_duals, strict=False):
        entry["Rc"] = slope
    for name, of_bounds in found.of_bounds(model.sense):
        for j, slope in of_bounds.items():
            entries[j][name] = slope
    solution, symbols = results.solution.add(), SymbolMap()
    solution.status, solution.message = of_solution, solver.message
    for letter, table, components, values in (
        ("v", solution.variable, written.variables, entries),
        ("c", solution.constraint, written.constraints, [{"Dual": y} for y in found.duals]),
    ):
        for i, (component, entry) in enumerate(zip(components, values, strict=False)):
            if component is not None:
                table[f"{letter}{i}"] = entry
                symbols.addSymbol(component, f"{letter}{i}")
    results._smap = symbols
    return results
