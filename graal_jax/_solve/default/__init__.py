"""The default.rule of convergence: first the point as a whole, then each entry on its own scale."""

from graal_jax._solve.default.rule import Default

__all__ = ["Default"]
