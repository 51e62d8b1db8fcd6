"""The second-order cones in a g, as an interior point method needs them."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Height(enum.IntEnum):
    """What the t is, in a cone `|x| <= t`."""

    ENTRY = 0  # of z
    RADIUS = 1  # a given number
    NORM = 2  # a variable, at a given cost


class Cones(NamedTuple):
    """An entry of the flattened z is `offset + gain * u`, where u may be one of a cone's."""

    labels: Any  # the cone of each entry, or -1
    is_head: np.ndarray  # whether it is its cone's t
    is_loose: Array  # whether its cone is so wide that it is free
    gain: Array
    offset: Array
    heights: np.ndarray  # of each cone, as are the levels
    levels: Array  # the radius or the cost


def no_cones(x: Array) -> Cones:
    """For vectors like x."""
    entries = np.full(x.size, -1, np.int32), np.zeros(x.size, bool), jnp.zeros(x.size, bool)
    cones = np.zeros(0, int), jnp.zeros(0, x.dtype)
    return Cones(*entries, jnp.ones_like(x), jnp.zeros_like(x), *cones)


def of_entries(x: Array, labels: np.ndarray, is_head: np.ndarray, slopes: Array) -> Cones:
    """`|x| <= slope * t`."""
    slope = slopes[labels]
    is_loose = jnp.isinf(slope) & ~is_head
    gain = jnp.where(is_head | is_loose, 1, slope)
    heights = np.full(len(slopes), Height.ENTRY)
    labels = labels.astype(np.int32)
    return Cones(labels, is_head, is_loose, gain, jnp.zeros_like(x), heights, jnp.ones_like(slopes))


def of_norms(x: Array, labels: Any, height: Height, levels: Array) -> Cones:
    """A level of zero or inf leaves no interior, so its entries are held or freed instead."""
    is_zero, is_infinite = levels == 0, jnp.isinf(levels)
    holds, frees = (is_zero, is_infinite) if height is Height.RADIUS else (is_infinite, is_zero)
    return no_cones(x)._replace(
        labels=labels.astype(np.int32),
        is_loose=frees[labels],
        gain=jnp.where(holds[labels], 0, jnp.ones_like(x)),
        heights=np.full(len(levels), height),
        levels=jnp.where(holds | frees, 1, levels),
    )


def in_a_row(parts: Sequence[Cones]) -> Cones:
    """For consecutive stretches of z."""
    shifted, count = [], 0
    for part in parts:
        shifted.append(part._replace(labels=part.labels + count) if len(part.heights) else part)
        count += len(part.heights)
    is_known = lambda column: all(isinstance(x, np.ndarray) for x in column)
    join = lambda column: (np if is_known(column) else jnp).concatenate(column)
    return Cones(*map(join, zip(*shifted, strict=True)))
