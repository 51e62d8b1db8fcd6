"""A model as a square complementarity problem: one row for each unknown, on a box."""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from graal_jax.problems._nl.graph import ExpressionGraph, Value
from graal_jax.problems._nl.reader import ParsedModel

_FREE = (-math.inf, math.inf)
_MOST_WEIGHTS = 100_000  # that `squared` adds. Beyond that, a partner enters only some rows


class Crossed(ValueError):
    """Bounds that make the model infeasible."""


class Unknown(NamedTuple):
    node: int
    name: str
    bounds: tuple[float, float]
    start: float
    row: Value
    label: str  # of the row
    is_equation: bool = False  # so that its sign, and this pairing, are arbitrary
    dual_of: int | None = None  # the file's row, if this is its multiplier
    is_further: bool = False  # it is in no row, and only stands beside one that has no variable


def is_program(model: ParsedModel) -> bool:
    """A constant objective is a placeholder, unless the rows alone make no square system."""
    if not isinstance(model.objective, float):
        return True
    is_square = (model.limits[:, 0] == model.limits[:, 1]).all() and len(model.rows) == len(
        model.names
    )
    return model.has_objective and not model.partners and not is_square


def unknowns(model: ParsedModel) -> list[Unknown]:
    """The file's variables, and then any multipliers."""
    for names, boxes in ((model.names, model.bounds), (model.row_names, model.limits)):
        for i in np.flatnonzero(boxes[:, 0] > boxes[:, 1]):
            kind, (lower, upper) = "variable" if names is model.names else "row", boxes[i]
            cause = f"{kind} {names[i]} has the bounds {lower} and {upper}, which no number meets"
            raise Crossed(f"{model.path} cannot be solved: {cause}")
    own = zip(model.names, model.bounds.tolist(), model.start.tolist(), strict=True)
    found = [
        Unknown(i, name, tuple(box), x, 0.0, f"the row of {name}")
        for i, (name, box, x) in enumerate(own)
    ]
    if not is_program(model):
        return _paired(model, found)
    if model.partners:
        name = model.row_names[min(model.partners)]
        _refuse(model, f"it has an objective, and row {name} is a complementarity condition")
    return _first_order(model, found)


def _refuse(model: ParsedModel, cause: str) -> NoReturn:
    raise ValueError(f"{model.path} cannot be solved: {cause}")


def _paired(model: ParsedModel, found: list[Unknown]) -> list[Unknown]:
    graph, equations, inequalities = model.graph, [], []
    taken: dict[int, int] = {}
    for i, (row, name) in enumerate(zip(model.rows, model.row_names, strict=True)):
        lower, upper = model.limits[i].tolist()
        if (j := model.partners.get(i)) is not None:
            if taken.setdefault(j, i) != i:
                rows = f"rows {model.row_names[taken[j]]} and {name}"
                _refuse(model, f"{rows} both complement variable {model.names[j]}")
            found[j] = found[j]._replace(row=row, label=name, is_equation=found[j].bounds == _FREE)
        elif lower == upper:
            equations.append((graph.sum([row, lower], [1.0, -1.0], absorbs=True), name))
        else:
            sides = [(x, sign) for x, sign in ((lower, 1.0), (upper, -1.0)) if math.isfinite(x)]
            inequalities += [(graph.sum([row, x], [sign, -sign]), name) for x, sign in sides]
    left = [x for x in found if x.node not in taken and x.bounds[0] < x.bounds[1]]
    if len(left) > len(equations):
        counts = f"{len(equations)} equations for {len(left)} variables that complement no row"
        spare = f"The first one over is variable {left[len(equations)].name}"
        _refuse(model, f"it has no objective, and {counts}. {spare}")
    for x, (row, name) in zip(left, equations, strict=False):
        if x.bounds == _FREE:
            found[x.node] = x._replace(row=row, label=name, is_equation=True)
        else:  # paired with this variable, the equation would not have to hold on its bounds
            force = graph.variable()
            found[x.node] = x._replace(row=force)
            found.append(Unknown(force, f"the force on {x.name}", _FREE, 0.0, row, name, True))
    for further, box in ((equations[len(left) :], _FREE), (inequalities, (0.0, math.inf))):
        for row, name in further:
            partner = graph.variable(), f"the partner of {name}", box, 0.0
            found.append(Unknown(*partner, row, name, box == _FREE, is_further=True))
    return found


