"""What every built-in prox offers, and how any prox is applied in a metric."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import as_point, call, conform, full_precision
from graal_jax._pytrees._node import Node, PyTree
from graal_jax._tracing._staging import stage_callable
from graal_jax.prox._cones import Cones, no_cones
from graal_jax.prox._polyhedra import Polyhedron, free

ProxFn = Callable[[PyTree, Any], PyTree]

_LONG_STEP = 1e12


class Prox(Node):
    """A prox that is a pytree of its parameters."""

    def __call__(self, v: PyTree, step: Any = 1.0) -> PyTree:
        v = as_point(v, "v")
        with full_precision():
            return self._apply(v, _tree.scalar(step, v))

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        """The prox of `step * g`."""
        raise NotImplementedError

    def _staged(self, z: PyTree) -> ProxFn:
        """The same prox, with any functions of the user's in it traced for points like `z`."""
        return self

    def _is_separable(self) -> bool:
        """Whether it acts on each entry alone, which allows sharper tests and derivatives."""
        return False

    def _keeps_apart(self) -> bool:
        """Whether it is known to act on each half of a pair alone."""
        return self._is_separable()

    def _coarse(self) -> ProxFn:
        """The same prox, whose `_pool` leaves only scalings that cost no more than none."""
        return self

    def _polyhedron(self, z: PyTree) -> Polyhedron | None:
        """g on the flattened z, if it is polyhedral."""
        return None

    def _has_cones(self) -> bool:
        """Whether g has second-order cones, which `_cones` then gives."""
        return False

    def _cones(self, z: PyTree) -> Cones:
        """On the flattened z."""
        return no_cones(_tree.flat(z))

    def _without_cones(self) -> ProxFn | None:
        """What is left of g without its cones."""
        return None if self._has_cones() else self

    def _penalty(self, z: PyTree) -> Array:
        """g at a point of its domain, or NaN if that is not known."""
        return _tree.scalar(0, z)

    def _residual(self, z: PyTree, push: PyTree, step: Array) -> PyTree:
        """`z - prox(z - push, step)`."""
        return _tree.sub(z, self._apply(_tree.sub(z, push), step))

    def _rounding(self, z: PyTree) -> PyTree:
        """The size of the rounding error in each entry of `_residual`."""
        return _last_place(z)

    def _acting(self, z: PyTree, Fz: PyTree) -> PyTree:
        """F, with zeros where the prox is known to hold an entry at z against it."""
        return Fz

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        """The prox in the metric W, or `NotImplemented`. See `in_metric` for `inverse`."""
        return NotImplemented

    def _pool(self, log_scale: PyTree) -> PyTree:
        """The nearest logarithm of a diagonal scaling that `_scaled` handles cheaply."""
        return _uniform(log_scale)

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        """The prox with the steps `step * scale`, for a scale that has been through `_pool`."""
        return self._apply(v, step * _tree.scalar(_tree.largest(scale), v))


class Weighted(Prox):
    """A prox that is exact in every diagonal metric. `scale` is the inverse of its diagonal."""

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        raise NotImplementedError

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        if not is_diagonal(inverse):
            return NotImplemented
        match = lambda s, x: jnp.broadcast_to(_tree.scalar(s, x), x.shape)
        return self._apply(v, step, jax.tree.map(match, inverse, v))

    def _pool(self, log_scale: PyTree) -> PyTree:
        return log_scale

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        return self._in_metric(v, step, scale)


def apply(prox: ProxFn | None, v: PyTree, step: Any) -> PyTree:
    """Call any prox, and check what it returns."""
    if prox is None:
        return v
    return conform(call(prox, "prox", "prox(v, step)", v, _tree.scalar(step, v)), v, "prox")


def staged(prox: ProxFn | None, z: PyTree) -> ProxFn | None:
    """What the prox does at this moment to points like `z`."""
    if prox is None:
        return None
    return prox._staged(z) if isinstance(prox, Prox) else stage_whole(prox, z)


def stage_whole(prox: ProxFn, z: PyTree) -> ProxFn:
    step = jax.ShapeDtypeStruct((), _tree.real_dtype(z))
    return stage_callable(apply, prox, z, step)


def is_separable(prox: ProxFn | None) -> bool:
    """Whether it is known to act on each entry alone."""
    return prox is None or (isinstance(prox, Prox) and prox._is_separable())


def keeps_apart(prox: ProxFn | None) -> bool:
    return prox is None or (isinstance(prox, Prox) and prox._keeps_apart())


def coarse(prox: ProxFn | None) -> Any:
    return prox._coarse() if isinstance(prox, Prox) else prox


def polyhedron(prox: ProxFn | None, z: PyTree) -> Polyhedron | None:
    if prox is None:
        return free(_tree.flat(z))
    return prox._polyhedron(z) if isinstance(prox, Prox) else None


def has_cones(prox: ProxFn | None) -> bool:
    return isinstance(prox, Prox) and prox._has_cones()


