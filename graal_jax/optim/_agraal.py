"""aGRAAL as an optax gradient transformation."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax._pytrees import _inputs, _tree
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._pytrees._stored import stored_as
from graal_jax._solvers import first_step
from graal_jax._solvers.agraal import AGRAAL, AGRAALState, Iteration
from graal_jax._solvers.base import VI
from graal_jax._solvers.metric import Euclidean
from graal_jax.optim import _arguments
from graal_jax.optim._observation import Observation
from graal_jax.prox._base import ProxFn

# The state is made of named tuples, as optax's own are, since `flax.serialization` knows no other
# classes. These two have the fields of `AGRAALState` and `first_step.Search`.


@stored_as(__name__, "_Solver", "graal_jax.optim")
class _StoredIteration(NamedTuple):
    z: PyTree
    Fz: PyTree
    step_size: Array
    num_evals: Array
    num_rejected: Array
    z_bar: PyTree
    theta: Array
    ergodic: PyTree
    weight: Any


@stored_as(__name__, "_Search", "graal_jax.optim")
class _StepSearch(NamedTuple):
    trial: Array
    estimate: Array
    count: Array  # type: ignore[assignment]
    done: Array


class _Fields(NamedTuple):
    steps: Array
    solver: Any
    search: Any
    peak: Array  # the largest step size so far
    peak_gradient: Array  # the gradient's norm at that time
    collapsed: Array


@stored_as(__name__, "_State", "graal_jax.optim")
class _ExactState(_Fields):
    __slots__ = ()

    def __new__(
        cls, steps: Array, solver: Any, search: Any, *others: Any, **named: Any
    ) -> "_ExactState":
        """It takes the solver's own classes too, which pickles of format 1 hold."""
        solver = _StoredIteration(**vars(solver)) if isinstance(solver, AGRAALState) else solver
        search = _StepSearch(**vars(search)) if isinstance(search, first_step.Search) else search
        return super().__new__(cls, steps, solver, search, *others, **named)

    @property
    def step_size(self) -> Array:
        return self.solver.step_size

    @property
    def ergodic(self) -> PyTree:
        return self.solver.ergodic


def agraal(
    prox: ProxFn | None = None,
    *,
    maximize: Any = False,
    phi: Any = 1.5,
    init_step: Any = None,
    max_step: Any = math.inf,
    delta: Any = 1.0,
    metric: Any = None,
    inner: Any = None,
    ergodic: bool = False,
    metric_prox: ProxFn | None = None,
) -> optax.GradientTransformationExtraArgs:
    """aGRAAL for a training loop, with the step code and the iterates of `solve`.

    Call `update(grads, state, params, grad_fn=None)`. It is for exact gradients: **with
    minibatches, use `stochastic_agraal`.** Their noise drives this step size to zero, which sets
    `state.collapsed` and, outside `jit`, warns. With `grad_fn`, which maps parameters to gradients
    on the current batch, the step size compares two gradients of one batch and does not collapse.

    With neither `init_step` nor `grad_fn`, the first update (rarely up to six) is a short trial
    that finds the first step size. The iterates of `solve` follow it.

    Args:
        prox: The prox of a regulariser or constraint on the parameters.
        maximize: Which parameters ascend: a boolean, a pytree of booleans that is a prefix of the
            parameters, or a function from the parameters to one.
        phi: As in `AGRAAL`, like the options after it.

    >>> import optax
    >>> opt = gj.optim.agraal(maximize={"x": False, "y": True})
    >>> params = {"x": jnp.array(0.0), "y": jnp.array(0.0)}
    >>> grad = jax.grad(lambda p: (p["x"] - 1) * (p["y"] - 2))
    >>> def train(carry, _):
    ...     params, state = carry
    ...     updates, state = opt.update(grad(params), state, params)
    ...     return (optax.apply_updates(params, updates), state), None
    >>> params = jax.lax.scan(train, (params, opt.init(params)), length=300)[0][0]
    >>> round(float(params["x"]), 3), round(float(params["y"]), 3)
    (1.0, 2.0)
    """
    _arguments.check_prox(prox)
    solver = AGRAAL(phi, init_step, max_step, delta, metric, inner, ergodic, metric_prox)

    optimizer = _Optimizer(solver, prox, maximize)
    return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)


class _Optimizer:
    def __init__(self, solver: AGRAAL, prox: ProxFn | None, maximize: Any) -> None:
        self.solver, self.prox, self.maximize = solver, prox, maximize

    def init(self, params: PyTree) -> _ExactState:
        # A group of `optax.partition` may be empty, as is the probe of `optax.tree.map_params`.
        z = _inputs.as_point(params, "params") if jax.tree.leaves(params) else params
        zero, one = _tree.scalar(0, z), _tree.scalar(1, z)
        step = one if self.solver.init_step is None else _tree.scalar(self.solver.init_step, z)
        search = first_step.Search(one, step, jnp.int32(0), jnp.array(False))
        inner = _begin(Iteration(self.solver, Euclidean(self.prox)), z, _tree.zeros_like(z), step)
        state = _ExactState(jnp.int32(0), inner, search, zero, zero, jnp.array(False))
        return jax.tree.map(jnp.copy, state)  # a buffer that is there twice cannot be donated

    def update(
        self,
        grads: PyTree,
        state: _ExactState,
        params: PyTree = None,
        *,
        grad_fn: Callable[[PyTree], PyTree] | None = None,
        **unused: Any,
    ) -> tuple[PyTree, _ExactState]:
        z = _arguments.trained(grads, params)
        if not jax.tree.leaves(z):
            return grads, state
        z = _inputs.as_point(z, "params")
        operator = _arguments.operator(self.maximize, z)
        vi = None if grad_fn is None else VI(lambda z: operator(grad_fn(z)), (), self.prox)
        with _inputs.full_precision():
            iteration = Iteration.of(self.solver, self.prox, z)
            old = AGRAALState(**state.solver._asdict()), first_step.Search(**state.search._asdict())
            seen = Observation(iteration, *old, state.steps == 0, z, operator(grads), vi)
            new, search, sizes, length = seen.taken_in()
            updates = _tree.sub(iteration.propose(new._replace(step_size=length)), z)
        return _arguments.if_valid((self.solver, self.prox), updates), _monitor(
            state, new, search, *sizes
        )


def _begin(iteration: Iteration, z: PyTree, Fz: PyTree, step: Array) -> AGRAALState:
    return iteration.begin(z, step, Fz=Fz, num_evals=jnp.int32(1), num_rejected=jnp.int32(0))


def _monitor(
    old: _ExactState, new: AGRAALState, search: first_step.Search, size: Array, gradient: Array
) -> _ExactState:
    """The step has collapsed if it is too short to move z though the gradient has not vanished."""
    step = new.step_size
    record = search.done & (step > old.peak)
    collapsed = (
        (step < 1e-3 * old.peak)
        & (gradient > 1e-3 * old.peak_gradient)
        & (step * gradient < 1e3 * _tree.eps(new.z) * size)
    )
    if not is_traced((collapsed, old.collapsed)) and collapsed and not old.collapsed:
        warnings.warn(
            "aGRAAL's step size has collapsed while the gradient is still large. If the gradients "
            "come from minibatches, use gj.optim.stochastic_agraal, or pass grad_fn to update().",
            RuntimeWarning,
            stacklevel=3,
        )
    peak, at_peak = _tree.where(record, (step, gradient), (old.peak, old.peak_gradient))
    steps = jnp.asarray(optax.safe_increment(old.steps))
    return _ExactState(steps, new, search, peak, at_peak, old.collapsed | collapsed)
