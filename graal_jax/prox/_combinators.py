"""Proxes made from other proxes, or from optax's projections."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import lists_to_arrays
from graal_jax._pytrees._node import PyTree, wrap_functions
from graal_jax.prox._base import (
    Prox,
    ProxFn,
    acting,
    apply,
    coarse,
    cones,
    has_cones,
    in_metric,
    is_diagonal,
    is_function,
    is_separable,
    penalty,
    polyhedron,
    pool,
    residual,
    rounding,
    scaled,
    stage_whole,
    staged,
    without_cones,
    zero_if_least,
)
from graal_jax.prox._cones import Cones, in_a_row
from graal_jax.prox._polyhedra import Polyhedron, side_by_side


def _is_block(x: Any) -> bool:
    return x is None or callable(x)


class Blocks(Prox):
    proxes: PyTree

    def _each(
        self,
        fn: Callable[..., PyTree],
        v: PyTree,
        *others: PyTree,
        if_empty: Callable[[PyTree], PyTree] = lambda part: part,
    ) -> PyTree:
        structure: Any
        proxes, structure = jax.tree.flatten(self.proxes, is_leaf=_is_block)
        if isinstance(self.proxes, list | tuple) and type(v) in (list, tuple):
            proxes, structure = jax.tree.flatten(type(v)(self.proxes), is_leaf=_is_block)
        try:
            parts = [structure.flatten_up_to(tree) for tree in (v, *others)]
        except ValueError:
            raise TypeError(
                f"blocks has proxes for the structure {structure}, but z has the structure "
                f"{jax.tree.structure(v)}"
            ) from None
        return structure.unflatten(
            fn(prox, *part) if jax.tree.leaves(part[0]) else if_empty(part[0])
            for prox, *part in zip(proxes, *parts, strict=True)
        )

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        return self._each(lambda prox, x: apply(prox, x, step), v)

    def _staged(self, z: PyTree) -> ProxFn:
        return self._replace(proxes=self._each(staged, z, if_empty=lambda part: None))

    def _is_separable(self) -> bool:
        return all(map(is_separable, jax.tree.leaves(self.proxes, is_leaf=_is_block)))

    def _keeps_apart(self) -> bool:
        return isinstance(self.proxes, list | tuple) or self._is_separable()

    def _coarse(self) -> ProxFn:
        return self._replace(proxes=jax.tree.map(coarse, self.proxes, is_leaf=_is_block))

    def _polyhedron(self, z: PyTree) -> Polyhedron | None:
        parts: list[Any] = []
        wide = optax.tree.cast(z, _tree.real_dtype(z))
        self._each(lambda prox, x: parts.append(polyhedron(prox, x)), wide)
        return None if any(part is None for part in parts) else side_by_side(parts)

    def _has_cones(self) -> bool:
        return any(map(has_cones, jax.tree.leaves(self.proxes, is_leaf=_is_block)))

    def _cones(self, z: PyTree) -> Cones:
        parts: list[Cones] = []
        wide = optax.tree.cast(z, _tree.real_dtype(z))
        self._each(lambda prox, x: parts.append(cones(prox, x)), wide)
        return in_a_row(parts)

    def _without_cones(self) -> ProxFn:
        return self._replace(proxes=jax.tree.map(without_cones, self.proxes, is_leaf=_is_block))

    def _penalty(self, z: PyTree) -> Array:
        return _tree.total(self._each(penalty, z, if_empty=lambda part: None))

    def _residual(self, z: PyTree, push: PyTree, step: Array) -> PyTree:
        return self._each(lambda prox, x, f: residual(prox, x, f, step), z, push)

    def _rounding(self, z: PyTree) -> PyTree:
        return self._each(rounding, z)

    def _acting(self, z: PyTree, Fz: PyTree) -> PyTree:
        return self._each(acting, z, Fz)

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        if is_function(inverse):  # it couples the blocks
            return NotImplemented
        return self._each(lambda prox, x, w: in_metric(prox, x, step, w), v, inverse)

    def _pool(self, log_scale: PyTree) -> PyTree:
        return self._each(pool, log_scale)

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        return self._each(lambda prox, x, s: scaled(prox, x, step, s), v, scale)


class Conjugate(Prox):
    prox: ProxFn

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        u = _tree.scale(1 / step, v)
        return _tree.scale(step, _tree.sub(u, apply(self.prox, u, 1 / step)))

    def _staged(self, z: PyTree) -> ProxFn:
        return self._replace(prox=staged(self.prox, z))

    def _coarse(self) -> ProxFn:
        return self._replace(prox=coarse(self.prox))

    def _penalty(self, z: PyTree) -> Array:
        return zero_if_least(self, z)

    def _residual(self, z: PyTree, push: PyTree, step: Array) -> PyTree:
        """A long push can round the prox to zero. What a far shorter one shows is no less true."""
        eps = _tree.eps(z)
        long, short = (Prox._residual(self, z, _tree.scale(a, push), a * step) for a in (1, eps))
        noise = 8 * eps * (_tree.largest(z) + eps * _tree.largest(push))
        shows = lambda a, b: jnp.abs(b) > jnp.maximum(jnp.abs(a), _tree.scalar(noise, b))
        return jax.tree.map(lambda a, b: jnp.where(shows(a, b), b, a), long, short)

    def _moreau(self, dual: Callable[..., PyTree], v: PyTree, step: Array, scale: PyTree) -> PyTree:
        inverse = jax.tree.map(lambda s: 1 / s, scale)
        u = _tree.scale(1 / step, _tree.multiply(inverse, v))
        rest = _tree.sub(u, dual(self.prox, u, 1 / step, inverse))
        return _tree.scale(step, _tree.multiply(scale, rest))

    def _in_metric(self, v: PyTree, step: Array, inverse: PyTree) -> PyTree:
        return self._moreau(in_metric, v, step, inverse) if is_diagonal(inverse) else NotImplemented

    def _pool(self, log_scale: PyTree) -> PyTree:
        return pool(self.prox, log_scale)

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        return self._moreau(scaled, v, step, scale)


class Projection(Prox):
    project: Callable[..., PyTree]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        return self.project(v, *self.args, **self.kwargs)

    def _staged(self, z: PyTree) -> ProxFn:
        return stage_whole(self, z)


def blocks(proxes: PyTree) -> ProxFn:
    """One prox for each part of a pytree. `None` leaves its part free.

    >>> prox = gj.prox.blocks({"x": gj.prox.nonnegative(), "y": None})
    >>> {key: float(x) for key, x in prox({"x": -1.0, "y": -1.0}, 1.0).items()}
    {'x': 0.0, 'y': -1.0}
    """
    for block in jax.tree.leaves(proxes, is_leaf=_is_block):
        if not _is_block(block):
            raise TypeError(f"blocks needs a prox or None for each part, got {block!r}")
    return Blocks(wrap_functions(proxes))


def conjugate(prox: ProxFn) -> ProxFn:
    """Prox of the convex conjugate of g, given that of g.

    By Moreau's identity it is `v - step * prox(v / step, 1 / step)`, so its error is the last
    place of v. Where v is huge beside the result, prefer a prox that gives that directly.
    """
    if not callable(prox):
        raise TypeError(f"prox must be a function prox(v, step), got {type(prox).__name__}")
    return Conjugate(wrap_functions(prox))


def from_optax(projection: Callable[..., PyTree], *args: Any, **kwargs: Any) -> ProxFn:
    """A prox that calls `projection(v, *args, **kwargs)`, as those in `optax.projections`.

    >>> import optax
    >>> gj.prox.from_optax(optax.projections.projection_box, 0, 1)([2.0, -1.0], 1.0).tolist()
    [1.0, 0.0]
    """
    return Projection(wrap_functions(projection), *lists_to_arrays((args, kwargs)))
