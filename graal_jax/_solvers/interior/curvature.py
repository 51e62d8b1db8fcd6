"""Who minimises what, and whether their costs curve upwards along the constraints.

With the multipliers eliminated, the matrix of a step is `K = H + B inv(D) B'`, where H has the
slopes of the players' gradients, B the constraints' normals, and D each constraint's slack over its
multiplier. Ipopt's condition on the inertia says that K is positive definite.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.totals import totals
from graal_jax._sparsity.layout import Dense

# Curvature below this share of its row counts as zero, as it is along a valley of minima.
_FLAT_SINGLE, _FLAT_DOUBLE = 3e-5, 1e-8
_COVER = 4  # times that share: a shift that clearly outweighs such curvature
# A constraint that holds exactly weighs this many times H. Any more, and its rounding would hide H.
_STIFF_SINGLE, _STIFF_DOUBLE = 2e3, 2e8
_CURVATURE_ULPS = 4  # units in the last place


class Aim(enum.Enum):
    """What the steps follow."""

    COST = enum.auto()
    COSTS = enum.auto()  # one for each player
    FLOW = enum.auto()  # of a plain F


class Players(NamedTuple):
    aim: Aim
    numbers: Any  # for each entry of w: its player's, or -1 for a multiplier
    num_unknowns: int | None  # of the entries that are not multipliers, if that is known

    @classmethod
    def of(cls, form: BoxForm) -> "Players":
        vi = form.vi
        if vi.players is None:
            aim, numbers = Aim.FLOW, np.where(form.is_primal, np.int32(0), np.int32(-1))
        else:
            aim, numbers = Aim.COSTS if vi.cost is None else Aim.COST, vi.players
            if not isinstance(numbers, np.ndarray):
                return cls(aim, numbers, None)
            numbers = np.pad(numbers[form.owner], (0, form.m), constant_values=-1)
        return cls(aim, numbers, int(np.sum(numbers >= 0)))

    @property
    def is_primal(self) -> Any:
        return self.numbers >= 0

    def as_one(self, unless: Any = False) -> "Players":
        if self.aim is not Aim.COSTS:
            return self
        return self._replace(numbers=jnp.where(unless, self.numbers, self.numbers.clip(None, 0)))


def flat(x: Array) -> float:
    return _FLAT_SINGLE if _tree.is_single(x) else _FLAT_DOUBLE


def definiteness(
    model: Model, players: Players, held: Array, diagonal: Array
) -> Callable[[Any], Array]:
    """A test of whether each player's block of K is definite, after a shift of H's diagonal.

    `diagonal` is the barrier's part of the matrix. A `held` unknown cannot move, and the constraint
    of a `held` multiplier does not count.
    """
    layout, (rows, columns), eps = model.layout, model.scaling, _tree.eps(diagonal)
    even = jnp.sqrt(columns / rows)  # so that a row and its column have one unit
    moves, binds = players.is_primal & ~held, ~players.is_primal & ~held
    kept = layout.of_rows(moves) & layout.of_columns(~held)
    entries = jnp.where(kept, layout.of_rows(even) * model.matrix / layout.of_columns(even), 0)
    bends = layout.times(jnp.abs(entries), moves.astype(entries.dtype))
    stiff = _STIFF_SINGLE if _tree.is_single(diagonal) else _STIFF_DOUBLE
    # Either the scaled units or the user's may make some part of H look large, and hide the rest.
    plain = jnp.where(moves, lax.rsqrt(rows) * lax.rsqrt(columns), 0)
    plain = _tree.ratio(plain, _tree.largest(plain))
    peaks = totals([bends, plain * layout.times(jnp.abs(entries), plain)])
    normals = (layout.transposed_times(entries**2, x**2) for x in (jnp.ones_like(plain), plain))
    least = jnp.maximum(*map(_tree.ratio, normals, peaks)) / stiff
    weights = jnp.where(binds, _tree.ratio(1, jnp.maximum(diagonal, least)), 0)
    margin = flat(bends) * bends + _CURVATURE_ULPS * eps * layout.times(entries**2, weights)
    margin = jnp.where(margin > 0, margin, _tree.scalar(eps, margin))
    test = layout.definiteness(entries, players.numbers, weights, players.num_unknowns)
    return lambda shift: test(diagonal + margin + shift)


def fading_shift(form: BoxForm, model: Model, players: Players, at: Sample) -> Array:
    """For Newton's step. It covers the curvature that counts as zero, and falls with the residual.

    Next to minima that are not isolated, as a ratio's are, the cost bends slightly downwards, and
    the bare step runs far along them (Li, Fukushima, Qi and Yamashita, 2004).
    """
    is_primal, w, residual = players.is_primal, model.scaled(at)[0], model.residual(form, at)
    bends = model.layout.times(jnp.abs(model.matrix), is_primal.astype(w.dtype))
    shift = jnp.minimum(_tree.ratio(*totals([residual, w])), _COVER * flat(w) * bends)
    return jnp.where(is_primal, shift, 0)


def is_plainly_convex(players: Players, matrix: Array) -> Array:
    """Whether each player's own block of a dense matrix is semidefinite. No unit changes that."""
    n, dtype = players.num_unknowns, matrix.dtype
    H, none = matrix[:n, :n], jnp.zeros(len(matrix[:n]), dtype)
    margin = flat(H) * jnp.abs(jnp.diagonal(H)) + float(jnp.finfo(dtype).tiny) ** 0.5
    return Dense().definiteness(H, players.numbers[:n], none, len(H))(margin)


def is_convex(model: Model, players: Players, shift: Any = 0) -> Array:
    """Whether the costs curve upwards along the equations."""
    is_inequality = ~players.is_primal & (jnp.isfinite(model.lower) | jnp.isfinite(model.upper))
    held = is_inequality | (model.lower >= model.upper)
    return definiteness(model, players, held, jnp.zeros_like(model.lower))(shift)


def rise(players: Players, a: Sample, b: Sample) -> Array:
    """Of the cost from a to b, by the trapezoid rule."""
    of_unknowns, of_rows = (a.G + b.G) * (b.w - a.w), (a.w + b.w) * (b.G - a.G)
    return jnp.sum(jnp.where(players.is_primal, of_unknowns, of_rows)) / 2


def repels(model: Model, dw: Array) -> Array:
    """Whether G falls along the scaled step, so that its flow leads away from Newton's point."""
    (rows, columns), layout = model.scaling, model.layout
    weights = dw * columns / rows
    work = weights @ model.times(dw)
    terms = jnp.abs(weights) @ layout.times(jnp.abs(model.matrix), jnp.abs(dw))
    return work < -flat(dw) * terms
