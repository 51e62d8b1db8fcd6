"""Variational inequalities in JAX, solved by the adaptive golden ratio algorithm."""

from graal_jax import _internals, baselines, optim, plot, problems, prox, traffic  # noqa: F401
from graal_jax._batch import batch
from graal_jax._forms import complementarity, fixed_point, minimize, saddle
from graal_jax._games import nash, nash_gains
from graal_jax._solve.api import solve
from graal_jax._solve.cones import cone
from graal_jax._solve.solution import ConvergenceWarning, Solution, Status
from graal_jax._solvers.accelerated import Accelerated
from graal_jax._solvers.agraal import AGRAAL
from graal_jax._solvers.auto import Auto
from graal_jax._solvers.graal import GRAAL
from graal_jax._solvers.interior import InteriorPoint
from graal_jax._solvers.primal_dual import PrimalDual
from graal_jax._sparse import sparse_matrix

__version__ = "0.2.0"

__all__ = [
    "AGRAAL",
    "GRAAL",
    "Accelerated",
    "Auto",
    "ConvergenceWarning",
    "InteriorPoint",
    "PrimalDual",
    "Solution",
    "Status",
    "baselines",
    "batch",
    "complementarity",
    "cone",
    "fixed_point",
    "minimize",
    "nash",
    "nash_gains",
    "optim",
    "plot",
    "problems",
    "prox",
    "saddle",
    "solve",
    "sparse_matrix",
    "traffic",
]
