"""The protocol that every solver follows."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import as_point, call, check_args, conform, full_precision
from graal_jax._pytrees._node import Conditions, Node, PyTree, positive, require_scalar
from graal_jax.prox._base import ProxFn, apply, residual, scaled

Operator = Callable[..., PyTree]
Step = Callable[[Any], Any]
# Where nothing else tells a scale, a force on a bound does, up to this. More stands for "no limit".
MOST_ALONE = 1e8


class Kind(enum.Enum):
    """What is known of F from the way in which it was made."""

    ANY = enum.auto()
    GRADIENT = enum.auto()
    SADDLE = enum.auto()  # on a pair, the gradient in the first and minus that in the second


_KINDS: list[tuple[Any, Kind]] = []


def of_kind(kind: Kind) -> Callable[[Operator], Operator]:
    """Mark a function of the package that is, or makes, an operator of this kind."""

    def mark(fn: Operator) -> Operator:
        _KINDS.append((fn, kind))
        return fn

    return mark


def kind_of(fn: Any) -> Kind:
    return next((kind for known, kind in _KINDS if known is fn), Kind.ANY)


class VI(NamedTuple):
    """A variational inequality, with the user's functions behind checks of what they return."""

    operator: Operator
    args: tuple[Any, ...]
    prox: ProxFn | None
    has_multipliers: bool = False  # whether it stands for a problem with constraint functions
    kind: Kind = Kind.ANY
    layout: Any = None  # of its Jacobian in the box form, if that is to be held sparse
    why_dense: str = ""  # if a sparse one was sought
    players: Any = None  # if F is made of costs: each entry's player, or -1 for a multiplier
    cost: Callable[[PyTree], Array] | None = None  # if there is just one

    @property
    def is_minimisation(self) -> bool:
        return self.kind is (Kind.SADDLE if self.has_multipliers else Kind.GRADIENT)

    def void(self, Fz: PyTree) -> PyTree:
        """Which entries are the multipliers of inequalities that constrain nothing."""
        return jax.tree.map(lambda f: (f.real >= most_slack(f)) & self.has_multipliers, Fz)

    def F(self, z: PyTree) -> PyTree:
        return conform(call(self.operator, "F", "F(z, *args)", z, *self.args), z, "F")

    def descend(self, z: PyTree, direction: PyTree, step: Any) -> PyTree:
        """`prox(z - step * direction, step)`."""
        return apply(self.prox, _tree.add_scaled(z, -step, direction), step)

    def residual(self, z: PyTree, Fz: PyTree, step: Any) -> PyTree:
        """The natural residual `z - prox(z - step * F(z), step)`."""
        return residual(self.prox, z, _tree.scale(step, Fz), step)

    def into_domain(self, z: PyTree, scale: PyTree = None) -> PyTree:
        """The projection onto dom g, which is the prox as its step tends to zero.

        `scale` weights it, as in `scaled`.
        """
        step = _tree.scalar(1e-20 if _tree.is_single(z) else 1e-100, z)
        return apply(self.prox, z, step) if scale is None else scaled(self.prox, z, step, scale)


def most_slack(x: Array) -> float:
    """An inequality that is slack by this much, or by inf, has no limit, and F holds this."""
    return 1e25 if _tree.is_single(x) else 1e30


class Advice(NamedTuple):
    """What a solver adds to the message of a solve."""

    if_slow: str = " Or try solver=gj.Auto()."
    if_unstable: str = ""
    if_converged: str = ""
    cause: str = ""  # of there being no solution, in better terms than the state has
    if_stalled: str = ""  # where rounding is not the likeliest cause


@dataclasses.dataclass(frozen=True)
class Opened:
    """A step, and a loop for the driver to run once before it, which tests its own answer.

    The `opening` has `first`, `is_due`, `step` and `last`.
    """

    step: Step
    opening: Any

    def __call__(self, state: Any) -> Any:
        return self.step(state)


class Case(NamedTuple):
    """What the driver tells a stage."""

    may_step: Array  # there are steps left
    may_stall: Array  # a tolerance of zero asks for all of them
    is_nominated: Array  # the point meets the user's tolerance
    meets: Callable[[Any], Array] | None  # whether another state does. None if there is none


