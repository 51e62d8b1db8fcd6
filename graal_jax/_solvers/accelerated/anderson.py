"""Anderson extrapolation of the forward-backward map, with an orthonormal basis.

Orthogonalising each change of the residual as it comes (Tang et al., arXiv:2403.14961) leaves no
least-squares problem to solve. For a linear F this is GMRES. If F is skew, a short window loses
nothing and the basis rolls on; otherwise it starts afresh when full, which forgets stale secants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._pytrees._stored import stored_as
from graal_jax._solvers.accelerated.space import Evaluation, Query, Space


class Basis(NamedTuple):
    changes: PyTree  # orthonormal changes of the scaled residual, along a leading axis
    moves: PyTree  # the changes of w that cause them


class Pair(NamedTuple):
    """One row for the basis."""

    slot: Array
    row: Basis


@stored_as(__name__, "Run")
class AndersonRun(NamedTuple):
    w: PyTree  # the last query
    residual: PyTree  # its scaled residual
    pairs: Array  # since the basis started afresh


def empty(z: PyTree, memory: int) -> Basis:
    rows = jax.tree.map(lambda x: jnp.broadcast_to(jnp.zeros_like(x), (memory, *x.shape)), z)
    return Basis(rows, rows)


def no_pair(basis: Basis) -> Pair:
    row = jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), basis)
    return Pair(jnp.int32(len(jax.tree.leaves(basis)[0])), row)


def store(basis: Basis, pair: Pair) -> Basis:
    return jax.tree.map(lambda rows, x: rows.at[pair.slot].set(x, mode="drop"), basis, pair.row)


def begin(space: Space, best: Evaluation, t: Array) -> tuple[AndersonRun, Query]:
    run = AndersonRun(space.preimage(best, t).w, space.up(best.residual), jnp.int32(0))
    return run, space.forward(best.z, best.Fz, t)


def _coordinates(rows: PyTree, x: PyTree) -> Array:
    dot = lambda r, y: _tree.scalar(jnp.tensordot(r, jnp.conj(y), y.ndim).real, x)
    return sum(jax.tree.leaves(jax.tree.map(dot, rows, x)))  # type: ignore[return-value]


def _without(x: PyTree, weights: Array, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda y, r: y - jnp.tensordot(weights.astype(r.dtype), r, 1), x, rows)


def extrapolate(
    space: Space,
    basis: Basis,
    run: AndersonRun,
    query: Query,
    sample: Evaluation,
    best: Evaluation,
    skew: Array,
) -> tuple[Pair, AndersonRun, Query]:
    """Take in the sample at `query`, and propose the next."""
    memory = len(jax.tree.leaves(basis)[0])
    count = jnp.where(~skew & (run.pairs >= memory), 0, run.pairs)
    slot, index = count % memory, jnp.arange(memory, dtype=jnp.int32)
    residual = space.up(sample.residual)

    change, move = _tree.sub(residual, run.residual), _tree.sub(query.w, run.w)
    held = (index < count) & (index != slot)
    overlap = jnp.where(held, _coordinates(basis.changes, change), 0)
    fresh, move = _without(change, overlap, basis.changes), _without(move, overlap, basis.moves)
    length = _tree.norm(fresh)
    independent = length > (1e-4 if _tree.is_single(fresh) else 1e-7) * _tree.norm(change)
    # A plain step may raise the residual and still teach something; an extrapolation may not.
    sound = jnp.isfinite(sample.merit) & ((sample.merit <= 4 * best.merit) | (run.pairs == 0))
    usable = sound & independent
    unit = lambda x: _tree.where(
        usable, _tree.scale(_tree.ratio(1, length), x), _tree.zeros_like(x)
    )
    fresh, move = unit(fresh), unit(move)

    weights = jnp.where(usable & held, _coordinates(basis.changes, residual), 0)
    newest = _tree.inner(fresh, residual)
    rest = _tree.add_scaled(_without(residual, weights, basis.changes), -newest, fresh)
    w = _tree.add_scaled(_without(query.w, weights, basis.moves), -newest, move)
    # For a skew F the residual stands still every other step, and would repeat its direction.
    rest = _tree.add_scaled(rest, jnp.where(skew, 1.5 * _tree.norm(rest), 0), fresh)
    onward = Query(_tree.add_scaled(w, -query.t, space.up(rest)), query.t)
    kept = AndersonRun(query.w, residual, jnp.where(usable, count + 1, 0))
    # Writing last, through a dependence on what was read, lets XLA update the basis in place.
    slot = jnp.where(_tree.all_finite(onward.w), slot, 0)
    run, query = _tree.where(sound, (kept, onward), begin(space, best, query.t))
    return Pair(slot, Basis(fresh, move)), run, query
