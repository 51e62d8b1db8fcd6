"""Whether a point is a solution, and whether it is a minimum, as the Jacobian tells.

The test is the componentwise backward error of Oettli and Prager: each row's residual beside the
sum of the magnitudes of its terms. No change in the unit of an entry, or of a row, alters that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior import curvature
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.totals import totals


class _Tolerances(NamedTuple):
    affine: float  # the backward error that is put down to rounding, in last places
    stagnant: float  # the backward error that will do where Newton's step gains nothing
    noise: float  # the error that an entry may then have, in last places of the largest
    fallen: float  # the residual, beside the problem's constants


_TOLERANCES_SINGLE, _TOLERANCES_DOUBLE = (
    _Tolerances(8, 3e-5, 2, 1e-3),
    _Tolerances(64, 3e-9, 200, 1e-5),
)
_CURVED = 4  # as `affine`, for any other F
_DROWNED = 1e-2  # the share of the constants that a row's rounding may reach
_SAMPLES = 3  # of the rounding errors
_SURE = 0.25  # a step is not rounding if none of those changes it by this share
_RIPPLE = 8  # units in the last place: a move that changes every rounding error of G
_DETERMINED = 1 / 3  # a power of eps: the most that a solution may be off, beside its size
_SETTLED_STEP = 0.4  # a power of eps: the relative length of a step that leads nowhere
# Units in the last place of the work along a step, which may then be all rounding.
_FLOOR_SINGLE, _FLOOR_DOUBLE = 8, 100
# Such a step counts only if it is this long, and both w and the terms of G have grown this much.
_LONG_NEWTON_STEP, _GROWN = 1e-3, 10
_VERY_LONG = 0.05  # for a point that steps downhill have crawled to, in place of that growth
# Equations often have a ray of solutions, and in float64 a valley hides its residual only far out.
_GROWN_FOR_EQUATIONS = 1e3


def _limits(x: Array) -> _Tolerances:
    return _TOLERANCES_SINGLE if _tree.is_single(x) else _TOLERANCES_DOUBLE


def _hold(bounds: Any, w: Array, G: Array, of_rows: Array, of_entries: Array) -> Array:
    """Whether each row is within its limit, or presses its entry against a bound that is."""
    slack = jnp.where(G > 0, w - bounds[0], bounds[1] - w)
    return jnp.all((jnp.abs(G) <= of_rows) | (slack <= of_entries))


def is_rounding(bounds: Any, w: Array, G: Array, terms: Array, is_affine: Any) -> Array:
    share = _tree.eps(w) * jnp.where(is_affine, _tree.scalar(_limits(w).affine, w), _CURVED)
    return _hold(bounds, w, G, share * terms, share * jnp.abs(w))


def is_negligible(residual: Array, terms: Array) -> Array:
    """Whether the residual of affine rows is their rounding."""
    return jnp.all(jnp.abs(residual) <= _tree.eps(terms) * _limits(terms).affine * terms)


def is_well_determined(
    solve: Callable[[Array], Array], sizes: Array, terms: Array, residual: Array
) -> Array:
    """Whether the residual and the rounding of the rows move the solution little (Skeel's bound).

    Far along a ray they do not, nor where the matrix is singular but for rounding.
    """
    eps, noise = _tree.eps(terms), _tree.noise(jnp.zeros((len(terms), _SAMPLES), terms.dtype), 0)
    moves = solve(residual[:, None] + eps * terms[:, None] * noise)
    return jnp.all(sizes @ jnp.abs(moves) <= eps**_DETERMINED * terms[:, None])


class BackwardError(NamedTuple):
    is_rounding: Array  # the backward error
    is_small: Array  # enough, if Newton's step gains nothing
    num_evals: int = 2
    rounding: Array | None = None  # samples of the error of the scaled G, one in each row


def verdict(
    form: BoxForm, model: Model, origin: Sample, point: Sample, is_plain: Array, resamples: bool
) -> BackwardError:
    """Of the point where the model was taken. A problem `is_plain` if it is affine and convex.

    Two things could make the terms large and the point no solution. Next to a pole or a jump, the
    slopes hold over no distance, so a secant checks them. Far along a ray the terms cancel, so the
    residual and its rounding are compared with the constants of the rows too. If it `resamples`, G
    is also taken a few last places away, where it differs from the model only by rounding.
    """
    (w, G), (rows, columns), layout = model.scaled(point), model.scaling, model.layout
    eps, limits, bounds = _tree.eps(w), _limits(w), (model.lower, model.upper)
    absolute = lambda x: layout.times(jnp.abs(model.matrix), jnp.abs(x))
    terms = absolute(w) + rows * form.forces(point)
    counts = (model.pressed(w, G) == 0) | (jnp.abs(G) <= limits.affine * eps * terms)
    moving = jnp.where(counts | is_plain, w, 0)
    counted = [jnp.where(counts, x, 0) for x in (eps * absolute(moving), G - model.times(moving))]
    residual, rounding, constant, *sizes = totals(
        [model.residual(form, point), *counted, w, origin.w / columns, point.w, origin.w]
    )

    def is_within(constant: Array) -> Array:
        most = jnp.where(is_plain, jnp.minimum(model.size, constant), constant)
        return (residual <= limits.fallen * most) & (rounding <= _DROWNED * constant)

    # An entry whose solution is zero has no size. It borrows one, but none from a big M.
    scaled, plain = (jnp.maximum(limits.noise * a, b) for a, b in (sizes[:2], sizes[2:]))
    plain = jnp.minimum(plain, limits.noise / eps**_SETTLED_STEP)
    borrowed = eps * jnp.minimum(scaled, plain / columns)
    noise = jnp.where(counts | (w != 0), borrowed, 0)
    of_entries = limits.stagnant * jnp.abs(w) + noise
    # Each row could want another value of such an entry, so none may miss its own constant by it.
    own, of_noise = jnp.abs(counted[1]), absolute(noise)
    is_missed = jnp.minimum(own, jnp.abs(G)) > _DROWNED * jnp.maximum(own, jnp.abs(G))
    excused = jnp.zeros_like(own)
    if not _tree.is_single(w):  # real data has constants like 5e-17 where zero is meant
        is_zero = own <= limits.noise * eps * constant
        excused = jnp.where(is_zero, of_noise + jnp.minimum(2 * own, absolute(borrowed)), 0)
    of_rows = limits.stagnant * terms + jnp.where(is_missed, excused, of_noise)
    holds = lambda of_rows: _hold(bounds, w, G, of_rows, of_entries)

    # Rounding may hide the constants here. They show at zero, and where there are none the start
    # gives the scale.
    is_hidden = holds(of_rows) & ~is_within(constant) & ~np.pad(form.shape.is_share, (0, form.m))
    share = limits.stagnant**0.5  # the limits, of the secant's length
    move = columns * of_entries / share * (1 + jnp.abs(_tree.noise(w, 0))) / 2
    points = jnp.stack([point.w + jnp.where(w < 0, -move, move), jnp.where(is_hidden, 0, point.w)])
    if resamples:
        ripples = _RIPPLE * eps * _tree.noise(jnp.zeros((_SAMPLES, len(w)), w.dtype), 1)
        points = jnp.concatenate([points, point.w[None] * (1 + ripples)])
    ws, Gs = lax.map(lambda w: model.scaled(form.evaluate(form.feasible(w))), points)
    aside, G_aside, G_zero = ws[0], Gs[0], Gs[1]
    errors = Gs[2:] - G[None] - jax.vmap(model.times)(ws[2:] - w[None]) if resamples else None
    at_zero = _tree.largest(jnp.where(counts, G_zero, 0))
    at_zero = jnp.where((at_zero > 0) & jnp.isfinite(at_zero), at_zero, model.size)
    at_zero = _tree.inf_where(at_zero == 0, at_zero)  # a solution at zero gives none either
    is_in_scale = is_within(jnp.maximum(constant, jnp.where(jnp.any(is_hidden), at_zero, 0)))

    secant = share * jnp.abs(G_aside - G)
    linear = model.times(aside - w)
    is_off = jnp.abs(G_aside - G - linear) > jnp.abs(linear) / 2 + share * absolute(aside - w)
    secant = jnp.where(absolute(of_entries) == 0, secant, jnp.minimum(secant, of_rows))
    is_small = is_in_scale & holds(jnp.where(is_off & jnp.isfinite(G_aside), secant, of_rows))
    is_exact = is_small & is_rounding(bounds, w, G, terms, is_plain)
    return BackwardError(is_exact, is_small, len(points), errors)


def active_for_curvature(
    model: Model, players: curvature.Players, point: Sample, binds: Array
) -> Array:
    """What is held in the second-order check.

    A constraint that is active with no force counts only if `binds`. Without those the check is
    sufficient, and with them it is necessary.
    """
    w, G = model.scaled(point)
    terms, slack = model.terms(point), jnp.minimum(w - model.lower, model.upper - w)
    is_pressed, is_primal = model.pressed(w, G) != 0, players.is_primal
    of_unknowns, of_multipliers = totals([jnp.where(is_primal, w, 0), jnp.where(is_primal, 0, w)])
    share = _tree.eps(w) ** 0.5
    is_weak = slack <= share * jnp.where(is_primal, of_unknowns, of_multipliers)
    return jnp.where(is_weak & (jnp.abs(G) <= share * terms), is_primal == binds, is_pressed)


def is_lower(
    form: BoxForm, model: Model, players: curvature.Players, base: Array, point: Sample
) -> Array:
    """Whether the cost is clearly lower than at `base`, or else too coarse to tell."""
    move = jnp.where(players.is_primal, jnp.abs(point.w - base), 0)
    scaled = model.layout.times(jnp.abs(model.matrix), move / model.scaling.columns)
    level = _tree.eps(move) ** 0.5 * move @ (scaled / model.scaling.rows)
    before, after = form.cost(base), form.cost(point.w)
    return ~(after >= before - level) | (_tree.eps(move) * jnp.abs(before) > level + after - before)


def is_on_a_slope(
    form: BoxForm, model: Model, ends: tuple[Sample, Sample], dw: Array, changes: Array
) -> Array:
    """Whether Newton's step is long, and stays so with the `changes` that other roundings make.

    Among minima that are not isolated it is all rounding. A bound on that rounding cannot tell them
    from a valley that is nearly level, but samples of it can, as in Vignes's stochastic arithmetic.
    """
    parts = [dw * model.scaling.columns, jnp.max(jnp.abs(changes), 0) * model.scaling.columns]
    parts += [end.w for end in ends]
    length, change, *sizes = totals([jnp.where(form.is_primal, x, 0) for x in parts])
    return (length > _tree.eps(dw) ** _DETERMINED * jnp.maximum(*sizes)) & (change < _SURE * length)


def is_running_off(
    form: BoxForm, model: Model, ends: tuple[Sample, Sample], dw: Array, error: Array, pace: Any
) -> Array:
    """In a valley that falls for ever, the residual vanishes while Newton's step stays long.

    Rounding alone makes it long there, as it does among minima that are not isolated. A valley
    then shows by how far out the point is, unless it was a quick way downhill that led there, or by
    steps downhill that have become slow.
    """
    (origin, point), (is_quick, is_slow) = ends, pace
    (w, G), terms = model.scaled(point), model.terms(point)
    eps, held = _tree.eps(w), model.pressed(w, G) != 0
    primal = lambda x: jnp.where(form.is_primal, x, 0)
    dw = primal(dw)
    step = jnp.abs(dw) + jnp.abs(primal(error))
    floor = _FLOOR_SINGLE if _tree.is_single(w) else _FLOOR_DOUBLE
    outward = jnp.maximum(jnp.abs(w + dw) - jnp.abs(w), 0)
    acting = jnp.where(held, 0, terms / model.scaling.rows)  # a held row may be slack by any amount
    size, outward, step, now, then, forces, first_forces, work, rounding = totals(
        [w, outward, step, primal(point.w), origin.w, acting, origin.G],
        [dw * G, floor * eps * jnp.abs(dw) * terms],
    )
    leads_out = (outward > eps**_SETTLED_STEP * size) & (jnp.abs(work) > rounding)
    grown = _GROWN if form.vi.is_minimisation or _tree.is_single(w) else _GROWN_FOR_EQUATIONS
    has_grown = (now > grown * then) & (forces > _GROWN * first_forces)
    has_grown &= ~is_quick & (step > _LONG_NEWTON_STEP * size)
    return leads_out | has_grown | (is_slow & (step > _VERY_LONG * size))
