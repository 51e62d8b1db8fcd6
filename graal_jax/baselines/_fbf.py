"""Tseng's forward-backward-forward method with a line search."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI, Advice, FixedStep, SolverState
from graal_jax._solvers.stagnation import stagnates

# The constants of the paper's experiments.
_GROW, _SHRINK, _ACCEPT = 1.5, 0.7, 0.99
_LONGEST_LINE_SEARCH = 500


class FBF(FixedStep):
    """`y = prox(z - step F(z))`, then z is `y - step (F(y) - F(z))` projected onto dom g.

    Each search starts at 1.5 times the last step, and shrinks by 0.7 until
    `step |F(y) - F(z)| <= 0.99 |y - z|`. A step costs one evaluation for each trial, and one more.

    Args:
        step_size: The first step size to try.
    """

    step_size: Any = 1.0

    def _advice(self) -> Advice:
        return Advice()  # the search shortens the step

    def _advance(self, vi: VI, state: SolverState) -> SolverState:
        def attempt(carry: tuple[Array, Array, Array, PyTree]) -> tuple[Any, ...]:
            step = jnp.where(carry[1] == 0, carry[0], _SHRINK * carry[0])
            y = vi.descend(state.z, state.Fz, step)
            correction = _tree.scale(step, _tree.sub(vi.F(y), state.Fz))
            distance = _tree.norm(_tree.sub(y, state.z))
            accepted = (_tree.norm(correction) <= _ACCEPT * distance) & jnp.isfinite(distance)
            return step, carry[1] + 1, accepted, _tree.sub(y, correction)

        searching = lambda carry: ~carry[2] & (carry[1] < _LONGEST_LINE_SEARCH)
        first = (state.step_size, jnp.int32(0), jnp.array(False), state.z)
        step, trials, _, corrected = lax.while_loop(searching, attempt, first)
        z = vi.into_domain(corrected)
        Fz, push = vi.F(z), lambda: _tree.scale(step, state.Fz)
        unchanged = _tree.every(jax.tree.map(jnp.equal, Fz, state.Fz))
        is_stagnant = stagnates(unchanged, state.z, push, state.z, z)
        step = jnp.where(is_stagnant, step, jnp.minimum(_GROW * step, jnp.finfo(step.dtype).max))
        return state._replace(z=z, Fz=Fz, step_size=step, num_evals=state.num_evals + trials + 1)
