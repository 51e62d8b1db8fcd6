"""Games of any number of players: find an equilibrium, and check one."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._forms import gradient, minimize
from graal_jax._pytrees import _inputs, _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solve import cones
from graal_jax._solve.api import solve
from graal_jax._solve.constraints import ByOwner
from graal_jax._solve.form import Form, Term
from graal_jax._solve.solution import ConvergenceWarning, Solution, Status
from graal_jax._solve.tolerance import default_accuracy
from graal_jax._solvers.auto import Auto
from graal_jax._solvers.base import VI
from graal_jax.prox import blocks
from graal_jax.prox._base import ProxFn, penalty

Function = Callable[..., PyTree]
PerPlayer = Sequence[Function | None] | None

# Of the search for a better response away from the given one.
_RESPONSE_NUDGE, _DESCENT_STEPS = 1e-2, 2000
# A strategy may miss its set or a constraint by this share of each entry, and for entries near zero
# by this many times a solve's accuracy in the largest.
_ALLOWED_OUTSIDE, _NEAR_ZERO = 1e-3, 10
_FEASIBILITY_PROBES = 4


def _own_gradients(costs: Any, xs: tuple[PyTree, ...], *args: Any) -> tuple[PyTree, ...]:
    own_cost = lambda i: lambda x: costs[i]((*xs[:i], x, *xs[i + 1 :]), *args)
    return tuple(gradient(own_cost(i), x) for i, x in enumerate(xs))


def _players(costs: Any, xs: Any, prox: Any) -> tuple[tuple[Any, ...], ...]:
    if callable(costs):
        raise TypeError("costs must be a sequence with one function for each player")
    costs, xs = tuple(costs), tuple(xs)
    proxes = (prox,) * len(costs) if prox is None or callable(prox) else tuple(prox)
    if not len(costs) == len(xs) == len(proxes):
        raise ValueError(
            "costs, x0s and prox must have one entry for each player, got "
            f"{len(costs)}, {len(xs)} and {len(proxes)}"
        )
    return costs, xs, proxes


def _by_owner(shared: Function | None, own: PerPlayer, name: str, count: int) -> ByOwner:
    if own is not None and (callable(own) or len(own) != count):
        raise ValueError(f"own_{name} must have a function, or None, for each of {count} players")
    return ByOwner(shared, (None,) * count if own is None else tuple(own))


def nash(
    costs: Sequence[Callable[..., Any]],
    x0s: Sequence[PyTree],
    args: tuple[Any, ...] = (),
    *,
    prox: Sequence[ProxFn | None] | ProxFn | None = None,
    own_inequalities: PerPlayer = None,
    own_equalities: PerPlayer = None,
    **options: Any,
) -> Solution:
    """Find a Nash equilibrium: player i minimises `costs[i](xs, *args)` over `xs[i]`.

    If a cost is not convex in the player's own variable, `InteriorPoint` seeks a point where nobody
    gains by a small move, and `sol.is_minimum` confirms it. The other solvers may stop at a
    player's worst choice. `nash_gains` checks an answer.

    `prox` has one entry for each player, or is one prox that each uses alone. Constraints given as
    `inequalities` or `equalities` are shared, and give the variational equilibrium, in which all
    players face the same multipliers. `sol.value` is a tuple. It takes all the options of `solve`.

    `own_inequalities` and `own_equalities` have a function `h(xs, *args)`, or `None`, for each
    player. It binds that player alone, who takes the others' variables in it as given. The
    multipliers of that kind are then a pair `(shared, own)`. Such a game is rarely monotone, so
    pass `solver=gj.Auto()`.

    >>> costs = [lambda q: q[0] * (q[0] + q[1] - 9), lambda q: q[1] * (q[0] + q[1] - 9)]
    >>> [round(float(q), 3) for q in gj.nash(costs, [0, 0], prox=gj.prox.nonnegative()).value]
    [3.0, 3.0]
    """
    costs, x0s, proxes = _players(costs, x0s, prox)
    for name, own in (("inequalities", own_inequalities), ("equalities", own_equalities)):
        if own is not None:
            options[name] = _by_owner(options.get(name), own, name, len(costs))
    terms = tuple(
        Term(cost, f"costs[{i}]", "cost(xs, *args)", is_cost=True) for i, cost in enumerate(costs)
    )
    whole = None if all(prox is None for prox in proxes) else blocks(proxes)
    return solve(Form(_own_gradients, terms), x0s, args, prox=whole, **options)


class _Player(NamedTuple):
    """One player's problem, with the others' variables given."""

    cost: Function
    prox: ProxFn | None
    limits: dict[str, Any]

    def value(self, x: PyTree) -> Array:
        return _tree.scalar(self.cost(x), x) + penalty(self.prox, x)

    def respond(self, x: PyTree, **options: Any) -> Solution:
        return minimize(self.cost, x, prox=self.prox, **self.limits, **options)

    def gain(self, x: PyTree, leeway: PyTree) -> Array:
        best = self.respond(x, solver=Auto())
        # A first-order solver stays on a stationary point, even a maximum, unless it is nudged.
        nudge = lambda x, u: x + _tree.times(_RESPONSE_NUDGE * u, jnp.where(x == 0, 1, x))
        other = self.respond(jax.tree.map(nudge, x, _tree.noise(x, 0)), max_steps=_DESCENT_STEPS)
        inside = VI(self.cost, (), self.prox).into_domain
        counts = other.converged | (other.violation is None or other.violation == 0)
        elsewhere = _tree.inf_where(~counts, self.value(inside(other.value)))
        least = jnp.fmin(self.value(best.value), elsewhere)
        beyond = lambda x, near, most: jnp.abs(x - near) > most
        outside = _tree.some(jax.tree.map(beyond, x, inside(x), leeway))
        gain = jnp.where(best.converged, self.value(x) - least, jnp.full_like(least, jnp.nan))
        # x itself meets the eased constraints, so only an unbounded cost leaves no solution.
        return _tree.inf_where(outside | (best.status == int(Status.NO_SOLUTION)), gain)


def _leeway(xs: PyTree) -> PyTree:
    least = _NEAR_ZERO * default_accuracy(xs) * _tree.largest(xs)
    return jax.tree.map(lambda x: _ALLOWED_OUTSIDE * jnp.abs(x) + _tree.scalar(least, x), xs)


def _eased(
    functions: list[Function], xs: PyTree, args: tuple[Any, ...], is_equality: bool
) -> tuple[Function, Array]:
    """The constraints, each eased by what `xs` misses it by, and whether that is much.

    A solution misses some by rounding, and that alone could leave a player with no response.
    """

    def values(xs: PyTree) -> PyTree:
        return jax.tree.map(lambda h: _tree.scalar(h, xs), [fn(xs, *args) for fn in functions])

    rows = lambda xs: cones.as_rows(cones.negated(values(xs)))
    here = rows(xs)
    missed = here if is_equality else jax.tree.map(lambda h: jnp.maximum(h, 0), here)
    allowed = _tree.zeros_like(here)
    for seed in range(_FEASIBILITY_PROBES):
        moved = _tree.add_scaled(xs, 2, _tree.multiply(_tree.noise(xs, seed), _leeway(xs)))
        allowed = jax.tree.map(
            lambda a, h, g: jnp.fmax(a, jnp.abs(h - g)), allowed, rows(moved), here
        )
    breaks = jax.tree.map(lambda h, most: ~(jnp.abs(h) <= most), missed, allowed)
    widened = lambda cone, miss: cone._replace(t=cone.t + miss)
    eased = lambda xs: cones.each(widened, jnp.subtract, values(xs), missed)
    return eased, _tree.some([breaks, False])


def nash_gains(
    costs: Sequence[Callable[..., Any]],
    xs: Sequence[PyTree],
    args: tuple[Any, ...] = (),
    *,
    prox: Sequence[ProxFn | None] | ProxFn | None = None,
    inequalities: Function | None = None,
    equalities: Function | None = None,
    own_inequalities: PerPlayer = None,
    own_equalities: PerPlayer = None,
) -> Array:
    """What each player would save by a best response to the others in `xs`.

    It takes the game as `nash` does, and all the gains are zero at an equilibrium. A gain counts
    the term g of a prox such as `l1`. It is inf for a player whose cost is unbounded, who is
    outside the prox's set, or who is subject to a constraint that `xs` breaks by over 0.1% of its
    terms. It is NaN if no best response was found, or if a prox of your own is not a projection.
    If a cost is not convex, the true gain may be larger.

    >>> costs = [lambda q: q[0] * (q[0] + q[1] - 9), lambda q: q[1] * (q[0] + q[1] - 9)]
    >>> gj.nash_gains(costs, [1.0, 4.0]).round(3).tolist()
    [2.25, 0.0]
    """
    _inputs.check_args(args)
    costs, xs, proxes = _players(costs, xs, prox)
    kinds = {
        "inequalities": _by_owner(inequalities, own_inequalities, "inequalities", len(costs)),
        "equalities": _by_owner(equalities, own_equalities, "equalities", len(costs)),
    }

    def gain(i: int, xs: tuple[PyTree, ...]) -> Array:
        given = lambda fn: lambda x: fn((*xs[:i], x, *xs[i + 1 :]))
        limits, broken = {}, jnp.array(False)
        for name, (shared, own) in kinds.items():
            if functions := [fn for fn in (shared, own[i]) if fn is not None]:
                eased, breaks = _eased(functions, xs, args, name == "equalities")
                limits[name], broken = given(eased), broken | breaks
        player = _Player(given(lambda xs: costs[i](xs, *args)), proxes[i], limits)
        return _tree.inf_where(broken, _tree.scalar(player.gain(xs[i], _leeway(xs)[i]), xs))

    xs = _inputs.as_point(xs, "xs")
    with _inputs.full_precision(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a failed response shows as NaN
        return lax.stop_gradient(jnp.stack([gain(i, xs) for i in range(len(xs))]))
