"""Importing this gives Pyomo `SolverFactory("graal")`, which solves in the same process."""

from graal_jax import _extras

_extras.load("pyomo.environ", "pyomo")

from graal_jax._pyomo import solver as _solver  # noqa: E402

_solver.register()

__all__: list[str] = []
