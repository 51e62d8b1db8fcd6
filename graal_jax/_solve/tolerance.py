"""What the tests of convergence share.

A residual computed in floating point can be small by accident. So a cheap measure, taken at every
step, only nominates a point; `confirm` then examines it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Node, PyTree
from graal_jax._solvers.base import VI, Solver

# A point that failed the test by some factor is tested again once the measure has fallen by that
# factor, or at least by this. One that failed only a constraint would else be tested at each step.
_LEAST_EXCESS = 2


class Start(Node):
    """The scales of the problem at z0."""

    residual: Array
    size: Array  # |z0|
    slope: Array  # the residual at the first step size, divided by it


class Point(NamedTuple):
    z: PyTree
    Fz: PyTree
    step: Array


class Pace(NamedTuple):
    """Whether more steps are likely to help."""

    stagnates: Array  # z as a whole has stopped moving
    has_levelled: Array  # the residual has stopped falling, though z may wander among solutions
    drift: PyTree  # how far each entry has moved while z has stagnated


class Verdict(NamedTuple):
    passed: Array
    point: Point  # the one that passed, which may have zeros where the iterate has rounding noise
    excess: Array  # the factor by which the iterate missed, as far as it is known
    moving: Array  # whether an entry that failed is still on its way
    num_evals: Array


def point_of(vi: VI, solver: Solver, state: Any) -> Point:
    return Point(state.z, solver._euclidean(vi, state.Fz), state.step_size)


def unexamined(point: Point) -> Verdict:
    no = jnp.array(False)
    return Verdict(no, point, jnp.ones_like(point.step), no, jnp.int32(0))


def retry_below(measure: Array, verdict: Verdict) -> Array:
    return measure / jnp.maximum(verdict.excess, _LEAST_EXCESS)


def default_accuracy(z: PyTree) -> float:
    """About 8 units in the last place of float32, and ten digits of float64."""
    return 1e-6 if _tree.is_single(z) else 1e-10


def probes(count: Array, probe: Callable[[Array, Any], Any], first: Any) -> Any:
    """A loop of traced length: under `vmap` it evaluates F only if some instance needs that."""
    return lax.fori_loop(jnp.int32(0), count, probe, first)


def slope(vi: VI, point: Point) -> Array:
    """The residual at the point's own step size, in the units of F."""
    if vi.prox is None:
        return _tree.norm(point.Fz)
    return _tree.ratio(_tree.norm(vi.residual(*point)), point.step, jnp.inf)


def unit_residual(vi: VI, point: Point) -> Array:
    return _tree.norm(vi.residual(point.z, point.Fz, 1.0))