def cones(prox: ProxFn | None, z: PyTree) -> Cones:
    return prox._cones(z) if isinstance(prox, Prox) else no_cones(_tree.flat(z))


def without_cones(prox: ProxFn | None) -> ProxFn | None:
    return prox._without_cones() if isinstance(prox, Prox) else prox


def penalty(prox: ProxFn | None, z: PyTree) -> Array:
    """g at a point of its domain, up to a constant. NaN if the prox does not tell."""
    if prox is None:
        return _tree.scalar(0, z)
    return prox._penalty(z) if isinstance(prox, Prox) else zero_if_least(prox, z)


def zero_if_least(prox: ProxFn, z: PyTree) -> Array:
    """Only a minimiser of g stays put under a long step, and all minimisers have one value."""
    moved = _tree.norm(_tree.sub(apply(prox, z, _LONG_STEP), z))
    stays = moved <= _tree.eps(z) ** 0.75 * _tree.norm(z)
    return jnp.where(stays, 0, jnp.full_like(moved, jnp.nan))


def residual(prox: ProxFn | None, z: PyTree, push: PyTree, step: Any) -> PyTree:
    """`z - prox(z - push, step)`, where possible in a form that does not lose `push` beside z."""
    if prox is None:
        return push
    if isinstance(prox, Prox):
        return prox._residual(z, push, _tree.scalar(step, z))
    return _tree.sub(z, apply(prox, _tree.sub(z, push), step))


def rounding(prox: ProxFn | None, z: PyTree) -> PyTree:
    """The size of the rounding error in each entry of `residual`."""
    if prox is None:
        return _tree.zeros_like(z)
    return prox._rounding(z) if isinstance(prox, Prox) else _last_place(z)


def acting(prox: ProxFn | None, z: PyTree, Fz: PyTree) -> PyTree:
    """The part of F that can move z. The rest may have any size, as a constraint's slack may."""
    return prox._acting(z, Fz) if isinstance(prox, Prox) else Fz


def _last_place(z: PyTree) -> PyTree:
    return jax.tree.map(lambda x: _tree.eps(x) * x, z)


def is_diagonal(inverse: PyTree) -> bool:
    return not any(callable(x) for x in jax.tree.leaves(inverse))


def is_function(x: Any) -> bool:
    """Whether `x` is a function, and not a callable tree of arrays such as an Equinox model."""
    return callable(x) and all(callable(leaf) for leaf in jax.tree.leaves(x))


def act(operator: PyTree, x: PyTree) -> PyTree:
    """Apply a function of the whole tree, or for each leaf a diagonal or a function."""
    if is_function(operator):
        return operator(x)
    return jax.tree.map(lambda w, y: w(y) if callable(w) else _tree.times(w, y), operator, x)


def in_metric(prox: ProxFn | None, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
    """argmin of `step * g(x) + |x - v|_W^2 / 2`, where `act(inverse, .)` applies W's inverse."""
    if prox is None:
        return v
    first, *others = jax.tree.leaves(inverse)
    if not callable(first) and jnp.ndim(first) == 0 and all(x is first for x in others):
        return apply(prox, v, _tree.scalar(step, v) * _tree.scalar(first, v))
    if isinstance(prox, Prox):
        out = prox._in_metric(v, _tree.scalar(step, v), inverse)
        if out is not NotImplemented:
            return out
    which = f"the prox {type(prox).__name__}" if isinstance(prox, Prox) else "your own prox"
    raise ValueError(
        f"{which} has no exact form in a {'diagonal' if is_diagonal(inverse) else 'full'} metric. "
        "Give its block one scalar in `metric` and `inner`, or pass the prox in the MP metric as "
        "`metric_prox`."
    )


def pool(prox: ProxFn | None, log_scale: PyTree) -> PyTree:
    """Coarsen a scaling until `scaled` takes it. A user's prox gets one scale throughout."""
    if prox is None:
        return log_scale
    return prox._pool(log_scale) if isinstance(prox, Prox) else _uniform(log_scale)


def is_unpooled(log_scale: PyTree, pooled: PyTree) -> bool:
    """Whether `pool` gave back the very arrays that it got."""
    return all(a is b for a, b in zip(*map(jax.tree.leaves, (log_scale, pooled)), strict=True))


def scaled(prox: ProxFn | None, v: PyTree, step: Array, scale: PyTree) -> PyTree:
    """`in_metric` for a diagonal `scale` whose logarithm has been through `pool`."""
    if isinstance(prox, Prox):
        return prox._scaled(v, _tree.scalar(step, v), scale)
    return apply(prox, v, _tree.scalar(step, v) * _tree.scalar(_tree.largest(scale), v))


def _uniform(log_scale: PyTree) -> PyTree:
    mean = _tree.total(log_scale) / max(_tree.size(log_scale), 1)
    return jax.tree.map(lambda x: jnp.full_like(x, mean), log_scale)


def require_real(v: PyTree, name: str) -> None:
    if any(jnp.iscomplexobj(x) for x in jax.tree.leaves(v)):
        raise TypeError(f"the prox {name} needs real values, got complex ones")
