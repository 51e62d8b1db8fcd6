"""Differentiate the solution by the implicit function theorem, and never through the loop."""

from graal_jax._solve.derivative.rules import attach

__all__ = ["attach"]