class Stage(NamedTuple):
    is_due: Callable[[Any, Case], Array]
    step: Callable[[Any, Case], tuple[Any, Array]]  # the state, and whether that counts as a step
    enter: Callable[[Any, Case], tuple[Any, Any]] | None = None  # the state, and a new `is_due`


class Stages(Protocol):
    """A solver's loops for one run. They test their own answer, on a working state.

    That has the fields of `SolverState`, and the flags `passes`, `is_minimum`, `no_solution`,
    `has_diverged` and `stagnates`.
    """

    may_fade: bool  # whether F could vanish far out by underflow
    checks_minima: bool

    def unpacked(self, stored: Any) -> Any: ...

    def packed(self, state: Any) -> Any: ...

    def slopes(self, state: Any) -> Any:
        """The Jacobian if it is constant, or else None."""

    def opening(self, state: Any, slopes: Any) -> Any:
        """None, or a loop that comes once: it has `first`, `is_due`, `step` and `last`."""

    def constant(self, state: Any, slopes: Any) -> tuple[Any, Any]:
        """The state, and what all the loops share."""

    def loops(self, constant: Any) -> list[Stage]: ...

    def after_fading(self, state: Any) -> Any:
        """The state without its point, which has passed only because F has faded."""


def has_run_far(size: Array, first: Array) -> Array:
    """Whether iterates of this size are near overflow, and far beyond the first."""
    return (size > (1e30 if _tree.is_single(size) else 1e100)) & (size > 1e3 * first)


class SolverState(Node):
    """What every solver keeps."""

    is_dense: ClassVar[bool] = False  # whether a dense Jacobian has been within its means

    z: PyTree  # the current point
    Fz: PyTree  # F(z)
    step_size: Array  # of the next step; zero if the solver cannot go on
    num_evals: Array
    num_rejected: Array  # steps taken back because they led to NaN or overflow


def has_broken_down(state: SolverState) -> Array:
    """Whether NaN or inf has left it no step to take."""
    return ~(state.step_size > 0) | ~_tree.all_finite(state.Fz)


