"""Other ways to state a problem. Each builds F and a prox, and calls `solve`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve.api import solve
from graal_jax._solve.form import Form, Term
from graal_jax._solve.solution import Solution
from graal_jax._solvers.base import Kind, of_kind
from graal_jax.prox import blocks, box
from graal_jax.prox._base import ProxFn


@of_kind(Kind.GRADIENT)
def gradient(f: Callable[..., Any], x: PyTree, *args: Any) -> PyTree:
    # JAX's gradient at a complex point is the conjugate of the direction of ascent.
    return jax.tree.map(jnp.conj, jax.grad(f)(x, *args))


@of_kind(Kind.SADDLE)
def _descent_ascent(K: Callable[..., Any], z: tuple[PyTree, PyTree], *args: Any) -> PyTree:
    dx, dy = gradient(K, z, *args)
    return dx, _tree.scale(-1, dy)


def _displacement(T: Callable[..., PyTree], x: PyTree, *args: Any) -> PyTree:
    return _tree.sub(x, T(x, *args))


def minimize(
    f: Callable[..., Any], x0: PyTree, args: tuple[Any, ...] = (), **options: Any
) -> Solution:
    """Minimise `f(x, *args) + g(x)`, for a smooth f. g enters as `prox=`.

    If f is not convex, `InteriorPoint` finds a local minimum, and `sol.is_minimum` confirms it. The
    other solvers may stop at any stationary point. It takes all the options of `solve`.

    >>> sol = gj.minimize(lambda x: (x - 3) ** 2, 0.0, prox=gj.prox.l1(2.0))
    >>> round(float(sol.value), 3)
    2.0
    """
    return solve(Form(gradient, Term(f, "f", "f(x, *args)", is_cost=True)), x0, args, **options)


def saddle(
    K: Callable[..., Any],
    x0: PyTree,
    y0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    prox_x: ProxFn | None = None,
    prox_y: ProxFn | None = None,
    **options: Any,
) -> Solution:
    """Minimise over x and maximise over y `g1(x) + K(x, y, *args) - g2(y)`.

    K is convex in x and concave in y. If not, `InteriorPoint` seeks a point where neither gains by
    a small move. `sol.value` is `(x, y)`, and that pair is the z which `history` and constraint
    functions receive. It takes all the options of `solve`. Give each player's set as `prox_x` and
    `prox_y`: a `prox` acts on the pair, so `prox=simplex()` would make x and y share one sum.

    >>> x, y = gj.saddle(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0).value
    >>> round(float(x), 3), round(float(y), 3)
    (1.0, 2.0)
    """
    if prox_x is not None or prox_y is not None:
        if options.get("prox") is not None:
            raise TypeError("give either prox_x and prox_y, or one prox for the pair, not both")
        options["prox"] = blocks((prox_x, prox_y))
    term = Term(K, "K", "K(x, y, *args)", is_cost=True, unpacks=True)
    return solve(Form(_descent_ascent, term), (x0, y0), args, **options)


def fixed_point(
    T: Callable[..., PyTree], x0: PyTree, args: tuple[Any, ...] = (), **options: Any
) -> Solution:
    """Find x with `x = T(x, *args)`, for a T that is nonexpansive or just demi-contractive.

    The residual is `|x - T(x)|`. It takes all the options of `solve`.

    >>> round(float(gj.fixed_point(jnp.cos, 0.0).value), 3)
    0.739
    """
    return solve(Form(_displacement, Term(T, "T", "T(x, *args)")), x0, args, **options)


def complementarity(
    F: Callable[..., PyTree],
    z0: PyTree,
    args: tuple[Any, ...] = (),
    lower: PyTree = 0,
    upper: PyTree = math.inf,
    **options: Any,
) -> Solution:
    """Find `lower <= z <= upper` with `F_i >= 0` at a lower bound, `<= 0` at an upper, else 0.

    It takes all the options of `solve` but `prox`.

    >>> gj.complementarity(lambda z: z - jnp.array([1, -1]), [0, 0]).value.round(3).tolist()
    [1.0, 0.0]
    """
    return solve(F, z0, args, prox=box(lower, upper), **options)
