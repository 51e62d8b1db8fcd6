"""Proxes built on the 2-norm: the ball, the group lasso and the second-order cone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import broadcast_prefix, lists_to_arrays, spread
from graal_jax._pytrees._node import Conditions, PyTree, not_negative, static
from graal_jax.prox._base import Prox, ProxFn, Weighted, require_real
from graal_jax.prox._cones import Cones, Height, in_a_row, no_cones, of_entries, of_norms
from graal_jax.prox._slices import Axes, along, per_slice, slices

# Of Newton's method. An accelerator takes a fixed number, so as not to wait for the host. Scales
# that span 1e24 need up to 20, of which the last few change only the last places of float32.
_MOST_NEWTON_TURNS, _TURNS_SINGLE, _TURNS_DOUBLE = 60, 20, 32


class _Groups:
    """Sums and maxima over groups of entries, shaped to broadcast against the entries."""

    def __init__(self, sum: Callable[[Array], Array], max: Callable[[Array], Array]) -> None:
        self.sum, self.max = sum, max

    @classmethod
    def along(cls, axes: Axes) -> "_Groups":
        return cls(
            lambda x: jnp.sum(x, axes, keepdims=True),
            lambda x: jnp.max(x, axes, keepdims=True, initial=0),
        )

    @classmethod
    def labelled(cls, labels: Array) -> "_Groups":
        over = lambda reduce: lambda x: reduce(x.ravel(), labels.ravel(), labels.size)[labels]
        return cls(over(jax.ops.segment_sum), over(jax.ops.segment_max))

    def mean(self, x: Array) -> Array:
        return jnp.broadcast_to(self.sum(x) / self.sum(jnp.ones_like(x)), x.shape)

    def norm(self, x: Array) -> Array:
        """Safe from overflow, and with a finite derivative at zero."""
        peak = self.max(jnp.abs(lax.stop_gradient(x)))
        unit = _tree.times(_tree.ratio(1, peak), x)
        squares = self.sum(jnp.real(unit * jnp.conj(unit)))
        return peak * jnp.sqrt(jnp.where(peak == 0, 1, squares))

    def secular_root(self, a: Array, b: Array) -> Array:
        """The least `mu >= 0` with `|a / (b + mu)| <= 1`, for `b >= 0`.

        Newton's method on the reciprocal of the norm, which is concave, rises to the root.
        """

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (mu, count, _), (a, b) = carry, fixed
            squares = _tree.ratio(a, b + mu) ** 2
            square = self.sum(squares)
            slope = self.sum(_tree.ratio(squares, b + mu))
            rise = jnp.maximum(_tree.ratio(square * (jnp.sqrt(square) - 1), slope), 0)
            return mu + rise, count + 1, jnp.any(square > 1 + 16 * _tree.eps(a))

        fixed = lax.stop_gradient((a, b))
        start = (jnp.maximum(self.max(fixed[0] - fixed[1]), 0), jnp.int32(0), jnp.array(True))
        turns = _TURNS_SINGLE if _tree.is_single(a) else _TURNS_DOUBLE
        root = lax.platform_dependent(
            cpu=lambda: lax.while_loop(lambda c: c[2] & (c[1] < _MOST_NEWTON_TURNS), newton, start)[
                0
            ],
            default=lambda: lax.scan(lambda c, _: (newton(c), None), start, length=turns)[0][0],
        )
        miss = lambda mu: jnp.where(root > 0, self.sum(_tree.ratio(a, b + mu) ** 2) - 1, mu)
        return lax.custom_root(miss, root, lambda _, mu: mu, lambda g, y: y / g(jnp.ones_like(y)))


class L2Ball(Weighted):
    radius: Any
    center: PyTree
    axis: int | None = static()

    def _conditions(self) -> Conditions:
        yield not_negative("radius", self.radius)

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        center = spread(self.center, v, "center", real=False)

        def project(d: Array, s: Array, radius: Array, axes: Axes) -> Array:
            groups = _Groups.along(axes)
            if scale is not None:
                s = s / groups.max(s)
                mu = groups.secular_root(_tree.ratio(jnp.abs(d), radius * s), 1 / s)
                d = _tree.times(1 / (1 + mu * s), d)
            length = groups.norm(d)
            inside = length <= radius
            kept = jnp.where(inside, 1, radius) / jnp.where(inside, 1, length)
            return _tree.times(kept, d)

        offset = _tree.sub(v, center)
        return _tree.add(center, along(project, offset, scale, self.radius, self.axis))

    def _coarse(self) -> ProxFn:
        return _coarsened(self, _CoarseBall)

    def _has_cones(self) -> bool:
        return True

    def _cones(self, z: PyTree) -> Cones:
        labels, radii = slices(z, self.radius, self.axis)
        found = of_norms(_tree.flat(z), labels, Height.RADIUS, radii)
        return found._replace(offset=_tree.flat(spread(self.center, z, "center")))


class _CoarseBall(L2Ball):
    def _pool(self, log_scale: PyTree) -> PyTree:
        mean = lambda x, s, radius, axes: _Groups.along(axes).mean(x)
        return along(mean, log_scale, None, self.radius, self.axis)

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        return self._apply(v, step)


class GroupLasso(Weighted):
    weight: Any
    groups: Any
    axis: int | None = static()

    def _conditions(self) -> Conditions:
        yield not_negative("weight", self.weight)
        if self.groups is not None:
            count = len(self.weight) if jnp.ndim(self.weight) else self.groups.size
            holds = (self.groups >= 0) & (self.groups < min(count, self.groups.size))
            yield holds, f"groups must hold labels from 0 to {count - 1}"

    def _apply(self, v: PyTree, step: Array, scale: PyTree = None) -> PyTree:
        def shrink(x: Array, s: Array, weight: Array, groups: _Groups) -> Array:
            amount = _tree.times(step, weight)
            if scale is None:
                return _shrink(x, amount, groups)
            length = groups.secular_root(jnp.abs(x), amount * s)
            return _tree.times(_tree.ratio(length, length + amount * s, 1), x)

        return self._each(shrink, v, scale)

    def _coarse(self) -> ProxFn:
        return _coarsened(self, _CoarseLasso)

    def _each(self, fn: Callable[..., Array], v: PyTree, scale: PyTree) -> PyTree:
        """`fn(entries, their scales, weights, groups)`."""
        if self.groups is None:
            each = lambda x, s, weight, axes: fn(x, s, weight, _Groups.along(axes))
            return along(each, v, scale, self.weight, self.axis)
        x, unravel = _tree.ravel(v)
        if self.groups.shape != x.shape:
            raise ValueError(f"groups must have the shape of z, {x.shape}, got {self.groups.shape}")
        weight = _tree.scalar(self.weight, x)
        weight = weight[self.groups] if weight.ndim else weight
        s = x if scale is None else _tree.ravel(scale)[0]
        return unravel(fn(x, s, weight, _Groups.labelled(jnp.asarray(self.groups))))

    def _groups(self, z: PyTree) -> tuple[Any, Array]:
        """The group of each entry of the flattened z, and their weights."""
        if self.groups is None:
            return slices(z, self.weight, self.axis)
        weights = _tree.scalar(self.weight, z)
        return self.groups.ravel(), weights if weights.ndim else jnp.full(_tree.size(z), weights)

    def _penalty(self, z: PyTree) -> Array:
        squares, (labels, weights) = _tree.flat(_tree.magnitudes(z)) ** 2, self._groups(z)
        return jnp.sum(weights * jnp.sqrt(jax.ops.segment_sum(squares, labels, len(weights))))

    def _has_cones(self) -> bool:
        return True

    def _cones(self, z: PyTree) -> Cones:
        labels, weights = self._groups(z)
        return of_norms(_tree.flat(z), labels, Height.NORM, weights)


class _CoarseLasso(GroupLasso):
    def _pool(self, log_scale: PyTree) -> PyTree:
        return self._each(lambda x, s, weight, groups: groups.mean(x), log_scale, None)

    def _scaled(self, v: PyTree, step: Array, scale: PyTree) -> PyTree:
        shrink = lambda x, s, weight, groups: _shrink(x, s * _tree.times(step, weight), groups)
        return self._each(shrink, v, scale)


def _shrink(x: Array, amount: Array, groups: _Groups) -> Array:
    length = groups.norm(x)
    kept = _tree.ratio(length - amount, length, 1)
    return _tree.times(jnp.where(length < amount, 0, kept), x)


def _coarsened(prox: Prox, kind: type[Prox]) -> Prox:
    """With one scale for each group there is a closed form, and no root to find."""
    return object.__new__(kind)._replace(**prox.__dict__)


class SecondOrderCone(Prox):
    slope: PyTree

    def _conditions(self) -> Conditions:
        yield not_negative("slope", self.slope)

    def _apply(self, v: PyTree, step: Array) -> PyTree:
        require_real(v, "second_order_cone")
        return jax.tree.map(_onto_cones, v, broadcast_prefix(self.slope, v, "slope"))

    def _has_cones(self) -> bool:
        return True

    def _cones(self, z: PyTree) -> Cones:
        def of_leaf(u: Array, slope: Any) -> Cones:
            is_head = np.broadcast_to(np.arange(u.shape[-1]) == 0, u.shape).ravel()
            labels, slopes = slices(u, slope, -1)
            return of_entries(u.ravel(), labels, is_head, slopes)

        jax.eval_shape(self._apply, z, _tree.scalar(1, z))  # for its errors
        slopes = jax.tree.leaves(broadcast_prefix(self.slope, z, "slope"))
        wide = (x.astype(_tree.real_dtype(z)) for x in jax.tree.leaves(z))
        return in_a_row([no_cones(_tree.flat(z)[:0]), *map(of_leaf, wide, slopes)])


class ConeOfPair(Prox):
    """The projection onto `|x| <= t`, of a named pair with the heads in t and the tails in x."""

    def _apply(self, v: Any, step: Array) -> PyTree:
        u = _onto_cones(jnp.concatenate([v.t[..., None], v.x], -1), 1)
        return type(v)(u[..., 0], u[..., 1:])

    def _pool(self, log_scale: Any) -> PyTree:
        t, x = log_scale
        mean = (t + jnp.sum(x, -1)) / (1 + x.shape[-1])
        return type(log_scale)(mean, jnp.broadcast_to(mean[..., None], x.shape))

    def _has_cones(self) -> bool:
        return True

    def _cones(self, z: Any) -> Cones:
        heads = np.arange(z.t.size)
        labels = np.concatenate([heads, np.repeat(heads, z.x.shape[-1])])
        is_head = np.arange(len(labels)) < len(heads)
        return of_entries(_tree.flat(z), labels, is_head, jnp.ones_like(z.t).ravel())


def length(x: Array) -> Array:
    """Along the last axis."""
    return _Groups.along((-1,)).norm(x)[..., 0]


def _onto_cones(u: Array, slope: Any) -> Array:
    if u.ndim == 0:
        raise ValueError("second_order_cone needs vectors (t, x_1, ..., x_n), got a scalar")
    t, x, slope = u[..., :1], u[..., 1:], per_slice(u, slope, -1)[1]
    length, is_steep = _Groups.along((-1,)).norm(x), slope > 1
    # The direction of the edge, with entries of at most 1 so that no slope overflows.
    up, out = 1 / jnp.where(is_steep, slope, 1), jnp.where(is_steep, 1, slope)
    reach = (up * t + out * length) / (up**2 + out**2)
    edge = jnp.concatenate([up * reach, _tree.ratio(out * reach, length) * x], -1)
    is_inside = (up * length <= out * t) & (t >= 0) & (out > 0)  # a ray has no inside
    return jnp.where(is_inside, u, jnp.where(reach <= 0, 0, edge))


def l2_ball(radius: Any = 1.0, center: PyTree = 0.0, *, axis: int | None = None) -> ProxFn:
    """Projection onto `|z - center| <= radius`; with `axis`, of each slice along it.

    >>> gj.prox.l2_ball(2.0)([0.0, 8.0], 1.0).tolist()
    [0.0, 2.0]
    """
    return L2Ball(lists_to_arrays(radius), lists_to_arrays(center), axis)


def group_lasso(weight: Any = 1.0, groups: Any = None, *, axis: int | None = -1) -> ProxFn:
    """Prox of the sum over groups of `weight * |z_group|`.

    `groups` is an integer array with the shape of z that gives each entry's group, counted from
    zero. Without it, the groups are the slices along `axis`. `weight` is one number, or one for
    each group.
    """
    groups = lists_to_arrays(groups)
    if groups is not None and not jnp.issubdtype(getattr(groups, "dtype", float), jnp.integer):
        raise TypeError("groups must be an integer array with the group of each entry of z")
    return GroupLasso(lists_to_arrays(weight), groups, axis)


def second_order_cone(slope: PyTree = 1.0) -> ProxFn:
    """Projection onto `|x| <= slope * t`, for each `(t, x_1, ..., x_n)` along the last axis.

    `slope` is one number, or one for each cone, such as a coefficient of friction. If it is zero,
    x is zero and t is not negative.

    >>> gj.prox.second_order_cone([0.0, 0.5])([[3.0, 4.0], [3.0, 4.0]]).tolist()
    [[3.0, 0.0], [4.0, 2.0]]
    """
    return SecondOrderCone(lists_to_arrays(slope))
