"""Rounds of shortest paths, each followed by a solve on the paths found so far."""

import dataclasses
import operator
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees._node import is_traced
from graal_jax._solve.solution import ConvergenceWarning, Status
from graal_jax.traffic import _blas, _compiled
from graal_jax.traffic._choices import Choices
from graal_jax.traffic._classes import Classes
from graal_jax.traffic._network import Demand, Network
from graal_jax.traffic._newton import Newton
from graal_jax.traffic._paths import Paths
from graal_jax.traffic._search import LaneCost, PathSearch

_GAP_SINGLE, _GAP_DOUBLE = 1e-5, 1e-8
_STINT, _LONG_STINT = 4, 12  # rounds without gain, until the other method relieves one, or Newton's
# Rounds, within which the gap or total cost must fall by this factor.
_ROUND_PATIENCE, _ROUND_GAIN = 30, 0.9


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """The result of `equilibrium`.

    Attributes:
        flows: On each link, with a row for each class if the trips have. They are differentiable.
        costs: Of each link at those flows, in the same shape. They are differentiable, and `inf`
            on a closed link.
        paths: The paths in use.
        gap: The share of the total cost that would be saved if every trip took its cheapest path
            in the whole network, at these costs.
        converged: Whether that is at most the gap asked for.
        num_rounds: The solves between searches for paths.
        num_evals: The evaluations of the cost in them.
        status: `CONVERGED`, `STALLED`, or `MAX_STEPS` if the rounds or the time ran out.
        message: The same in words, with what to try.
    """

    flows: Array
    costs: Array
    paths: Paths
    gap: float
    converged: bool
    num_rounds: int
    num_evals: int
    status: Status = Status.CONVERGED
    message: str = ""

    def __post_init__(self) -> None:
        if not self.converged and self.status is Status.CONVERGED:  # it was given none
            vars(self)["status"] = Status.MAX_STEPS

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def equilibrium(
    network: Network,
    demand: Demand,
    cost: Callable[[Array], Array] | None = None,
    *,
    gap: float | None = None,
    max_rounds: int = 1000,
    start: Equilibrium | None = None,
    callback: Callable[[int, float], Any] | None = None,
    time_limit: float | None = None,
) -> Equilibrium:
    """Find flows at which every trip takes a cheapest path: Wardrop's user equilibrium.

    It works under `jax.grad`, `jax.jvp` and `jax.vjp`, in the network's numbers, the trips, and
    whatever `cost` reads. It compiles its own solves, and searches for paths between them, so it
    cannot itself be under `jit` or `vmap`.

    Args:
        network: The links.
        demand: The trips.
        cost: A monotone JAX function from the flows on all links to their costs, which must be
            finite at any load, and not negative, on the open links. With classes it gets a row for
            each, and returns that shape or one row for all. The default is `network.cost`.
        gap: The relative gap to reach. The default is 1e-8, or 1e-5 without `jax_enable_x64`.
        max_rounds: The most rounds.
        start: An equilibrium on the same links and pairs, whose paths to start from.
        callback: It is called with the number of rounds so far and the gap, after each search.
        time_limit: The seconds after which it gives the flows with the least gap so far. It first
            ends the search, factorisation or compilation that is under way, and measures the gap.

    Warns:
        ConvergenceWarning: If it misses the gap. The derivatives are then NaN.

    >>> roads = gj.traffic.Network([1, 1], [2, 2], capacity=1, free_flow_time=[1, 2], b=1, power=1)
    >>> gj.traffic.equilibrium(roads, gj.traffic.Demand([1], [2], [4])).flows.round(2).tolist()
    [3.0, 1.0]
    """
    if not isinstance(network, Network) or not isinstance(demand, Demand):
        raise TypeError("equilibrium takes a gj.traffic.Network, and then a gj.traffic.Demand")
    if gap is None:
        gap = _GAP_DOUBLE if jax.enable_x64.value else _GAP_SINGLE
    if not gap >= 0 or operator.index(max_rounds) < 0:
        raise ValueError(f"gap and max_rounds must not be negative, got {gap} and {max_rounds}")
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must not be negative, got {time_limit}")
    deadline = np.inf if time_limit is None else time.monotonic() + time_limit
    shape = (*demand.trips.shape[:-1], len(network.tail))
    live = LaneCost.of(network.cost if cost is None else cost, network, shape)
    if start is not None:
        _check_start(start, network, demand)
    search = PathSearch(network, demand, live.detached(), None if start is None else start.paths)
    with _blas.one_thread():
        end = _rounds(search, gap, max_rounds, deadline, callback)
    if not (converged := end.status is Status.CONVERGED):
        warnings.warn(end.message, ConvergenceWarning, stacklevel=2)

    flows = jnp.asarray(search.pool.flow @ search.pool.lanes)
    if is_traced((demand.trips, live.staged.data)) and len(search.trips):
        live, trips = live.for_derivatives(), jnp.ravel(demand.trips)
        if converged:
            detours = search.detours(end.gap)
            moving = _compiled.differentiable_flows(search.pool, detours, trips, live)
        else:  # all that the flows might depend on gets NaN, whichever paths have been found
            moving = flows + live(flows).sum() + trips.sum()
        flows = _with_derivative_of(flows, moving, converged)
    paths = search.pool.published(len(demand.origin), shape[-1])
    costs = jnp.where(live.is_closed, jnp.inf, live(flows))
    flows, costs = flows.reshape(shape), costs.reshape(shape)
    return Equilibrium(flows, costs, paths, converged=converged, **end._asdict())


