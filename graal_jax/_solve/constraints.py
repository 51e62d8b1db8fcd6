"""Turn constraints without a projection into multipliers of one larger monotone problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import call
from graal_jax._pytrees._node import Node, PyTree, is_traced, static
from graal_jax._solve import cones
from graal_jax._solve.form import Setting
from graal_jax._solve.solution import Multipliers
from graal_jax._solve.tolerance import probes
from graal_jax._solvers.base import VI, Kind, most_slack
from graal_jax._tracing._staging import has_rules, uses
from graal_jax.prox import blocks
from graal_jax.prox._euclidean import ConeOfPair

_CONSTRAINT_ACCURACY = 1e-3  # to which a constraint holds on its own scale, however loose `tol` is
_CONSTRAINT_PROBES = 4
_CONSTRAINT_ULPS = 100  # units in the last place
_ORDINARY_SINGLE, _ORDINARY_DOUBLE = 1, 100  # the largest unit in which a miss counts as rounding


class ByOwner(NamedTuple):
    """Of a game's constraints, or of their multipliers: the shared ones, and each player's own."""

    shared: PyTree
    own: tuple[PyTree, ...]


def _values(functions: Multipliers, z: PyTree, args: Any, setting: Setting) -> Multipliers:
    def values(fn: Any, name: str) -> PyTree:
        if fn is None:
            return None
        if isinstance(fn, ByOwner):
            own = (values(h, f"own_{name}[{i}]") for i, h in enumerate(fn.own))
            return ByOwner(values(fn.shared, name), tuple(own))
        out = call(fn, name, f"{name}(z, *args)", setting.unknowns.fill(z), *args)
        if any(jnp.result_type(x) == jnp.bool_ for x in jax.tree.leaves(out)):
            raise TypeError(f"{name} must return the values h(z), not a comparison of them")
        if "inequalities" not in name and cones.has_cones(out):
            raise TypeError(f"{name} returns a cone, which belongs among the inequalities")
        out = jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else _tree.scalar(x, z), out)
        return cones.negated(out)

    return Multipliers(*map(values, functions, ("inequalities", "equalities")))


def _with_force(h: Callable[[PyTree], Multipliers], z: PyTree, y: Multipliers) -> Any:
    """`h(z)` and `h'(z)^T y`. A player's own constraints press on that player alone."""
    values, pullback = jax.vjp(h, z)
    conj = lambda tree: jax.tree.map(jnp.conj, tree)
    force = lambda y: conj(pullback(conj(y))[0])
    if not any(isinstance(part, ByOwner) for part in y):
        return values, force(y)

    def felt_by(i: int, part: Any) -> PyTree:
        if not isinstance(part, ByOwner):
            return part
        own = (x if j == i else _tree.zeros_like(x) for j, x in enumerate(part.own))
        return part._replace(own=tuple(own))

    return values, tuple(
        force(Multipliers(*(felt_by(i, part) for part in y)))[i] for i in range(len(z))
    )


@jax.custom_jvp
def _finite_slack(h: Array) -> Array:
    """An inequality's value, with -inf as a huge number. A linear one keeps its constant slope."""
    return jnp.maximum(h, -most_slack(h))


_finite_slack.defjvp(lambda h, dh: (_finite_slack(h[0]), dh[0]))


@jax.custom_jvp
def _replaced(h: Array, most: Array, new: Array) -> Array:
    return jnp.where(jnp.abs(h) <= most, new, h)


_replaced.defjvp(lambda x, dx: (_replaced(*x), dx[0]))


def _excess(values: Multipliers) -> Multipliers:
    positive = jax.tree.map(lambda x: jnp.maximum(x, 0), values.inequality)
    return _tree.magnitudes(values._replace(inequality=positive))


