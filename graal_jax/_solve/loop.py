"""The loop that drives a solver which leaves the test of its answer to the driver.

It alternates a stretch of steps with a termination check. A stretch does nothing but step and
measure. It ends when a point looks converged and at set step counts, so the dearer tests cost
little, under `vmap` too.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import Joined, apart, joined_like
from graal_jax._pytrees._node import PyTree
from graal_jax._solve import joining, records, stepping, tolerance
from graal_jax._solve.criterion import Criterion
from graal_jax._solve.solution import History, Status
from graal_jax._solve.state import (
    RUNNING,
    Best,
    Carry,
    End,
    Options,
    State,
    begin,
    reentered,
    require_like,
)
from graal_jax._solve.termination import check
from graal_jax._solvers.base import VI, Opened, Solver, Step
from graal_jax._tracing._instancewise import Need, where_needed


def entered(vi: VI, solver: Solver, z0: PyTree, state: State | None) -> tuple[State, Step]:
    """The first state of a run, and the step. It goes on from `state` if there is one."""
    resumed = state is not None
    state = begin(vi, solver, z0) if state is None else _restored(vi, solver, z0, state)
    inner, step = solver._enter(vi, state.solver, resumed)
    return reentered(vi, solver, state, inner) if resumed else state._replace(solver=inner), step


def run(
    vi: VI, solver: Solver, options: Options, z0: PyTree, state: State | None, valid: Array
) -> End:
    if options.may_join and joining.pays(z0) and solver._joins(len(jax.tree.leaves(z0))):
        vi, z0 = joining.joined(vi), Joined.of(z0)
    resumed, (state, step) = state is not None, entered(vi, solver, z0, state)
    criterion = Criterion(vi, solver, options, state, resumed)
    carry, history = _first_carry(criterion, valid), stepping.empty_history(options, state.z)
    is_gathered = isinstance(step, Opened) and history is None
    if isinstance(step, Opened):
        carry, history = stepping.opened(criterion, step.opening, carry, history)
    step = jax.named_scope("graal_step")(step)  # to be found in a profile or a program

    def turn(carry: Carry, history: History | None, active: Any) -> tuple[Carry, Any]:
        carry, history = stepping.stretch(criterion, step, carry, history, is_gathered)
        return check(criterion, carry, z0), history

    running = records.uncounted(lambda carry: carry.status == RUNNING)
    rest = lambda carry: records.while_loop(running, turn, carry, history)
    if is_gathered:
        carry = where_needed(carry.status == RUNNING, lambda x: rest(x)[0], carry, Need.SOME)
    else:
        carry, history = rest(carry)
    reconsiders = (carry.status != int(Status.CONVERGED)) & resumed
    if resumed:
        carry = _tree.when(reconsiders, lambda carry: _with_entry_as_now(criterion, carry), carry)
    outcome = carry.state, carry.status, carry.residual, carry.best, history
    return apart(End(*outcome, num_evals=reconsiders.astype(jnp.int32)))


def _restored(vi: VI, solver: Solver, z0: PyTree, state: State) -> State:
    """The user's state, checked, and joined if this run's is."""
    expected = jax.eval_shape(lambda: begin(vi, solver, z0))
    require_like(state, jax.eval_shape(apart, expected))
    return joined_like(expected, state)


def _first_carry(criterion: Criterion, valid: Array) -> Carry:
    state, never = criterion.entry, jnp.full_like(criterion.entry.start.residual, jnp.inf)
    measure = (
        criterion.measure(state.solver) if criterion.resumed else criterion.rule.first_measure()
    )
    residual = never if criterion.resumed else state.start.residual
    valid &= _tree.all_finite((state.solver.z, state.solver.Fz))
    status = jnp.where(valid, jnp.int32(RUNNING), int(Status.NONFINITE))
    return Carry(state, measure, status, residual, Best(state.solver.z, residual), never)


def _with_entry_as_now(criterion: Criterion, carry: Carry) -> Carry:
    """Give the point that a resumed run started from its residual under the present `args`."""
    inner = criterion.refreshed(criterion.entry).solver
    entry = Best(inner.z, tolerance.unit_residual(criterion.vi, criterion.point(inner)))
    return carry._replace(
        residual=jnp.where(criterion.is_stale(carry.state.solver), entry.residual, carry.residual),
        best=_tree.where(entry.residual <= carry.best.residual, entry, carry.best),
    )
