"""The check of each entry and each row on its own scale.

Probes move every entry by a small share of its own size. A row passes if its residual is within
what that does to the row. This is the componentwise backward error of Oettli and Prager, found
without the Jacobian. No change in the unit of an entry, or of a row, alters it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.default import under_prox
from graal_jax._solve.default.scales import RADIAL, EntryScales, at_most, over
from graal_jax._solve.default.whole import Overall, negligible
from graal_jax._solve.tolerance import Point
from graal_jax._solvers.base import VI
from graal_jax.prox._base import acting, is_separable, pool

_ROW_PROBES = 4  # so that a row's terms rarely cancel in all of them
_PROBE_GROWTH, _MOST_GROWTHS = 16, 12  # together they span the last place of float64
_OF_CONSTANTS = 1e-3  # the share of them that a row whose terms cancel may miss by
_NEAR_ORIGIN = 1e-2  # the share of z, within which a point shows those constants
_ABOVE_NOISE = 4  # times its rounding error, above which a change is real
_PROJECTION_SLACK = 4  # by this factor a projection may lengthen an entry's move
# What a row is allowed of its own magnitude, which a prox may have to balance. In float32 that is
# four units in the last place.
_OF_ITSELF_SINGLE, _OF_ITSELF_DOUBLE = 5e-7, 1e-14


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
    radial: PyTree  # its change when all entries shrink alike, which a constant term keeps large
    moves: PyTree  # each entry's largest, which a projection may have lengthened
    constant: Array  # the largest acting row at the origin; negative until that has been read
    turn: Array  # 0 evaluates F at z itself; probes follow, and the origin if it is needed


def check(vi: VI, point: Point, is_new: Array, overall: Overall, stagnates: Array) -> Entries:
    """If the point `is_new`, it is first brought into dom g, and F evaluated there."""
    scales = EntryScales.at(point.z, point.Fz, overall, stagnates)
    first_turn = jnp.where(is_new, jnp.int32(0), 1)
    largest_size = jnp.where(stagnates, negligible(overall, point.z) / scales.accuracy, 0)
    seen = _respond(vi, point, scales, first_turn, largest_size)
    point, sizes = point._replace(z=seen.z, Fz=seen.Fz), seen.sizes
    if not is_separable(vi.prox):  # a row that was probed by a longer move is judged by that
        lent = at_most(_tree.scale(scales.weight, seen.moves), scales.spill)
        sizes = _tree.maximum(sizes, _tree.scale(1 / scales.accuracy, lent))
    scales = scales._replace(sizes=sizes)
    of_itself = _OF_ITSELF_SINGLE if _tree.is_single(seen.z) else _OF_ITSELF_DOUBLE
    allowed, refused = _within_constants(seen, scales, _tree.scale(scales.weight, seen.changes))
    allowed = _tree.add_scaled(allowed, of_itself, _tree.magnitudes(seen.Fz))
    excess = (
        over(seen.Fz, allowed) if vi.prox is None else under_prox.excess(vi, point, scales, allowed)
    )
    excess = jax.tree.map(_tree.inf_where, refused, excess)
    return Entries(point, excess, scales.tolerance(), seen.turn - first_turn)


def _noise(seen: _Response, scales: EntryScales) -> PyTree:
    """The rounding error of each row whose terms cancel, as they do far along a ray. Else zero."""

    def row(change: Array, radial: Array) -> Array:
        noise = _tree.times(_tree.eps(change) / scales.reach, change)
        return jnp.where(radial <= _ABOVE_NOISE * noise, noise, 0)

    return jax.tree.map(row, seen.changes, seen.radial)


def _within_constants(
    seen: _Response, scales: EntryScales, allowed: PyTree
) -> tuple[PyTree, PyTree]:
    """Terms that cancel must not excuse a miss of F's constants, nor drown them in rounding.

    It gives what each row is still allowed, and whether it is drowned.
    """
    most = _OF_CONSTANTS * _tree.inf_where(~(seen.constant > 0), seen.constant)
    noise = _noise(seen, scales)
    capped = lambda a, n: jnp.where(n > 0, jnp.minimum(a, _tree.scalar(most, a)), a)
    is_drowned = lambda f, n: (n > _tree.scalar(most, n)) & (jnp.abs(f) <= _ABOVE_NOISE**2 * n)
    return jax.tree.map(capped, allowed, noise), jax.tree.map(is_drowned, seen.Fz, noise)


def still_moving(each: Entries, drift: PyTree) -> Array:
    settled = lambda excess, moved, tolerance: (excess <= 1) | (moved <= tolerance)
    return ~_tree.every(jax.tree.map(settled, each.excess, drift, each.tolerance))


def _project(vi: VI, v: PyTree, sizes: PyTree) -> PyTree:
    """Into dom g, moving each entry in proportion to its size if the prox allows that."""
    if vi.prox is None:
        return v
    top = jnp.log(_tree.largest(sizes))
    least = 3 * math.log(_tree.eps(v))  # a range that weighted proxes can take
    relative = lambda s: jnp.maximum(jnp.log(s) - _tree.scalar(top, s), least)
    return vi.into_domain(v, jax.tree.map(jnp.exp, pool(vi.prox, jax.tree.map(relative, sizes))))


def _discounted(vi: VI, change: PyTree, moved: PyTree, scales: EntryScales) -> PyTree:
    """The size of F's change, less what it owes to entries that the projection threw too far."""
    change = _tree.magnitudes(change)
    if is_separable(vi.prox):
        return change
    moved, own = (
        _tree.scale(scales.weight, moved),
        _tree.scale(_PROJECTION_SLACK, scales.tolerance()),
    )
    beyond = lambda least: over(
        moved, jax.tree.map(lambda x: jnp.maximum(x, _tree.scalar(least, x)), own)
    )
    any_row, own_row = jnp.maximum(_tree.largest(beyond(scales.shake)), 1), beyond(scales.spill)
    return jax.tree.map(
        lambda x, by: x / jnp.maximum(by, _tree.scalar(any_row, x)), change, own_row
    )


