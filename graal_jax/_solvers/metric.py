"""The two metrics of Algorithm 2: M, which preconditions, and P, in which F is monotone."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import broadcast_prefix, conform
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._tracing._staging import stage_callable
from graal_jax.prox._base import ProxFn, act, apply, in_metric, is_function


class Euclidean:
    """M = P = I, which makes Algorithm 2 into Algorithm 1."""

    def __init__(self, prox: ProxFn | None) -> None:
        self.prox, self.may_hold = prox, prox is not None

    def change_in_F(self, z: PyTree, Fz: PyTree, new: PyTree, F_new: PyTree) -> PyTree:
        """Without the last place of a row whose entry the prox holds.

        The row of a slack constraint may be so large that its rounding outweighs all real changes.
        """

        def change(x: Array, f: Array, y: Array, g: Array) -> Array:
            return jnp.where((x == y) & (jnp.abs(g - f) <= _tree.eps(f) * jnp.abs(f)), 0, g - f)

        return jax.tree.map(change, z, Fz, new, F_new) if self.may_hold else _tree.sub(F_new, Fz)

    def push(self, Fz: PyTree, step: Array) -> PyTree:
        """`step * M^-1 F`."""
        return _tree.scale(step, Fz)

    def force(self, dz: PyTree, step: Array) -> PyTree:
        """The inverse of `push`."""
        return _tree.scale(1 / step, dz)

    def descend(self, z: PyTree, Fz: PyTree, step: Array) -> PyTree:
        """The prox in the MP metric of `z - step * M^-1 F`."""
        return apply(self.prox, _tree.add_scaled(z, -step, Fz), step)

    def norm(self, dz: PyTree) -> Array:
        """The MP norm."""
        return _tree.norm(dz)

    def dual_norm(self, dF: PyTree) -> Array:
        """The M^-1 P norm."""
        return _tree.norm(dF)


class General(Euclidean):
    def __init__(
        self, prox: ProxFn | None, z: PyTree, M: Any, P: Any, metric_prox: ProxFn | None
    ) -> None:
        super().__init__(prox)
        self.metric_prox = metric_prox
        self.M, self.M_inverse = operators(M, z, "metric")
        self.P, self.P_inverse = operators(P, z, "inner")

    def push(self, Fz: PyTree, step: Array) -> PyTree:
        return _tree.scale(step, act(self.M_inverse, Fz))

    def force(self, dz: PyTree, step: Array) -> PyTree:
        return _tree.scale(1 / step, act(self.M, dz))

    def descend(self, z: PyTree, Fz: PyTree, step: Array) -> PyTree:
        v = _tree.sub(z, self.push(Fz, step))
        if self.metric_prox is None:
            return in_metric(self.prox, v, step, _compose(self.M_inverse, self.P_inverse))
        if self.prox is None:
            raise ValueError("metric_prox needs `prox` too: the residual uses the Euclidean prox")
        return apply(self.metric_prox, v, step)

    def norm(self, dz: PyTree) -> Array:
        return self._norm(self.M, dz)

    def dual_norm(self, dF: PyTree) -> Array:
        return self._norm(self.M_inverse, dF)

    def _norm(self, operator: PyTree, x: PyTree) -> Array:
        peak = _tree.largest(x)
        x = _tree.scale(_tree.ratio(1, peak), x)
        return peak * jnp.sqrt(_tree.inner(act(operator, x), act(self.P, x)))


def _is_pair(spec: Any) -> bool:
    return isinstance(spec, tuple | list) and len(spec) == 2 and all(map(callable, spec))


def staged(spec: Any, z: PyTree, name: str) -> Any:
    """A metric with its functions traced."""
    one = lambda fn: stage_callable(lambda fn, x: conform(fn(x), x, name), fn, z)
    if _is_pair(spec):
        return tuple(map(one, spec))
    return one(spec) if is_function(spec) else spec


def operators(spec: Any, z: PyTree, name: str) -> tuple[PyTree, PyTree]:
    """A metric as the user gave it, and its inverse, in the form that `act` applies."""
    checked = lambda fn: lambda x: conform(fn(x), x, name)
    if _is_pair(spec):
        return checked(spec[0]), checked(spec[1])
    if is_function(spec):

        def missing(_: PyTree) -> PyTree:
            raise TypeError(f"{name} needs its inverse too: give a pair (multiply, solve)")

        return checked(spec), missing
    spec = 1.0 if spec is None else spec
    if getattr(spec, "shape", None) == (_tree.size(z),) * 2 and not hasattr(z, "shape"):
        return _dense(spec, z)
    # One scalar for several leaves must stay one object: `in_metric` tells uniform blocks by that.
    reciprocals: dict[int, Any] = {}

    def leaf(w: Any, x: Array) -> tuple[Any, Any]:
        shape = np.shape(w)
        if len(shape) <= x.ndim and all(
            a in (1, b) for a, b in zip(shape[::-1], x.shape[::-1], strict=False)
        ):
            return w, reciprocals.setdefault(id(w), 1 / _signed(w))
        if shape == (math.prod(x.shape),) * 2:
            return _dense(w, x)
        raise ValueError(
            f"{name} has shape {shape}: for a leaf of shape {x.shape} it must be a scalar, a "
            f"diagonal of that shape, or a matrix of shape {(x.size, x.size)}"
        )

    leaves, structure = jax.tree.flatten(z)
    pairs = map(leaf, jax.tree.leaves(broadcast_prefix(spec, z, name)), leaves)
    forward, inverse = zip(*pairs, strict=True)
    return jax.tree.unflatten(structure, forward), jax.tree.unflatten(structure, inverse)


def _signed(w: Any) -> Any:
    """NaN where a diagonal is not positive, which fails the solve."""
    if isinstance(w, int | float):
        return w  # checked when the solver was made
    w = jnp.asarray(w)
    return jnp.where(w > 0, w, jnp.nan)


def _dense(matrix: Any, like: PyTree) -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
    vector, unravel = _tree.ravel(like)
    matrix = jnp.asarray(matrix).astype(vector.dtype)
    # The factor is NaN unless the matrix is positive definite. It depends on no iterate, so XLA
    # computes it once, ahead of the loop.
    factor = jax.scipy.linalg.cho_factor(matrix)
    inverse = jax.scipy.linalg.cho_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
    product = lambda A, x: unravel(A @ _tree.ravel(x)[0].ravel())
    return functools.partial(product, matrix), functools.partial(product, inverse)


def _compose(first: PyTree, second: PyTree) -> PyTree:
    if is_function(first) or is_function(second):
        return lambda x: act(first, act(second, x))
    products: dict[tuple[int, int], Any] = {}

    def leaf(a: Any, b: Any) -> Any:
        if callable(a) or callable(b):
            return _compose(a, b)
        factors = [a, b]
        if not isinstance(a, float) and not isinstance(b, float):
            dtype = np.result_type(a.dtype, b.dtype)
            factors = list(jnp.broadcast_arrays(a.astype(dtype), b.astype(dtype)))
        return products.setdefault((id(a), id(b)), factors[0] * factors[1])

    return jax.tree.map(leaf, first, second)


def check(spec: Any, name: str, z: PyTree = None) -> None:
    """Refuse a metric with known values that is neither positive nor positive definite.

    Only `z` can tell whether a square array is a diagonal or a matrix.
    """
    for w in jax.tree.leaves(spec):
        if callable(w) or is_traced(w) or (z is not None and np.ndim(w) != 2):
            continue
        w = np.asarray(w)
        diagonal = z is None or any(np.ndim(x) >= 2 for x in jax.tree.leaves(z))
        if not np.isfinite(w).all() or not ((diagonal and (w.real > 0).all()) or _is_definite(w)):
            raise ValueError(
                f"{name} must be positive numbers, or a symmetric positive definite matrix"
            )


def _is_definite(w: np.ndarray) -> bool:
    if w.ndim != 2 or w.shape[0] != w.shape[1]:
        return False
    symmetric = np.abs(w - w.conj().T).max() <= 1e-5 * np.abs(w).max()
    return bool(symmetric and np.linalg.eigvalsh(w)[0] > 0)
