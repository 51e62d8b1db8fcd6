"""Read a solver's state by the test of convergence that the user asked for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solve import explicit, tolerance
from graal_jax._solve.default import Default
from graal_jax._solve.state import Options, State
from graal_jax._solvers.base import VI, Solver


class Criterion:
    """For one run of the loop, from the state `entry` on. `inner` is the solver's part of a state.

    If the run is `resumed`, the entry's F and residual may belong to other `args`.
    """

    def __init__(
        self, vi: VI, solver: Solver, options: Options, entry: State, resumed: bool
    ) -> None:
        self.vi, self.solver, self.options = vi, solver, options
        self.entry, self.resumed = entry, resumed
        self.is_default = options.is_default
        self.rule: Default | explicit.Explicit = Default(solver._in_euclidean(vi), entry.start)
        if not self.is_default:
            threshold = explicit.threshold(entry.start, options.tol, options.rtol)
            self.rule = explicit.Explicit(*self.rule, threshold, options.feasible)
        first = entry.num_steps
        self.last_step = first + jnp.minimum(options.max_steps, 2**31 - 1 - first)

    def point(self, inner: Any) -> tolerance.Point:
        return tolerance.point_of(self.vi, self.solver, inner)

    def measure(self, inner: Any) -> Array:
        return self.rule.measure(self.point(inner))

    def looks_converged(self, state: State, inner: Any, measure: Array) -> Array:
        """By the measure alone, which nominates a point for the test."""
        size = jnp.maximum(state.watch.size, _tree.eps(inner.z) * state.start.size)
        reach = tolerance.default_accuracy(inner.z) * size
        looks = self.rule.nominates(measure, inner.step_size, reach) & (measure < state.retry)
        is_ready = not self.is_default or self.solver._is_ready(inner)
        return looks if is_ready is True else looks & is_ready

    def is_stale(self, inner: Any) -> Array:
        """Whether this is still the point that an earlier call evaluated."""
        if not self.resumed:
            return jnp.array(False)
        return _tree.every(jax.tree.map(jnp.equal, inner.z, self.entry.solver.z))

    def refreshed(self, state: State) -> State:
        inner = state.solver._replace(Fz=self.vi.F(state.solver.z))
        return state._replace(solver=inner, num_probes=state.num_probes + 1)
