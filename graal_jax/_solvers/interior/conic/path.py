"""Mehrotra's step along the central path, with Nesterov and Todd's scaling.

The path is that of Andersen and Ye's homogeneous model for monotone complementarity (1999), so it
needs no feasible start, and runs out along a ray if there is no solution. Its tau is scaled back to
1 after each step. Row 0 of a slack has the cones and the lower bounds, and row 1 the upper bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._stored import stored_as
from graal_jax._solvers.interior.conic import jordan
from graal_jax._solvers.interior.conic.jordan import Algebra, Spectral
from graal_jax._solvers.interior.conic.model import ConicModel
from graal_jax._solvers.interior.model import shift

_TO_BOUNDARY = 0.99
_MOST_CONIC_TRIALS = 12
_BEND = 2  # times the residual and the root of the gap, by which a curved G may leave its model


@stored_as(__name__, "Iterate")
class ConicIterate(NamedTuple):
    """Scaled. Where there is no bound, the slack and the multiplier are both 1."""

    w: Array
    slack: Array
    dual: Array
    kappa: Array


class _Direction(NamedTuple):
    """With tau held at 1."""

    change: ConicIterate
    tau: Array


def _both(first: Array, second: Array) -> Array:
    """As `stack`, which takes XLA far longer to compile within a kernel."""
    return jnp.where(np.array([[True], [False]]), first[None], second[None])


def _sum(rows: Array) -> Array:
    return rows[0] + rows[1]


def _rows(model: ConicModel) -> tuple[Algebra, Array]:
    """The algebra of both rows, and which of their entries are in use."""
    algebra, no = model.form.algebra, jnp.zeros_like(model.form.algebra.in_cone)
    in_cone, is_tail = _both(algebra.in_cone, no), _both(algebra.is_tail, no)
    is_bound = jnp.isfinite(_both(model.lower, model.upper))
    is_bound &= (model.lower < model.upper)[None]
    of_first = lambda fn: lambda x: _both(fn(x[0]), x[1])
    return Algebra(
        in_cone, is_tail, of_first(algebra.sum), of_first(algebra.head)
    ), is_bound | in_cone


def begin(model: ConicModel, w: Array, G: Array, size: Array) -> ConicIterate:
    """On the path, about `size` inside the boundary from w. A ball keeps its radius.

    A variable that a larger force holds moves so little that its multiplier balances that force.
    """
    form, (algebra, is_used) = model.form, _rows(model)
    cones = form.algebra
    t, length = cones.head(w), cones.norm(cones.tail(w))
    pressure = jnp.where(w <= model.lower, G, jnp.where(w >= model.upper, -G, 0))
    pressure = jnp.where(
        cones.in_cone & (t == 0), cones.head(G) - cones.norm(cones.tail(G)), pressure
    )
    inward = size * (size / jnp.maximum(size, pressure))
    margin = jnp.minimum(inward, (model.upper - model.lower) / 4)
    w = jnp.minimum(jnp.maximum(w, model.lower + margin), model.upper - margin)
    is_ball = cones.sum(jnp.zeros_like(w).at[form.inner + form.balls].set(1)) > 0
    room = t - jnp.minimum(size, t / 2)
    shrunk = jnp.where(cones.is_tail & (length > room), _tree.ratio(room, length) * w, w)
    raised = jnp.where(cones.is_tail, w, jnp.maximum(t, length + inward))
    w = jnp.where(cones.in_cone, jnp.where(is_ball, shrunk, raised), w)
    slack = _both(jnp.where(cones.in_cone, w, w - model.lower), model.upper - w)
    slack = jnp.where(
        is_used, jnp.where(cones.in_cone[None], slack, jnp.maximum(slack, margin[None])), 1
    )
    share = size / algebra.root(slack)
    return ConicIterate(
        w, slack, jnp.where(is_used, share * algebra.reflected(slack) * share, 1), size**2
    )


class ConicPath:
    """The step from `at`, where the scaled operator is G."""

    def __init__(self, model: ConicModel, at: ConicIterate, G: Array) -> None:
        self.model, self.at, self.G = model, at, G
        self.algebra, self.is_used = algebra, is_used = _rows(model)
        self.is_fixed = model.lower >= model.upper
        self.roots = algebra.root(at.slack), algebra.root(at.dual)
        self.scaling = jordan.nesterov_todd(algebra, at.slack, at.dual, self.roots)
        barrier = self.scaling.mapped(lambda x: jnp.where(is_used, 1 / (x * x), 0))
        whole = Spectral(model.form.algebra, barrier.unit[0], barrier.mapped(_sum).values)
        # The P and the eigenvalues of Q, for `Model.factorise`.
        self.moves = whole.mapped(lambda x: jnp.where(self.is_fixed, 0, 1 / (1 + x)))
        self.holds = whole.mapped(
            lambda x: jnp.where(self.is_fixed, 1, (x + shift(x)) / (1 + x))
        ).values
        self.pushes = barrier.mapped(lambda x: x / (1 + _sum(x))[None])
        self.count = jnp.sum((is_used & ~algebra.is_tail).astype(G.dtype)) + 1
        self.gap = self._total(at.slack * at.dual) + at.kappa
        self.misses = jnp.where(self.is_fixed, 0, G - self.force(at.dual))

    def _total(self, x: Array) -> Array:
        return jnp.sum(jnp.where(self.is_used, x, 0))

    def force(self, dual: Array) -> Array:
        dual = jnp.where(self.is_used, dual, 0)
        return dual[0] - dual[1]

    def predictor(self) -> Array:
        """The right-hand side for the step that closes the gap and the residual."""
        return jnp.where(self.is_fixed, 0, -self.G)

    def step(
        self,
        solve: Callable[[Array], Array],
        first: Array,
        operator: Callable[[Array], Array] | None,
    ) -> tuple[ConicIterate, Array, Array]:
        """The new iterate, the length, and the evaluations of G, if that is curved.

        `first` is what `solve` made of the `predictor`.
        """
        at, algebra, N, moves = self.at, self.algebra, self.scaling, self.moves
        per_tau = solve(-self.misses - 2 * self.force(at.dual))
        stiffness = self.gap - moves(per_tau) @ self.misses

        def direction(u: Array, base: Array, of_kappa: Array, second: Array) -> _Direction:
            # Only a G that is not monotone can leave it below kappa.
            tau = (moves(u) @ self.misses - second) / jnp.maximum(stiffness, at.kappa)
            tau = jnp.where(stiffness > 0, tau, 0)
            u += tau * per_tau
            dw = moves(u)
            dual = base - 2 * tau * at.dual - self.pushes(_both(u, -u))
            slack, dual = (jnp.where(self.is_used, x, 0) for x in (_both(dw, -dw), dual))
            return _Direction(ConicIterate(dw, slack, dual, of_kappa - 2 * tau * at.kappa), tau)

        affine = direction(first, -at.dual, -at.kappa, 0 * at.kappa)
        centring = (1 - jnp.minimum(self._room(affine), 1)) ** 3
        whole = _tree.add_scaled(affine.change, affine.tau, at)
        inverse, target = N.mapped(jnp.reciprocal), centring * self.gap / self.count
        second = algebra.product(inverse(whole.slack), N(whole.dual))
        wanted = jnp.where(algebra.is_tail, 0, target) - second
        root = jnp.sqrt(self.roots[0]) * jnp.sqrt(self.roots[1])
        base = inverse(algebra.quotient(wanted, N(at.dual), root)) - at.dual
        of_kappa = affine.tau * whole.kappa
        u = solve(self.force(base) - (1 - centring) * self.misses)
        total = self._total(whole.slack * whole.dual) + of_kappa
        return self._search(direction(u, base, target - of_kappa - at.kappa, total), operator)

    def _room(self, direction: _Direction) -> Array:
        """The length at which the step reaches the boundary."""
        (change, tau), at = direction, self.at
        of_slack = self.algebra.fall(at.slack, self.roots[0], change.slack)
        of_dual = self.algebra.fall(at.dual, self.roots[1], change.dual)
        fall = jnp.max(jnp.maximum(of_slack, of_dual), initial=0)
        fall = jnp.maximum(fall, -change.kappa / at.kappa) - tau
        return 1 / jnp.maximum(fall, _tree.eps(fall))

    def _search(
        self, direction: _Direction, operator: Callable[[Array], Array] | None
    ) -> tuple[ConicIterate, Array, Array]:
        (change, tau), at = direction, self.at
        longest = jnp.minimum(_TO_BOUNDARY * self._room(direction), 1)
        longest = jnp.where(_tree.all_finite(change), longest, 0)
        share = lambda length: length / (1 + length * tau)
        count, length = jnp.int32(0), longest
        if operator is not None:
            slope = self.model.times(change.w)
            most = _BEND * (_tree.largest(self.misses) + jnp.sqrt(self.gap / self.count))

            def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                count, length, _ = carry
                G = operator(at.w + share(length) * change.w)
                bend = jnp.where(self.is_fixed, 0, G - self.G - share(length) * slope)
                is_good = jnp.all(jnp.abs(bend) <= length * most)
                return count + 1, jnp.where(is_good, length, length / 2), is_good

            going = lambda carry: ~carry[2] & (carry[0] < _MOST_CONIC_TRIALS) & (carry[1] > 0)
            count, length, is_good = lax.while_loop(
                going, trial, (count, longest, jnp.array(False))
            )
            length = jnp.where(is_good, length, 0)
        return (
            _tree.where(length > 0, _tree.add_scaled(at, share(length), change), at),
            length,
            count,
        )
