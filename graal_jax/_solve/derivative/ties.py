"""Decide the bounds that are active with no force on them.

A solver may end on any point of a set of solutions. On the edge of that set, a bound can look
inactive though the data cannot move without it, as one half of an equation written as two
inequalities does. Or it looks active and holds nothing, as for a split variable at zero. Inside the
set neither happens, so each such bound is taken as it would be there. A tie that remains there is
taken to be active: it stays so on both sides unless there is a kink.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._sparsity.layout import Dense
from graal_jax.prox._cones import Cones, Height

# For float32 and float64:
_TIED = (2e-4, 1e-6)  # a slack and a force up to this share of their rows' terms are a tie
_TIED_IN_WHOLE = (1e-5, 1e-9)  # and so are those up to this share of the whole
_SHIFT = (1e-4, 1e-8)  # a slope below this, in even units, leaves the solution free to move
_MOST_CENTRINGS, _CENTRED_DECREMENT = 40, 0.2
_OUTWEIGHS = 16  # times the noise
_TIE_ULPS = 64  # units in the last place


def _for(x: Array, values: tuple[float, float]) -> float:
    return values[0] if _tree.is_single(x) else values[1]


class Ties(NamedTuple):
    """Of the flattened z."""

    nudge: Array  # added to `z - t F`, it makes the prox take each tie the right way
    is_tied: Array
    is_released: Array
    is_held: Array  # with a force, whatever the ties are taken to be


class _Bounds(NamedTuple):
    """Each variable's nearer bound."""

    inward: Array  # +1 or -1
    slack: Array
    is_fixed: Array

    @classmethod
    def at(cls, form: BoxForm, w: Array) -> "_Bounds":
        below, above = w - form.lower, form.upper - w
        inward = jnp.where(below <= above, jnp.ones_like(w), -1)
        return cls(inward, jnp.minimum(below, above), form.lower >= form.upper)


def by_matrix(form: BoxForm, at: Sample, jacobian: Array, units: Array, t: Array) -> Ties:
    """`units` are factors for the rows and the columns of F's `jacobian`, and `t` the steps."""
    bounds, matrix = _Bounds.at(form, at.w), form.matrix(jacobian)
    rows, columns = _for_variables(form, units)
    matrix = rows[:, None] * matrix * columns[None]
    size, force = jnp.abs(at.w / columns), jnp.abs(rows * at.G)
    terms, noise = jnp.abs(matrix) @ size, _for(t, _TIED_IN_WHOLE) * _tree.largest(size)
    reach = terms @ jnp.abs(matrix)
    is_on = bounds.slack / columns <= _for(t, _TIED) * reach + noise
    is_slight = force <= _for(t, _TIED) * terms + noise
    is_held = bounds.is_fixed | (is_on & ~is_slight)
    is_tied = is_on & ~is_held
    sides = _sides_inside(matrix, is_held, jnp.where(is_tied, bounds.inward, 0))
    # Near a kink but clearly off it, the prox knows best.
    is_exact = is_tied & (bounds.slack / columns <= _for(t, _TIED_IN_WHOLE) * reach)
    is_exact &= force <= _for(t, _TIED_IN_WHOLE) * terms
    sides = jnp.where(is_exact & (sides == 0), _active(form), sides)
    return _ties(form, at, bounds, t, is_tied, is_held, sides)


def by_rule(form: BoxForm, at: Sample, t: Array) -> Ties:
    """With no matrix at hand, every constraint that holds with equality is taken to be active.

    That is right if the solution is unique, whatever its multipliers are.
    """
    bounds, noise = _Bounds.at(form, at.w), _for(t, _TIED_IN_WHOLE) * _tree.largest(at.w)
    is_tied = jnp.maximum(bounds.slack, t[form.owner] * jnp.abs(at.G)) <= noise
    is_tied &= ~bounds.is_fixed
    return _ties(
        form, at, bounds, t, is_tied, bounds.is_fixed, jnp.where(is_tied, _active(form), 0)
    )


