"""Which checks a point must pass, and in what order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.default import entries, whole
from graal_jax._solve.tolerance import Pace, Point, Start, Verdict, slope, unit_residual
from graal_jax._solvers.base import VI

# How often small entries are tried as zeros. A stagnant solve has no later chance, so tries more.
_ZEROINGS, _STAGNANT_ZEROINGS = 1, 4
_NEXT_ZEROING = 32  # each try keeps the entries within this factor of the last one's largest zero


class _Zeroing(NamedTuple):
    verdict: Verdict
    tries: Array
    level: Array  # entries up to this magnitude are zero in the next try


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
        most_tries = 1 + jnp.where(stagnates, jnp.int32(_STAGNANT_ZEROINGS), _ZEROINGS)

        def going(search: _Zeroing) -> Array:
            untried = (search.tries == 0) | (search.level > 0)
            return overall.passed & ~search.verdict.passed & untried & (search.tries < most_tries)

        def attempt(search: _Zeroing) -> _Zeroing:
            first, so_far = search.tries == 0, search.verdict
            level = search.level
            zeroed = jax.tree.map(lambda x: jnp.where(_is_up_to(x, level), 0, x), point.z)
            each = entries.check(self.vi, point._replace(z=zeroed), ~first, overall, stagnates)
            excess = _tree.largest(each.excess)
            verdict = Verdict(
                passed=excess <= 1,
                point=each.point,
                excess=jnp.where(first, excess, so_far.excess),
                moving=jnp.where(first, entries.still_moving(each, pace.drift), so_far.moving),
                num_evals=so_far.num_evals + each.num_evals,
            )
            limit = jnp.where(first, whole.negligible(overall, point.z), level / _NEXT_ZEROING)
            return _Zeroing(verdict, search.tries + 1, _largest_up_to(point.z, limit))

        no = jnp.array(False)
        verdict = Verdict(no, point, overall.excess, no, overall.num_evals)
        search = _Zeroing(verdict, jnp.int32(0), jnp.zeros_like(overall.size))
        return lax.while_loop(going, attempt, search).verdict


def _is_up_to(x: Array, level: Array) -> Array:
    return jnp.abs(x) <= _tree.scalar(level, x)


def _largest_up_to(z: PyTree, level: Array) -> Array:
    return _tree.largest(jax.tree.map(lambda x: jnp.where(_is_up_to(x, level), x, 0), z))
