"""The step for sampled gradients as an optax gradient transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from graal_jax._pytrees import _inputs
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI
from graal_jax.optim import _arguments, _sampled_step
from graal_jax.optim._sampled_step import SampledState
from graal_jax.prox._base import ProxFn

_FIRST_PLACES = 16


def stochastic_agraal(
    prox: ProxFn | None = None, *, maximize: Any = False
) -> optax.GradientTransformationExtraArgs:
    """An optimizer for minibatches, for a loss or a min-max game, with no learning rate.

    Call `update(grads, state, params)` with one gradient for each update. The parameters keep
    moving with the noise: evaluate and keep `optax.tree.get(state, "average")`. A gradient with NaN
    or inf in it skips the update, and is counted in `optax.tree.get(state, "skipped")`.

    It takes the steps of the golden ratio algorithm, `z = prox(z_bar - step * g, step)`. Each
    entry's step is an estimate of the distance to the solution, over the root of the sum of the
    squared changes in that entry's gradient. A gradient is cut to three times the longest
    recent one. The bound on the distance holds for a convex loss or a convex-concave game, in a
    fixed metric. Convergence is measured, not proved. In half precision, what rounding takes from
    one update is given back in the next ones.

    Args:
        prox: The prox of a convex regulariser or constraint on the parameters.
        maximize: Which parameters ascend: a boolean, a pytree of booleans that is a prefix of the
            parameters, or a function from the parameters to one.

    >>> import optax
    >>> opt = gj.optim.stochastic_agraal(maximize=(False, True))
    >>> grad = jax.grad(lambda p, noise: (p[0] - 1 + noise[0]) * (p[1] - 2 + noise[1]))
    >>> def train(carry, noise):
    ...     params, state = carry
    ...     updates, state = opt.update(grad(params, noise), state, params)
    ...     return (optax.apply_updates(params, updates), state), None
    >>> params, noise = (0.0, 0.0), jax.random.normal(jax.random.key(0), (5000, 2)) / 2
    >>> _, state = jax.lax.scan(train, (params, opt.init(params)), noise)[0]
    >>> [round(float(x), 1) for x in optax.tree.get(state, "average")]
    [1.0, 2.0]
    """
    _arguments.check_prox(prox)

    def init(params: PyTree) -> SampledState:
        if not jax.tree.leaves(params):  # an empty group, or the probe of `optax.tree.map_params`
            return _sampled_step.begin(params)
        z = _widened(params)
        with _inputs.full_precision():
            state = _sampled_step.begin(
                VI(lambda z: z, (), prox).into_domain(z), _least_move(params)
            )
        return jax.tree.map(jnp.copy, state)  # a buffer that is there twice cannot be donated

    def update(
        grads: PyTree, state: SampledState, params: PyTree = None, **unused: Any
    ) -> tuple[PyTree, SampledState]:
        params = _inputs.lists_to_arrays(_arguments.trained(grads, params))
        if not jax.tree.leaves(params):
            return grads, state
        z = _widened(params)
        Fz = _arguments.operator(maximize, z)(grads)
        with _inputs.full_precision():
            exact, new = _sampled_step.advance(prox, state, z, Fz)
        exact = _arguments.if_valid(prox, exact)
        updates = jax.tree.map(lambda u, p: u.astype(p.dtype) if _is_half(p) else u, exact, params)
        return updates, new._replace(z_bar=jax.tree.map(_with_lost, new.z_bar, exact, params))

    return optax.GradientTransformationExtraArgs(init, update)


def _is_half(x: Any) -> bool:
    dtype = getattr(x, "dtype", jnp.float32)
    return jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32


def _least_move(params: PyTree) -> float:
    """A shorter first one would round to nothing in float16, and so give no evidence for more."""
    halves = filter(_is_half, jax.tree.leaves(params))
    return _FIRST_PLACES * max(
        (float(jnp.finfo(x.dtype).smallest_subnormal) for x in halves), default=0
    )


def _widened(params: PyTree) -> PyTree:
    widen = lambda x: jnp.asarray(x).astype(jnp.float32) if _is_half(x) else x
    return _inputs.as_point(jax.tree.map(widen, params), "params")


def _with_lost(z_bar: Array, update: Array, param: Any) -> Array:
    """What half precision loses of an update is made up for by the next ones."""
    if not _is_half(param):
        return z_bar
    info, z = jnp.finfo(param.dtype), param.astype(jnp.float32)

    def rounded(x: Array) -> Array:
        """The compiler may leave out a pair of casts, but not this."""
        found = lax.reduce_precision(x, 8, info.nmant)
        if info.nexp == 8:
            return found
        place = float(info.smallest_subnormal)
        return jnp.where(abs(x) < float(info.tiny), jnp.round(x / place) * place, found)

    lost = jnp.where(update == 0, 0, update - (rounded(z + rounded(update)) - z))
    return z_bar + _sampled_step.PHI_LESS_ONE * lost
