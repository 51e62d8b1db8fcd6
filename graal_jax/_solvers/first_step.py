"""Estimate the first step size, |dz| / |dF|, from short trial steps.

A trial is a proximal step from the start, so it stays in dom g and needs no random key. It is
repeated, longer or shorter, until F changes by more than its rounding and by less than its size.
"""

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import Node, PyTree
from graal_jax._solvers.base import VI
from graal_jax._solvers.metric import Euclidean
from graal_jax.prox._base import acting

_MOST_STEP_TRIALS = 6
_TRIAL_FACTOR = 1e3
_BIG_M = 1e3  # times the rest of F: what the prox holds is then left out, as a slack constraint


class Search(Node):
    trial: Array  # the step size to try next
    estimate: Array
    count: Array
    done: Array


def _fraction(z: PyTree) -> float:
    return 1e-2 if _tree.is_single(z) else 1e-4


def felt(metric: Euclidean, z: PyTree, Fz: PyTree) -> PyTree:
    part = acting(metric.prox, z, Fz)
    if part is Fz:
        return Fz
    return _tree.where(has_big_m(_tree.largest(part), _tree.largest(Fz)), part, Fz)


def has_big_m(part: Array, whole: Array) -> Array:
    """From the largest entries of the `acting` part of F, and of all of it."""
    return (part > 0) & (_BIG_M * part < whole)


def begin(metric: Euclidean, z: PyTree, Fz: PyTree) -> Search:
    return begun(z, metric.norm(z), metric.dual_norm(felt(metric, z, Fz)))


def begun(z: PyTree, size: Array, force: Array) -> Search:
    """From the norms of z and of the F that is `felt`."""
    # The step that would move z by its own length. It stands if F turns out to be constant.
    natural = _tree.ratio(jnp.where(size > 0, size, 1), force, 1)
    natural = jnp.where(jnp.isfinite(natural) & (natural > 0), natural, 1)
    return Search(_fraction(z) * natural, natural, jnp.int32(0), jnp.array(False))


def observe(
    metric: Euclidean, search: Search, z: PyTree, Fz: PyTree, trial: PyTree, F_trial: PyTree
) -> Search:
    """Take in F at the trial point `metric.descend(z, Fz, search.trial)`."""
    dz = metric.norm(_tree.sub(trial, z))
    dF = metric.dual_norm(metric.change_in_F(z, Fz, trial, F_trial))
    sizes = metric.norm(z), metric.dual_norm(felt(metric, z, Fz))
    return observed(metric, search, z, sizes, dz, dF)


def observed(
    metric: Euclidean, search: Search, z: PyTree, sizes: tuple[Array, Array], dz: Array, dF: Array
) -> Search:
    """From norms alone. The `sizes` are those that the search has `begun` with."""
    length, size = sizes
    finite = jnp.isfinite(dz) & jnp.isfinite(dF)
    resolved = finite & (dz > 0) & (dF > 256 * _tree.eps(z) * size)
    # Only a start at zero gives no length to go by, and can overshoot.
    overshot = resolved & (length == 0) & (dF > size) & (dz <= 2 * search.trial * size)
    # A short trial cannot vouch for a step that is very much longer.
    bold = _fraction(z) * dz > 10 * search.trial * dF
    # Where F is zero, only g can move z, and nothing says how long a step that takes.
    only_g = (size == 0) & (metric.prox is not None)
    released = only_g & finite & (dz > 0) & (dF == 0)
    held = (dz == 0) & (search.count > 0) & ~only_g  # the prox keeps z where it is: a solution
    unresolved = jnp.where(released, jnp.maximum(search.estimate, search.trial), search.estimate)
    shorter = search.trial / _TRIAL_FACTOR
    return Search(
        trial=jnp.where(finite & ~overshot, search.trial * _TRIAL_FACTOR, shorter),
        estimate=jnp.where(
            resolved,
            _tree.ratio(dz, dF),
            jnp.where(finite, unresolved, jnp.minimum(search.estimate, shorter)),
        ),
        count=search.count + 1,
        done=(resolved & ~overshot & ~bold)
        | held
        | released
        | (search.count + 1 >= _MOST_STEP_TRIALS),
    )


def estimate(vi: VI, metric: Euclidean, z: PyTree, Fz: PyTree) -> tuple[Array, Array]:
    """The step size, and the evaluations of F that it took."""

    def attempt(search: Search) -> Search:
        trial = metric.descend(z, Fz, search.trial)
        return observe(metric, search, z, Fz, trial, vi.F(trial))

    search = begin(metric, z, Fz)._replace(done=~_tree.all_finite(Fz))
    search = lax.while_loop(lambda s: ~s.done, attempt, search)
    return search.estimate, search.count