class _Summary(NamedTuple):
    gap: float
    num_rounds: int
    num_evals: int
    status: Status
    message: str


def _rounds(
    search: PathSearch, gap: float, max_rounds: int, deadline: float, callback: Any
) -> _Summary:
    """It leaves the flows in `search.pool`."""
    rounds, evals, failures, records, methods = 0, 0, 0, np.full(2, np.inf), None
    least, best = np.inf, search.pool
    while True:
        reached = search.add_paths()
        if callback is not None:
            callback(rounds, reached)
        if reached < least:
            least, best = reached, search.pool
        # Under steep costs the gap stays near 1 for long, while the total falls.
        gains = np.array([reached, search.total]) < _ROUND_GAIN * records
        records = np.where(gains, [reached, search.total], records)
        failures = 0 if gains.any() else failures + 1
        if reached <= gap:
            return _Summary(reached, rounds, evals, Status.CONVERGED, f"Reached gap {reached:.3g}.")
        if rounds >= max_rounds:
            message = _spent(f"max_rounds, {rounds},", reached, rounds)
            return _Summary(reached, rounds, evals, Status.MAX_STEPS, message)
        if failures >= _ROUND_PATIENCE:
            return _Summary(reached, rounds, evals, Status.STALLED, _stalled(reached, rounds))
        if time.monotonic() >= deadline:
            search.pool = best
            return _Summary(
                least, rounds, evals, Status.MAX_STEPS, _spent("time_limit", least, rounds)
            )
        if len((choices := Choices(search.pool, search.trips, search.cost, deadline)).flow):
            methods = methods or _Methods(search.links, choices)
            search.pool = choices.pool(methods.improved(choices, failures))
        rounds, evals = rounds + 1, evals + choices.evals


class _Methods:
    """Newton's method where it is apt, or else `Accelerated`. Either relieves the other."""

    def __init__(self, links: int, choices: Choices) -> None:
        classes = Classes.of(choices, links)
        self.newton, self.first = Newton(classes), _compiled.FirstOrder(classes)
        self.by_newton = self.newton.is_apt(choices)
        self.stints = {True: _LONG_STINT if self.by_newton else _STINT, False: _STINT}
        self.began = 0  # the failures before this stint

    def improved(self, choices: Choices, failures: int) -> np.ndarray:
        self.began = min(self.began, failures)
        if failures - self.began >= self.stints[self.by_newton]:
            self.by_newton, self.began = not self.by_newton, failures
        is_newton = self.by_newton and self.newton.is_possible(choices)
        return (self.newton if is_newton else self.first).improved(choices, failures)


def _spent(limit: str, gap: float, rounds: int) -> str:
    remedy = "Raise it, or go on with start=" if rounds else "Raise it, since no round was done"
    return f"Reached {limit} at gap {gap:.3g}. {remedy}."


def _stalled(gap: float, rounds: int) -> str:
    remedy = "Loosen the gap" if jax.enable_x64.value else "Turn on jax_enable_x64"
    return (
        f"The gap stopped falling, at {gap:.3g} after {rounds} rounds. {remedy}, or check that the "
        "cost is monotone and continuous."
    )


@jax.custom_jvp
def _with_derivative_of(value: Array, other: Array, is_valid: bool) -> Array:
    return value


@_with_derivative_of.defjvp
def _derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1] * jnp.where(primals[2], 1, jnp.nan)


def _check_start(start: Equilibrium, network: Network, demand: Demand) -> None:
    """Each of its paths must be one in this network, between the nodes of its pair."""
    if not isinstance(start, Equilibrium):
        raise TypeError(f"start must be an earlier Equilibrium, got {type(start).__name__}")
    paths = start.paths
    fits = start.flows.shape == (*demand.trips.shape[:-1], len(network.tail))
    if fits := fits and bool((paths.pair < len(demand.origin)).all()):
        starts, tails, heads = (
            paths.incidence.indptr,
            network.tail[paths._links],
            network.head[paths._links],
        )
        visited = np.insert(heads, starts[:-1], demand.origin[paths.pair])
        fits = np.array_equal(visited, np.insert(tails, starts[1:], demand.destination[paths.pair]))
        if network.first_thru_node is not None:
            crossed = np.delete(tails, starts[:-1][np.diff(starts) > 0])
            fits &= bool((crossed >= network.first_thru_node).all())
    if not fits:
        raise ValueError("start must be an equilibrium on the same links, pairs and classes")
