"""Ready-made models. Each returns a `Problem`; those that take a key work under `jit` and `vmap`.

A key is a `jax.random` key, or an integer seed.
"""

from graal_jax.problems._balls import ball_feasibility, random_balls
from graal_jax.problems._cournot import cournot, random_cournot
from graal_jax.problems._lcp import linear_complementarity
from graal_jax.problems._logistic import logistic_regression
from graal_jax.problems._matrix_game import matrix_game
from graal_jax.problems._nl.problem import from_nl
from graal_jax.problems._nonmonotone import nonmonotone, random_nonmonotone
from graal_jax.problems._problem import Problem
from graal_jax.problems._tomography import tomography

__all__ = [
    "Problem",
    "ball_feasibility",
    "cournot",
    "from_nl",
    "linear_complementarity",
    "logistic_regression",
    "matrix_game",
    "nonmonotone",
    "random_balls",
    "random_cournot",
    "random_nonmonotone",
    "tomography",
]
