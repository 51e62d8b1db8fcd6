"""When a point counts as a solution.

A residual computed in floating point can be small by accident. So a cheap measure, taken at every
step, only nominates a point; `confirm` then examines it. docs/tolerances.md gives the reasoning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._node import Node, PyTree
from graal_jax._solvers.base import VI
from graal_jax.prox._base import rounding


class Start(Node):
    """The scales of the problem at z0."""

    residual: Array
    size: Array  # |z0|
    slope: Array  # the residual at the first step size, divided by it


class Point(NamedTuple):
    z: PyTree
    Fz: PyTree
    step: Array


class Verdict(NamedTuple):
    passed: Array
    excess: Array  # the factor by which the point missed, as far as it is known
    num_evals: Array


def _probes(count: Array, probe: Callable[[Array, Any], Any], first: Any) -> Any:
    """A loop of traced length: under `vmap` it evaluates F only if some instance needs that."""
    return lax.fori_loop(jnp.int32(0), count, probe, first)


def _away_from_zero(z: PyTree, lengths: PyTree) -> PyTree:
    """Moves of these lengths that change no sign, since F is often defined for one sign only."""
    return jax.tree.map(
        lambda x, u: _tree.times(jnp.abs(u), jnp.where(x == 0, 1, jnp.sign(x))), z, lengths
    )


def slope(vi: VI, point: Point) -> Array:
    """The residual at the point's own step size, in the units of F."""
    if vi.prox is None:
        return _tree.norm(point.Fz)
    return _tree.ratio(_tree.norm(vi.residual(*point)), point.step, jnp.inf)


def unit_residual(vi: VI, point: Point) -> Array:
    return _tree.norm(vi.residual(point.z, point.Fz, 1.0))


