"""The test of convergence when the user gives `tol` or `rtol`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.tolerance import Pace, Point, Start, Verdict, probes, unit_residual
from graal_jax._solvers.base import VI
from graal_jax.prox._base import rounding

_WORTH_SAMPLING = 8  # a tolerance within this factor of the likely rounding error gets it measured
_FEW_SAMPLES, _MANY_SAMPLES = 2, 24
_SAMPLE_REACH = 64  # units in the last place: enough to change every rounding in F


class Explicit(NamedTuple):
    """The residual at step 1 is at most `threshold`, and `feasible(z, threshold)` if given."""

    vi: VI
    start: Start
    threshold: Array
    feasible: Callable[[PyTree, Array], Array] | None

    def measure(self, point: Point) -> Array:
        return unit_residual(self.vi, point)

    def first_measure(self) -> Array:
        return self.start.residual

    def residual(self, point: Point, measure: Array) -> Array:
        return measure

    def nominates(self, measure: Array, step: Array, size: Array) -> Array:
        return measure <= self.threshold

    def confirm(self, point: Point, needed: Array, pace: Pace | None) -> Verdict:
        """Rule out a residual that rounding has lost or cancelled."""
        z, Fz, step = point
        size, force = _tree.norm(z), _tree.norm(Fz)
        positive = self.threshold > 0
        floor = _tree.eps(z) * (size / step + force + self.start.slope)
        # Far below the likely floor, a zero is more often luck, and takes more samples to trust.
        count = jnp.where(self.threshold < floor / 2, jnp.int32(_MANY_SAMPLES), _FEW_SAMPLES)
        count = jnp.where(needed & positive & (self.threshold < _WORTH_SAMPLING * floor), count, 0)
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

        worst = probes(count + 2, bound, jnp.zeros_like(step))
        worst += jnp.where(positive, _tree.norm(rounding(self.vi.prox, z)), 0)
        passed = worst <= self.threshold
        if self.feasible is not None:
            passed &= self.feasible(z, self.threshold)
        excess = _tree.ratio(worst, self.threshold, 1)
        return Verdict(passed, point, excess, jnp.array(False), count)

    def _rounding_in_F(self, point: Point, count: Array) -> PyTree:
        """Samples of F's rounding error: second differences over a few units in the last place."""
        z, Fz, _ = point

        def probe(i: Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            relative = _tree.scale(_SAMPLE_REACH * _tree.eps(z), _tree.noise(z, i // 2))
            reach = _tree.multiply(relative, z)
            far = self.vi.into_domain(_tree.towards(z, 2, _tree.add(z, reach)))
            first = i % 2 == 0
            change = _tree.sub(self.vi.F(_tree.where(first, far, _tree.towards(z, 0.5, far))), Fz)
            sample = _tree.add_scaled(change, -0.5, carry[0])
            larger = lambda new, old: jnp.where(~first & (jnp.abs(new) > jnp.abs(old)), new, old)
            return change, jax.tree.map(larger, sample, carry[1])

        zero = _tree.zeros_like(z)
        return _tree.scale(0.5, probes(count, probe, (zero, zero))[1])


def threshold(start: Start, tol: Any, rtol: Any) -> Array:
    absolute, relative = (_tree.scalar(0 if x is None else x, start.size) for x in (tol, rtol))
    initial = jnp.where(jnp.isfinite(start.residual), start.residual, 0)
    return jnp.maximum(absolute, relative * initial)