class Solver(Node):
    """A method as an immutable pytree, for `solve` or for a loop of your own."""

    # A new one needs `_init` and `_step`, or `FixedStep` and `_advance`. The rest is optional.

    _differentiates: ClassVar[bool] = False  # whether `_for` may take the derivative of F
    _bounds_residual: ClassVar[bool] = False  # whether it has `_bound`
    # The most unknowns at which a CPU gains by stepping instances together. Branches lower it.
    _most_together: ClassVar[int] = 400
    _first_check: ClassVar[int] = 1  # the step after which the driver first looks for trouble

    def init(
        self, F: Operator, z0: PyTree, args: tuple[Any, ...] = (), *, prox: ProxFn | None = None
    ) -> Any:
        """The state at `z0`: a pytree with `z`, `Fz`, `step_size` and `num_evals`."""
        check_args(args)
        with full_precision():
            return self._init(VI(F, args, prox), as_point(z0, "z0"))

    def step(
        self, F: Operator, state: Any, args: tuple[Any, ...] = (), *, prox: ProxFn | None = None
    ) -> Any:
        """The state one step later."""
        check_args(args)
        with full_precision():
            return self._step(VI(F, args, prox), state)

    def _init(self, vi: VI, z0: PyTree) -> Any:
        raise NotImplementedError

    def _step(self, vi: VI, state: Any) -> Any:
        raise NotImplementedError

    def _for(self, vi: VI, z: PyTree, state: Any) -> "Solver":
        """The solver that does the work on this problem, from points like `z` or from `state`."""
        return self

    def _sparsity_request(self, problem: Callable[[], VI], z: PyTree, state: Any) -> Any:
        """What sparse layout it would take for the Jacobian, or None if it has no use for one."""
        return None

    def _enter(self, vi: VI, state: Any, resumed: bool) -> tuple[Any, Step]:
        """The first state of a run of steps, and the step. A `resumed` state may have old data."""
        if resumed:
            state = self._start_again(has_broken_down(state), vi, state)
        return state, lambda state: self._step(vi, state)

    def _start_again(self, needed: Array, vi: VI, state: Any) -> Any:
        """If that is `needed`, keep only the point and the counts."""

        def again(old: Any) -> Any:
            new = self._init(vi, old.z)
            spent = old.num_evals + new.num_evals
            return new._replace(num_evals=spent, num_rejected=old.num_rejected)

        return _tree.when(needed, again, state)

    def _bound(self, vi: VI, old: Any, new: Any) -> Array:
        """If `_bounds_residual`: the norm of the element of `F + dg` at `new.z` that a step gave.

        It is zero after a step that stood still, whose element says little.
        """
        raise NotImplementedError

    def _has_no_solution(self, state: Any) -> Any:
        """Whether it has found a certificate of that."""
        return False

    def _is_ready(self, state: Any) -> Any:
        """For the default test. One that is about to gain many digits at once may put that off."""
        return True

    def _stagnates(self, state: Any) -> Any:
        """Whether it has found that only rounding errors are left."""
        return False

    def _is_minimum(self, state: Any) -> Array | None:
        """Whether it has found any costs convex, so that a solution is a minimum."""
        return None

    def _has_given_up(self, state: Any) -> Any:
        """Whether it has no more steps to take."""
        return False

    def _stages(self, vi: VI, z: PyTree) -> Stages | None:
        """For points like `z`, if the driver is to run those in place of the step."""
        return None

    def _entries(self, size: int) -> int:
        """That a step works on, with so many unknowns."""
        return size

    def _joins(self, arrays: int) -> bool:
        """Whether so many small arrays are better `Joined`, which must not change its steps."""
        return False

    def _name(self) -> str:
        return type(self).__name__

    def _check(self, z0: PyTree) -> None:
        """Refuse options that do not suit this start, while their values are still known."""

    def _staged(self, z: PyTree) -> "Solver":
        """The same solver, with any functions of the user's in it traced for points like `z`."""
        return self

    def _advice(self) -> Advice:
        return Advice()

    def _euclidean(self, vi: VI, Fz: PyTree) -> PyTree:
        """The operator of the same problem in the Euclidean inner product."""
        return Fz

    def _in_euclidean(self, vi: VI) -> VI:
        """The same problem in that inner product, where the residual is measured."""
        return vi._replace(operator=lambda z: self._euclidean(vi, vi.F(z)), args=())

    def _position(self, state: Any) -> PyTree:
        """Where the iteration is, if that is not the point it reports."""
        return state.z


class FixedStep(Solver):
    """A method whose step size the user gives. It cannot back off, so NaN ends it."""

    step_size: Any

    def _conditions(self) -> Conditions:
        require_scalar("step_size", self.step_size)
        yield positive("step_size", self.step_size)

    def _advice(self) -> Advice:
        return Advice(if_unstable=" The step size may be too long: shorten it.")

    def _start(self, vi: VI, z0: PyTree) -> dict[str, Any]:
        return start(vi, z0) | {"step_size": _tree.scalar(self.step_size, z0)}

    def _init(self, vi: VI, z0: PyTree) -> Any:
        return SolverState(**self._start(vi, z0))

    def _advance(self, vi: VI, state: Any) -> Any:
        raise NotImplementedError

    def _step(self, vi: VI, state: Any) -> Any:
        new = self._advance(vi, state)
        stopped = state._replace(
            step_size=jnp.zeros_like(state.step_size),
            num_evals=new.num_evals,
            num_rejected=state.num_rejected + 1,
        )
        return _tree.where(_tree.all_finite((new.z, new.Fz)), new, stopped)


def start(vi: VI, z0: PyTree) -> dict[str, Any]:
    """The first fields of a state. If F is not finite at `z0`, start from its projection."""
    count = jnp.int32(1)
    if vi.prox is None:
        z, Fz = z0, vi.F(z0)
    else:
        inside = vi.into_domain(z0)

        def evaluate(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
            z = _tree.where(carry[0] == 0, z0, inside)
            return carry[0] + 1, z, vi.F(z)

        again = lambda carry: (carry[0] == 0) | ((carry[0] == 1) & ~_tree.all_finite(carry[2]))
        count, z, Fz = lax.while_loop(again, evaluate, (count - 1, z0, _tree.zeros_like(z0)))
    return {"z": z, "Fz": Fz, "num_evals": count, "num_rejected": jnp.int32(0)}
