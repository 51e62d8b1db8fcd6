"""What `Accelerated` keeps between steps."""

from typing import Any

from jax import Array

from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.accelerated import anderson, momentum, restarts, scaling
from graal_jax._solvers.accelerated.space import Evaluation, Query
from graal_jax._solvers.agraal import AGRAALState
from graal_jax._solvers.base import SolverState

# What the next evaluation of F is for.
BASE_STEP, AVERAGE, PROBE, ANDERSON, MOMENTUM = range(5)


class AcceleratedState(SolverState):
    """`z` is the best point since the current stretch of aGRAAL steps began."""

    residual: PyTree  # at z
    merit: Array  # at z
    query: Query  # where F is evaluated next
    phase: Array
    left: Array  # steps to the end of the phase, or of the stretch

    base: AGRAALState  # the run that the guarantee rests on
    mean_step: Array  # a running mean of its step size
    root: PyTree  # the square root of each entry's share of the step
    typical: Array  # the harmonic mean of those shares
    symmetric: Array
    skew: Array

    stretch: Array  # the length of a stretch of aGRAAL steps
    next_survey: Array  # in evaluations
    momentum_length: Array
    reference: Array  # the merit that an extrapolation has to beat
    mark: Array  # the merit at an extrapolation's last real gain
    idle: Array  # steps since then
    record: Array  # the unscaled residual when the credit was last renewed
    credit: Array  # how many more times the base run may be disturbed

    epoch: restarts.Epoch
    survey: scaling.Survey
    anderson: anderson.AndersonRun
    momentum: momentum.MomentumRun
    basis: Any

    @property
    def best(self) -> Evaluation:
        return Evaluation(self.z, self.Fz, self.residual, self.merit)
