"""Other ways to state a problem. Each builds F and a prox, and calls `solve`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from graal_jax import _tree
from graal_jax._inputs import call, conform
from graal_jax._node import Node, PyTree
from graal_jax._solve.api import solve
from graal_jax._solve.solution import Solution
from graal_jax.prox import blocks, box
from graal_jax.prox._base import ProxFn

# The operators are pytrees, not closures, so that a second call finds the compiled program.


def _gradient(objective: Callable[[PyTree], Any], x: PyTree, name: str) -> PyTree:
    def value(x: PyTree) -> jax.Array:
        out = objective(x)
        if jnp.shape(out) != () or jnp.iscomplexobj(out):
            raise ValueError(f"{name} must return one real number, got {jax.typeof(out)}")
        return _tree.scalar(out, x)

    # JAX's gradient at a complex point is the conjugate of the direction of ascent.
    return jax.tree.map(jnp.conj, jax.grad(value)(x))


class _Gradient(Node):
    f: Callable[..., Any]

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        return _gradient(lambda x: call(self.f, "f", "f(x, *args)", x, *args), x, "f")


class _Saddle(Node):
    K: Callable[..., Any]

    def __call__(self, z: tuple[PyTree, PyTree], *args: Any) -> tuple[PyTree, PyTree]:
        dx, dy = _gradient(lambda z: call(self.K, "K", "K(x, y, *args)", *z, *args), z, "K")
        return dx, _tree.scale(-1, dy)


class _Displacement(Node):
    T: Callable[..., PyTree]

    def __call__(self, x: PyTree, *args: Any) -> PyTree:
        return _tree.sub(x, conform(call(self.T, "T", "T(x, *args)", x, *args), x, "T"))


class _Game(Node):
    costs: tuple[Callable[..., Any], ...]

    def __call__(self, xs: tuple[PyTree, ...], *args: Any) -> tuple[PyTree, ...]:
        def own_gradient(i: int) -> PyTree:
            name = f"costs[{i}]"
            cost = lambda x: call(
                self.costs[i], name, "cost(xs, *args)", (*xs[:i], x, *xs[i + 1 :]), *args
            )
            return _gradient(cost, xs[i], name)

        return tuple(own_gradient(i) for i in range(len(xs)))


def _per_player(proxes: Sequence[ProxFn | None]) -> ProxFn | None:
    return None if all(prox is None for prox in proxes) else blocks(tuple(proxes))


def minimize(
    f: Callable[..., Any], x0: PyTree, args: tuple[Any, ...] = (), **options: Any
) -> Solution:
    """Minimise `f(x, *args) + g(x)`, for a smooth convex f. g enters as `prox=`.

    It takes all the options of `solve`.

    >>> sol = gj.minimize(lambda x: (x - 3) ** 2, 0.0, prox=gj.prox.l1(2.0))
    >>> round(float(sol.value), 3)
    2.0
    """
    return solve(_Gradient(f), x0, args, **options)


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

    K is convex in x and concave in y. `sol.value` is `(x, y)`, and that pair is the z which
    `history` and constraint functions receive. It takes all the options of `solve`.

    >>> x, y = gj.saddle(lambda x, y: (x - 1) * (y - 2), 0.0, 0.0).value
    >>> round(float(x), 3), round(float(y), 3)
    (1.0, 2.0)
    """
    if prox_x is not None or prox_y is not None:
        if options.get("prox") is not None:
            raise TypeError("give either prox_x and prox_y, or one prox for the pair, not both")
        options["prox"] = blocks((prox_x, prox_y))
    return solve(_Saddle(K), (x0, y0), args, **options)


def fixed_point(
    T: Callable[..., PyTree], x0: PyTree, args: tuple[Any, ...] = (), **options: Any
) -> Solution:
    """Find x with `x = T(x, *args)`, for a T that is nonexpansive or just demi-contractive.

    The residual is `|x - T(x)|`. It takes all the options of `solve`.

    >>> round(float(gj.fixed_point(jnp.cos, 0.0).value), 3)
    0.739
    """
    return solve(_Displacement(T), x0, args, **options)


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


def nash(
    costs: Sequence[Callable[..., Any]],
    x0s: Sequence[PyTree],
    args: tuple[Any, ...] = (),
    *,
    prox: Sequence[ProxFn | None] | ProxFn | None = None,
    **options: Any,
) -> Solution:
    """Find a Nash equilibrium: player i minimises `costs[i](xs, *args)` over `xs[i]`.

    `prox` has one entry for each player, or is one prox that each uses alone. Constraints given as
    `inequalities` or `equalities` are shared, and give the variational equilibrium, in which all
    players face the same multipliers. `sol.value` is a tuple. It takes all the options of `solve`.

    >>> costs = [lambda q: q[0] * (q[0] + q[1] - 9), lambda q: q[1] * (q[0] + q[1] - 9)]
    >>> [round(float(q), 3) for q in gj.nash(costs, [0, 0], prox=gj.prox.nonnegative()).value]
    [3.0, 3.0]
    """
    if callable(costs):
        raise TypeError("costs must be a sequence with one function for each player")
    costs, x0s = tuple(costs), tuple(x0s)
    proxes = [prox] * len(costs) if prox is None or callable(prox) else list(prox)
    if not len(costs) == len(x0s) == len(proxes):
        raise ValueError(
            "costs, x0s and prox must have one entry for each player, got "
            f"{len(costs)}, {len(x0s)} and {len(proxes)}"
        )
    return solve(_Game(costs), x0s, args, prox=_per_player(proxes), **options)
