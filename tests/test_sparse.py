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
