"""The check of each entry and each row on its own scale.

Probes move every entry by a tiny share of its own size. A row passes if its residual is within what
that does to the row. This is the componentwise backward error of Oettli and Prager, found without
the Jacobian. No change in the unit of an entry, or of a row, alters it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._node import PyTree
from graal_jax._solve.default.whole import REST, Overall
from graal_jax._solve.tolerance import Point, default_accuracy, probes
from graal_jax._solvers.base import VI
from graal_jax.prox._base import pool, scaled

_REACH = 8  # of a probe, in units of the accuracy, so that rounding in z does not blur it
_PROBES = 4  # so that a row's terms rarely cancel in all of them
_GROWTH, _MOST_GROWTHS = 16, 12  # together they span the last place of float64
_SLACK = 4  # by this factor a projection may lengthen an entry's move
_RUNG, _MOST_RUNGS = 32, 12  # between the step sizes tried on a prox that takes only one
_PROX_PROBES = 6


class Entries(NamedTuple):
    point: Point
    excess: PyTree  # each entry's residual over what it is allowed
    tolerance: PyTree  # the move that each entry is judged by
    num_evals: Array


class _Response(NamedTuple):
    z: PyTree
    Fz: PyTree
    sizes: PyTree
    changes: PyTree  # each row's largest
    turn: Array  # 0 evaluates F at z itself, and each later turn is a probe


def check(vi: VI, point: Point, is_new: Array, overall: Overall, at_rest: Array) -> Entries:
    """If the point `is_new`, it is first brought into dom g, and F evaluated there."""
    # Rounding in F shows in the changes. At rest it must pass, so they count several times over.
    share = jnp.where(at_rest, REST, _tree.scalar(1, point.z)) / _REACH
    room = _room(point.z, overall.slopes)
    first_turn = jnp.where(is_new, jnp.int32(0), 1)
    seen = _respond(vi, point, first_turn, room, jnp.where(at_rest, overall.size, 0))
    point = point._replace(z=seen.z, Fz=seen.Fz)
    allowed = _tree.add(_tree.scale(share, seen.changes), _last_places(seen.Fz))
    tolerance = _tree.scale(share * _reach(seen.z), seen.sizes)
    if vi.prox is None:
        excess = _over(seen.Fz, allowed)
    else:
        excess = _excess_under_prox(vi, point, _Limits(allowed, tolerance, seen.sizes, room, share))
    return Entries(point, excess, tolerance, seen.turn - first_turn)


def still_moving(each: Entries, drift: PyTree) -> Array:
    settled = lambda excess, moved, tolerance: (excess <= 1) | (moved <= tolerance)
    return ~_tree.every(jax.tree.map(settled, each.excess, drift, each.tolerance))


def _reach(z: PyTree) -> float:
    return _REACH * default_accuracy(z)


def _over(residual: PyTree, allowed: PyTree) -> PyTree:
    return jax.tree.map(lambda r, a: jnp.where(r == 0, 0, jnp.abs(r) / a), residual, allowed)


def _last_places(Fz: PyTree) -> PyTree:
    """What a row is allowed for its own magnitude, which a prox may have to balance."""
    return _tree.scale(4 * _tree.eps(Fz) if _tree.is_single(Fz) else 1e-12, _tree.magnitudes(Fz))


def _sizes(z: PyTree) -> PyTree:
    """Magnitudes, but no less than the last place of the largest entry in the same array."""

    def leaf(x: Array) -> Array:
        limits = jnp.finfo(x.dtype)
        least = float(limits.tiny / limits.eps**2)  # so that a probe does not underflow
        return jnp.maximum(jnp.abs(x), jnp.maximum(_tree.eps(x) * _tree.largest(x), least))

    return jax.tree.map(leaf, z)


def _room(z: PyTree, slopes: PyTree) -> PyTree:
    """The most size that an entry may take from the others, where a prox spreads their rounding.

    It is the largest entry's size, in units that make all rows equally steep.
    """
    peak = _tree.largest(_tree.multiply(slopes, z))
    room = lambda slope: _tree.ratio(_tree.scalar(peak, slope), slope, jnp.inf)
    return _tree.maximum(_sizes(z), jax.tree.map(room, slopes))


def _moves(z: PyTree, sizes: PyTree, seed: Array) -> PyTree:
    """Between half and all of the reach, in pairs of opposite directions, and never across zero."""
    flipped = _tree.scale(1 - 2 * (seed % 2), _tree.noise(z, seed // 2))

    def leaf(x: Array, size: Array, u: Array) -> Array:
        length = _reach(z) * size * (1 + jnp.abs(u)) / 2
        outward = jnp.where(x == 0, 1, jnp.sign(x))
        turned = outward * (0.6 + 0.8j) if jnp.iscomplexobj(x) else outward
        return _tree.times(jnp.where((u < 0) & (length < jnp.abs(x)), -length, length), turned)

    return jax.tree.map(leaf, z, sizes, flipped)


def _project(vi: VI, v: PyTree, sizes: PyTree) -> PyTree:
    """Into dom g, moving each entry in proportion to its size if the prox allows that."""
    top = jnp.log(_tree.largest(sizes))
    relative = lambda s: jnp.maximum(jnp.log(s) - _tree.scalar(top, s), math.log(_tree.eps(v)))
    return vi.into_domain(v, jax.tree.map(jnp.exp, pool(vi.prox, jax.tree.map(relative, sizes))))


def _respond(vi: VI, point: Point, turn: Array, room: PyTree, largest_size: Array) -> _Response:
    """How much each row changes under the probes.

    A row like `exp(z) - 1` near zero does not change at all, being coarser than its entry. The
    entry's size then grows, up to `largest_size`, until the row shows its last place.
    """

    def is_silent(seen: _Response) -> PyTree:
        silent = lambda f, change, size: (
            (change == 0) & (f != 0) & (_GROWTH * size <= _tree.scalar(largest_size, size))
        )
        return jax.tree.map(silent, seen.Fz, seen.changes, seen.sizes)

    def going(seen: _Response) -> Array:
        growing = _tree.some(is_silent(seen)) & (seen.turn <= _PROBES + _MOST_GROWTHS)
        return (seen.turn <= _PROBES) | growing

    def probe(seen: _Response) -> _Response:
        centre, grow = seen.turn == 0, seen.turn > _PROBES
        grown = lambda size, silent: jnp.where(grow & silent, _GROWTH * size, size)
        sizes = jax.tree.map(grown, seen.sizes, is_silent(seen))
        moves = _tree.scale(~centre, _moves(seen.z, sizes, seen.turn + 1))
        z = _project(vi, _tree.add(seen.z, moves), sizes)
        Fz = vi.F(z)
        # If the projection has thrown an entry far beyond its scale, F's change overstates.
        thrown = _tree.largest(_over(_tree.sub(z, seen.z), _tree.maximum(sizes, room)))
        trust = 1 / jnp.maximum(thrown / (_SLACK * _reach(z)), 1)

        def larger(old: Array, change: Array) -> Array:
            counts = jnp.isfinite(change) & ~centre & (~grow | (old == 0))
            return jnp.where(counts, jnp.maximum(old, _tree.times(trust, jnp.abs(change))), old)

        changes = jax.tree.map(larger, seen.changes, _tree.sub(Fz, seen.Fz))
        z, Fz = _tree.where(centre, (z, Fz), (seen.z, seen.Fz))
        return _Response(z, Fz, sizes, changes, seen.turn + 1)

    sizes = _sizes(point.z)
    first = _Response(point.z, point.Fz, sizes, _tree.zeros_like(sizes), turn)
    return lax.while_loop(going, probe, first)


class _Limits(NamedTuple):
    allowed: PyTree  # for each row
    tolerance: PyTree  # for each entry
    sizes: PyTree
    room: PyTree
    share: Array  # of a probe's effect that counts


def _log_steps(point: Point, limits: _Limits) -> PyTree:
    """The step at which a row's allowance moves its entry by that entry's tolerance.

    A row that is zero throughout gets the longest of the others.
    """
    top, span = (1e30, 1e24) if _tree.is_single(point.z) else (1e150, 1e100)  # to stay finite

    def own(move: Array, allowed: Array) -> Array:
        step = jnp.clip(_tree.ratio(move, allowed), _tree.scalar(1 / top, move), _tree.scalar(top, move))
        return jnp.where(allowed > 0, step, 0)

    steps = jax.tree.map(own, limits.tolerance, limits.allowed)
    longest = _tree.largest(steps)
    longest = jnp.where(longest > 0, longest, point.step)

    def leaf(step: Array) -> Array:
        most = _tree.scalar(longest, step)
        return jnp.log(jnp.where(step > 0, jnp.maximum(step, most / span), most))

    return jax.tree.map(leaf, steps)


def _excess_under_prox(vi: VI, point: Point, limits: _Limits) -> PyTree:
    """The natural residual, with each entry at a step of its own.

    A prox that takes only one step size is tried on a ladder of them, from the entries' shortest to
    their longest.
    """
    own = _log_steps(point, limits)
    pooled = pool(vi.prox, own)
    offsets = _tree.sub(own, pooled)
    above, below = (
        _tree.largest(jax.tree.map(lambda x, sign=sign: jnp.maximum(sign * x, 0), offsets))
        for sign in (1, -1)
    )
    gaps = jnp.minimum(jnp.ceil((above + below) / math.log(_RUNG)), _MOST_RUNGS)

    def rung(k: Array, worst: PyTree) -> PyTree:
        shift = _tree.ratio(k.astype(gaps.dtype), gaps) * (above + below) - below
        steps = jax.tree.map(lambda log: jnp.exp(log + _tree.scalar(shift, log)), pooled)
        return _tree.maximum(worst, _excess_at(vi, point, steps, limits))

    return probes(gaps.astype(jnp.int32) + 1, rung, _tree.zeros_like(own))


def _excess_at(vi: VI, point: Point, steps: PyTree, limits: _Limits) -> PyTree:
    """A coupled prox passes one entry's tolerance on to others, so probes of it add to theirs."""
    z = point.z
    v = _tree.sub(z, _tree.multiply(steps, point.Fz))
    least = _tree.maximum(limits.tolerance, _tree.multiply(steps, limits.allowed))
    most = _tree.scale(limits.share * _reach(z), limits.room)

    def excess(image: PyTree, spread: PyTree) -> PyTree:
        passed_on = jax.tree.map(jnp.minimum, _tree.scale(limits.share, spread), most)
        return _over(_tree.sub(z, image), _tree.maximum(least, passed_on))

    def going(carry: tuple[Array, PyTree, PyTree]) -> Array:
        turn, image, spread = carry
        return (turn == 0) | ((turn <= _PROX_PROBES) & (_tree.largest(excess(image, spread)) > 1))

    def probe(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        turn, image, spread = carry
        moves = _tree.scale(turn > 0, _moves(z, limits.sizes, turn + 1))
        moved = scaled(vi.prox, _tree.add(v, moves), _tree.scalar(1, z), steps)
        image = _tree.where(turn == 0, moved, image)
        return turn + 1, image, _tree.maximum(spread, _tree.magnitudes(_tree.sub(moved, image)))

    return excess(*lax.while_loop(going, probe, (jnp.int32(0), z, _tree.zeros_like(least)))[1:])
