"""Restarted, reflected Halpern PDHG, for two blocks with a bilinear coupling."""

from graal_jax._solvers.primal_dual.solver import PrimalDual

__all__ = ["PrimalDual"]
