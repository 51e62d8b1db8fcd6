"""Turn constraints without a projection into multipliers of one larger monotone problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import call
from graal_jax._pytrees._node import Node, PyTree, static
from graal_jax._solve.form import Setting
from graal_jax._solve.solution import Multipliers
from graal_jax._solve.tolerance import probes
from graal_jax._solvers.base import VI, Kind, most_slack
from graal_jax._tracing._staging import has_rules
from graal_jax.prox import blocks, nonnegative

_ACCURACY = 1e-3  # to which a constraint holds on its own scale, however loose `tol` is
_PROBES = 4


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
        return jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else _tree.scalar(x, z), out)

    return Multipliers(*map(values, functions, ("inequalities", "equalities")))


def _with_force(h: Callable[[PyTree], Multipliers], z: PyTree, y: Multipliers) -> Any:
    """`h(z)` and `h'(z)^T y`. A player's own constraints press on that player alone."""
    values, pull = jax.vjp(h, z)
    conj = lambda tree: jax.tree.map(jnp.conj, tree)
    force = lambda y: conj(pull(conj(y))[0])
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


def _excess(values: Multipliers) -> Multipliers:
    positive = jax.tree.map(lambda x: jnp.maximum(x, 0), values.inequality)
    return _tree.magnitudes(values._replace(inequality=positive))


class Constraints(Node):
    """`inequalities(z, *args) <= 0` and `equalities(z, *args) = 0`, staged."""

    values: Callable[..., Multipliers]
    with_force: Callable[..., Any] | None  # staged too if a custom rule is part of it
    layout: Any = static()  # of the multipliers: their structure, and their shapes and dtypes

    @classmethod
    def staged(cls, functions: Multipliers, setting: Setting) -> "Constraints":
        values = setting.stage(lambda fns, z, args: _values(fns, z, args, setting), functions)
        y = values.result
        both = lambda fns, z, args, y: _with_force(lambda z: _values(fns, z, args, setting), z, y)
        with_force = setting.stage(both, functions, y) if has_rules(values) else None
        return cls(values, with_force, (jax.tree.structure(y), tuple(jax.tree.leaves(y))))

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
            values = values._replace(inequality=jax.tree.map(_finite_slack, values.inequality))
            return _tree.add(vi.F(point[0]), force), _tree.scale(-1, values)

        prox = blocks((vi.prox, Multipliers(nonnegative())))
        kind = Kind.SADDLE if vi.kind is Kind.GRADIENT else Kind.ANY
        return VI(operator, (), prox, has_multipliers=True, kind=kind)

    def start(self, z0: PyTree) -> tuple[PyTree, Multipliers]:
        return z0, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), self.multipliers)

    def violation(self, vi: VI, z: PyTree) -> Array:
        return _tree.largest([_excess(self.values(z, *vi.args)), _tree.scalar(0, z)])

    def hold(self, vi: VI, z: PyTree, tol: Array) -> Array:
        """Whether each constraint is met to within what a relative change of z does to it.

        A residual below `tol` does not show that, if the constraint is on a smaller scale than F.
        One that is active at entries of zero has no scale. It passes if it is met exactly when
        the entries below `tol` are zero.
        """
        h = lambda z: self.values(z, *vi.args)
        values = h(z)

        def probe(i: Array, changes: Multipliers) -> Multipliers:
            move = _tree.multiply(_tree.scale(2 * _ACCURACY, _tree.noise(z, i)), z)
            change = _tree.magnitudes(_tree.sub(h(_tree.add(z, move)), values))
            return jax.tree.map(jnp.fmax, changes, change)

        changes = probes(jnp.int32(_PROBES), probe, _tree.zeros_like(_excess(values)))
        zeroed = h(jax.tree.map(lambda x: jnp.where(jnp.abs(x) <= _tree.scalar(tol, x), 0, x), z))
        met = lambda over, change, at_zero: (over <= change) | (at_zero == 0)
        return _tree.every([jax.tree.map(met, _excess(values), changes, zeroed), True])
