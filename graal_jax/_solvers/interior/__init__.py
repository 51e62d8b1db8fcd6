"""An interior point method with Newton steps on the active set, and aGRAAL to fall back on."""

from graal_jax._solvers.interior.solver import InteriorPoint

__all__ = ["InteriorPoint"]
