"""A Pyomo model, through Pyomo's writer of .nl text and our reader.

Pyomo's own transformation of complementarity conditions changes the model for good. So the rows are
written from a scratch model that shares their expressions, and are paired after reading.
"""

import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import as_numeric, is_fixed, is_potentially_variable
from pyomo.mpec import Complementarity
from pyomo.network import Port
from pyomo.repn.plugins.nl_writer import NLWriter

from graal_jax.problems._nl import reader

_KNOWN = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix, Complementarity, Port}
_AS_IT_IS = {"linear_presolve": False, "scale_model": False, "skip_trivial_constraints": False}


class Written(NamedTuple):
    """In the order of the `model`. Each is the user's component, or None if we have added it."""

    model: reader.ParsedModel
    variables: list[Any]
    constraints: list[Any]


class _Row(NamedTuple):
    name: str
    constraint: Any = None
    partner: Any = None  # the variable that it complements
    bounds: tuple[float, float] = (-math.inf, math.inf)  # that the condition gives that variable


class _Side(NamedTuple):
    """Of a condition."""

    lower: float
    body: Any
    upper: float
    is_equation: bool = False

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.isfinite(self.lower) + math.isfinite(self.upper)

    def is_as_tight_as_its_variable(self) -> bool:
        lower, upper = self.body.bounds
        is_within = (lower is None or lower <= self.lower) and (
            upper is None or upper >= self.upper
        )
        return is_within and not self.body.fixed


def _is_variable(x: Any) -> bool:
    return hasattr(x, "is_variable_type") and x.is_variable_type()


def _side(condition: Any, given: Any) -> _Side:
    """Unlike Pyomo's own reading, this takes no fixed variable for a bound."""
    number = lambda x: float(pyo.value(x))
    if isinstance(given, EqualityExpression):
        return _Side(0, given.args[0] - given.args[1], 0, is_equation=True)
    if isinstance(given, RangedExpression):
        lower, body, upper = given.args
        if not (is_fixed(lower) and is_fixed(upper)):
            raise ValueError(f"condition {condition.name} has a variable as a bound")
        return _Side(number(lower), body, number(upper))
    if not isinstance(given, InequalityExpression):
        if isinstance(given, bool | np.bool_):
            raise ValueError(f"a side of condition {condition.name} is just {given}")
        return _Side(-math.inf, given, math.inf)
    less, more = given.args
    if not is_potentially_variable(less):
        return _Side(number(less), more, math.inf)
    if not is_potentially_variable(more):
        return _Side(-math.inf, less, number(more))
    return _Side(0, more - less, math.inf)


def _refuse_others(block: Any) -> None:
    """What is active and left out would give the solution of another model."""
    for kind in block.collect_ctypes(active=True) - _KNOWN:
        for component in block.component_objects(kind, active=True):
            if isinstance(component, ActiveComponent) and any(x.active for x in component.values()):
                raise ValueError(
                    f"{component.name} is a {kind.__name__}, which graal-jax cannot solve with. "
                    "Transform or deactivate it"
                )