def _respond(
    vi: VI, point: Point, scales: EntryScales, turn: Array, largest_size: Array
) -> _Response:
    """How much each row changes under the probes.

    A row like `exp(z) - 1` near zero does not change at all, being coarser than its entry. The
    entry's size then grows, up to `largest_size`, until the row shows its last place.
    """

    def is_silent(seen: _Response) -> PyTree:
        silent = lambda f, change, size: (
            (change == 0) & (f != 0) & (_PROBE_GROWTH * size <= _tree.scalar(largest_size, size))
        )
        return jax.tree.map(silent, seen.Fz, seen.changes, seen.sizes)

    def going(seen: _Response) -> Array:
        is_unread, may_grow = seen.constant < 0, seen.turn <= _ROW_PROBES + 1 + _MOST_GROWTHS
        wants = lambda silent, noise: (silent & may_grow) | ((noise > 0) & is_unread)
        more = _tree.some(jax.tree.map(wants, is_silent(seen), _noise(seen, scales)))
        return (seen.turn <= _ROW_PROBES) | more

    def probe(seen: _Response) -> _Response:
        centre, origin, grow = (
            seen.turn == 0,
            seen.turn == _ROW_PROBES + 1,
            seen.turn > _ROW_PROBES + 1,
        )
        grown = lambda size, silent: jnp.where(grow & silent, _PROBE_GROWTH * size, size)
        now = scales._replace(sizes=jax.tree.map(grown, seen.sizes, is_silent(seen)))
        aim = _tree.add(seen.z, now.moves(seen.z, seen.turn))
        z = _project(vi, _tree.where(origin, _tree.zeros_like(aim), aim), now.sizes)
        Fz, moved = vi.F(z), _tree.magnitudes(_tree.sub(z, seen.z))
        change = _discounted(vi, _tree.sub(Fz, seen.Fz), moved, now)
        # A domain such as a simplex has no ray, and nothing near the origin to compare with.
        is_far = _tree.largest(z) <= _NEAR_ORIGIN * _tree.largest(seen.z)
        constant = jnp.where(is_far, _tree.largest(acting(vi.prox, z, Fz)), 0)
        constant = jnp.where(origin, constant, seen.constant)

        def larger(old: Array, change: Array) -> Array:
            counts = jnp.isfinite(change) & ~centre & ~origin & (~grow | (old == 0))
            return jnp.where(counts, jnp.maximum(old, change), old)

        changes = jax.tree.map(larger, seen.changes, change)
        radial = _tree.where(seen.turn == RADIAL, change, seen.radial)
        moves = _tree.where(centre | origin, seen.moves, _tree.maximum(seen.moves, moved))
        z, Fz = _tree.where(centre, (z, Fz), (seen.z, seen.Fz))
        sizes = _tree.maximum(now.sizes, _tree.magnitudes(z))  # the projection may undo a zero
        return _Response(z, Fz, sizes, changes, radial, moves, constant, seen.turn + 1)

    none, unread = _tree.zeros_like(scales.sizes), _tree.scalar(-1, point.z)
    first = _Response(point.z, point.Fz, scales.sizes, none, none, none, unread, turn)
    return lax.while_loop(going, probe, first)
