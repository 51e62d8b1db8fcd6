"""Solve the linear systems of implicit differentiation, or return NaN.

They are not symmetric, often skew, and singular where the solution is not unique. A small residual
does not make an answer right: a weak direction may be missing from it, or be mostly rounding error.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.sparse.linalg as krylov
from jax import Array, lax

from graal_jax import _tree
from graal_jax._solve.derivative.operators import Matvec, Operator, equilibrate
from graal_jax._solve.tolerance import default_accuracy

_DIRECT_LIMIT = 256
_SCALING_ROUNDS = 10  # each halves the logarithm of the imbalance
_WORST_ERROR = 0.05  # of an answer by elimination, by a bound that is far from tight
# Singular values, in units in the last place of the largest: what rounding leaves of a zero, and
# the least that gives an answer to about 1%.
_SURELY_ZERO, _ZERO, _RESOLVED = 2, 16, 64
_ROUNDING = 16  # units in the last place that a residual may keep
_INCONSISTENCY = 8  # times the solve's accuracy, to which alone a singular system is consistent
_MOST_CYCLES = 500


def solve(A: Operator, b: Array, transposed: bool = False) -> Array:
    """The x with `A x = b`, or `A^T x = b`. It is linear in b, and differentiable."""
    if b.size == 0:
        return b

    def solver(transposed: bool) -> Callable[[Matvec, Array], Array]:
        def run(matvec: Matvec, b: Array) -> Array:
            size = _tree.largest(b)
            if b.size <= _DIRECT_LIMIT:
                x = _direct(lax.map(matvec, jnp.eye(b.size, dtype=b.dtype), batch_size=32).T, b)
            else:
                x = _iterative(A, b, transposed)
            return jnp.where(size == 0, 0, x)

        return run

    there, back = (A.backward, A.forward) if transposed else (A.forward, A.backward)
    assert there is not None
    other = None if back is None else solver(not transposed)
    return lax.custom_linear_solve(there, b, solver(transposed), other)


def _is_explained(residual: Array, b: Array, x: Array, norm: Array, inconsistent: Array) -> Array:
    """Whether rounding accounts for the residual, and not a direction that was left out."""
    size = _tree.safe_norm(b)
    allowed = _ROUNDING * _tree.eps(b) * (size + norm * _tree.safe_norm(x))
    allowed += jnp.where(inconsistent, _INCONSISTENCY * default_accuracy(b) * size, 0)
    return _tree.safe_norm(residual) <= allowed


def _direct(matrix: Array, b: Array) -> Array:
    def scale(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:  # Ruiz's method
        rows, columns = factors
        entries = jnp.abs(rows[:, None] * matrix * columns[None])
        root = lambda axis: _tree.ratio(1, jnp.sqrt(jnp.max(entries, axis)), 1)
        return rows * root(1), columns * root(0)

    ones = jnp.ones_like(b)
    rows, columns = lax.fori_loop(jnp.int32(0), jnp.int32(_SCALING_ROUNDS), scale, (ones, ones))
    matrix, b = rows[:, None] * matrix * columns[None], rows * b
    x, trusted = _eliminate(matrix, b)
    singular = ~trusted & jnp.all(jnp.isfinite(matrix)) & jnp.any(b != 0)
    x = jnp.where(trusted, x, jnp.nan)
    return columns * _tree.when(singular, lambda _: _least_norm(matrix, b), x)


def _eliminate(matrix: Array, b: Array) -> tuple[Array, Array]:
    """The solution, and whether Skeel's bound on its error, which no scaling changes, is small."""
    inverse = jnp.linalg.inv(matrix)
    x = inverse @ b
    x += inverse @ (b - matrix @ x)
    doubt = jnp.abs(b - matrix @ x) + _tree.eps(b) * (jnp.abs(matrix) @ jnp.abs(x))
    error = jnp.abs(inverse) @ doubt
    return x, jnp.all(error <= _WORST_ERROR * _tree.largest(x)) & jnp.all(jnp.isfinite(x))


def _least_norm(matrix: Array, b: Array) -> Array:
    U, values, Vh = jnp.linalg.svd(matrix)
    relative = _tree.ratio(values, _tree.eps(b) * values[0])
    apply = lambda r: jnp.where(relative > _RESOLVED, _tree.ratio(r @ U, values), 0) @ Vh
    x = apply(b)
    x += apply(b - matrix @ x)
    all_are = lambda level: jnp.all((relative <= level) | (relative > _RESOLVED))
    explained = _is_explained(b - matrix @ x, b, x, values[0], all_are(_SURELY_ZERO))
    return jnp.where(explained & all_are(_ZERO), x, jnp.nan)


