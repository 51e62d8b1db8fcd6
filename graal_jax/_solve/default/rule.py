"""Which checks a point must pass, and in what order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solve.default import entries, whole
from graal_jax._solve.tolerance import Pace, Point, Start, Verdict, slope, unit_residual
from graal_jax._solvers.base import VI


class Default(NamedTuple):
    """The residual is no more than a relative change of `default_accuracy` in z would cause."""

    vi: VI
    start: Start

    def measure(self, point: Point) -> Array:
        return slope(self.vi, point)

    def first_measure(self) -> Array:
        return self.start.slope

    def residual(self, point: Point, measure: Array) -> Array:
        return unit_residual(self.vi, point)

    def nominates(self, measure: Array, step: Array, size: Array) -> Array:
        return measure * step <= 0.5 * size

    def confirm(self, point: Point, needed: Array, pace: Pace) -> Verdict:
        """Check the whole, and then each entry.

        An entry whose solution is zero never settles on its own scale. So if the iterate fails, it
        is tried with its smallest entries set to zero, and that point must pass the same checks.
        """
        overall = whole.check(self.vi, self.start, point, needed, pace)
        stagnates = pace.stagnates | pace.has_levelled
        level = whole.negligible(overall, point.z)
        zeroed = jax.tree.map(lambda x: jnp.where(_is_up_to(x, level), 0, x), point.z)
        tries = 1 + _tree.some(jax.tree.map(jnp.not_equal, zeroed, point.z)).astype(jnp.int32)

        def going(last: tuple[Verdict, Array]) -> Array:
            return overall.passed & ~last[0].passed & (last[1] < tries)

        def attempt(last: tuple[Verdict, Array]) -> tuple[Verdict, Array]:
            so_far, first = last[0], last[1] == 0
            tried = point._replace(z=_tree.where(first, point.z, zeroed))
            each = entries.check(self.vi, tried, ~first, overall, stagnates)
            excess = _tree.largest(each.excess)
            verdict = Verdict(
                passed=excess <= 1,
                point=each.point,
                excess=jnp.where(first, excess, so_far.excess),
                moving=jnp.where(first, entries.still_moving(each, pace.drift), so_far.moving),
                num_evals=so_far.num_evals + each.num_evals,
            )
            return verdict, last[1] + 1

        no = jnp.array(False)
        verdict = Verdict(no, point, overall.excess, no, overall.num_evals)
        return lax.while_loop(going, attempt, (verdict, jnp.int32(0)))[0]


def _is_up_to(x: Array, level: Array) -> Array:
    return jnp.abs(x) <= _tree.scalar(level, x)
