"""Patterns against dense Jacobians, and predicted factors against SuperLU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

import graal_jax as gj
from graal_jax._solvers.base import VI
from graal_jax._solvers.interior import sparse
from graal_jax._sparsity import colouring, ordering

N = 36
rng = np.random.default_rng(0)
INDEX, KERNEL = rng.integers(N, size=N), rng.normal(size=(3, 3))
S = scipy.sparse.random_array((N, N), density=0.08, rng=0)
PACKED, COO, CSR = gj.sparse_matrix(S), BCOO.from_scipy_sparse(S), BCSR.from_scipy_sparse(S)
grid = lambda z: z.reshape(6, 6)


@jax.custom_jvp
def shifted_slope(z):
    return z


shifted_slope.defjvp(lambda z, dz: (z[0], jnp.roll(dz[0], 2)))


@jax.custom_vjp
def reverse_only(z):
    return jnp.roll(z, 1) ** 2


reverse_only.defvjp(lambda z: (reverse_only(z), z), lambda z, w: (2 * z * jnp.roll(w, -1),))


def strided(z):
    options = {
        "lhs_dilation": (2,),
        "rhs_dilation": (3,),
        "dimension_numbers": ("NWC", "WIO", "NWC"),
    }
    weights = jnp.asarray(KERNEL.ravel()[:8].reshape(2, 2, 2))
    return lax.conv_general_dilated(z.reshape(2, 9, 2), weights, (2,), [(3, 1)], **options)


def rollout(z, reverse):
    def step(carry, row):
        count, last = carry
        return (count + 1, row), last * row[count]

    return lax.scan(step, (0, jnp.ones(6)), grid(z), reverse=reverse)[1]


EXACT = {
    "slices": lambda z: jnp.r_[z[1:] - z[:-1], z[0]] * z[::-1],
    "stencil": lambda z: jnp.pad(grid(z), 1)[2:, 1:-1] + jnp.roll(grid(z), 1, 1).T,
    "reflected": lambda z: jnp.diff(jnp.pad(z, 1, "reflect"), 2),
    "cropped": lambda z: lax.pad(z[:20], z[30], [(-2, -1, 1)]),
    "stack": lambda z: jnp.stack(jnp.split(z, 4), 1) + jnp.tile(z[:4], (9, 1)),
    "gather": lambda z: jnp.sin(z[INDEX]) + z.at[INDEX + 5].get(mode="fill", fill_value=7),
    "computed indices": lambda z: z[jnp.argsort(jnp.cos(jnp.arange(N) * 1.0))],
    "segment_sum": lambda z: jax.ops.segment_sum(z**2, INDEX - 3, N),
    "convolve": lambda z: jnp.convolve(z, KERNEL[0], "same"),
    "convolve2d": lambda z: jax.scipy.signal.convolve2d(grid(z), KERNEL, "same"),
    "strided": strided,
    "pooling": lambda z: lax.reduce_window(z, 0.0, lax.add, (3,), (1,), "SAME"),
    "cumsum": lambda z: lax.cumsum(grid(z), 1, reverse=True),
    "blocks": lambda z: z.reshape(12, 3) @ KERNEL + (KERNEL @ z.reshape(3, 12)).T,
    "vmap": lambda z: jax.vmap(lambda x: x * (x @ x) + x.max())(grid(z)),
    "packed": lambda z: PACKED @ z + jnp.exp(z) @ PACKED,
    "bcoo": lambda z: COO @ z + z @ COO,
    "bcsr": lambda z: CSR @ z,
    "gradient": jax.grad(lambda z: jnp.sum(jnp.hypot(1, z[INDEX] - z)) + z @ (COO @ z)),
    "scan": lambda z: rollout(z, False),
    "reversed scan": lambda z: rollout(z, True),
    "checkpoint": jax.checkpoint(jax.jit(lambda z: jnp.roll(z, 3) * z)),
    "custom_jvp": shifted_slope,
    "custom_vjp": reverse_only,
    "a sum": lambda z: z.at[0].add(z.sum()) + z[5],
    "inner product": lambda z: z.at[0].add(z[3:6] @ z[9:12] + KERNEL[0] @ z[20:23]),
    "scalars": lambda z: z.at[0].add(
        lax.dot_general(z[1], z[2], (((), ()), ((), ())))
        + lax.pad(z[3], z[4] * 0, []) * lax.transpose(z[4], ())
        + lax.reduce_window(z[5], 0.0, lax.add, (), (), "VALID")
        + lax.dynamic_slice(z[6], (), ())
        + z[7].at[()].add(z[8])
    ),
    "nothing": lambda z: z + z[:0] @ z[:0] + jnp.cumsum(z[:0]).sum() + z[INDEX[:0]].sum(),
}
COVERED = {
    "where": lambda z: jnp.where(z > 0, jnp.roll(z, 1), z**2),
    "cond": lambda z: lax.cond(z[0] > 0, lambda: z[::-1], lambda: jnp.roll(z, 1)),
    "set": lambda z: z.at[INDEX[:9]].set(z[:9]),
    "update": lambda z: lax.dynamic_update_slice(z, lax.dynamic_slice(z, (40,), (3,)), (7,)),
    "sort": jnp.sort,
    "moving index": lambda z: z[jnp.argmax(z)] + z,
    "fft": lambda z: jnp.fft.fft(z).real,
    "solve": lambda z: jnp.linalg.solve(grid(z), grid(z).T),
    "while": lambda z: lax.while_loop(lambda x: x @ x < 1e3, lambda x: 2 * jnp.roll(x, 1), z),
}


@pytest.mark.parametrize("name", EXACT | COVERED)
def test_a_pattern_holds_every_entry(name, relaxed):
    F, z = lambda z: (EXACT | COVERED)[name](z).ravel(), jax.ShapeDtypeStruct((N,), float)
    slope = sparse.Slope.staged(lambda _: VI(F, (), None), [], z)
    layout = sparse.layout(slope, sparse.SparsityRequest(np.inf, np.inf, False))[0]
    found = np.zeros((N, N), bool)
    found[layout.rows, layout.columns] = True
    points = rng.normal(size=(4, N))
    true = jax.jit(jax.vmap((jax.jacfwd if name == "while" else jax.jacrev)(F)))(points)
    seen = (true != 0).any(0) | np.eye(N, dtype=bool)
    assert (found >= seen).all()
    assert name in COVERED or (found == seen).all()
    entries = jax.jit(sparse.jacobian(VI(F, (), None, layout=layout), z).at.__call__)(points[0])[0]
    np.testing.assert_allclose(entries, true[0][layout.rows, layout.columns], atol=1e-9)


def test_long_rows_and_columns_cost_one_product_each():
    pattern = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(500, 500)).tolil()
    pattern[[7, 300], :] = pattern[:, [9]] = 1
    found = colouring.find(pattern.tocsr(), has_transpose=True)
    assert sorted(found.long_rows) == [7, 300] and found.count <= 5


@pytest.mark.parametrize("seed", range(20))
def test_the_predicted_fill_is_that_of_the_factors(seed):
    size = 5 + 20 * seed
    A = scipy.sparse.random_array((size, size), density=1.5 / size, rng=seed).tocsr()
    A = A + A.T + 50 * scipy.sparse.eye_array(size)
    found = ordering.find(A.astype(bool))
    permuted = A[found.order][:, found.order].tocsc()
    lu = scipy.sparse.linalg.splu(permuted, "NATURAL", 0, 1, 1, {"SymmetricMode": True})
    assert sorted(found.order) == list(range(size)) and found.entries == lu.L.nnz + lu.U.nnz


def test_a_large_random_graph_is_not_ordered_but_a_tree_is():
    size, eye = 50_000, scipy.sparse.eye_array(50_000, dtype=bool)
    links = lambda ends: (
        scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), eye.shape) + eye
    )
    assert ordering.find(links(tuple(rng.integers(size, size=(2, 4 * size))))) is None
    assert ordering.find(links((np.arange(size), np.arange(size) // 3))).entries == 4 * size - 2
