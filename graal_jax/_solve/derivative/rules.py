"""The rules that JAX calls. Each mode asks only that mode of the user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values, zero_from_primal
from jax.extend.core import primitives
from jax.interpreters import ad

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._leaves import Partition
from graal_jax._pytrees._node import Node, PyTree, is_traced, static
from graal_jax._solve import loop, tolerance
from graal_jax._solve.default import Default
from graal_jax._solve.derivative import masking
from graal_jax._solve.derivative.system import System
from graal_jax._solve.solution import Solution
from graal_jax._solve.task import Task
from graal_jax._solvers.base import VI
from graal_jax._tracing import _compile, _sharding
from graal_jax._tracing._staging import has_rules, may_lack_forward_mode, stage, uses

Outputs = tuple[PyTree, PyTree]  # the point of the lifted problem, and aux
Changes = dict[int, Array]  # by the position of a leaf in the task


class _End(Node):
    """Where the loop ended."""

    outputs: Outputs
    step: Array
    usable: Array  # whether the derivative is to be given
    start: tolerance.Start
    budget: Any  # whether passing the default test makes it usable too; None if surely not
    is_dense: bool = static()  # whether the solve itself has held the Jacobian
    in_batch: bool = static(default=True)  # whether it may be one instance of a `vmap`


def attach(task: Task, sol: Solution, always: bool, is_budget: Any) -> Solution:
    """The same values, with the derivatives of the solution of `task`."""
    if not any(_varies(x) for x in jax.tree.leaves(task)):
        return sol
    point = sol.value if task.constraints is None else (sol.value, sol.multipliers)
    usable = _tree.all_finite(sol.state.Fz) if always else sol.converged
    budget = None if always or not (is_traced(is_budget) or is_budget) else jnp.asarray(is_budget)
    end = _End(
        (point, sol.aux), sol.state.step_size, usable, sol.state.start, budget, sol.state.is_dense
    )
    if _needs_reverse_mode(task, end):
        point, aux = _with_reverse_rule(task, end)
    elif has_rules(task):
        point, aux = _with_rule(task, end)
    else:  # as a program, `gj.batch` can tell that the rule inside is ours
        point, aux = _compile.run(_with_rule, task, end, rules=True)

    value = task.primal(point)
    # These stand for the solution, and have its derivative.
    along = lambda x: _tree.add(x, _tree.sub(value, lax.stop_gradient(value)))
    return sol._replace(
        value=value,
        aux=aux,
        multipliers=None if task.constraints is None else point[1],
        best=along(sol.best),
        ergodic=None if sol.ergodic is None else along(sol.ergodic),
    )


def _varies(x: Any) -> bool:
    return is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)


def _take_tracers(task: Task) -> tuple[list[Any], list[int], Callable[[list[Any]], Task]]:
    """The tracers, their positions, and a way to put them back that holds none of them."""
    parts = Partition(task, is_traced)
    tracers, parts.data = parts.data, []
    return tracers, [i for i, on in enumerate(parts.active) if on], parts.fill


def _with_rule(task: Task, end: _End) -> Outputs:
    tracers, places, fill = _take_tracers(task)

    @jax.custom_jvp
    def solution(end: _End, tracers: list[Any]) -> Outputs:
        return end.outputs

    def rule(primals: Any, tangents: Any) -> tuple[Outputs, Outputs]:
        changes = {
            i: change for i, change in zip(places, tangents[1], strict=True) if not _is_zero(change)
        }
        outputs = solution(*primals)  # so that a second derivative sees the point move
        if not changes:
            return outputs, jax.tree.map(zero_from_primal, outputs)
        end = primals[0]._replace(outputs=outputs)
        return outputs, _compiled(_tangent, fill(primals[1]), end, changes)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(end, tracers)


def _with_reverse_rule(task: Task, end: _End) -> Outputs:
    tracers, places, fill = _take_tracers(task)

    @jax.custom_vjp
    def solution(end: _End, tracers: list[Any]) -> Outputs:
        return end.outputs

    def forward(end: Any, tracers: Any) -> tuple[Outputs, Any]:
        varied = dict.fromkeys(i for i, x in zip(places, tracers, strict=True) if x.perturbed)
        end, tracers = custom_vjp_primal_tree_values((end, tracers))
        outputs = solution(end, tracers)
        return outputs, (end._replace(outputs=outputs), tracers, varied)

    def backward(saved: Any, cotangent: Outputs) -> tuple[None, list[Any]]:
        end, tracers, varied = saved
        whole = lambda w, x: jnp.zeros_like(x) if _is_zero(w) else w
        cotangent = jax.tree.map(whole, cotangent, end.outputs)
        gradients = _compiled(_gradients, fill(tracers), end, (varied, cotangent))
        return None, [gradients.get(i) for i in places]

    solution.defvjp(forward, backward, symbolic_zeros=True)
    return solution(end, tracers)


def _is_zero(w: Any) -> bool:
    return isinstance(w, SymbolicZero) or w.dtype == jax.dtypes.float0


def _needs_reverse_mode(task: Task, end: _End) -> bool:
    """Whether a derivative would pass through a rule with no forward mode, as `custom_vjp` is."""
    if not may_lack_forward_mode(task):
        return False
    # Forward mode shows what it varies. Of other tracers, any may yet be differentiated.
    traced = {i: x for i, x in enumerate(jax.tree.leaves(task)) if _varies(x)}
    varied = {i: x for i, x in traced.items() if isinstance(x, ad.JVPTracer)} or traced

    def everything(point: PyTree, p: Changes) -> PyTree:
        vi = _problem(task, p)
        return vi.descend(point, vi.F(point), 1.0), _aux(task, p, point)

    linear = lambda point, p: jax.linearize(everything, point, p)[1](point, p)
    try:
        with _sharding.as_automatic((task, end)):
            return uses(stage(linear, end.outputs[0], varied), primitives.custom_lin_p)
    except Exception:  # there is no derivative, which is an error only if one is asked for
        return True


def _compiled(fn: Callable[..., PyTree], task: Task, end: _End, linear: PyTree) -> PyTree:
    """`fn(task, end, linear)`, which is linear in its last argument."""
    if not has_rules(task) or is_traced((task, end)):
        return _compile.run(fn, task, end, linear, rules=True)
    # Nothing can differentiate this again, so once the rules have run they can be forgotten. What
    # is left can be compared, and a second gradient outside `jit` need not compile.
    args = (task, end._replace(in_batch=False), linear)
    program, data = _compile.split(fn, *args, rules=True)
    return _compile.run(_call, stage(program, *data), data)


def _call(fn: Callable[..., PyTree], data: list[Any]) -> PyTree:
    return fn(*data)


def _changed(task: Task, p: Changes) -> Task:
    leaves, structure = jax.tree.flatten(task)
    return jax.tree.unflatten(structure, [p.get(i, x) for i, x in enumerate(leaves)]).opened()


def _problem(task: Task, p: Changes) -> VI:
    task = _changed(task, p)
    return loop.euclidean(task.lifted(), task.solver)


def _aux(task: Task, p: Changes, point: PyTree) -> PyTree:
    task = _changed(task, p)
    return None if task.aux is None else task.aux(task.primal(point), *task.args)


def _is_usable(task: Task, end: _End) -> Array:
    if end.budget is None:
        return end.usable
    parts = Partition(task, is_traced)
    task, end = parts.fill(lax.stop_gradient(parts.data)), lax.stop_gradient(end)
    vi, z = _problem(task, {}), end.outputs[0]
    point, still = tolerance.Point(z, vi.F(z), end.step), _tree.zeros_like(_tree.magnitudes(z))
    # It has had all the steps that it will get, so it is judged as a point at rest.
    needed = end.budget & ~end.usable & (end.step > 0)
    pace = tolerance.Pace(at_rest=needed, has_levelled=needed, drift=still)
    return end.usable | Default(vi, end.start).confirm(point, needed, pace).passed


class _Instance:
    """What a derivative is taken at: the solve's own data, or a stand-in if that has failed."""

    def __init__(self, task: Task, end: _End, varied: Any, reverse_only: bool) -> None:
        self.usable = self.sound = _is_usable(task, end)
        parts = Partition(task, is_traced)
        data, self.point, step = parts.data, end.outputs[0], end.step
        # A failed solve's NaN derivative must stay out of a second one.
        self.point = _tree.where(self.usable, self.point, lax.stop_gradient(self.point))
        if end.in_batch:
            self.sound, (data, self.point, step) = masking.borrow(
                self.usable, (data, self.point, step)
            )
        self.task = task = parts.fill(data)
        leaves = jax.tree.leaves(task)
        self.p = {i: leaves[i] for i in varied}
        self.system = System(
            lambda p: _problem(task, p), self.p, self.point, step, reverse_only, end.is_dense
        )

    def aux(self, p: Changes, point: PyTree) -> PyTree:
        return _aux(self.task, p, point)


