"""Solve the linear systems of implicit differentiation, or return NaN.

They are not symmetric, often skew, and singular where the solution is not unique. Every answer is
checked against its residual.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg as krylov
from jax import Array, lax

from graal_jax import _tree

Matvec = Callable[[Array], Array]

_DIRECT_LIMIT = 256
_PROBES = 8
_MOST_CYCLES = 500


def solve(matvec: Matvec, b: Array) -> Array:
    """The x with `matvec(x) = b`, for a real vector `b`. NaN if none is found."""
    if b.size == 0:
        return b
    x, weights = (_direct if b.size <= _DIRECT_LIMIT else _iterative)(matvec, b)
    accepted = 1e-3 if _tree.is_single(b) else 1e-8
    miss = _tree.safe_norm(weights * (matvec(x) - b))
    return jnp.where(miss <= accepted * _tree.safe_norm(weights * b), x, jnp.nan)


def _row_weights(norms: Array) -> Array:
    """Rows are brought to one scale, but those that are zero up to rounding are not blown up."""
    floor = _tree.eps(norms) ** 1.5 * jnp.max(norms)
    return 1 / jnp.where(norms > floor, norms, jnp.where(floor > 0, jnp.max(norms), 1))


def _direct(matvec: Matvec, b: Array) -> tuple[Array, Array]:
    matrix = lax.map(matvec, jnp.eye(b.size, dtype=b.dtype), batch_size=32).T
    weights = _row_weights(jnp.max(jnp.abs(matrix), axis=1))
    inverse = jnp.linalg.pinv(weights[:, None] * matrix, rtol=16 * _tree.eps(b))
    x = inverse @ (weights * b)
    return x + inverse @ (weights * (b - matrix @ x)), weights


def _iterative(matvec: Matvec, b: Array) -> tuple[Array, Array]:
    """Restarted GMRES while it gains, then conjugate gradients on the normal equations.

    The second is slower as a rule, but cannot stagnate, as the first does on skew operators.
    """
    probe = lambda i, norms: jnp.hypot(norms, matvec(_tree.noise(b, i)))
    weights = _row_weights(lax.fori_loop(0, _PROBES, probe, jnp.zeros_like(b)))
    # Differences within a factor of e are mostly the probes' own noise.
    logs = jnp.log(weights)
    weights = jnp.exp(logs - jnp.clip(logs - jnp.mean(logs), -1, 1))
    A, target = (lambda x: weights * matvec(x)), weights * b
    transposed = jax.linear_transpose(A, b)
    tol = 1e-6 if _tree.is_single(b) else 1e-12
    goal = tol * _tree.safe_norm(target)

    def gmres(r: Array) -> Array:
        restart = 40 if b.size <= 100_000 else 20
        return krylov.gmres(A, r, tol=tol, restart=restart, maxiter=1, solve_method="incremental")[
            0
        ]

    def normal(r: Array) -> Array:
        limit = min(20 * b.size, 50_000)
        return krylov.cg(lambda x: transposed(A(x))[0], transposed(r)[0], tol=tol, maxiter=limit)[0]

    def cycles(method: Matvec, gain: float, x: Array, miss: Array) -> tuple[Array, Array]:
        def cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, miss, count = carry
            new = x + miss * method((target - A(x)) / miss)
            left = _tree.safe_norm(target - A(new))
            count = jnp.where(left < gain * miss, count + 1, _MOST_CYCLES)
            x, miss = _tree.where(left < miss, (new, left), (x, miss))
            return x, miss, count

        going = lambda carry: (carry[1] > goal) & (carry[2] < _MOST_CYCLES)
        return lax.while_loop(going, cycle, (x, miss, jnp.int32(0)))[:2]

    x, miss = cycles(gmres, 0.9, jnp.zeros_like(b), _tree.safe_norm(target))
    # What GMRES leaves near the rounding floor is not worth a run of the slower method.
    goal = goal * 100
    return cycles(normal, 0.5, x, miss)[0], weights
