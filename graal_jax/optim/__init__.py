"""Optimizers for optax: aGRAAL for exact gradients, and its relative for sampled ones."""

from graal_jax.optim._agraal import agraal
from graal_jax.optim._stochastic import stochastic_agraal

__all__ = ["agraal", "stochastic_agraal"]


def __dir__() -> list[str]:
    return __all__
