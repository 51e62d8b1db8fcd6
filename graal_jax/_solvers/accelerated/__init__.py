"""aGRAAL with safeguarded scaling, restarts and extrapolation. Each piece has its own file."""

from graal_jax._solvers.accelerated.solver import Accelerated

__all__ = ["Accelerated"]
