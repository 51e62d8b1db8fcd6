"""The state of `PrimalDual`."""

from jax import Array

from graal_jax._pytrees._node import Node
from graal_jax._pytrees._stored import stored_as
from graal_jax._solvers.base import SolverState
from graal_jax._solvers.equilibration import Pair
from graal_jax._solvers.primal_dual.scaling import Scales


@stored_as(__name__, "Epoch")
class HalpernEpoch(Node):
    """What stays the same from one restart to the next."""

    z: Pair  # where it began
    Fz: Pair
    anchor: Pair  # the first `pushed`, towards which Halpern's iteration pulls
    steps: Pair  # for each entry
    weight: Array  # the primal weight, which divides the steps of x and multiplies those of y
    length: Array  # a factor on all steps
    growth: Array  # the share by which that is tried longer in the next epoch
    age: Array  # the steps taken before it, on this problem


class Sight(Node):
    """The result of the last step that was looked at."""

    z: Pair
    Fz: Pair
    merit: Array  # the scaled norm of the element of `F + dg` at z that the step gave
    bound: Array  # its plain norm


class PrimalDualState(SolverState):
    """`z` is the result of the last PDHG step, and so in dom g."""

    pushed: Pair  # `(x - tau F_x, y + sigma F_y)` at Halpern's iterate, which is all a step needs
    count: Array  # of steps in this epoch
    sight: Sight
    first_merit: Array  # in this epoch
    no_solution: Array
    epoch: HalpernEpoch
    scales: Scales

    @property
    def ray(self) -> Pair:
        """If `no_solution`, the proof. It takes the place of the iterate, now of no use."""
        return self.pushed
