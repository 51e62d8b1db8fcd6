"""Tell a zero of F from a place where F has only faded away, as `exp(-z)` does.

F may also be flat around a true solution, as inside a set whose distance it measures. The two
differ at the edge of the flat part. A true one's F grows from zero there. One that has faded jumps
to a tiny value, the least that rounding leaves of it, and then hardly changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.tolerance import Point
from graal_jax._solvers.base import VI
from graal_jax.prox._base import is_separable

# Powers of eps, relative to the point: a small move, and how near the edge is found.
_SMALL_MOVE, _FINE_EDGE = 0.4, 0.7
_MOST_BISECTIONS = 100
_FADED_ULPS = 100  # units in the last place of F at the start
# F grows by less than the second over the first times that distance.
_OFF_THE_EDGE, _LEVEL_GROWTH = 8, 3
# F is evaluated around the point, past it, ever nearer the start, by bisection, and off the edge.
_NEARBY, _PAST, _BACK, _BISECT, _OUTSIDE, _DONE = range(6)


class _Bisection(NamedTuple):
    """Places are shares of the way from the start to the point."""

    stage: Array
    turns: Array
    silent: PyTree  # the rows that are zero or about to underflow, around and past it too
    inside: Array  # where they all are
    outside: Array  # and where they are not
    value: Array  # the largest of them there
    peak: Array  # and anywhere
    has_faded: Array


def has_faded(
    vi: VI, point: Point, z0: PyTree, first: Array, is_noisy: Array, needed: Array
) -> tuple[Array, Array]:
    """The verdict, by bisection on the way back to `z0`, and the evaluations of F.

    `first` is the size of F at the start. If the residual `is_noisy`, a row may have faded to its
    rounding error, and be zero only further on.
    """
    if not is_separable(vi.prox):
        return jnp.array(False), jnp.int32(0)
    z, eps, tiny = point.z, _tree.eps(point.z), float(jnp.finfo(point.step.dtype).tiny)
    is_far = lambda x, x0: jnp.abs(x - x0) > eps**_FINE_EDGE * jnp.abs(x)
    sounds = lambda f: ~(jnp.abs(f) <= float(jnp.finfo(f.dtype).tiny) / _tree.eps(f) ** 2)
    noise = jnp.where(is_noisy, _FADED_ULPS * eps * first, 0)
    is_faint = lambda f: ~sounds(f) | (jnp.abs(f) <= _tree.scalar(noise, f))
    silent = jax.tree.map(lambda f, x, x0: is_faint(f) & is_far(x, x0), point.Fz, z, z0)
    heard = lambda is_silent, f: jnp.where(is_silent & sounds(f), jnp.abs(f), 0)
    distance, size = _tree.largest(_tree.sub(z, z0)), _tree.largest(z0)

    def nearby(x: Array, x0: Array, u: Array) -> Array:
        way = jnp.where(jnp.abs(x0 - x) > jnp.abs(x), x0 - x, x)
        return x + _tree.times(eps**_SMALL_MOVE * (1 + jnp.abs(u)) / 2, way)

    def turn(last: _Bisection) -> _Bisection:
        stage, at = last.stage, _place(last)
        around = jax.tree.map(nearby, z, z0, _tree.noise(z, 0))
        there = vi.into_domain(_tree.where(stage == _NEARBY, around, _tree.towards(z0, at, z)))
        rows = jax.tree.map(heard, last.silent, vi.F(there))
        value, is_back = _tree.largest(rows), stage >= _BACK
        # An entry that has come up against its bound has not run off.
        stays = lambda f, x, new: jnp.where(stage == _NEARBY, is_faint(f), (f == 0) & (new != x))
        kept = lambda s, *of_row: s & (is_back | stays(*of_row))
        silent = jax.tree.map(kept, last.silent, rows, z, there)
        is_out, is_in = is_back & (value != 0), is_back & (value == 0)
        width = (last.inside - last.outside) * distance
        is_fine = width <= eps**_FINE_EDGE * jnp.maximum(size, at * distance)
        ends = jnp.where(stage == _BACK, is_out, (stage != _BISECT) | is_fine)
        gives_up = ~_tree.some(silent) | (is_in & (at <= tiny)) | (last.turns >= _MOST_BISECTIONS)
        is_level = (value < _LEVEL_GROWTH * last.value) & (last.value < eps**0.5 * last.peak)
        return _Bisection(
            stage=jnp.where(gives_up, _DONE, stage + ends.astype(jnp.int32)),
            turns=last.turns + 1,
            silent=silent,
            inside=jnp.where(is_in, at, last.inside),
            outside=jnp.where(is_out, at, last.outside),
            value=jnp.where(is_out, value, last.value),
            peak=jnp.where(is_out, jnp.fmax(last.peak, value), last.peak),
            has_faded=(stage == _OUTSIDE) & is_level,
        )

    stage = jnp.where(needed & _tree.some(silent), jnp.int32(_NEARBY), _DONE)
    zero, no = jnp.zeros_like(distance), jnp.array(False)
    inside = jnp.where(is_noisy, zero + 2, 1)
    search = _Bisection(stage, jnp.int32(0), silent, inside, zero + tiny, zero, first, no)
    end = lax.while_loop(lambda last: last.stage < _DONE, turn, search)
    return end.has_faded, end.turns


def _place(last: _Bisection) -> Array:
    stage, inside, outside = last.stage, last.inside, last.outside
    at = jnp.where(stage == _OUTSIDE, outside - _OFF_THE_EDGE * (inside - outside), 2)
    at = jnp.where(stage == _BISECT, jnp.sqrt(inside) * jnp.sqrt(outside), jnp.maximum(at, 0))
    return jnp.where(stage == _BACK, jnp.maximum(inside**2 / 4, outside), at)
