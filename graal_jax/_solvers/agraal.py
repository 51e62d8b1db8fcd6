"""The adaptive golden ratio algorithm: Algorithms 1 and 2 of the paper."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import lists_to_arrays
from graal_jax._pytrees._node import (
    Conditions,
    PyTree,
    describe,
    positive,
    require_scalar,
    static,
    wrap_functions,
)
from graal_jax._solvers import first_step, stagnation
from graal_jax._solvers import metric as metrics
from graal_jax._solvers.base import VI, Solver, SolverState, start
from graal_jax.prox._base import ProxFn, act, staged

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class AGRAALState(SolverState):
    """After k steps `z` is z^k, `Fz` is F(z^k) and `step_size` is lambda_k."""

    z_bar: PyTree  # the running average of the iterates, from which the next step starts
    theta: Array  # phi times the ratio of the last two step sizes
    ergodic: PyTree = None  # the iterates' mean, weighted by their step sizes, if it is kept
    weight: Any = None  # the sum of those weights


class AGRAAL(Solver):
    """Malitsky's adaptive golden ratio algorithm: one F and one prox per step, and no tuning.

    With `rho = 1 / phi + 1 / phi^2`, and `dz` and `dF` the last changes in z and F:

        step  = min(rho * last_step, delta * phi * theta / (4 * last_step) * |dz|^2 / |dF|^2,
                    max_step)
        z_bar = ((phi - 1) * z + z_bar) / phi
        z     = prox(z_bar - step * F(z), step)
        theta = phi * step / last_step

    It converges for every monotone and locally Lipschitz F that has a solution. A step that
    overflows F is taken back and tried again ten times shorter, and the step stops growing while z
    stays at a solution. Reference: Y. Malitsky, *Golden Ratio Algorithms for Variational
    Inequalities*, arXiv:1803.08832.

    Args:
        phi: The averaging constant, in (1, golden ratio].
        init_step: The first step size. `None` estimates it, usually from one more evaluation.
        max_step: A cap on the step size.
        delta: In (0, 1]. Below 1, the rate is linear under an error bound.
        metric: M of Algorithm 2, which divides the steps. For each leaf of z a scalar, a diagonal
            or a matrix; one matrix for all of z; or a pair of functions `(multiply, solve)`.
        inner: P, the inner product in which F is monotone, in the same forms. `P M` must be
            symmetric.
        ergodic: Keep the mean of the iterates, weighted by step size, as `sol.ergodic`.
        metric_prox: Your own prox in the MP metric, where `prox` has no exact form in it.

    >>> solver, F = gj.AGRAAL(init_step=0.5), lambda z: z - 2
    >>> state = solver.step(F, solver.init(F, 0.0))
    >>> float(state.z)
    1.0
    """

    phi: Any = 1.5
    init_step: Any = None
    max_step: Any = math.inf
    delta: Any = 1.0
    metric: Any = None
    inner: Any = None
    ergodic: bool = static(default=False)
    metric_prox: ProxFn | None = None

    _bounds_residual = True

    def _step(self, vi: VI, state: AGRAALState) -> AGRAALState:
        iteration = Iteration.of(self, vi.prox, state.z)
        z = iteration.propose(state)
        return iteration.accept(state, z, vi.F(z))

    def _init(self, vi: VI, z0: PyTree) -> AGRAALState:
        iteration, first = Iteration.of(self, vi.prox, z0), start(vi, z0)
        step = self.init_step
        if step is None:
            step, count = first_step.estimate(vi, iteration.metric, first["z"], first["Fz"])
            step = iteration.capped(step)
            first["num_evals"] += count
        return iteration.begin(step_size=step, **first)

    def _bound(self, vi: VI, old: AGRAALState, new: AGRAALState) -> Array:
        metric, step = Iteration.of(self, vi.prox, old.z).metric, old.step_size
        taken = _tree.sub(_tree.sub(old.z_bar, metric.push(old.Fz, step)), new.z)  # by the prox
        element = self._euclidean(vi, _tree.add_unless_lost(new.Fz, metric.force(taken, step)))
        moved = _tree.some(jax.tree.map(jnp.not_equal, new.z, old.z))
        return jnp.where(moved, _tree.norm(element), 0)

    def _joins(self, arrays: int) -> bool:
        """Its step is so short that with two, the copies can take longer than what they save."""
        return arrays > 2 and self.metric is None and self.inner is None

    def _staged(self, z: PyTree) -> "AGRAAL":
        return self._replace(
            metric=metrics.staged(self.metric, z, "metric"),
            inner=metrics.staged(self.inner, z, "inner"),
            metric_prox=staged(self.metric_prox, z),
        )

    def _euclidean(self, vi: VI, Fz: PyTree) -> PyTree:
        if self.inner is None or vi.prox is None:  # without g, P F = 0 is just F = 0
            return Fz
        return act(metrics.operators(self.inner, Fz, "inner")[0], Fz)

    def __post_init__(self) -> None:
        for name in ("phi", "max_step", "delta", "init_step"):
            if name != "init_step" or self.init_step is not None:
                require_scalar(name, getattr(self, name))
        for name in ("metric", "inner", "metric_prox"):
            if (value := getattr(self, name)) is not None:
                self.__dict__[name] = wrap_functions(lists_to_arrays(value))
        self._check(None)
        super().__post_init__()

    def _check(self, z0: PyTree) -> None:
        for name in ("metric", "inner"):
            if (value := getattr(self, name)) is not None:
                metrics.check(value, name, z0)

    def _conditions(self) -> Conditions:
        phi, delta = self.phi, self.delta
        in_range = (phi > 1) & (phi <= GOLDEN_RATIO + 1e-12)
        yield in_range, f"phi must be in (1, golden ratio = 1.618...], got {describe(phi)}"
        yield (delta > 0) & (delta <= 1), f"delta must be in (0, 1], got {describe(delta)}"
        yield self.max_step > 0, f"max_step must be positive, got {describe(self.max_step)}"
        yield positive("init_step", self.init_step)


class Iteration(NamedTuple):
    """The algorithm in two halves, for a caller who evaluates F between them."""

    options: AGRAAL
    metric: metrics.Euclidean

    @classmethod
    def of(cls, options: AGRAAL, prox: ProxFn | None, z: PyTree) -> "Iteration":
        if options.metric is None and options.inner is None:
            return cls(options, metrics.Euclidean(prox))
        return cls(
            options, metrics.General(prox, z, options.metric, options.inner, options.metric_prox)
        )

    def propose(self, state: AGRAALState) -> PyTree:
        """The next iterate."""
        return self.metric.descend(state.z_bar, state.Fz, state.step_size)

    def accept(self, state: AGRAALState, z: PyTree, Fz: PyTree) -> AGRAALState:
        """Move to `z`, and prepare the next step."""
        last, metric = state.step_size, self.metric
        dz = metric.norm(_tree.sub(z, state.z))
        change = metric.change_in_F(state.z, state.Fz, z, Fz)
        dF = metric.dual_norm(_tree.scale(last, change))  # in the units of z
        push = lambda: metric.push(state.Fz, last)
        is_stagnant = stagnation.stagnates((dz == 0) | (dF == 0), state.z_bar, push, state.z, z)
        step, theta, good = self.next_step(state, dz, dF, is_stagnant)
        new = state._replace(
            z=_tree.where(good, z, state.z),
            Fz=_tree.where(good, Fz, state.Fz),
            z_bar=_tree.where(good, self.averaged(state.z_bar, z), state.z),
            step_size=step,
            theta=theta,
            num_evals=state.num_evals + 1,
            num_rejected=state.num_rejected + (~good).astype(jnp.int32),
        )
        return self.with_mean(new, jnp.where(good, step, 0))

    def next_step(
        self, state: AGRAALState, dz: Array, dF: Array, is_stagnant: Array
    ) -> tuple[Array, Array, Array]:
        """The step size, theta, and whether the last step is good. `dF` is times its size."""
        last = state.step_size
        phi, delta = _tree.scalar(self.options.phi, last), _tree.scalar(self.options.delta, last)
        local = delta * phi * state.theta / 4 * _tree.ratio(dz, dF, jnp.inf) ** 2
        growth = jnp.minimum(1 / phi + 1 / phi**2, _tree.inf_where(dz == 0, local))
        step = self.capped(jnp.where(is_stagnant, last, growth * last))
        theta = phi * _tree.ratio(step, last)
        # A step that would all but zero the step size has overflowed F in effect.
        good = jnp.isfinite(dz) & jnp.isfinite(dF) & (growth > _tree.eps(state.z) ** 2)
        return jnp.where(good, step, last / 10), jnp.where(good, theta, 1), good

    def averaged(self, z_bar: PyTree, z: PyTree) -> PyTree:
        phi = _tree.scalar(self.options.phi, z)
        return _tree.towards(z_bar, (phi - 1) / phi, z)

    def with_mean(self, state: AGRAALState, share: Array) -> AGRAALState:
        """The ergodic one, if it is kept, takes in z with this weight."""
        if not self.options.ergodic:
            return state
        weight = state.weight + share
        mean = _tree.towards(state.ergodic, _tree.ratio(share, weight), state.z)
        return state._replace(ergodic=mean, weight=weight)

    def capped(self, step: Array) -> Array:
        cap = _tree.scalar(self.options.max_step, step)
        return jnp.minimum(step, jnp.minimum(cap, jnp.finfo(step.dtype).max))

    def begin(self, z: PyTree, step_size: Any, **fields: Any) -> AGRAALState:
        """A state that starts the algorithm from `z`."""
        if self.options.ergodic:
            fields |= {"ergodic": z, "weight": _tree.scalar(0, z)}
        step_size, theta = _tree.scalar(step_size, z), _tree.scalar(1, z)
        return AGRAALState(z=z, z_bar=z, step_size=step_size, theta=theta, **fields)
