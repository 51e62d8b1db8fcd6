import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from graal_jax import _batch


def fn(x, p, *, scale):
    return {"sum": scale * (x @ p["shared"]), "parts": (p["own"], jnp.zeros(p["size"]))}


@pytest.mark.parametrize("size", [0, 1, 37])
@pytest.mark.parametrize("chunk_size", [None, 5])
def test_same_as_vmap(size, chunk_size):
    rng, axes = np.random.default_rng(0), (1, {"shared": None, "own": 0, "size": None})
    x, p = rng.random((3, size)), {"shared": rng.random(3), "own": np.arange(size), "size": 2}
    expected = jax.vmap(fn, axes)(x, p, scale=x[0])
    call = lambda x: gj.batch(fn, axes, chunk_size=chunk_size)(x, p, scale=x[0])
    for ours in (call(x), jax.jit(call)(x)):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, strict=True), ours, expected)


def test_instances_from_keys_are_not_all_in_memory():
    solve = gj.batch(lambda key: gj.problems.random_balls(key).solve(tol=1e-6).value)
    program = jax.jit(solve).lower(jax.random.split(jax.random.key(0), 100)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e8  # all 100 would take 1.6e9


def test_chunks_on_an_accelerator_fit_its_memory(monkeypatch):
    monkeypatch.setattr(_batch.jax, "default_backend", lambda: "gpu")
    total = gj.batch(lambda key: jax.random.normal(key, (1000, 1000)).sum())
    text = str(jax.make_jaxpr(total)(jax.random.split(jax.random.key(0), 10_000)))
    chunks = [c for c in range(1, 10_001) if f"f64[{c},1000,1000]" in text]
    assert len(chunks) == 1 and 1 < chunks[0] < 2**32 / 8e6


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"one batch size, got \[2, 3\]"):
        gj.batch(jnp.add)(np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="no axis 0"):
        gj.batch(jnp.sin)(1.0)
