"""Find a point in an intersection of balls."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import not_negative, require
from graal_jax.problems._problem import Problem, as_key, as_matrix, one_for_each_row, precise


def _weighted_sum(weights: Array, rows: Array) -> Array:
    """A GPU would transpose the rows for a product with a vector, but not for one with a matrix."""
    in_halves = lambda: jnp.sum(jnp.stack([weights / 2] * 2) @ rows, 0)
    return lax.platform_dependent(cuda=in_halves, default=lambda: weights @ rows)


@precise
def _operator(x: Array, origin: Array, offsets: Array, squares: Array, radii: Array) -> Array:
    """x minus the mean of its projections, which is the mean of `w_i (x - c_i)`.

    `|x - c|^2` is expanded, so that this is two matrix-vector products and no m x n temporary.
    """
    x = x - origin
    distances = jnp.sqrt(jnp.maximum(x @ x - 2 * (offsets @ x) + squares, 0))
    outside = distances > radii
    weights = jnp.where(outside, distances - radii, 0) / jnp.where(outside, distances, 1)
    weights = jnp.where(radii >= 0, weights, jnp.nan)
    return (jnp.sum(weights) * x - _weighted_sum(weights, offsets)) / len(radii)


def ball_feasibility(centers: Any, radii: Any) -> Problem:
    """A point in all the balls, as a fixed point of the mean of the projections onto them.

    It starts at the mean of the centres. If the balls have no common point, the solution minimises
    the sum of the squared distances to them.

    Args:
        centers: One centre in each row.
        radii: One radius for each ball.
    """
    centers = jnp.asarray(as_matrix(centers, "centers"))
    radii = one_for_each_row(radii, "radii", centers)
    require(iter([not_negative("radii", radii)]))
    # The expanded square would cancel badly for balls far from the origin.
    with full_precision():
        origin = jnp.full_like(radii, 1 / len(radii)) @ centers
    offsets = centers - origin[None]
    return Problem(_operator, origin, (origin, offsets, jnp.sum(offsets**2, axis=1), radii))


def random_balls(key: Any, n: int = 1000, m: int = 2000) -> Problem:
    """The paper's instance: `m` balls in dimension `n`, each with zero inside it by a margin of 1.

    The centres are normal with standard deviation 100.
    """
    centers = 100 * jax.random.normal(as_key(key), (m, n))
    return ball_feasibility(centers, jnp.linalg.norm(centers, axis=1) + 1)
