"""What both optimizers make of their arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from graal_jax._pytrees import _inputs, _tree
from graal_jax._pytrees._node import PyTree, all_hold
from graal_jax.prox._base import is_function


def check_prox(prox: Any) -> None:
    if prox is not None and not callable(prox):
        raise TypeError(
            f"prox must be a function prox(v, step), got {type(prox).__name__}. There is no "
            "learning rate; under optax.inject_hyperparams, pass static_args=('prox',)."
        )


def trained(grads: PyTree, params: PyTree) -> PyTree:
    """The parameters that have a gradient. Equinox leaves None wherever a model has no array."""
    if params is None:
        raise ValueError("aGRAAL needs the parameters: call update(grads, state, params)")
    keep = lambda g, p: None if g is None else p
    return jax.tree.map(keep, grads, params, is_leaf=lambda g: g is None)


def if_valid(options: Any, updates: PyTree) -> PyTree:
    """NaN if a traced option is out of its range."""
    return _tree.where(all_hold(options), updates, optax.tree.full_like(updates, jnp.nan))


def operator(maximize: Any, z: PyTree) -> Callable[[PyTree], PyTree]:
    """From a gradient to F, which has the other sign for the parameters that ascend."""
    mask = maximize(z) if is_function(maximize) else maximize
    ascends = _inputs.broadcast_prefix(mask, z, "maximize")
    signed = lambda up, g: (-g if up else g) if isinstance(up, bool) else jnp.where(up, -g, g)
    return lambda grads: jax.tree.map(signed, ascends, _inputs.conform(grads, z, "the gradient"))