def off_the_edges(found: Cones, x: Array, push: Array) -> Array:
    """The nudge that takes a cone with no force on it to be inside, though it is on its edge.

    A force that starts at zero cannot leave it both ways, so it stays there unless there is a kink.
    """
    labels, count = jnp.maximum(found.labels, 0), len(found.heights)
    in_cone = (found.labels >= 0) & (jnp.asarray(found.heights)[labels] != int(Height.NORM))
    tail = jnp.where(in_cone & ~found.is_head, x - found.offset, 0)
    peak = lambda v: jax.ops.segment_max(jnp.where(in_cone, jnp.abs(v), 0), labels, count)[labels]
    share = _for(x, _TIED_IN_WHOLE)
    return jnp.where(peak(push) <= share * peak(tail), -_OUTWEIGHS * share * tail, 0)


def _active(form: BoxForm) -> np.ndarray:
    """The sides on which the user's bounds and constraints all hold with equality."""
    return np.where(form.is_primal, -1, 1).astype(form.lower.dtype)


def _for_variables(form: BoxForm, units: Array) -> Array:
    """Those of the entries of z, and for the polyhedron's own rows those that make them even."""
    units = units[:, form.owner]
    if form.m == 0:
        return units
    is_slack, rows = form.is_slack, jnp.abs(form.shape.rows)
    peaks = jnp.max(rows[None] * jnp.where(is_slack[None], 0, units)[::-1, None], 2)
    peaks = jnp.where(peaks > 0, peaks, 1)
    return jnp.concatenate([jnp.where(is_slack[None], peaks[::-1] @ rows, units), 1 / peaks], 1)


def _sides_inside(matrix: Array, is_held: Array, inward: Array) -> Array:
    """+1 for a tie that leaves its bound in some solution, -1 for one with a force in some.

    It seeks the move u that keeps the other variables' conditions, and gives each tie a slack and
    a force whose product is 1. With a small shift that move is unique, and very long where the
    solutions reach. Newton's method runs on the logarithm of the slack.
    """
    shift = _for(inward, _SHIFT)

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, _, logs = carry
        force = inward * jnp.exp(-logs)
        system = jnp.where(is_held[:, None] | is_held[None], 0, matrix)
        system += jnp.diag(jnp.where(is_held, 1, shift + force**2))
        u = Dense().solve(system, 2 * force)
        change = jnp.where(inward == 0, 0, u * force - 1)
        length = _tree.largest(change)
        going = (length > _CENTRED_DECREMENT) & (count < _MOST_CENTRINGS)
        return count + 1, going, logs + change / jnp.maximum(length, 1)

    first = (jnp.int32(0), jnp.any(inward != 0), jnp.zeros_like(inward))
    logs = lax.while_loop(lambda carry: carry[1], turn, first)[2]
    return jnp.where(jnp.abs(logs) > -math.log(shift) / 4, jnp.sign(logs), 0)


def _ties(
    form: BoxForm,
    at: Sample,
    bounds: _Bounds,
    t: Array,
    is_tied: Array,
    is_held: Array,
    sides: Array,
) -> Ties:
    """The nudge just outweighs the noise in each tie."""
    k, steps = form.k, t[form.owner]
    sides, slack, force = sides[:k].astype(t.dtype), bounds.slack[:k], jnp.abs(at.G[:k])
    terms = jnp.abs(at.w[:k]) / steps + jnp.abs(at.Fz[form.owner])
    noise = jnp.where(sides == 0, 0, 4 * (slack / steps + force))
    noise += jnp.where(is_tied[:k] | (slack > 0), _TIE_ULPS * _tree.eps(t) * terms, 0)
    if form.m:  # a row passes one variable's nudge on to the others
        noise = jnp.where(form.is_slack.any() | form.shape.is_share, _tree.largest(noise), noise)
    move = sides * bounds.inward[:k] * (steps * noise + float(jnp.finfo(t.dtype).tiny) ** 0.5)
    marked = lambda flags: form.entries(form.sign * flags[:k].astype(t.dtype)) != 0
    return Ties(
        form.entries(form.for_slacks(at.w, move)),
        marked(is_tied),
        marked(sides > 0),
        marked(is_held),
    )
