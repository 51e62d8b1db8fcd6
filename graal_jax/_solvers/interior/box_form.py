"""The problem as complementarity on a box, in one vector w.

w holds the variables of the polyhedron of g, and then a multiplier for each of its rows. The
operator on w is called G. Where g is only bounds, w is z and G is F.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.base import VI
from graal_jax._sparsity.layout import Dense, Layout
from graal_jax.prox._base import polyhedron

_LOST_SLACK = 8  # a slack up to this many last places of its row's terms is zero


class Sample(NamedTuple):
    w: Array
    G: Array
    Fz: Array  # flattened


class BoxForm:
    def __init__(self, vi: VI, z: PyTree) -> None:
        shape = polyhedron(vi.prox, z)
        assert shape is not None
        self.vi, self.shape, self.unravel = vi, shape, _tree.ravel(z)[1]
        self.n, self.k, self.m = _tree.size(z), len(shape.owner), len(shape.levels)
        self.layout: Layout = vi.layout or Dense()
        far = jnp.full_like(shape.levels, np.inf)
        self.lower = jnp.concatenate([shape.lower, -far])
        self.upper = jnp.concatenate([shape.upper, far])
        # All but the multipliers, be they of the user's constraints or of the polyhedron's rows.
        unknowns = _tree.size(z[0]) if vi.has_multipliers else self.n
        self.is_primal = np.pad(shape.owner < unknowns, (0, self.m))
        self.is_free = np.pad(shape.is_free, (0, self.m), constant_values=True)
        self.is_slack = shape.sign == 0
        self.sign, self.owner = shape.sign.astype(far.dtype), shape.owner.astype(np.int32)

    def _of_owners(self, values: Array) -> Array:
        """Along the last axis: from the entries of z to the variables, with their signs."""
        if self.k == self.n:
            return values
        picked = values[..., self.owner]
        return jnp.broadcast_to(self.sign, picked.shape) * picked

    def entries(self, w: Array) -> Array:
        """The flattened z."""
        x = w[: self.k]
        if self.k == self.n:
            return x
        return jnp.zeros(self.n, w.dtype).at[self.owner].add(self.sign * x)

    def of_g(self, w: Array) -> Array:
        """The part of G that comes from g."""
        shape, x = self.shape, w[: self.k]
        slope = shape.cost + shape.curvature * x
        if self.m == 0:
            return slope
        return jnp.concatenate([slope + w[self.k :] @ shape.rows, shape.levels - shape.rows @ x])

    def with_F(self, w: Array, Fz: Array) -> Sample:
        return Sample(w, self.of_g(w) + jnp.pad(self._of_owners(Fz), (0, self.m)), Fz)

    def evaluate(self, w: Array) -> Sample:
        """At a point that `feasible` has given."""
        return self.with_F(w, _tree.flat(self.vi.F(self.unravel(self.entries(w)))))

    def forces(self, sample: Sample) -> Array:
        """The magnitude of F in each row, which g may have to balance."""
        return jnp.abs(jnp.pad(self._of_owners(sample.Fz), (0, self.m)))

    def cost(self, w: Array) -> Array:
        """Of a minimisation, with g."""
        assert self.vi.cost is not None
        shape, x = self.shape, w[: self.k]
        return (
            self.vi.cost(self.unravel(self.entries(w))) + (shape.cost + shape.curvature * x / 2) @ x
        )

    def matrix(self, jacobian: Array) -> Array:
        """The Jacobian of G, from that of F."""
        rows = self.shape.rows
        top = self._of_owners(self._of_owners(jacobian).T).T + jnp.diag(self.shape.curvature)
        if self.m == 0:
            return top
        return jnp.block([[top, rows.T], [-rows, jnp.zeros((self.m, self.m), rows.dtype)]])

    def feasible(self, w: Array) -> Array:
        """A near point whose z is in dom g, with the same variables at their bounds."""
        w = jnp.minimum(jnp.maximum(w, self.lower), self.upper)
        if self.m == 0:
            return w
        shape, x = self.shape, w[: self.k]
        rows, weights = shape.rows, self._weights(x)
        used = rows @ self._without_slacks(x)
        most, spare = shape.levels, jnp.zeros_like(shape.levels)
        if self.is_slack.any():
            most, spare = most - self._of_slacks(shape.lower), self._of_slacks(x - shape.lower)
        fits = (spare > 0) & (used < most)  # the slack then takes up the difference alone
        length = rows**2 @ weights
        factors = jnp.where(fits, 1, _tree.ratio(most, length + spare))
        moves = jnp.where(fits, 0, _tree.ratio(most - spare - used, length))
        x = jnp.where(shape.is_share, x * (factors @ rows), x + np.abs(self.sign) * (moves @ rows))
        if self.is_slack.any():
            x = self._with_slacks(x, spare > 0)
        # Shares that are all zero cannot be scaled up to their total.
        stranded = jnp.any((length == 0) & (most != 0) & ~fits)
        return jnp.concatenate([jnp.where(stranded, jnp.full_like(x, np.nan), x), w[self.k :]])

    def _weights(self, x: Array) -> Array:
        """A share moves in proportion to itself, so zeros stay zero and the others positive."""
        return self._without_slacks(jnp.where(self.shape.is_share, x, 1))

    def _without_slacks(self, x: Array) -> Array:
        return jnp.where(self.is_slack, 0, x) if self.is_slack.any() else x

    def _of_slacks(self, x: Array) -> Array:
        """For each row its slack's value, which may be infinite, or zero if it has no slack."""
        return jnp.sum(jnp.where(self.is_slack[None] & (self.shape.rows != 0), x[None], 0), 1)

    def _with_slacks(self, x: Array, is_loose: Array) -> Array:
        """The slacks meet the rows that are loose, and are on their bounds in the others."""
        shape = self.shape
        rest = (shape.levels - shape.rows @ self._without_slacks(x)) @ shape.rows
        is_loose = is_loose.astype(x.dtype) @ shape.rows > 0
        slacks = jnp.where(is_loose, jnp.maximum(rest, shape.lower), shape.lower)
        return jnp.where(self.is_slack, slacks, x)

    def for_slacks(self, w: Array, move: Array) -> Array:
        """A move of the variables, in which the others make room for that of each row's slack."""
        if not self.is_slack.any():
            return move
        rows, weights = self.shape.rows, self._weights(w[: self.k])
        return move - weights * (_tree.ratio(self._of_slacks(move), rows**2 @ weights) @ rows)

    def lift(self, z: PyTree, Fz: PyTree) -> Sample:
        """The w of a point in dom g. Its multipliers are exact if that point is a solution."""
        shape, Fz = self.shape, _tree.flat(Fz)
        x = jnp.minimum(jnp.maximum(self._of_owners(_tree.flat(z)), shape.lower), shape.upper)
        if self.m == 0:
            return self.with_F(x, Fz)
        rows, x, is_loose = shape.rows, self._without_slacks(x), jnp.zeros(self.m, bool)
        if self.is_slack.any():
            spare = shape.levels - self._of_slacks(shape.lower) - rows @ x
            is_loose = spare > _LOST_SLACK * _tree.eps(x) * (jnp.abs(rows) @ jnp.abs(x))
            is_loose &= jnp.any(self.is_slack[None] & (rows != 0), 1)
            x = self._with_slacks(x, is_loose)
        slope = self.with_F(jnp.pad(x, (0, self.m)), Fz).G[: self.k]
        weights = self._weights(x)
        y = jnp.where(is_loose, 0, -_tree.ratio(rows @ (weights * slope), rows**2 @ weights))
        return self.with_F(jnp.concatenate([x, y]), Fz)

    def is_pressed(self, G: Array) -> Array:
        """Whether G pushes each variable towards a bound."""
        return jnp.isfinite(jnp.where(G > 0, self.lower, self.upper))

    def inside(self, w: Array, distance: Array) -> Array:
        """Moved away from the bounds by about `distance`, where there is room for that."""
        distance = jnp.minimum(distance, (self.upper - self.lower) / 4)
        w = jnp.minimum(jnp.maximum(w, self.lower + distance), self.upper - distance)
        return self.feasible(w)
