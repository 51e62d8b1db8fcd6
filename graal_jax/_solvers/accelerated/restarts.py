"""Restart from the ergodic average, which cancels the rotation of a game.

The balancing of blocks by how far each has moved follows PDLP, as the rule for restarts does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import apart, joined_like
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.accelerated.space import Evaluation, Query, Space
from graal_jax._solvers.restarting import Rule
from graal_jax.prox._base import ProxFn, pool

_AVERAGE_RULE = Rule(sufficient=0.2, necessary=0.8, longest=1 / 8)


class Epoch(NamedTuple):
    """The aGRAAL steps since the last restart."""

    origin: PyTree
    z: PyTree  # their mean, weighted by step size
    subgradient: PyTree  # likewise
    weight: Array
    steps: Array
    reference: Array  # the merit at the origin
    previous: Array  # the merit at the last look at the mean
    latest: Array  # the merit of the last step


def begin(z: PyTree, merit: Array) -> Epoch:
    zero, never = jnp.zeros_like(merit), jnp.full_like(merit, jnp.inf)
    return Epoch(z, z, _tree.zeros_like(z), zero, jnp.int32(0), merit, never, merit)


def include(epoch: Epoch, sample: Evaluation, step: Array) -> Epoch:
    share = step / (epoch.weight + step)
    new = epoch._replace(
        z=_tree.towards(epoch.z, share, sample.z),
        subgradient=_tree.towards(epoch.subgradient, share, _tree.sub(sample.residual, sample.Fz)),
        weight=epoch.weight + step,
        latest=sample.merit,
    )
    return _tree.where(jnp.isfinite(sample.merit), new, epoch)._replace(steps=epoch.steps + 1)


def look_due(epoch: Epoch) -> Array:
    """A look costs an evaluation, so they thin out as the epoch lengthens."""
    return (epoch.steps >= 20) & (epoch.steps % (10 * jnp.maximum(epoch.steps // 80, 1)) == 0)


def mean(space: Space, epoch: Epoch, t: Array) -> Query:
    return space.forward(epoch.z, _tree.scale(-1, epoch.subgradient), t)


def restart_due(epoch: Epoch, merit: Array, total_steps: Array) -> Array:
    return _AVERAGE_RULE.is_due(
        merit, epoch.reference, epoch.previous, epoch.steps, total_steps + 1
    )


def balance(space: Space, epoch: Epoch, z: PyTree, prox: ProxFn | None) -> PyTree:
    """The logarithm of a factor for each leaf's step, to even out how far the leaves move.

    A skew operator is unchanged if one block's step grows as the other's shrinks, so probes cannot
    find this ratio, though the speed depends on it.
    """
    moves = jax.tree.leaves(apart(space.down(_tree.sub(z, epoch.origin))))
    lengths = jnp.stack([_tree.scalar(_tree.norm(x), z) for x in moves])
    moved = lengths > 0
    logs = jnp.log(jnp.where(moved, lengths, 1))
    level = _tree.ratio(jnp.sum(logs), jnp.sum(moved.astype(logs.dtype)))
    logs = jnp.where(moved, 0.5 * jnp.clip(logs - level, -2, 2), 0)
    leaves, structure = jax.tree.flatten(apart(space.root))
    filled = (jnp.full_like(x, log) for x, log in zip(leaves, logs, strict=True))
    return pool(prox, joined_like(space.root, jax.tree.unflatten(structure, filled)))
