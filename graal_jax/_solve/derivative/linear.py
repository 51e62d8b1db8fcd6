"""Solve the linear systems of implicit differentiation, or return NaN.

They are not symmetric, often skew, and singular where the solution is not unique. A small residual
does not make an answer right: a weak direction may be missing from it, or be mostly rounding error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solve.tolerance import default_accuracy
from graal_jax._solvers.equilibration import ruiz
from graal_jax._solvers.operators import Matvec, Operator, dense, equilibrate
from graal_jax._sparsity.layout import Sparse, lu, lu_solve
from graal_jax._tracing._instancewise import in_chunks

DIRECT_LIMIT = 256
_EVEN_ROWS = 1.5  # the factor by which the largest entry of a row or column may differ from 1
_WORST_ERROR = 0.05  # of an answer by elimination, by an estimate that errs far on the high side
_ERROR_SAMPLES, _ERROR_MARGIN = 5, 4
# Singular values, in units in the last place of the largest: what rounding leaves of a zero, and
# the least that gives an answer to about 1%.
_ZERO, _RESOLVED = 3, 64
_RESIDUAL_ULPS = 16  # units in the last place that a residual may keep
_INCONSISTENCY = 8  # times the solve's accuracy, to which alone a singular system is consistent
_MOST_CYCLES = 500
_CORRECTIONS, _CORRECTIONS_IF_GIVEN = 2, 12  # solves with sparse factors, which may miss entries


def solve(
    A: Operator,
    b: Array,
    minor: Array | None,
    layout: Sparse | None,
    noise: Any,
    transposed: bool = False,
) -> Array:
    """The x with `A x = b`, or `A^T x = b`. It is linear in b, and differentiable.

    Args:
        minor: The rows of A that count only where the others leave x open. With `None`, the
            solve is matrix-free, and all rows count alike.
        layout: Of A, if it is sparse.
        noise: The error of A, in units in its last place.
    """
    if b.size == 0:
        return b

    def solver(transposed: bool) -> Callable[[Matvec, Array], Array]:
        def run(matvec: Matvec, b: Array) -> Array:
            size = _tree.largest(b)
            if minor is not None:
                direct = lambda: _direct(dense(matvec, b), b, minor, noise, transposed)
                x = in_chunks(direct, b.size**2, b.size > DIRECT_LIMIT)
            elif layout is not None:
                x = _sparse(A, matvec, b, layout, noise, transposed)
            else:
                x = _iterative(A, b, noise, transposed)
            return jnp.where(size == 0, 0, x)

        return run

    there, back = (A.backward, A.forward) if transposed else (A.forward, A.backward)
    assert there is not None
    other = None if back is None else solver(not transposed)
    return lax.custom_linear_solve(there, b, solver(transposed), other)


def _or_nan(condition: Array, x: Array) -> Array:
    return jnp.where(condition, x, jnp.full_like(x, jnp.nan))


def _is_explained(residual: Array, b: Array, x: Array, norm: Array) -> Array:
    """Whether known errors account for the residual, and not a direction that was left out."""
    size = _tree.safe_norm(b)
    allowed = _RESIDUAL_ULPS * _tree.eps(b) * (size + norm * _tree.safe_norm(x))
    return _tree.safe_norm(residual) <= allowed + _INCONSISTENCY * default_accuracy(b) * size


def _resolve(values: Array, norm: Array, zero: float) -> tuple[Array, Array]:
    """Reciprocals of the resolved singular values, and whether all the others are zeros."""
    relative = _tree.ratio(values, _tree.eps(values) * norm)
    resolved = relative > _RESOLVED
    return jnp.where(resolved, _tree.ratio(1, values), 0), jnp.all(resolved | (relative <= zero))


def _direct(matrix: Array, b: Array, minor: Array, noise: Any, transposed: bool) -> Array:
    rows, columns = ruiz(matrix, _EVEN_ROWS)
    matrix, b = rows[:, None] * matrix * columns[None], rows * b
    x, trusted = _eliminate(matrix, b, noise)
    singular = ~trusted & jnp.all(jnp.isfinite(matrix)) & jnp.any(b != 0)
    x, ones = _or_nan(trusted, x), jnp.ones_like(b)
    weighted = jnp.where(minor, minor_weight(b) * ones, ones)
    weights = (ones, weighted) if transposed else (weighted, ones)
    return columns * _tree.when(singular, lambda _: _least_norm(matrix, b, noise, *weights), x)


def minor_weight(like: Array) -> float:
    """Its square is below the solve's accuracy, and it is far above rounding itself."""
    return 1e-3 if _tree.is_single(like) else 1e-6


def _eliminate(matrix: Array, b: Array, noise: Any) -> tuple[Array, Array]:
    """The solution, and whether its error is small.

    The error is what the residual and the rounding of each row can cause, as in Skeel's bound,
    which no scaling changes. It is sampled, since the bound itself needs the whole inverse.
    """
    factors, _, order = lu(matrix)
    solve = functools.partial(lu_solve, factors, order)
    x = solve(b[:, None])[:, 0]
    residual = b - matrix @ x
    rounding = noise * _tree.eps(b) * (jnp.abs(matrix) @ jnp.abs(x))
    shares = _tree.noise(jnp.zeros((b.size, _ERROR_SAMPLES), b.dtype), 0)
    changes = solve(jnp.concatenate([residual[:, None], rounding[:, None] * shares], 1))
    error = _ERROR_MARGIN * _tree.largest(changes)
    x += changes[:, 0]
    return x, (error <= _WORST_ERROR * _tree.largest(x)) & jnp.all(jnp.isfinite(x))


