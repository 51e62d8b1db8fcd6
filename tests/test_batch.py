import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from graal_jax import _batch
from graal_jax._pytrees import _tree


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


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_a_branch_under_vmap_is_taken_by_each_instance(axes):
    one = lambda flag, x: _tree.when(flag, lambda x: {"new": x["new"] + 1, "old": x["old"]}, x)
    twice = jax.vmap(jax.vmap(lambda flag, x: one(flag, {"new": x, "old": x}), axes))
    flags, x = np.array([[True, False, True], [False] * 3]), np.arange(6.0).reshape(2, 3)
    pairs = list(zip((flags, x), axes, strict=True))
    found = twice(*(a if axis == 0 else a[:, 0] for a, axis in pairs))
    flags, x = np.broadcast_arrays(*(a if axis == 0 else a[:, :1] for a, axis in pairs))
    np.testing.assert_array_equal(found["new"], x + flags)
    np.testing.assert_array_equal(found["old"], x)


def test_a_branch_under_vmap_keeps_its_work_to_itself():
    one = lambda flag, A, x: _tree.when(flag, lambda _: jnp.tanh(A @ x), x)
    data = np.zeros(3, bool), np.ones((3, 50, 50)), np.ones((3, 50))
    text = jax.jit(jax.vmap(one)).lower(*data).compile().as_text()
    inner, outer = text.split("ENTRY")
    assert "tanh" in inner and "tanh" not in outer and "dot" not in outer


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"one batch size, got \[2, 3\]"):
        gj.batch(jnp.add)(np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="no axis 0"):
        gj.batch(jnp.sin)(1.0)