def fitted(like: Multipliers, given: Any) -> Multipliers:
    """The user's multipliers, checked against the shapes in `like`, and in its containers."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError("multipliers must be a pair (inequality, equality), like sol.multipliers")
    return _fitted(like, given, "multipliers")


def _fitted(like: Any, given: Any, place: str) -> PyTree:
    if given is None:
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
    if like is None:
        raise ValueError(f"{place} is given, but there are no such constraints")
    if isinstance(like, jax.ShapeDtypeStruct):
        is_jax = isinstance(given, jax.Array) or is_traced(given)
        found = jnp.asarray(given) if is_jax else np.asarray(given)
        if found.shape != like.shape or found.dtype.kind not in "iuf" + like.dtype.kind:
            wanted = f"{place} must be numbers of shape {like.shape}, as its constraints are"
            raise ValueError(f"{wanted}, got {found.dtype}{list(found.shape)}")
        return found if is_jax else found.astype(like.dtype)
    structure: Any
    keyed, structure = jax.tree.flatten_with_path(like, lambda x: x is not like)
    parts, theirs = jax.tree.flatten(given, lambda x: x is not given)
    are_sequences = isinstance(like, tuple | list) and isinstance(given, tuple | list)
    if len(parts) != len(keyed) or not (are_sequences or theirs == structure):
        wanted = f"{place} must have the structure of its constraints"
        raise ValueError(f"{wanted}, {jax.tree.structure(like)}")
    each = zip(keyed, parts, strict=True)
    return structure.unflatten(
        [_fitted(x, part, place + jax.tree_util.keystr(key)) for (key, x), part in each]
    )


class Constraints(Node):
    """`inequalities(z, *args) <= 0` and `equalities(z, *args) = 0`, staged."""

    values: Callable[..., Multipliers]
    with_force: Callable[..., Any] | None  # staged too if a custom rule is part of it
    layout: Any = static()  # of the multipliers: their structure, and their shapes and dtypes
    fixed: tuple[Multipliers, Multipliers] | None = None  # from `eased`: limits, and new values
    has_root: bool = static(default=False)  # a square root, as a plain norm has

    @classmethod
    def staged(cls, functions: Multipliers, setting: Setting) -> "Constraints":
        values = setting.stage(lambda fns, z, args: _values(fns, z, args, setting), functions)
        y = values.result
        both = lambda fns, z, args, y: _with_force(lambda z: _values(fns, z, args, setting), z, y)
        with_force = setting.stage(both, functions, y) if has_rules(values) else None
        layout = jax.tree.structure(y), tuple(jax.tree.leaves(y))
        return cls(values, with_force, layout, has_root=uses(values, lax.sqrt_p))

    @property
    def multipliers(self) -> Multipliers:
        """Their shapes and dtypes."""
        return jax.tree.unflatten(*self.layout)

    def lift(self, vi: VI) -> VI:
        """The problem in `(z, y)` with the operator `(F(z) + h'(z)^T y, -h(z))`."""

        def operator(point: tuple[PyTree, Multipliers]) -> tuple[PyTree, Multipliers]:
            if self.with_force is None:
                values, force = _with_force(lambda z: self.values(z, *vi.args), *point)
            else:
                values, force = self.with_force(*point, *vi.args)
            values = self._met(values)
            values = values._replace(inequality=jax.tree.map(_finite_slack, values.inequality))
            return _tree.add(vi.F(point[0]), force), _tree.scale(-1, values)

        prox = blocks((vi.prox, Multipliers(cones.of_multipliers(self.multipliers.inequality))))
        kind = Kind.SADDLE if vi.kind is Kind.GRADIENT else Kind.ANY
        players, cost = vi.players, vi.cost and (lambda point: vi.cost(point[0]))  # type: ignore[misc]
        if players is not None:
            players = np.pad(players, (0, _tree.size(self.multipliers)), constant_values=-1)
        return VI(operator, (), prox, True, kind, players=players, cost=cost)

    def _met(self, values: Multipliers) -> Multipliers:
        return values if self.fixed is None else jax.tree.map(_replaced, values, *self.fixed)

    def eased(self, vi: VI, z0: PyTree) -> "Constraints":
        """The same, where rows hold if z does not move them and they are zero but for rounding.

        The unit of that is what a move of z does to the other rows. Such an inequality counts as
        slack, so that its multiplier is zero.
        """
        ordinary = _ORDINARY_SINGLE if _tree.is_single(z0) else _ORDINARY_DOUBLE
        share, zeros = _CONSTRAINT_ULPS * _tree.eps(z0), self.start(z0, None)[1]
        is_tiny = lambda h: (jnp.abs(h) <= share * ordinary) & (h != 0)
        scaled = lambda x, u: _tree.times(u, jnp.where(jnp.abs(x) > 1, x, 1))
        move = jax.tree.map(scaled, z0, _tree.noise(z0, 0))

        def turn(carry: tuple[Array, Multipliers, Multipliers]) -> Any:
            count, first, changes = carry  # at the start, and then on either side of it
            z = _tree.add_scaled(z0, jnp.where(count == 2, -1, count), move)
            values = self.values(vi.into_domain(z), *vi.args)
            first = _tree.where(count == 0, values, first)
            return (
                count + 1,
                first,
                _tree.maximum(changes, _tree.magnitudes(_tree.sub(values, first))),
            )

        going = lambda carry: (
            (carry[0] < 3) & _tree.some([jax.tree.map(is_tiny, carry[1]), carry[0] == 0])
        )
        count, first, changes = lax.while_loop(
            going, turn, (jnp.int32(0), zeros, _tree.magnitudes(zeros))
        )
        finite = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), changes)
        unit = _tree.largest([finite, _tree.scalar(0, z0)])
        unit = jnp.where(unit > 0, jnp.minimum(unit, ordinary), 1)
        limit = jnp.where(count == 3, share * unit, -1)
        most = lambda x, h: jnp.where((x == 0) & (h != 0), _tree.scalar(limit, x), -1)
        slack = jax.tree.map(lambda h: h - _tree.scalar(unit, h), zeros.inequality)
        never = lambda cone, _: jax.tree.map(lambda x: jnp.full_like(x, -1), cone)
        found = cones.each(never, most, changes, first)
        return self._replace(fixed=(found, zeros._replace(inequality=slack)))

    def start(self, z0: PyTree, given: Multipliers | None) -> tuple[PyTree, Multipliers]:
        if given is None:
            return z0, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.multipliers)
        y = jax.tree.map(lambda x, like: jnp.asarray(x).astype(like.dtype), given, self.multipliers)
        allowed = cones.each(ConeOfPair(), lambda x: jnp.maximum(x, 0), y.inequality)
        return z0, y._replace(inequality=allowed)

    def violation(self, vi: VI, z: PyTree) -> Array:
        return _tree.largest([_excess(cones.as_rows(self.values(z, *vi.args))), _tree.scalar(0, z)])

    def hold(self, vi: VI, z: PyTree, tol: Array) -> Array:
        """Whether each constraint is met to within what a relative change of z does to it.

        A residual below `tol` does not show that, if the constraint is on a smaller scale than F.
        One that is active at entries of zero has no scale. It passes if it is met exactly when
        the entries below `tol` are zero.
        """
        h = lambda z: cones.as_rows(self._met(self.values(z, *vi.args)))
        values = h(z)

        def probe(i: Array, changes: Multipliers) -> Multipliers:
            move = _tree.multiply(_tree.scale(2 * _CONSTRAINT_ACCURACY, _tree.noise(z, i)), z)
            change = _tree.magnitudes(_tree.sub(h(_tree.add(z, move)), values))
            return jax.tree.map(jnp.fmax, changes, change)

        changes = probes(jnp.int32(_CONSTRAINT_PROBES), probe, _tree.zeros_like(_excess(values)))
        zeroed = h(jax.tree.map(lambda x: jnp.where(jnp.abs(x) <= _tree.scalar(tol, x), 0, x), z))
        met = lambda over, change, at_zero: (over <= change) | (at_zero == 0)
        return _tree.every([jax.tree.map(met, _excess(values), changes, zeroed), True])
