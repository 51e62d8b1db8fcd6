"""aGRAAL as an optax gradient transformation."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from graal_jax import _inputs, _tree
from graal_jax._node import PyTree, all_hold, is_traced
from graal_jax._solvers import first_step
from graal_jax._solvers.agraal import AGRAAL, AGRAALState
from graal_jax._solvers.base import VI
from graal_jax.prox._base import ProxFn, is_function

__all__ = ["agraal"]


def __dir__() -> list[str]:
    return __all__


class _State(NamedTuple):
    steps: Array
    solver: AGRAALState
    search: first_step.Search
    peak: Array  # the largest step size so far
    peak_gradient: Array  # the gradient's norm at that time
    collapsed: Array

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

    Call `update(grads, state, params, grad_fn=None)`. The theory covers exact gradients only. With
    minibatches, pass `grad_fn`, which maps parameters to gradients on the current batch: the step
    size then compares two gradients of one batch, at the cost of a second gradient. Without it the
    noise drives the step size to zero, which sets `state.collapsed` and, outside `jit`, warns.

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
    if prox is not None and not callable(prox):
        raise TypeError(
            f"prox must be a function prox(v, step), got {type(prox).__name__}. There is no "
            "learning rate; under optax.inject_hyperparams, pass static_args=('prox',)."
        )
    solver = AGRAAL(phi, init_step, max_step, delta, metric, inner, ergodic, metric_prox)

    def fresh(z: PyTree, Fz: PyTree) -> tuple[AGRAALState, first_step.Search]:
        search = first_step.begin(solver._metric(prox, z), z, Fz)
        if init_step is not None:
            search = search._replace(estimate=_tree.scalar(init_step, z), done=jnp.array(True))
        counts = {"num_evals": jnp.int32(1), "num_rejected": jnp.int32(0)}
        return solver._at(z, search.estimate, Fz=Fz, **counts), search

    def init(params: PyTree) -> _State:
        z = _inputs.as_point(params, "params")
        zero = _tree.scalar(0, z)
        return _State(jnp.int32(0), *fresh(z, _tree.zeros_like(z)), zero, zero, jnp.array(False))

    def update(
        grads: PyTree,
        state: _State,
        params: PyTree = None,
        *,
        grad_fn: Callable[[PyTree], PyTree] | None = None,
        **unused: Any,
    ) -> tuple[PyTree, _State]:
        if params is None:
            raise ValueError("aGRAAL needs the parameters: call update(grads, state, params)")
        # Equinox leaves None in the gradient wherever the model has no array.
        trained = lambda g, p: None if g is None else p
        z = jax.tree.map(trained, grads, params, is_leaf=lambda g: g is None)
        z = _inputs.as_point(z, "params")
        mask = maximize(z) if is_function(maximize) else maximize
        ascends = _inputs.broadcast_prefix(mask, z, "maximize")

        def operator(grads: PyTree) -> PyTree:
            grads = _inputs.conform(grads, z, "the gradient")
            return jax.tree.map(lambda up, g: jnp.where(up, -g, g), ascends, grads)

        with _inputs.full_precision():
            Fz, space = operator(grads), solver._metric(prox, z)
            vi = None if grad_fn is None else VI(lambda z: operator(grad_fn(z)), (), prox)

            def settle(inner: AGRAALState, search: first_step.Search) -> tuple[Any, Any]:
                step = jnp.minimum(search.estimate, _tree.scalar(max_step, z))
                return inner._replace(
                    step_size=step if init_step is None else search.estimate
                ), search

            def first() -> tuple[AGRAALState, first_step.Search]:
                inner, search = fresh(z, Fz)
                if vi is not None and init_step is None:
                    step = first_step.estimate(vi, space, z, Fz)[0]
                    search = search._replace(estimate=step, done=jnp.array(True))
                return settle(inner, search)

            def trial() -> tuple[AGRAALState, first_step.Search]:
                inner = state.solver
                return settle(
                    inner, first_step.observe(space, state.search, inner.z, inner.Fz, z, Fz)
                )

            def step() -> tuple[AGRAALState, first_step.Search]:
                inner = (
                    state.solver if vi is None else state.solver._replace(Fz=vi.F(state.solver.z))
                )
                new = solver._accept(space, inner, z, Fz)
                kept = _tree.where(new.num_rejected > inner.num_rejected, state.solver.Fz, new.Fz)
                return new._replace(Fz=kept), state.search

            phase = jnp.where(state.steps == 0, 0, jnp.where(state.search.done, 2, 1))
            new, search = lax.switch(phase, (first, trial, step))
            length = jnp.where(search.done, new.step_size, search.trial)
            target = space.descend(new.z_bar, new.Fz, length)
            updates = _tree.sub(target, z)
        valid = all_hold((solver, prox))
        updates = jax.tree.map(lambda u: jnp.where(valid, u, jnp.full_like(u, jnp.nan)), updates)
        return updates, _monitor(state, new, search)

    return optax.GradientTransformationExtraArgs(init, update)


def _monitor(old: _State, new: AGRAALState, search: first_step.Search) -> _State:
    """The step has collapsed if it is too short to move z though the gradient has not vanished."""
    step, gradient = new.step_size, _tree.norm(new.Fz)
    record = search.done & (step > old.peak)
    collapsed = (
        (step < 1e-3 * old.peak)
        & (gradient > 1e-3 * old.peak_gradient)
        & (step * gradient < 1e3 * _tree.eps(new.z) * _tree.norm(new.z))
    )
    if not is_traced((collapsed, old.collapsed)) and collapsed and not old.collapsed:
        warnings.warn(
            "aGRAAL's step size has collapsed while the gradient is still large. If the gradients "
            "come from minibatches, pass grad_fn to update().",
            RuntimeWarning,
            stacklevel=3,
        )
    peak, at_peak = _tree.where(record, (step, gradient), (old.peak, old.peak_gradient))
    steps = jnp.asarray(optax.safe_increment(old.steps))
    return _State(steps, new, search, peak, at_peak, old.collapsed | collapsed)
