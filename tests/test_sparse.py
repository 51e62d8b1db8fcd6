import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import graal_jax as gj

rng = np.random.default_rng(0)
RANDOM = rng.normal(size=(40, 70)) * (rng.random((40, 70)) < 0.1)
PATTERNS = {
    "random": RANDOM,
    "one long row": np.vstack([np.ones(70), RANDOM, np.zeros(70)]),
    "banded integers": np.eye(9, dtype=int) - np.eye(9, k=1, dtype=int),
    "zero": np.zeros((3, 4)),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_products(name):
    D = PATTERNS[name]
    A = gj.sparse_matrix(scipy.sparse.csr_matrix(D))
    X, y = rng.normal(size=(D.shape[1], 3)), rng.normal(size=len(D))
    products = lambda A: (A @ X[:, 0], A @ X, A.T @ y, y @ A)
    for ours, dense in zip(jax.jit(products)(A), products(D), strict=True):
        np.testing.assert_allclose(ours, dense, atol=1e-12)


def test_other_formats(relaxed):
    x, padded = rng.normal(size=70), sparse.BCOO.fromdense(RANDOM, nse=400)
    twice = scipy.sparse.coo_array(([1.0, 2.0], ([0, 0], [1, 1])), shape=(1, 70))
    np.testing.assert_allclose(gj.sparse_matrix(twice) @ x, 3 * x[1])
    for A in (padded, sparse.BCSR.fromdense(RANDOM), scipy.sparse.csc_array(RANDOM)):
        np.testing.assert_allclose(gj.sparse_matrix(A) @ x, RANDOM @ x, atol=1e-12)
    traced = jax.jit(lambda A: gj.sparse_matrix(A) @ x)(padded)
    np.testing.assert_allclose(traced, RANDOM @ x, atol=1e-12)
    with pytest.raises(ValueError, match="cannot multiply"):
        gj.sparse_matrix(padded) @ x[1:]


def test_transformations(relaxed):
    B, x = sparse.BCOO.fromdense(RANDOM), rng.normal(size=70)
    build = lambda data: sparse.BCOO((data, B.indices), shape=B.shape)

    def derivatives(make):
        f = lambda data, x: jnp.sum(jnp.sin(make(build(data)) @ x))
        mixed = jax.grad(lambda data: jax.grad(f, 1)(data, x) @ x)
        batched = jax.vmap(f, (0, None))(jnp.stack([B.data, -B.data]), x)
        return jax.grad(f, (0, 1))(B.data, x), jax.hessian(f, 1)(B.data, x), mixed(B.data), batched

    ours, dense = (
        jax.jit(lambda m=m: derivatives(m))() for m in (gj.sparse_matrix, sparse.todense)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-11), ours, dense)


def test_gradient_gathers_from_the_transpose():
    A = gj.sparse_matrix(scipy.sparse.csr_array(PATTERNS["banded integers"]))
    gradient = jax.jit(jax.grad(lambda x, A: jnp.sum((A @ x) ** 2)))
    assert "scatter" not in gradient.lower(np.ones(9), A).as_text()


def test_one_long_row_does_not_blow_up():
    M = scipy.sparse.vstack([np.ones((1, 20_000)), scipy.sparse.eye(20_000)])
    assert sum(x.size for x in jax.tree.leaves(gj.sparse_matrix(M))) < 12 * M.nnz


@pytest.mark.slow
@pytest.mark.parametrize("name", PATTERNS)
def test_padding_reads_nothing(name):
    M = scipy.sparse.csr_array(PATTERNS[name] * (np.arange(PATTERNS[name].shape[1]) > 0))
    x, y = rng.normal(size=M.shape[1]), rng.normal(size=M.shape[0])
    x[0], y[0] = np.nan, np.inf
    padded = sparse.BCOO.fromdense(M.toarray(), nse=M.nnz + 3)
    products = lambda A: (gj.sparse_matrix(A) @ x, y @ gj.sparse_matrix(A))
    for ours in (products(M), jax.jit(products)(padded)):
        np.testing.assert_allclose(np.concatenate(ours), np.r_[M @ x, y @ M], atol=1e-12)


def test_a_traced_matrix_with_no_entries():
    empty = sparse.BCOO.fromdense(np.zeros((3, 4)))
    product = jax.jit(lambda A: gj.sparse_matrix(A) @ np.ones(4))(empty)
    np.testing.assert_array_equal(product, np.zeros(3), strict=True)


@pytest.mark.parametrize("traced_pattern", [False, True])
def test_gradient_in_the_entries_of_a_product_with_a_matrix(traced_pattern):
    D = rng.normal(size=(100, 100)) * (rng.random((100, 100)) < 0.5)
    B, X = sparse.BCOO.fromdense(D), rng.normal(size=(100, 201))

    def loss(data, indices, X):
        A = sparse.BCOO((data, indices if traced_pattern else B.indices), shape=D.shape)
        return jnp.sum((gj.sparse_matrix(A) @ X) ** 2) / 2

    program = jax.jit(jax.grad(loss)).lower(B.data, B.indices, X).compile()
    np.testing.assert_allclose(program(B.data, B.indices, X), (D @ X @ X.T)[D != 0], atol=1e-9)
    assert program.memory_analysis().temp_size_in_bytes < 8 * B.nse * 201 / 4


def test_a_capacity_keeps_the_shapes_while_a_pattern_grows():
    x, y, layouts = rng.normal(size=70), rng.normal(size=40), set()
    column = np.zeros((40, 70))
    column[:, 3] = 1
    for D in (0 * RANDOM, RANDOM, RANDOM + column, np.vstack([np.ones((8, 70)), 0 * RANDOM[8:]])):
        A = gj.sparse_matrix(scipy.sparse.csr_array(D), capacity=560)
        layouts.add((jax.tree.structure(A), *map(np.shape, jax.tree.leaves(A))))
        np.testing.assert_allclose(np.r_[A @ x, y @ A], np.r_[D @ x, y @ D], atol=1e-12)
    assert len(layouts) == 1
    with pytest.raises(ValueError, match="capacity"):
        gj.sparse_matrix(scipy.sparse.csr_array(D), capacity=559)