class Explicit(NamedTuple):
    """The residual at step 1 is at most `threshold`."""

    vi: VI
    start: Start
    threshold: Array

    def measure(self, point: Point) -> Array:
        return unit_residual(self.vi, point)

    def nominates(self, measure: Array, step: Array, size: Array) -> Array:
        return measure <= self.threshold

    def confirm(self, point: Point, needed: Array, stalled: Array) -> Verdict:
        """Rule out a residual that rounding has lost or cancelled."""
        z, Fz, step = point
        size, force = _tree.norm(z), _tree.norm(Fz)
        positive = self.threshold > 0
        floor = _tree.eps(z) * (size / step + force + self.start.slope)
        # Far below the likely floor, a zero is more often luck, and takes more samples to trust.
        count = jnp.where(self.threshold < floor / 2, jnp.int32(24), 2)
        count = jnp.where(needed & positive & (self.threshold < 8 * floor), count, 0)
        last_place = jnp.where(count > 0, _tree.scalar(_tree.eps(z) / 2, z), 0)
        widen = lambda e, f: jnp.maximum(jnp.abs(e), _tree.times(last_place, jnp.abs(f)))
        error = jax.tree.map(widen, self._rounding_in_F(point, count), Fz)
        # A tolerance of zero asks for an exact zero, which must then survive a long step too.
        long = jnp.maximum(jnp.minimum(_tree.ratio(size, force, size), 1e30), 1)
        second = jnp.where(positive, 1, long)

        def bound(i: Array, worst: Array) -> Array:
            t = jnp.where(i == 0, 1, second)
            signs = _tree.scale(1 - 2 * (i % 2), _tree.noise(z, i // 2))
            shift = lambda f, e, s: f + (jnp.sign(s) * e).astype(f.dtype)
            r = self.vi.residual(z, jax.tree.map(shift, Fz, error, signs), t)
            return jnp.maximum(worst, _tree.safe_norm(r))

        worst = _probes(count + 2, bound, jnp.zeros_like(step))
        worst += jnp.where(positive, _tree.norm(rounding(self.vi.prox, z)), 0)
        return Verdict(worst <= self.threshold, _tree.ratio(worst, self.threshold, 1), count)

    def _rounding_in_F(self, point: Point, count: Array) -> PyTree:
        """Samples of F's rounding error: second differences over a few units in the last place."""
        z, Fz, _ = point

        def probe(i: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            reach = _tree.scale(64 * _tree.eps(z), _tree.multiply(_tree.noise(z, i // 2), z))
            far = self.vi.into_domain(_tree.towards(z, 2, _tree.add(z, reach)))
            first = i % 2 == 0
            change = _tree.sub(self.vi.F(_tree.where(first, far, _tree.towards(z, 0.5, far))), Fz)
            sample = _tree.add_scaled(change, -0.5, carry[0])
            larger = lambda new, old: jnp.where(~first & (jnp.abs(new) > jnp.abs(old)), new, old)
            return change, jax.tree.map(larger, sample, carry[1])

        zero = _tree.zeros_like(z)
        return _tree.scale(0.5, _probes(count, probe, (zero, zero))[1])


def default_accuracy(z: PyTree) -> float:
    return 1e-6 if _tree.is_single(z) else 1e-10


class Default(NamedTuple):
    """The residual is no more than a relative change of `default_accuracy` in z would cause."""

    vi: VI
    start: Start

    def measure(self, point: Point) -> Array:
        return slope(self.vi, point)

    def nominates(self, measure: Array, step: Array, size: Array) -> Array:
        return measure * step <= 0.5 * size

    def confirm(self, point: Point, needed: Array, stalled: Array) -> Verdict:
        z, Fz, step = point
        eps, length = _tree.eps(z), _tree.norm(z)
        # A solution at zero has no size of its own, so it borrows from the start.
        at_zero = stalled & (length <= 100 * eps * self.start.size)
        size = jnp.maximum(
            length,
            jnp.where(at_zero, _tree.scalar(1e-2, z), _tree.scalar(eps, z)) * self.start.size,
        )
        accuracy = default_accuracy(z) * jnp.where(stalled, 32, _tree.scalar(1, z))
        count = jnp.where(needed, jnp.int32(3), 0)
        reach = jnp.sqrt(accuracy / max(_tree.size(z), 1)) * size
        dz, dF, changes = self._sensitivity(point, reach, count)

        # Measure at 1 / L from the probes: the solver's own step may have collapsed.
        force = _tree.norm(Fz)
        # If F is flat, take a step that would move z by its own size.
        flat = _tree.ratio(size, jnp.maximum(force, slope(self.vi, point)), step / eps**2)
        t = jnp.where(dF > 0, _tree.ratio(dz, dF), jnp.maximum(step, jnp.minimum(flat, 1e30)))
        r = _tree.safe_norm(self.vi.residual(z, Fz, t))
        allowed = accuracy * size + jnp.where(stalled & (dF > 0), 4 * eps * t * force, 0)
        # Iterates that run off make |z| large and prove nothing, unless the residual fell too.
        fallen = (
            jnp.where(stalled, 1000, _tree.scalar(100, z)) * default_accuracy(z) * self.start.slope
        )
        allowed = jnp.minimum(allowed, jnp.maximum(t * fallen, 2 * accuracy * self.start.size))

        # A norm hides rows of F that are on a smaller scale, so free rows are tested one by one.
        v = _tree.add_scaled(z, -t, Fz)
        settled = lambda a, b, f, change: (a != b) | (jnp.abs(f) <= change)
        rows = _tree.every(jax.tree.map(settled, v, self.vi.descend(z, Fz, t), Fz, changes))
        return Verdict((r <= allowed) & rows, _tree.ratio(r, allowed, 1), count)

    def _sensitivity(self, point: Point, reach: Array, count: Array) -> tuple[Array, Array, PyTree]:
        """Move each entry by about `reach`: the sizes of the moves and of F's changes."""
        z, Fz, step = point

        def probe(i: Array, carry: tuple[Array, Array, PyTree]) -> tuple[Array, Array, PyTree]:
            out = _away_from_zero(z, _tree.scale(2 * reach, _tree.noise(z, i // 2)))
            # The second probe goes back the other way, for an F that is flat on one side.
            back = jax.tree.map(lambda u, x: jnp.where(jnp.abs(u) < jnp.abs(x), -u, -x / 2), out, z)
            # The step keeps active constraints active, where F may be infinitely steep.
            moved = self.vi.descend(_tree.add(z, _tree.where(i == 1, back, out)), Fz, step)
            change = _tree.sub(self.vi.F(moved), Fz)
            dz, dF = _tree.norm(_tree.sub(moved, z)), _tree.safe_norm(change)
            rows = jax.tree.map(lambda a, b: jnp.maximum(a, jnp.abs(b)), carry[2], change)
            return _tree.where(jnp.isfinite(dF), (carry[0] + dz, carry[1] + dF, rows), carry)

        zero = _tree.scalar(0, z)
        return _probes(count, probe, (zero, zero, jax.tree.map(jnp.abs, _tree.zeros_like(z))))


Tolerance = Explicit | Default


def choose(vi: VI, start: Start, tol: Any, rtol: Any) -> Tolerance:
    if tol is None and rtol is None:
        return Default(vi, start)
    absolute, relative = (_tree.scalar(0 if x is None else x, start.size) for x in (tol, rtol))
    initial = jnp.where(jnp.isfinite(start.residual), start.residual, 0)
    return Explicit(vi, start, jnp.maximum(absolute, relative * initial))