def squared(graph: ExpressionGraph, given: list[Unknown]) -> list[Unknown]:
    """A system that is regular where the given one has an isolated solution.

    Further inequalities, which come last, are left out. Which equation follows from the others may
    show only at the solution, as by Walras's law. So the partner of a further one enters every row,
    with a random weight, and is zero if they can all hold.
    """
    kept = [x for x in given if x.is_equation or not x.is_further]
    partners = [i for i, x in enumerate(kept) if x.is_further]
    if not partners:
        return kept
    rng, count = np.random.default_rng(0), min(len(kept), _MOST_WEIGHTS // len(partners))
    terms: list[list[Value]] = [[x.row] for x in kept]
    for i in partners:
        for row in {i, *rng.choice(len(kept), count, replace=False).tolist()}:
            terms[row].append(kept[i].node)
    weights = lambda each: [1.0, *rng.uniform(0.5, 1.5, len(each) - 1).tolist()]
    return [x._replace(row=graph.sum(t, weights(t))) for x, t in zip(kept, terms, strict=True)]


def without_further(given: list[Unknown]) -> list[Unknown]:
    """The same unknowns as `squared` has, but the last equations are left out."""
    held = lambda x: x._replace(bounds=(0.0, 0.0), is_equation=False) if x.is_further else x
    return [held(x) for x in given if x.is_equation or not x.is_further]


def _first_order(model: ParsedModel, found: list[Unknown]) -> list[Unknown]:
    """Of `sense * objective - multipliers @ rows`."""
    graph, multipliers = model.graph, []
    for i, (row, name) in enumerate(zip(model.rows, model.row_names, strict=True)):
        lower, upper = model.limits[i].tolist()
        sides = (
            [(lower, _FREE)]
            if lower == upper
            else [(lower, (0, math.inf)), (upper, (-math.inf, 0))]
        )
        for limit, box in sides:
            if math.isfinite(limit):
                slack, start = graph.sum([row, limit], [1.0, -1.0]), model.sense * model.duals[i]
                dual = graph.variable(), f"the dual of {name}", box, float(np.clip(start, *box))
                multipliers.append(Unknown(*dual, slack, name, dual_of=i))
    outputs = [model.objective, *(x.row for x in multipliers)]
    factors = [model.sense, *(graph.sum([x.node], [-1.0]) for x in multipliers)]
    slopes = graph.gradient(outputs, factors, range(len(found)))
    label = lambda x: f"the slope in {x.name}"
    return [
        x._replace(row=g, label=label(x)) for x, g in zip(found, slopes, strict=True)
    ] + multipliers


def without_auxiliaries(
    graph: ExpressionGraph, given: list[Unknown]
) -> tuple[list[Unknown], list[Value]]:
    """Fewer unknowns, and each of the given ones in terms of those.

    Pyomo writes `F(x)` complementing x as `v` complementing x, with the equation `v = F(x)`.
    """
    uses = graph.uses(x.row for x in given)
    spare = {x.node for x in given if x.is_equation and uses[x.node] == 2}
    users = {}  # of a spare variable: the condition that has it as its only term
    for i, x in enumerate(given):
        terms = graph.terms(x.row)[0]
        if not x.is_equation and len(terms) == 1 and terms[0][0] in spare:
            users[terms[0][0]] = i
    given, equations = list(given), []
    values: dict[int, Value] = {}
    for x in [x for x in given if x.is_equation]:
        terms, offset = graph.terms(x.row)
        v, weight = next(((v, weight) for v, weight in terms if v in users), (None, 0))
        if v is None or uses[int(x.row)] > 1:
            equations.append(x)
            continue
        others = [(u, w) for u, w in terms if u != v]
        weights = [*(-w / weight for _, w in others), -1 / weight]
        values[v], user = graph.sum([*(u for u, _ in others), offset], weights), given[users[v]]
        ((_, factor),), constant = graph.terms(user.row)
        row = graph.sum([values[v], constant], [factor, 1.0])
        given[users[v]] = user._replace(row=row, label=x.label)
    rest = iter(equations)
    moved = lambda x, to: x._replace(row=to.row, label=to.label)
    kept = [moved(x, next(rest)) if x.is_equation else x for x in given if x.node not in values]
    return kept, [values.get(x.node, x.node) for x in given]
