"""Each function returns a callable `prox(v, step)` that is a pytree of its parameters.

A parameter can be traced, mapped over and differentiated, and a new value does not recompile.
Sets and norms treat a whole pytree as one vector; use `blocks` to give each part its own.
"""

from graal_jax.prox._affine import affine
from graal_jax.prox._combinators import blocks, conjugate, from_optax
from graal_jax.prox._euclidean import group_lasso, l2_ball, second_order_cone
from graal_jax.prox._linear import halfspace, hyperplane
from graal_jax.prox._separable import box, elastic_net, l1, linf_ball, nonnegative, squared_l2
from graal_jax.prox._simplex import l1_ball, simplex
from graal_jax.prox._spectral import nuclear_norm, psd_cone

__all__ = [
    "affine",
    "blocks",
    "box",
    "conjugate",
    "elastic_net",
    "from_optax",
    "group_lasso",
    "halfspace",
    "hyperplane",
    "l1",
    "l1_ball",
    "l2_ball",
    "linf_ball",
    "nonnegative",
    "nuclear_norm",
    "psd_cone",
    "second_order_cone",
    "simplex",
    "squared_l2",
]
