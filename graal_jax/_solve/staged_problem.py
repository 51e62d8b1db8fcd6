"""A problem and its solver, with every function of the user's staged at the moment of the call."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from graal_jax._pytrees import _inputs, _tree
from graal_jax._pytrees._leaves import Partition, Unknowns, with_data
from graal_jax._pytrees._node import Function, Node, PyTree, static
from graal_jax._solve.constraints import Constraints
from graal_jax._solve.form import Combined, Form, Setting, Term, itself
from graal_jax._solve.solution import Multipliers
from graal_jax._solvers.base import VI, Kind, Operator, Solver, kind_of
from graal_jax._tracing._staging import as_functions, is_pure, stage_callable
from graal_jax.prox._base import ProxFn, staged


class StagedProblem(Node):
    operator: Operator
    args: tuple[Any, ...]
    prox: ProxFn | None
    constraints: Constraints | None
    solver: Solver
    aux: Callable[..., PyTree] | None
    cost: Callable[..., PyTree] | None  # of a minimisation, for a solver that may use it
    kind: Kind = static()
    players: tuple[int, ...] = static()  # the size of each one's part of z, if F is made of costs
    layout: Any = None  # as in `VI`
    why_dense: str = static(default="")

    def opened(self) -> "StagedProblem":
        """The same, ready to be called. It can no longer be an argument of a program."""
        return as_functions(self)

    def unstaged(self) -> PyTree:
        """The parts that may be used other than through a staged function."""
        return self.prox, self.solver, self.args if type(self.operator) is _Unflattened else ()

    def given(self) -> VI:
        numbers = np.repeat(np.arange(len(self.players), dtype=np.int32), self.players)
        cost = self.cost and (lambda z: self.cost(z, *self.args))  # type: ignore[misc]
        players = numbers if self.players else None
        return VI(self.operator, self.args, self.prox, kind=self.kind, players=players, cost=cost)

    def lifted(self) -> VI:
        """The problem that the solver works on."""
        vi = self.given() if self.constraints is None else self.constraints.lift(self.given())
        return vi._replace(layout=self.layout, why_dense=self.why_dense)

    def worker(self, z: PyTree, state: Any) -> Solver:
        """The solver that does the work, from points like `z` or from the driver's `state`."""
        point = z if self.constraints is None else (z, self.constraints.multipliers)
        return self.solver._for(self.lifted(), point, state and state.solver)

    def primal(self, point: PyTree) -> PyTree:
        """The z in a point of the lifted problem."""
        return point if self.constraints is None or point is None else point[0]


def stage(
    F: Operator | Form,
    unknowns: Unknowns,
    args: tuple[Any, ...],
    prox: ProxFn | None,
    constraints: Multipliers,
    solver: Solver,
    has_aux: bool,
) -> StagedProblem:
    z = _inputs.layout(unknowns.start, "z0")
    form = F if isinstance(F, Form) else Form(itself, Term(F, "F", "F(z, *args)"))
    kind = kind_of(F.combine if isinstance(F, Form) else F)
    players: tuple[int, ...] = ()
    if jax.tree.leaves(form.terms)[0].is_cost:
        players = tuple(map(_tree.size, [z] if kind is Kind.GRADIENT else z))

    def attempt(parts: Partition) -> StagedProblem:
        setting = Setting(unknowns, z, parts, has_aux)
        if callable(F) and is_pure(F) and all(parts.active) and not has_aux:
            operator: Operator = _Unflattened(Function(F), parts.structure)
        else:
            operator = form.operator(setting)
        limits, point = None, z
        if any(fn is not None for fn in constraints):
            limits = Constraints.staged(constraints, setting)
            point = (z, limits.multipliers)
        aux = form.auxiliary(setting)
        problem = operator, tuple(parts.data), staged(prox, z), limits
        cost = None
        if kind is Kind.GRADIENT and players and solver._differentiates:
            cost = (
                Combined(itself, operator.terms)
                if isinstance(operator, Combined)
                else form.cost(setting)
            )
        return StagedProblem(*problem, solver._staged(point), aux, cost, kind, players)

    with _inputs.full_precision():
        return with_data(args, attempt)


def stage_record(record: Callable[[PyTree], PyTree], unknowns: Unknowns) -> Any:
    """The function whose values a history keeps."""
    use = lambda fn, z: jax.tree.map(jax.numpy.asarray, fn(unknowns.fill(z)))
    with _inputs.full_precision():
        return stage_callable(use, record, _inputs.layout(unknowns.start, "z0"))


class _Unflattened(Node):
    """F as a function of z and the leaves of `args`."""

    F: Operator
    structure: Any = static()

    def __call__(self, z: PyTree, *data: Any) -> PyTree:
        return self.F(z, *self.structure.unflatten(data))