def _tangent(task: Task, end: _End, changes: Changes) -> Outputs:
    with full_precision():
        at = _Instance(task, end, changes, reverse_only=False)
        kept = masking.only_if(at.sound, changes)
        moved = at.system.tangent(kept)
        tangents = moved, jax.linearize(at.aux, at.p, at.point)[1](kept, moved)
        return masking.nan_unless(at.usable, tangents, at.p, changes)


def _floats(tree: PyTree) -> list[Array]:
    return [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]


def _gradients(task: Task, end: _End, wanted: tuple[Any, Outputs]) -> Changes:
    varied, cotangent = wanted
    with full_precision():
        at = _Instance(task, end, varied, reverse_only=True)
        of_point, of_aux = masking.only_if(at.usable, cotangent)
        pull = jax.vjp(lambda p, point: _floats(at.aux(p, point)), at.p, at.point)[1]
        direct, through = pull(_floats(of_aux))
        gradients = _tree.add(direct, at.system.gradient(_tree.add(of_point, through)))
        spoilt = ~at.usable & _tree.some([x != 0 for x in _floats(cotangent)])
        poison = lambda g: jnp.where(spoilt, jnp.full_like(g, jnp.nan), g)
        return jax.tree.map(poison, masking.only_if(at.sound, gradients))
