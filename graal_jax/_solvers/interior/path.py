"""One step along the central path: Mehrotra's predictor and corrector, with a line search.

Each finite bound has a slack and a multiplier, lower bounds in row 0 and upper ones in row 1. The
slacks are variables of their own, since `w - lower` cancels near a bound. All is scaled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior import inactive
from graal_jax._solvers.interior.model import Factors, Model

MEMORY = 5  # a step must beat the worst of this many merits
_LEAST_FORCE = 1e-2  # on a bound at the start, as a share of the largest force or distance
# The share of the way to the boundary that a nearly full step may go, and that a blocked one may.
# Any nearer, its slack would block the next steps too.
_PATH_TO_BOUNDARY, _IF_BLOCKED = 0.995, 0.9
_REGULARISED_CENTRING = 0.5  # the least under a proximal term, which has to fade first
_MOST_PATH_TRIALS = 30
_ARMIJO = 1e-4
_HUGE_FORCE = 100  # times the force beside which the others are lost in rounding
_MOST_ABSORBED = 2  # the factor by which a multiplier may change on that account


class Iterate(NamedTuple):
    w: Array
    slack: Array  # 1 where there is no bound
    dual: Array  # 0 where there is no bound

    @property
    def force(self) -> Array:
        """The G that its multipliers balance."""
        return _net(self.dual)

    def plus(self, length: Array, direction: "Iterate") -> "Iterate":
        return _tree.add_scaled(self, length, direction)


_Trial = tuple[Array, Array, Array, Iterate, Array]


class PathOutcome(NamedTuple):
    iterate: Iterate
    direction: Array  # of w
    length: Array
    merit: Array  # without the proximal term
    num_evals: Array


def bounded(model: Model) -> Array:
    return jnp.isfinite(jnp.stack([model.lower, model.upper])) & (model.lower < model.upper)[None]


def _tempered(model: Model, G: Array, size: Array) -> Array:
    """A force that holds its variable on a bound does as well when huge, and cannot overflow."""
    most = _HUGE_FORCE / _tree.eps(G) * jnp.maximum(size, model.size)
    is_held = jnp.isfinite(jnp.where(G > 0, model.lower, model.upper)) & jnp.isfinite(G)
    return jnp.where(is_held, jnp.clip(G, -most, most), G)


def begin(model: Model, w: Array, G: Array, size: Array, residual: Array) -> tuple[Iterate, Array]:
    """A centred start at about `size` from the bounds, and a proximal term as strong as G there."""
    has_bound, G = bounded(model), _tempered(model, G, size)
    slack = jnp.where(has_bound, jnp.stack([w - model.lower, model.upper - w]), 1)
    # A big-M force is balanced from the outset, so near its bound that its variable stays there.
    pressure = jnp.stack([G, -G])
    is_huge = has_bound & (slack <= 0) & (pressure > size)
    largest = _tree.largest(jnp.where((model.lower < model.upper) & ~jnp.any(is_huge, 0), G, 0))
    force = jnp.maximum(residual, _LEAST_FORCE * jnp.maximum(largest, size))
    slack = jnp.where(is_huge, force * (size / pressure), jnp.maximum(slack, _tree.eps(w) * size))
    dual = jnp.where(has_bound, force * (size / slack), 0)
    w = jnp.where(
        is_huge[0], model.lower + slack[0], jnp.where(is_huge[1], model.upper - slack[1], w)
    )
    return Iterate(w, slack, dual), jnp.maximum(force / size, 1)


def damping(at: Iterate, size: Array) -> Array:
    """A proximal term that lets the barrier of a far limit push the point only by its own size.

    Along a ray of solutions it would push as far as the limit is away, where rounding is coarse.
    """
    reach = jnp.maximum(size, _tree.largest(at.w))
    is_far = jnp.maximum(at.slack, at.dual) > inactive.INACTIVE_GAP * reach
    return _tree.largest(jnp.where(is_far, jnp.minimum(at.slack, at.dual), 0)) / reach


class Path:
    """The step from `at`, where the operator is G. A proximal term adds `weight * (w - at.w)`.

    `damping` is another, which the merit leaves out.
    """

    def __init__(
        self,
        model: Model,
        at: Iterate,
        G: Array,
        weight: Array,
        size: Array,
        is_affine: bool,
        damping: Array | float = 0.0,
    ) -> None:
        self.model, self.at, self.weight, self.size = model, at, weight, size
        self.G, self.is_affine = _tempered(model, G, size), is_affine
        self.bounded, self.fixed = bounded(model), model.lower >= model.upper
        self.count = jnp.maximum(jnp.sum(self.bounded.astype(G.dtype)), 1)
        self.diagonal = _both(at.dual / at.slack) + weight + damping

    def force(self, target: Array) -> Array:
        """The right-hand side for the step that takes `slack * dual` to `target`."""
        return jnp.where(self.fixed, 0, _net(self._per_slack(target)) - self.G)

    def _per_slack(self, x: Array) -> Array:
        return jnp.where(self.bounded, x / self.at.slack, 0)

    def direction(self, dw: Array, target: Array) -> Iterate:
        slack = jnp.where(self.bounded, jnp.stack([dw, -dw]), 0)
        return Iterate(dw, slack, self._per_slack(target - self.at.dual * slack) - self.at.dual)

    def _falls(self, direction: Iterate) -> tuple[Array, Array]:
        """The share of each slack and each multiplier that a whole step takes away."""
        return -direction.slack / self.at.slack, -_tree.ratio(direction.dual, self.at.dual)

    def _room(self, direction: Iterate) -> Array:
        """The length at which the step reaches the boundary."""
        return 1 / jnp.max(jnp.maximum(*self._falls(direction)), initial=_tree.eps(self.G))

    def sides(self, predictor: Iterate) -> Array:
        """Tapia's guess at the active bounds: -1 for a lower one, 1 for an upper one, else 0."""
        of_slack, of_dual = self._falls(predictor)
        active = self.bounded & (of_slack > of_dual)
        return jnp.where(active[0] | self.fixed, -1, active[1].astype(jnp.int8))

    def _gap(self, point: Iterate) -> Array:
        return jnp.sum(point.slack * point.dual) / self.count

    def merit(self, point: Iterate, G: Array) -> Array:
        misses = jnp.where(self.fixed, 0, G - point.force)
        return _tree.norm(misses) + self._gap(point) * jnp.sqrt(self.count) / self.size

    def step(
        self,
        solve: Factors,
        predictor: Iterate,
        operator: Callable[[Array], Array],
        merits: tuple[Array, Array],
    ) -> PathOutcome:
        """`merits` are the present one, and the one that the new point has to beat."""
        gap, reach = self._gap(self.at), jnp.minimum(self._room(predictor), 1)
        kept = _tree.ratio(self._gap(self.at.plus(reach, predictor)), gap)
        least = _REGULARISED_CENTRING * jnp.asarray(self.weight > 0, gap.dtype)
        target = jnp.clip(kept**3, least, 1) * gap - predictor.slack * predictor.dual
        force = self.force(target)
        return self._search(self.direction(solve(force), target), force, operator, merits)

    def _search(
        self,
        direction: Iterate,
        force: Array,
        operator: Callable[[Array], Array],
        merits: tuple[Array, Array],
    ) -> PathOutcome:
        (now, worst), room = merits, self._room(direction)
        longest = jnp.where(room > _IF_BLOCKED, _PATH_TO_BOUNDARY * room, _IF_BLOCKED * room)
        longest = jnp.minimum(longest, 1)
        slope = force - self.diagonal * direction.w  # of G along the step, by the model

        def trial(carry: _Trial) -> _Trial:
            count, _, length, _, _ = carry
            length = jnp.where(count == 0, length, length / 2)
            point = self.at.plus(length, direction)
            G = _tempered(self.model, operator(point.w), self.size)
            point = _absorbing(point, G - self.G - length * slope)
            after = self.merit(point, G + self.weight * length * direction.w)
            return count + 1, after <= worst - _ARMIJO * length * now, length, point, G

        going = lambda carry: ~carry[1] & (carry[0] < _MOST_PATH_TRIALS) & (carry[2] > 0)
        longest = jnp.where(_tree.all_finite(direction.w + _both(direction.dual)), longest, 0)
        first = (jnp.int32(0), jnp.array(False), longest, self.at, self.G)
        if self.is_affine:  # the model is exact
            count, good, length, point, G = first[0], longest > 0, longest, *first[3:]
            point, G = point.plus(length, direction), G + length * slope
        else:
            count, good, length, point, G = lax.while_loop(going, trial, first)
        point = _tree.where(good, point, self.at)
        merit = jnp.where(good, self.merit(point, G), now)
        return PathOutcome(point, direction.w, jnp.where(good, length, 0), merit, count)


def _absorbing(point: Iterate, bend: Array) -> Iterate:
    """The multipliers take up what G has gained over its model, as in Andersen and Ye's method.

    Near a logarithm's pole that gain does not shrink with the distance to the solution.
    """
    gains = jnp.stack([bend, -bend]) * _tree.ratio(point.dual, _both(point.dual)[None])
    least, most = point.dual / _MOST_ABSORBED, point.dual * _MOST_ABSORBED
    return point._replace(dual=jnp.fmin(jnp.fmax(point.dual + gains, least), most))


def _both(x: Array) -> Array:
    return x[0] + x[1]


def _net(x: Array) -> Array:
    return x[0] - x[1]
