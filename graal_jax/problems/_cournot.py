"""The Nash-Cournot oligopoly."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees._inputs import as_point
from graal_jax._pytrees._node import positive, require
from graal_jax._tracing._staging import pure
from graal_jax.problems._problem import Problem, as_key
from graal_jax.prox import nonnegative

_SCENARIOS = {"a": (1.1, 0.5, 2.0), "b": (1.5, 0.3, 4.0)}  # gamma, and the range of beta


@pure
def _operator(q: Array, c: Array, L: Array, beta: Array, gamma: Array) -> Array:
    total = jnp.sum(q)
    price = (5000 / total) ** (1 / gamma)
    # exp and log vectorise on a CPU, where a power does not. A negative supply gives NaN.
    idle = q == 0
    rising = jnp.where(idle, 0, jnp.exp(jnp.log(L * jnp.where(idle, 1, q)) / beta))
    return c + rising - price + q * (price / (gamma * total))


def cournot(c: Any, L: Any, beta: Any, gamma: Any) -> Problem:
    """Firms choose supplies `q >= 0`, starting from 1, and sell at `(5000 / sum(q))^(1 / gamma)`.

    Firm i has the marginal cost `c_i + (L_i q_i)^(1 / beta_i)`, as in the paper. The classical
    five-firm model divides by its L, so pass the reciprocal. `args` is `(c, L, beta, gamma)`.
    """
    c, L, beta, gamma = as_point((c, L, beta, gamma), "the data of cournot")
    if c.ndim != 1 or not {L.shape, beta.shape} <= {(), c.shape} or gamma.ndim:
        raise ValueError("c, L and beta must have one entry for each firm, and gamma be a number")
    require(iter([positive("L", L), positive("beta", beta), positive("gamma", gamma)]))
    args = tuple(x.astype(c.dtype) for x in (c, L, beta, gamma))
    return Problem(_operator, jnp.ones_like(c), args, nonnegative())


def random_cournot(key: Any, n: int = 1000, scenario: str = "a") -> Problem:
    """The paper's market of `n` firms, in its scenario `"a"` or the harder `"b"`."""
    if scenario not in _SCENARIOS:
        raise ValueError(f"scenario must be 'a' or 'b', got {scenario!r}")
    gamma, low, high = _SCENARIOS[scenario]
    u = jax.random.uniform(as_key(key), (3, n))
    return cournot(1 + 99 * u[0], 0.5 + 4.5 * u[1], low + (high - low) * u[2], gamma)
