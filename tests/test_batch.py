import functools
import re
import types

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


def test_instances_from_keys_are_not_all_in_memory(on_a_cpu):
    solve = gj.batch(lambda key: gj.problems.random_balls(key).solve(tol=1e-6).value)
    program = jax.jit(solve).lower(jax.random.split(jax.random.key(0), 100)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e8  # all 100 would take 1.6e9


@pytest.fixture
def small_gpu(monkeypatch):
    monkeypatch.setattr(_batch.jax, "default_backend", lambda: "gpu")
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**32})
    monkeypatch.setattr(_batch.jax, "local_devices", lambda: [device])


def test_refs_on_an_accelerator(small_gpu):
    rows = jax.new_ref(jnp.eye(2))
    first = jax.jit(lambda a: gj.batch(lambda row: a * row[0])(rows))
    np.testing.assert_array_equal(first(2.0), [2, 0])
    squares = gj.batch(lambda x: jax.new_ref(x)[...] ** 2)
    np.testing.assert_array_equal(squares(np.arange(3.0)), [0, 1, 4])
    np.testing.assert_array_equal(jax.jvp(squares, (np.arange(3.0),), (np.ones(3),))[1], [0, 2, 4])


def test_chunks_on_an_accelerator_fit_its_memory(small_gpu):
    total = gj.batch(lambda key: jax.random.normal(key, (1000, 1000)).sum())
    text = str(jax.make_jaxpr(total)(jax.random.split(jax.random.key(0), 10_000)))
    chunks = [c for c in range(1, 10_001) if f"f64[{c},1000,1000]" in text]
    assert len(chunks) == 1 and 1 < chunks[0] < 2**32 / 8e6


@pytest.mark.slow
def test_a_gradient_on_an_accelerator_gets_smaller_chunks_than_the_solve(small_gpu):
    """Each instance's derivative forms a matrix, and all of them would take 10 GB."""
    one = lambda c: gj.solve(lambda z: z**3 + z - jnp.flip(z) / 3 - c, 0 * c, tol=1e-6).value
    total, data = lambda c: gj.batch(one)(c).sum(), jax.ShapeDtypeStruct((32_000, 200), float)
    program = jax.jit(jax.grad(total)).lower(data).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**31
    assert "f64[16000,200]" in str(jax.make_jaxpr(total)(data))


@pytest.mark.slow
def test_derivatives_through_chunks_on_an_accelerator(small_gpu, monkeypatch):
    monkeypatch.setattr(_batch, "_MEMORY_SHARE", 1e-6)

    def one(c, a, power):
        sol = gj.solve(lambda z: a * z ** power.astype(float) - c, 1.0)
        return sol.value, sol.num_steps

    c, powers = np.linspace(1, 8, 41), np.full(41, 3)
    total = lambda c, a: gj.batch(one, (0, None, 0))(c, a, powers)[0].sum()
    roots = (c / 2) ** (1 / 3)
    by_c, by_a = jax.grad(total, (0, 1))(c, 2.0)
    np.testing.assert_allclose(by_c, roots / c / 3, rtol=1e-6)
    np.testing.assert_allclose(by_a, -roots.sum() / 6, rtol=1e-6)
    curvature = jax.jit(jax.hessian(total, 1))(c, 2.0)
    np.testing.assert_allclose(curvature, roots.sum() / 9, rtol=1e-6)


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


def side_by_side(program):
    """Pairs of instructions that both call LAPACK, of which neither waits for the other."""
    found = re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", program, re.S | re.M)
    bodies = {name: body.splitlines() for name, body in found}
    names = re.compile(r"%([\w.\-]+)").findall

    @functools.cache
    def calls_lapack(line):
        inner = (x for name in names(line) for x in bodies.get(name, ()))
        return "lapack_" in line or any(map(calls_lapack, inner))

    for body in bodies.values():
        before, callers = {}, []
        for line in body:
            own, *used = names(line)
            before[own] = set(used).union(*(before.get(x, ()) for x in used))
            if calls_lapack(line):
                yield from ((x, own) for x in callers if x not in before[own])
                callers.append(own)


@pytest.mark.slow
def test_no_two_batches_of_factorisations_run_side_by_side(on_a_cpu):
    """With jaxlib 0.10 they can take both cores, and wait for each other for ever."""

    def wells(c):
        cost, limit = lambda x: jnp.sum((x * x - c) ** 2), lambda x: x @ x - 9
        return gj.minimize(cost, 0 * c, inequalities=limit, solver=gj.InteriorPoint()).value

    apart = lambda c: jnp.linalg.cholesky(jnp.diag(c)) + jnp.linalg.inv(jnp.diag(c))
    program = lambda fn: jax.jit(jax.vmap(fn)).lower(np.ones((8, 5), "f4")).compile().as_text()
    assert list(side_by_side(program(apart))) and not list(side_by_side(program(wells)))