def _least_norm(matrix: Array, b: Array, noise: Any, rows: Array, columns: Array) -> Array:
    """With these weights on the equations and on the unknowns."""
    U, values, Vh = jnp.linalg.svd(rows[:, None] * matrix * columns[None])
    # The rounding of the factorisation itself grows with the size.
    reciprocals, is_clear = _resolve(values, noise * values[0], max(_ZERO, b.size**0.5))
    apply = lambda r: columns * ((rows * r @ U * reciprocals) @ Vh)
    x = apply(b)
    x += apply(b - matrix @ x)
    return _or_nan(is_clear & _is_explained(rows**2 * (b - matrix @ x), b, x, values[0]), x)


def _sparse(
    A: Operator, matvec: Matvec, b: Array, layout: Sparse, noise: Any, transposed: bool
) -> Array:
    """By the host's factors, and matrix-free where those fail or there is no host.

    The residuals are those of A itself, so a pattern that misses entries gives no wrong answer.
    """
    if A.forward is None or (A.backward is None and len(layout.long_rows)):
        return _iterative(A, b, noise, transposed)
    matrix = layout.entries(A.forward, A.backward, b.dtype)
    rows, columns = ruiz(matrix, _EVEN_ROWS, layout=layout)
    matrix = layout.of_rows(rows) * matrix * layout.of_columns(columns)
    left, right = (columns, rows) if transposed else (rows, columns)
    corrections = _CORRECTIONS_IF_GIVEN if layout.is_given else _CORRECTIONS
    times = layout.transposed_times if transposed else layout.times

    def correct(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, residual, _ = carry
        # The last turn only tells what the residual and the rounding of each row could change.
        rounding = noise * _tree.eps(b) * times(jnp.abs(matrix), jnp.abs(x)) * _tree.noise(b, 0)
        is_trial = turn == corrections
        change = layout.solve(matrix, residual + jnp.where(is_trial, rounding, 0), transposed)
        x = jnp.where(is_trial, x, x + change)
        return x, left * (b - matvec(right * x)), _tree.largest(change)

    first = jnp.zeros_like(b), left * b, _tree.scalar(0, b)
    x, residual, error = lax.fori_loop(jnp.int32(0), jnp.int32(corrections + 1), correct, first)
    trusted = _ERROR_MARGIN * error <= _WORST_ERROR * _tree.largest(x)
    trusted &= _is_explained(residual, left * b, x, _tree.scalar(1, b))
    failed = ~trusted & jnp.all(jnp.isfinite(b)) & jnp.any(b != 0)
    # With b in the carry, XLA cannot move this work out of the branch.
    again = lambda b: _iterative(A, jnp.where(failed, b, 0), noise, transposed)
    return _tree.when(failed, again, jnp.where(failed, b, _or_nan(trusted, right * x)))


class _Restarting(NamedTuple):
    x: Array
    miss: Array
    is_clear: Array  # whether the last cycle met no direction between zero and resolved
    cycles: Array


def _iterative(A: Operator, b: Array, noise: Any, transposed: bool) -> Array:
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

    def cycles(method: Callable[..., Any], gain: float, first: _Restarting) -> _Restarting:
        def cycle(old: _Restarting) -> _Restarting:
            d, is_clear = method((target - matvec(old.x)) / old.miss, goal / old.miss)
            x = old.x + old.miss * d
            miss = _tree.safe_norm(target - matvec(x))
            count = jnp.where(miss < gain * old.miss, old.cycles + 1, _MOST_CYCLES)
            x, miss = _tree.where(miss < old.miss, (x, miss), (old.x, old.miss))
            return _Restarting(x, miss, is_clear, count)

        return lax.while_loop(lambda p: (p.miss > goal) & (p.cycles < _MOST_CYCLES), cycle, first)

    def normal(r: Array, tol: Array) -> tuple[Array, Array]:
        assert back is not None
        vecmat, limit = (lambda w: columns * back(rows * w)), min(20 * b.size, 50_000)
        d = _conjugate_gradients(lambda x: vecmat(matvec(x)), vecmat(r), goal, limit)
        resolved = _RESOLVED * noise * _tree.eps(b) * _tree.safe_norm(d) < 1
        return jnp.where(resolved, d, 0), jnp.array(True)

    explained = lambda p: _is_explained(p.miss, target, p.x, _tree.scalar(1, b))
    first = _Restarting(jnp.zeros_like(b), _tree.safe_norm(target), jnp.array(True), jnp.int32(0))
    end = cycles(functools.partial(_gmres_cycle, matvec, noise), 0.9, first)
    is_clear = end.is_clear | (end.miss <= goal)
    if back is not None:
        spent = jnp.where(explained(end) | ~is_clear, jnp.int32(_MOST_CYCLES), 0)
        end = cycles(normal, 0.5, end._replace(cycles=spent))
    return _or_nan(is_clear & explained(end), size * columns * end.x)


def _gmres_cycle(matvec: Matvec, noise: Any, r: Array, tol: Array) -> tuple[Array, Array]:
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
    reciprocals, is_clear = _resolve(values, noise * jnp.maximum(values[0], 1), _ZERO)
    return (U[0] * reciprocals) @ Vh @ basis[:length], is_clear


def _conjugate_gradients(matvec: Matvec, b: Array, tol: float, limit: int) -> Array:
    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, square, x, r, direction = carry
        image = matvec(direction)
        length = square / (direction @ image)
        x, r = x + length * direction, r - length * image
        return count + 1, r @ r, x, r, r + (r @ r) / square * direction

    first: tuple[Array, ...] = (jnp.int32(0), b @ b, jnp.zeros_like(b), b, b)
    return lax.while_loop(lambda c: (c[0] < limit) & (c[1] > tol**2 * first[1]), turn, first)[2]
