"""The state as it is stored. Its fields are a released format; the steps use `working.Working`."""

from typing import ClassVar, NamedTuple

from jax import Array

from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.agraal import AGRAALState
from graal_jax._solvers.base import SolverState
from graal_jax._solvers.interior.box_form import Sample
from graal_jax._solvers.interior.path import Iterate
from graal_jax._solvers.interior.scaling import Scaling


class Attempt(NamedTuple):
    """Room for the record of whichever method is under way."""

    number: Array
    has_begun: Array
    base: Array
    launch: Array
    size: Array
    iterate: Iterate
    sides: Array
    pull: Array
    least_pull: Array
    merits: Array
    least_merit: Array
    idle: Array


class InteriorState(SolverState):
    """`z` is the best point so far. It is exactly on the bounds that look active."""

    is_dense: ClassVar[bool] = True

    w: Array
    G: Array
    phase: Array
    scaling: Scaling
    origin: Sample
    anchor: Array
    reach: Array
    attempt: Attempt
    tried: Array
    fallback: AGRAALState
    left: Array
    at_rest: Array
    no_solution: Array
    is_gaining: Array
    signature: Array

    @property
    def ray(self) -> PyTree:
        """If `no_solution`, the proof. It takes the place of aGRAAL's average, now of no use."""
        return self.fallback.z_bar

    def with_ray(self, ray: PyTree) -> "InteriorState":
        return self._replace(fallback=self.fallback._replace(z_bar=ray))