def _iterative(A: Operator, b: Array, transposed: bool) -> Array:
    """Restarted GMRES while it gains, then conjugate gradients on the normal equations.

    The second is slower as a rule, and needs both modes, but does not stagnate on skew operators.
    """
    rows, columns, _ = equilibrate(A, b)
    there, back = A.forward, A.backward
    if transposed:
        rows, columns, there, back = columns, rows, back, there
    assert there is not None
    matvec = lambda x: rows * there(columns * x)
    size = _tree.safe_norm(rows * b)
    target = rows * b * _tree.ratio(1, size)
    goal = 1e-6 if _tree.is_single(b) else 1e-12

    def cycles(
        method: Callable[[Array, Array], Array], gain: float, x: Array, miss: Array, goal: Array
    ) -> tuple[Array, Array]:
        def cycle(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, miss, count = carry
            new = x + miss * method((target - matvec(x)) / miss, goal / miss)
            left = _tree.safe_norm(target - matvec(new))
            count = jnp.where(left < gain * miss, count + 1, _MOST_CYCLES)
            x, miss = _tree.where(left < miss, (new, left), (x, miss))
            return x, miss, count

        going = lambda carry: (carry[1] > goal) & (carry[2] < _MOST_CYCLES)
        return lax.while_loop(going, cycle, (x, miss, jnp.int32(0)))[:2]

    def normal(r: Array, tol: Array) -> Array:
        assert back is not None
        vecmat, limit = (lambda w: columns * back(rows * w)), min(20 * b.size, 50_000)
        d = krylov.cg(lambda x: vecmat(matvec(x)), vecmat(r), tol=goal, maxiter=limit)[0]
        return jnp.where(_RESOLVED * _tree.eps(b) * _tree.safe_norm(d) < 1, d, 0)

    gmres = lambda r, tol: _gmres_cycle(matvec, r, tol)
    x, miss = cycles(gmres, 0.9, jnp.zeros_like(b), _tree.safe_norm(target), _tree.scalar(goal, b))
    done = lambda x, miss: _is_explained(miss, target, x, _tree.scalar(1, b), jnp.array(True))
    if back is not None:
        x, miss = cycles(
            normal, 0.5, x, miss, _tree.inf_where(done(x, miss), _tree.scalar(goal, b))
        )
    return jnp.where(done(x, miss), size * columns * x, jnp.nan)


def _gmres_cycle(matvec: Matvec, r: Array, tol: Array) -> Array:
    """For a unit vector r, and rows of about unit norm. It leaves out unresolved directions.

    JAX's GMRES needs the transpose of the operator, and does not show its singular values.
    """
    length = 40 if r.size <= 100_000 else 20

    def arnoldi(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, basis, H, null, _ = carry
        w = matvec(basis[k])
        size, column = _tree.safe_norm(w), jnp.zeros_like(null)
        for _ in range(2):  # once more, for what cancellation left
            overlap = basis @ w
            w, column = w - overlap @ basis, column + overlap
        rest = _tree.safe_norm(w)
        # The vector that H's columns are orthogonal to gives the residual without a factorisation.
        null = null.at[k + 1].set(-_tree.ratio(null @ column, rest))
        going = (rest > _tree.eps(r) * size) & (tol * _tree.safe_norm(null) < 1)
        basis = basis.at[k + 1].set(_tree.ratio(w, rest))
        return k + 1, basis, H.at[:, k].set(column.at[k + 1].set(rest)), null, going

    zeros = lambda *shape: jnp.zeros(shape, r.dtype)
    first: tuple[Array, ...] = (
        jnp.int32(0),
        zeros(length + 1, r.size).at[0].set(r),
        zeros(length + 1, length),
        zeros(length + 1).at[0].set(1),
        jnp.array(True),
    )
    _, basis, H, _, _ = lax.while_loop(lambda c: c[4] & (c[0] < length), arnoldi, first)
    U, values, Vh = jnp.linalg.svd(jnp.where(jnp.isfinite(H), H, 0), full_matrices=False)
    resolved = values > _RESOLVED * _tree.eps(r) * jnp.maximum(values[0], 1)
    return jnp.where(resolved, _tree.ratio(U[0], values), 0) @ Vh @ basis[:length]