class _Scratch:
    def __init__(self) -> None:
        self.model = pyo.ConcreteModel()
        self.model.rows, self.model.added = pyo.ConstraintList(), pyo.VarList()
        self.rows: dict[int, _Row] = {}
        self.names: dict[int, str] = {}  # of the variables that are added
        self.partners: dict[int, Any] = {}

    def add(self, relation: Any, row: _Row) -> None:
        self.rows[id(self.model.rows.add(relation))] = row
        if row.partner is not None:
            self.partners[id(row.partner)] = row.partner

    def add_constraints(self, block: Any) -> None:
        variables = None
        for x in block.component_data_objects(pyo.Constraint, active=True):
            if not hasattr(x, "_vid"):
                self.add(x.expr, _Row(x.name, x))
                continue
            # The user has applied `mpec.nl`, which has moved the bounds to the variable.
            every = x.model().component_data_objects(pyo.Var)
            variables = variables or {id(v): v for v in every}
            self._add_pair(x.body, variables[x._vid], _Row(x.name))

    def _is_available(self, x: Any) -> bool:
        return _is_variable(x) and id(x) not in self.partners

    def add_conditions(self, block: Any) -> None:
        """Those with one bare variable come first, so that each such variable gets its own row."""
        every = block.component_data_objects(Complementarity, active=True)
        found = [(x.name, [_side(x, side) for side in x._args]) for x in every]
        for name, sides in sorted(found, key=lambda x: all(_is_variable(y.body) for y in x[1])):
            self._add_condition(name, *sides)

    def _partner_first(self, first: _Side, second: _Side) -> tuple[_Side, _Side, bool]:
        """And whether the first can be the partner as it is.

        Between two variables it is not clear whose own bounds should count, so neither's may.
        """
        if first.count != 1:
            first, second = (first, second) if first.count else (second, first)
            return first, second, self._is_available(first.body)
        is_unclear = _is_variable(first.body) and _is_variable(second.body)
        for one, other in ((first, second), (second, first)):
            if self._is_available(one.body) and (
                not is_unclear or one.is_as_tight_as_its_variable()
            ):
                return one, other, True
        return second, first, False

    def _add_condition(self, name: str, first: _Side, second: _Side) -> None:
        for one, other in ((first, second), (second, first)):
            if one.is_equation:
                if other.count or not (_is_variable(other.body) and other.body.fixed):
                    self.add((one.body, 0), _Row(name))
                return
        if first.count + second.count != 2:
            raise ValueError(f"condition {name} must have exactly two finite bounds")
        (lower, partner, upper, _), row, is_bare = self._partner_first(first, second)
        body = row.body
        if row.count:
            body = body - row.lower if row.lower > -math.inf else row.upper - body
            body = body if lower > -math.inf else -body
        if not is_bare:
            value, partner = partner, self.model.added.add()
            partner.set_value(_start(value))
            self.names[id(partner)] = f"one side of {name}"
            self.add((partner - value, 0), _Row(name))
        self._add_pair(body, partner, _Row(name, bounds=(lower, upper)))

    def _add_pair(self, body: Any, partner: Any, row: _Row) -> None:
        """As in GAMS, fixing a variable drops its row."""
        if not partner.fixed:
            self.add((as_numeric(body), 0), row._replace(partner=partner))
        elif not row.bounds[0] <= pyo.value(partner) <= row.bounds[1]:
            raise ValueError(f"{partner.name} is fixed outside the bounds that {row.name} gives it")


def _start(expression: Any) -> float | None:
    try:
        value = pyo.value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return None
    return value if isinstance(value, int | float) and math.isfinite(value) else None


def written(block: Any) -> Written:
    _refuse_others(block)
    scratch = _Scratch()
    scratch.add_constraints(block)
    scratch.add_conditions(block)
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        both = " and ".join(x.name for x in objectives[:2])
        raise ValueError(f"the objectives {both} are both active. Deactivate all but one")
    for objective in objectives:
        scratch.model.objective = pyo.Objective(expr=objective.expr, sense=objective.sense)

    text, partners = io.StringIO(), list(scratch.partners.values())
    info = NLWriter().write(scratch.model, text, export_nonlinear_variables=partners, **_AS_IT_IS)
    if not info.variables:
        raise ValueError("no variable that is not fixed appears in the model")
    rows = [scratch.rows[id(x)] for x in info.constraints]
    names = [scratch.names.get(id(x)) or x.name for x in info.variables]
    model = reader.parsed(
        text.getvalue().encode(), Path("the model"), (names, [x.name for x in rows])
    )
    _pair(model, rows, {id(x): j for j, x in enumerate(info.variables)})
    duals = block.component("dual")
    if isinstance(duals, pyo.Suffix) and duals.active and duals.export_enabled():
        model.duals[:] = [0 if x.constraint is None else duals.get(x.constraint, 0) for x in rows]
    variables = [None if id(x) in scratch.names else x for x in info.variables]
    return Written(model, variables, [x.constraint for x in rows])


def _pair(model: reader.ParsedModel, rows: list[_Row], places: dict[int, int]) -> None:
    """Each was written as an equation, whose constant has gone into its limits."""
    for i, row in enumerate(rows):
        if row.partner is not None:
            j = model.partners[i] = places[id(row.partner)]
            terms = [model.rows[i], float(model.limits[i, 0])]
            model.rows[i] = model.graph.sum(terms, [1.0, -1.0], absorbs=True)
            model.limits[i] = -math.inf, math.inf
            lower, upper = model.bounds[j]
            model.bounds[j] = max(lower, row.bounds[0]), min(upper, row.bounds[1])
