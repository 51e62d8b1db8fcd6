"""Tell JAX the derivative of a solution. Each mode asks only that mode of the user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values, zero_from_primal
from jax.interpreters import ad

from graal_jax._pytrees import _tree
from graal_jax._pytrees._instances import in_any_instance
from graal_jax._pytrees._leaves import Partition
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._solve.derivative import implicit
from graal_jax._solve.derivative.implicit import Outputs, Solved
from graal_jax._solve.solution import Solution
from graal_jax._solve.staged_problem import StagedProblem
from graal_jax._tracing import _compile
from graal_jax._tracing._staging import has_rules, may_lack_forward_mode


def attach(problem: StagedProblem, sol: Solution, always: bool, is_budget: Any) -> Solution:
    """The same values, with the derivatives of the solution of `problem`."""
    if not any(_varies(x) for x in jax.tree.leaves(problem)):
        return sol
    point, aux = _with_rule(problem, _end(problem, sol, always, is_budget))
    value = problem.primal(point)
    # These stand for the solution, and have its derivative.
    along = lambda x: _tree.add(x, _tree.sub(value, lax.stop_gradient(value)))
    return sol._replace(
        value=value,
        aux=aux,
        multipliers=None if problem.constraints is None else point[1],
        best=along(sol.best),
        ergodic=None if sol.ergodic is None else along(sol.ergodic),
    )


def _varies(x: Any) -> bool:
    return is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)


def _end(problem: StagedProblem, sol: Solution, always: bool, is_budget: Any) -> Solved:
    point, state = (
        sol.value if problem.constraints is None else (sol.value, sol.multipliers),
        sol.state,
    )
    usable = _tree.all_finite(state.Fz) if always else sol.converged
    budget = None if always or not (is_traced(is_budget) or is_budget) else jnp.asarray(is_budget)
    return Solved((point, sol.aux), state.step_size, usable, state.start, budget, state.is_dense)


def _with_rule(problem: StagedProblem, end: Solved) -> Outputs:
    """A forward rule where there can be one, since JAX derives reverse mode from that."""
    if _needs_reverse_rule(problem, end):
        return _with_reverse_rule(problem, end)
    if has_rules(problem):
        return _with_forward_rule(problem, end)
    # As a program, `gj.batch` can tell that the rule inside is ours.
    return _compile.run(_with_forward_rule, problem, end)


def _needs_reverse_rule(problem: StagedProblem, end: Solved) -> bool:
    if not may_lack_forward_mode(problem):
        return False
    # Forward mode shows what it varies. Of other tracers, any may yet be differentiated.
    traced = {i: x for i, x in enumerate(jax.tree.leaves(problem)) if _varies(x)}
    varied: Any = {i: x for i, x in traced.items() if isinstance(x, ad.JVPTracer)} or traced
    return not implicit.has_forward_mode(problem, end, varied)


def _with_forward_rule(problem: StagedProblem, end: Solved) -> Outputs:
    tracers, places, fill = _take_tracers(problem)

    @jax.custom_jvp
    def solution(end: Solved, tracers: list[Any]) -> Outputs:
        return end.outputs

    def moved(end: Solved, tracers: list[Any], changes: Any) -> tuple[Outputs, Outputs]:
        end = end._replace(outputs=solution(end, tracers))  # a second derivative sees it move
        return end.outputs, _compiled(implicit.tangent, fill(tracers), end, changes)

    def rule(primals: Any, tangents: Any) -> tuple[Outputs, Outputs]:
        changes = {
            i: change for i, change in zip(places, tangents[1], strict=True) if not _is_zero(change)
        }
        if not changes:
            outputs = solution(*primals)
            return outputs, jax.tree.map(zero_from_primal, outputs)
        return _keeping_rules(moved, *primals, changes)

    solution.defjvp(rule, symbolic_zeros=True)
    return solution(end, tracers)


def _keeping_rules(fn: Callable[..., PyTree], end: Solved, *rest: Any) -> PyTree:
    """`fn(end, *rest)`, in a branch that is always taken, which XLA sees and JAX does not.

    In reverse mode, JAX 0.10's `scan` drops the forward rules in its body, except in a branch. A
    second derivative would then be wrong.
    """
    if not is_traced(end.usable):
        return fn(end, *rest)
    flag = in_any_instance(end.usable)
    never = lambda end, *_: (end.outputs, jax.tree.map(_no_change, end.outputs))
    return lax.cond(flag == flag, fn, never, end, *rest)


def _no_change(x: Any) -> Any:
    return zero_from_primal(x, symbolic_zeros=False)


def _with_reverse_rule(problem: StagedProblem, end: Solved) -> Outputs:
    tracers, places, fill = _take_tracers(problem)

    @jax.custom_vjp
    def solution(end: Solved, tracers: list[Any]) -> Outputs:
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
        gradients = _compiled(implicit.gradients, fill(tracers), end, (varied, cotangent))
        return None, [gradients.get(i) for i in places]

    solution.defvjp(forward, backward, symbolic_zeros=True)
    return solution(end, tracers)


def _take_tracers(
    problem: StagedProblem,
) -> tuple[list[Any], list[int], Callable[[list[Any]], StagedProblem]]:
    """The tracers, their positions, and a way to put them back that holds none of them."""
    parts = Partition(problem, is_traced)
    tracers, parts.data = parts.data, []
    return tracers, [i for i, on in enumerate(parts.active) if on], parts.fill


def _is_zero(w: Any) -> bool:
    return isinstance(w, SymbolicZero) or w.dtype == jax.dtypes.float0


def _compiled(
    fn: Callable[..., PyTree], problem: StagedProblem, end: Solved, linear: PyTree
) -> PyTree:
    """`fn(problem, end, linear)`, which is linear in its last argument."""
    if not has_rules(problem):
        return _compile.run(fn, problem, end, linear)
    if is_traced((problem, end)):  # an outer transformation may differentiate it again
        return _compile.run_with_rules(fn, problem, end, linear)
    return _compile.run_after_rules(fn, problem, end._replace(in_batch=False), linear)
