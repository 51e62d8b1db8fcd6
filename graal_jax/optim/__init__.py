"""Optimizers for optax: aGRAAL for exact gradients, and its relative for sampled ones."""

# Stored pickles name the classes of `agraal`'s state as members of this module.
from graal_jax.optim._agraal import _Search, _Solver, _State, agraal  # noqa: F401
from graal_jax.optim._stochastic import stochastic_agraal

__all__ = ["agraal", "stochastic_agraal"]


def __dir__() -> list[str]:
    return __all__
