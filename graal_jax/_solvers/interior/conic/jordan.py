"""The Jordan algebra of second-order cones, on all of them at once.

A cone has a head t and a tail x. An entry that is in none is a head with no tail, the cone of a
bound. A number that belongs to a cone is held in each of its entries. See Alizadeh and Goldfarb,
"Second-order cone programming" (2003).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree

Values = tuple[Array, ...]  # three, of a `Spectral`


class Algebra(NamedTuple):
    """Of arrays whose last axis is like w."""

    in_cone: Any
    is_tail: Any
    sum: Callable[[Array], Array]  # for each entry, over its cone
    head: Callable[[Array], Array]  # and its cone's t

    def tail(self, x: Array) -> Array:
        return jnp.where(self.is_tail, x, 0)

    def norm(self, x: Array) -> Array:
        return jnp.sqrt(self.sum(x * x))

    def reflected(self, x: Array) -> Array:
        return jnp.where(self.is_tail, -x, x)

    def root(self, x: Array) -> Array:
        """Of the determinant."""
        t, length = self.head(x), self.norm(self.tail(x))
        return jnp.where(self.in_cone, jnp.sqrt(t - length) * jnp.sqrt(t + length), x)

    def product(self, a: Array, b: Array) -> Array:
        return jnp.where(self.is_tail, self.head(a) * b + self.head(b) * a, self.sum(a * b))

    def quotient(self, b: Array, a: Array, root: Array) -> Array:
        """The u with `product(a, u) = b`, given a's `root`."""
        t = self.sum(self.reflected(a) / root * b) / root
        return jnp.where(self.is_tail, (b - t * a) / self.head(a), t)

    def fall(self, x: Array, root: Array, dx: Array) -> Array:
        """The reciprocal of the length at which a step from x leaves the cone, if positive."""
        unit = x / root
        along = self.sum(self.reflected(unit) * dx)
        across = dx - (along + self.head(dx)) / (self.head(unit) + 1) * unit
        return (self.norm(self.tail(across)) - along) / root

    def projection(self, v: Array) -> tuple[Array, "Spectral"]:
        """The nearest point of the cones, and its derivative."""
        t, length = self.head(v), self.norm(self.tail(v))
        is_inside, reach = t > length, jnp.maximum(t + length, 0) / 2
        kept = jnp.where(is_inside, 1, jnp.minimum(_tree.ratio(reach, length), 1))
        point = jnp.where(is_inside, v, jnp.where(self.is_tail, kept * v, reach))
        values = (reach > 0).astype(v.dtype), is_inside.astype(v.dtype), kept
        return point, Spectral(self, _tree.ratio(self.tail(v), length), values)


class Spectral(NamedTuple):
    """A symmetric map of each cone, by its eigenvalues.

    Those are for `(1, unit)`, for `(1, -unit)` and for all else. Its inverse then costs no digits,
    however near the boundary a point is.
    """

    algebra: Algebra
    unit: Array
    values: Values

    def __call__(self, x: Array) -> Array:
        t, along = self.algebra.head(x), self.algebra.sum(self.unit * x)
        plus, minus = self.values[0] * (t + along) / 2, self.values[1] * (t - along) / 2
        tail = self.unit * (plus - minus) + self.values[2] * (x - along * self.unit)
        return jnp.where(self.algebra.is_tail, tail, plus + minus)

    def mapped(self, fn: Callable[[Array], Array]) -> "Spectral":
        """With a function of its eigenvalues."""
        return self._replace(values=tuple(map(fn, self.values)))


def nesterov_todd(algebra: Algebra, s: Array, y: Array, roots: tuple[Array, Array]) -> Spectral:
    """The N with `N y = N^-1 s`, given the roots of s and y."""
    s, y = s / roots[0], y / roots[1]
    middle = (s + algebra.reflected(y)) / jnp.sqrt(2 + 2 * algebra.sum(s * y))
    length = algebra.norm(algebra.tail(middle))
    stretch, size = jnp.hypot(length, 1) + length, jnp.sqrt(roots[0]) / jnp.sqrt(roots[1])
    values = size * stretch, size / stretch, size
    return Spectral(algebra, _tree.ratio(algebra.tail(middle), length), values)
