"""The derivative at the point where a solve ended, in forward and in reverse mode."""

from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import primitives

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._leaves import Partition
from graal_jax._pytrees._node import Node, PyTree, is_traced, static
from graal_jax._solve import tolerance
from graal_jax._solve.default import Default
from graal_jax._solve.derivative import masking
from graal_jax._solve.derivative.system import System
from graal_jax._solve.staged_problem import StagedProblem
from graal_jax._solvers.base import VI
from graal_jax._tracing import _sharding
from graal_jax._tracing._staging import stage, uses

Outputs = tuple[PyTree, PyTree]  # the point of the lifted problem, and aux
Leaves = dict[int, Array]  # some of the problem's, or changes in them, by their positions


class Solved(Node):
    """Where the loop ended."""

    outputs: Outputs
    step: Array
    usable: Array  # whether the derivative is to be given
    start: tolerance.Start
    budget: Any  # whether passing the default test makes it usable too; None if surely not
    is_dense: bool = static()  # whether the solve itself has held the Jacobian
    in_batch: bool = static(default=True)  # whether it may be one instance of a `vmap`


def tangent(problem: StagedProblem, end: Solved, changes: Leaves) -> Outputs:
    with full_precision():
        at = _Instance(problem, end, changes, reverse_only=False)
        kept = masking.zero_unless(at.is_sound, changes)
        moved = at.system.tangent(kept)
        tangents = moved, jax.linearize(at.aux, at.p, at.point)[1](kept, moved)
        return masking.nan_tangents_unless(at.usable, tangents, at.p, changes)


def gradients(problem: StagedProblem, end: Solved, wanted: tuple[Any, Outputs]) -> Leaves:
    """`wanted` has the positions of the leaves that vary, and the cotangent."""
    varied, cotangent = wanted
    with full_precision():
        at = _Instance(problem, end, varied, reverse_only=True)
        of_point, of_aux = masking.zero_unless(at.usable, cotangent)
        pullback = jax.vjp(lambda p, point: masking.floats(at.aux(p, point)), at.p, at.point)[1]
        direct, through = pullback(masking.floats(of_aux))
        found = _tree.add(direct, at.system.gradient(_tree.add(of_point, through)))
        found = masking.zero_unless(at.is_sound, found)
        return masking.nan_gradients_unless(at.usable, found, cotangent)


def has_forward_mode(problem: StagedProblem, end: Solved, varied: Leaves) -> bool:
    """It has none if it would pass through a rule such as a `custom_vjp`."""

    def everything(point: PyTree, p: Leaves) -> PyTree:
        vi = _lifted(problem, p)
        return vi.descend(point, vi.F(point), 1.0), _aux(problem, p, point)

    linear = lambda point, p: jax.linearize(everything, point, p)[1](point, p)
    try:
        with _sharding.as_automatic((problem, end)):
            return not uses(stage(linear, end.outputs[0], varied), primitives.custom_lin_p)
    except Exception:  # there is no derivative, which is an error only if one is asked for
        return False


class _Instance:
    """What a derivative is taken at: the solve's own data, or a stand-in if that has failed.

    It `is_sound` if either is a solution. `p` has the leaves that vary.
    """

    def __init__(
        self, problem: StagedProblem, end: Solved, varied: Any, reverse_only: bool
    ) -> None:
        self.usable = self.is_sound = _is_usable(problem, end)
        parts = Partition(problem, is_traced)
        # A failed solve's NaN derivative must stay out of a second one.
        point = _tree.where(self.usable, end.outputs[0], lax.stop_gradient(end.outputs[0]))
        own = parts.data, point, end.step
        if end.in_batch:
            self.is_sound, own = masking.own_or_stand_in(self.usable, own)
        data, self.point, step = own
        self.problem = problem = parts.fill(data)
        leaves = jax.tree.leaves(problem)
        self.p = {i: leaves[i] for i in varied}
        self.system = System(
            lambda p: _lifted(problem, p), self.p, self.point, step, reverse_only, end.is_dense
        )

    def aux(self, p: Leaves, point: PyTree) -> PyTree:
        return _aux(self.problem, p, point)


def _is_usable(problem: StagedProblem, end: Solved) -> Array:
    """A solve on a fixed budget has had all its steps, so it is tested as a stagnant point."""
    if end.budget is None:
        return end.usable
    parts = Partition(problem, is_traced)
    problem, end = parts.fill(lax.stop_gradient(parts.data)), lax.stop_gradient(end)
    vi, z = _lifted(problem, {}), end.outputs[0]
    point, still = tolerance.Point(z, vi.F(z), end.step), _tree.zeros_like(_tree.magnitudes(z))
    needed = end.budget & ~end.usable & (end.step > 0)
    pace = tolerance.Pace(stagnates=needed, has_levelled=needed, drift=still)
    return end.usable | Default(vi, end.start).confirm(point, needed, pace).passed


def _with_leaves(problem: StagedProblem, p: Leaves) -> StagedProblem:
    leaves, structure = jax.tree.flatten(problem)
    return jax.tree.unflatten(structure, [p.get(i, x) for i, x in enumerate(leaves)]).opened()


def _lifted(problem: StagedProblem, p: Leaves) -> VI:
    problem = _with_leaves(problem, p)
    return problem.solver._in_euclidean(problem.lifted())


def _aux(problem: StagedProblem, p: Leaves, point: PyTree) -> PyTree:
    problem = _with_leaves(problem, p)
    return None if problem.aux is None else problem.aux(problem.primal(point), *problem.args)
