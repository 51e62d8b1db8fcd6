"""A road network and the trips on it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees._inputs import lists_to_arrays
from graal_jax._pytrees._node import is_traced

LINK_NUMBERS = ("capacity", "free_flow_time", "b", "power", "length", "toll")
NO_CAPACITY = "is 0, which it may be only where b or the free flow time is, or on a closed link"
NEVER = 1e18  # a time that stands in for inf, and whose square is finite in float32
_COST_WEIGHTS = ("toll_weight", "distance_weight")


def _ends(first: Any, second: Any, names: str) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(first), np.asarray(second)
    if first.ndim != 1 or first.shape != second.shape:
        raise ValueError(
            f"{names} must be vectors of one length, got {first.shape}, {second.shape}"
        )
    if not all(x.dtype.kind in "iuf" and np.all(x % 1 == 0) for x in (first, second)):
        raise ValueError(f"{names} must hold whole numbers, the numbers of nodes")
    return first.astype(np.int64), second.astype(np.int64)


def _amounts(
    values: Any, name: str, *shapes: tuple[int, ...], may_be_infinite: bool = False
) -> Any:
    values = jnp.asarray(values, float) if is_traced(values) else np.asarray(values, float)
    if values.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))}, got {values.shape}"
        )
    if not is_traced(values):
        require_amounts(values, name, may_be_infinite=may_be_infinite)
    return values


def require_amounts(
    values: np.ndarray, name: str, more: str = "", may_be_infinite: bool = False
) -> None:
    if not (is_valid := (values >= 0) & ((values < np.inf) | may_be_infinite)).all():
        where = np.argwhere(~is_valid)[0].tolist()
        place = f"{name}{where}" if where else name
        value = values[tuple(where)]
        kind = "a number" if may_be_infinite else "finite"
        raise ValueError(f"{place} is {value}, but must be {kind} and not negative{more}")


def is_jammed(capacity: Any, b: Any, free_flow_time: Any) -> Any:
    return (capacity == 0) & (b > 0) & (free_flow_time > 0) & (free_flow_time < np.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Directed links. Each number is one for all links, or one for each.

    `dataclasses.replace(network, toll=...)` gives a changed copy.

    Attributes:
        tail: The node where each link starts. Nodes have any whole numbers.
        head: The node where it ends.
        capacity: In the unit of the trips. It may be zero where `b` or `free_flow_time` is, or on
            a closed link.
        free_flow_time: The time on an empty link. `inf` closes the link: it gets no flow under
            any cost, and its time is `inf`.
        b: The time is `free_flow_time * (1 + b * (flow / capacity) ** power)`.
        power: See `b`.
        length: It adds `distance_weight` times itself to the cost.
        toll: It adds `toll_weight` times itself to the cost.
        toll_weight: The time that one unit of toll is worth.
        distance_weight: The time that one unit of length is worth.
        first_thru_node: A path may start or end at a node with a lower number, but not cross one.
        link_type: A label, for a cost of your own that differs between kinds of road. Numbers or
            strings.
    """

    tail: Any
    head: Any
    capacity: Any
    free_flow_time: Any
    b: Any = 0.15
    power: Any = 4.0
    _: dataclasses.KW_ONLY
    length: Any = 0.0
    toll: Any = 0.0
    toll_weight: Any = 1.0
    distance_weight: Any = 0.0
    first_thru_node: int | None = None
    link_type: Any = 0

    def __post_init__(self) -> None:
        fields = self.__dict__
        fields["tail"], fields["head"] = _ends(self.tail, self.head, "tail and head")
        if not len(self.tail):
            raise ValueError("a network needs at least one link")
        for name in LINK_NUMBERS:
            closes = name == "free_flow_time"
            values = _amounts(fields[name], name, (), self.tail.shape, may_be_infinite=closes)
            fields[name] = values + np.zeros(self.tail.shape) if values.ndim == 0 else values
        for name in _COST_WEIGHTS:
            fields[name] = _amounts(fields[name], name, ())
        if (shape := np.shape(self.link_type)) not in ((), self.tail.shape):
            raise ValueError(f"link_type must have shape () or {self.tail.shape}, got {shape}")
        fields["link_type"] = np.broadcast_to(self.link_type, self.tail.shape).copy()
        if not is_traced((self.capacity, self.b, self.free_flow_time)):
            jam = is_jammed(self.capacity, self.b, self.free_flow_time)
            if jam.any():
                raise ValueError(f"capacity[{jam.argmax()}] {NO_CAPACITY}")

    def travel_time(self, flows: Any) -> Array:
        """Of each link. Flows with a row for each class of vehicle are added up first."""
        flows = jnp.asarray(flows, float)
        flows = flows.sum(0) if flows.ndim == 2 else flows
        return _time(flows, self.capacity, self.free_flow_time, self.b, self.power)

    def cost(self, flows: Any) -> Array:
        """The travel time, and the weighted toll and length."""
        charges = self.toll_weight * self.toll + self.distance_weight * self.length
        return self.travel_time(flows) + charges


@jax.jit
def _time(flows: Array, capacity: Array, free: Array, b: Array, power: Array) -> Array:
    """The formula of the Bureau of Public Roads, with a finite slope on an empty link."""
    is_closed, given = jnp.isinf(free) | ((free >= NEVER) & (capacity == 0)), free
    free = jnp.where(is_closed, 0, free)  # so that no derivative is NaN
    load = flows / jnp.where((capacity == 0) & (b * free == 0), 1, capacity)
    when_empty = jnp.where(power == 0, 1, jnp.where(power == 1, load, 0))
    delay = b * jnp.where(load > 0, jnp.where(load > 0, load, 1) ** power, when_empty)
    return jnp.where(is_closed, given, free * (1 + delay))


@dataclasses.dataclass(frozen=True, eq=False)
class Demand:
    """Trips between pairs of nodes. Those from a node to itself use no link.

    Attributes:
        origin: The first node of each pair.
        destination: The second.
        trips: One number for each pair, or a row of them for each class of vehicle.
    """

    origin: Any
    destination: Any
    trips: Any
    _source: Any = dataclasses.field(default=None, kw_only=True, repr=False)  # a file, its lines

    def __post_init__(self) -> None:
        fields, names = self.__dict__, "origin and destination"
        fields["origin"], fields["destination"] = _ends(self.origin, self.destination, names)
        pairs, shape = len(self.origin), jnp.shape(lists_to_arrays(self.trips))
        classes = max(shape[0], 1) if len(shape) == 2 else 1
        fields["trips"] = _amounts(self.trips, "trips", (pairs,), (classes, pairs))

    def _place(self, pair: int) -> str:
        if self._source is None or len(self._source[1]) != len(self.origin):
            return f"pair {pair}"
        return f"{self._source[0]}, line {self._source[1][pair]}"
