"""A solve sees what calling F at that moment would see, and compiles only for a new computation."""

import contextlib
import dataclasses
import gc
import tracemalloc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import graal_jax as gj

z0 = np.zeros(3)
world = types.SimpleNamespace(c=1.0)


@contextlib.contextmanager
def compilations():
    seen = []
    listen = lambda event, *_, **__: seen.append(event) if "backend_compile" in event else None
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with jax.check_tracer_leaks(False):  # it bypasses JAX's caches
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def solve(F, *args, **options):
    return gj.solve(F, z0, args, tol=1e-9, **options).value


def test_data_is_seen_wherever_it_lives():
    slots = dataclasses.make_dataclass("Slots", ["c"], slots=True)(0.0)
    holder, big, module = type("Holder", (), {"c": 0}), np.zeros(10**5), types.ModuleType("m")
    param = nnx.Param(jnp.zeros(()))

    def F(z, *, c=0.0):
        return z - c - slots.c - holder.c - module.c - jnp.sum(big) - param[...]

    module.c = 0.0
    changes = [
        lambda: None,
        lambda: setattr(slots, "c", 1.0),
        lambda: setattr(holder, "c", 1),
        lambda: setattr(module, "c", 1.0),
        lambda: big.put(77_777, 1),
        lambda: F.__kwdefaults__.update(c=1.0),
        lambda: param.__setitem__(..., jnp.ones(())),
    ]
    for expected, change in enumerate(changes):
        change()
        np.testing.assert_allclose(solve(F), expected, atol=1e-8)


@jax.custom_vjp
def half_square(x):
    return x**2 / 2


half_square.defvjp(lambda x: (x**2 / 2, x), lambda x, g: (g * (x - world.c),))
own_prox = lambda v, t: jnp.maximum(v, world.c)
READERS = {
    "prox": lambda: solve(lambda z: z, prox=gj.prox.blocks(own_prox)),
    "conjugate": lambda: solve(
        lambda z: z - 9, prox=gj.prox.conjugate(lambda v, t: jnp.maximum(v - t * world.c, 0))
    ),
    "from_optax": lambda: solve(lambda z: z, prox=gj.prox.from_optax(own_prox, None)),
    "constraint": lambda: solve(lambda z: z, inequalities=lambda z: world.c - z),
    "history": lambda: (
        gj.solve(lambda z: z - 1, z0, tol=0, max_steps=1, history=lambda z: world.c).history.value
    ),
    "metric": lambda: (
        gj.solve(
            lambda z: z - 1,
            z0,
            tol=0,
            max_steps=1,
            solver=gj.AGRAAL(init_step=1.0, metric=(lambda x: x / world.c, lambda x: x * world.c)),
        ).value
    ),
    "loop body": lambda: solve(lambda z: jax.lax.fori_loop(0, 2, lambda _, x: x - world.c / 2, z)),
    "custom rule": lambda: gj.minimize(lambda x: half_square(x).sum(), z0, tol=1e-9).value,
    "callback": lambda: solve(
        lambda z: jax.pure_callback(lambda x, c=world.c: np.asarray(x) - c, jax.typeof(z), z)
    ),
    "batch": lambda: gj.batch(lambda x: x + world.c)(z0),
}


@pytest.mark.parametrize("name", READERS)
def test_every_function_is_read_afresh(name):
    for world.c in (1.0, 2.0):
        np.testing.assert_allclose(READERS[name](), world.c, atol=1e-7)


def test_integers_in_args_are_pythons():
    F = lambda z, k, n: z - 10**-k - n**2 / 1e20
    with compilations() as seen:
        np.testing.assert_allclose(solve(F, 3, 10**10), 1.001)
        first = len(seen)
        np.testing.assert_allclose(solve(F, 1, 2 * 10**10), 4.1)
        assert len(seen) == first
    np.testing.assert_allclose(solve(lambda z, k: z - k.astype(float), 3), 3)


@pytest.mark.slow
def test_a_derivative_rule_is_read_afresh():
    @jax.custom_jvp
    def shift(c):
        return c

    shift.defjvp(lambda c, dc: (c[0], world.c * dc[0]))
    for world.c in (1.0, 2.0):
        gradient = jax.grad(lambda c: solve(lambda z, c: z - shift(c), c)[0])(1.0)
        assert gradient == pytest.approx(world.c)


def test_new_functions_with_new_data_do_not_compile():
    def calls(c):
        data, scale = c + np.arange(3.0), jnp.array(c)
        F = lambda z, w=1.0: z + jax.nn.relu(z) - w * data - c * scale
        expected = (data + c**2) / 2
        np.testing.assert_allclose(solve(F), expected)
        np.testing.assert_allclose(jax.grad(lambda w: solve(F, w).sum())(1.0), data.sum() / 2)
        np.testing.assert_allclose(gj.batch(lambda w: solve(F, w))(np.ones(2))[1], expected)

    with compilations() as seen:
        calls(1.0)
        first = len(seen)
        calls(2.5)
    assert 0 < first == len(seen)


def test_a_prox_of_ones_own_around_a_built_in_compiles_once():
    def call(total):
        own = lambda v, t: gj.prox.simplex(total)(v, t)
        np.testing.assert_allclose(solve(lambda z: z, prox=own), total / 3)

    with compilations() as seen:
        call(1.0)
        first = len(seen)
        call(2.0)
    assert 0 < first == len(seen)


@pytest.mark.slow
def test_new_values_neither_compile_nor_grow_memory():
    def call(i):
        options = {"solver": gj.AGRAAL(phi=1.5 - i * 1e-5), "tol": 1e-6 + i * 1e-9}
        f = lambda x, c: jnp.sum((x - c - 0.5 * i) ** 2)
        return gj.minimize(f, z0, (z0 + i,), prox=gj.prox.l1(0.1 * i), max_steps=999 + i, **options)

    def held_after(calls):
        for i in range(calls):
            call(i)
        gc.collect()
        return len(seen), len(jax.live_arrays()), tracemalloc.get_traced_memory()[0]

    with compilations() as seen:
        call(1)
        tracemalloc.start()  # from before the bounded caches fill, or turnover looks like growth
        before, after = held_after(600), held_after(600)
        tracemalloc.stop()
    assert after[0] == before[0] and after[1] <= before[1] and after[2] - before[2] < 50_000


def test_nothing_of_the_users_is_kept():
    class Layer:
        def __init__(self, bias):
            self.bias = bias

        def F(self, z):
            own = jax.custom_jvp(lambda x: x)
            own.defjvp(lambda x, dx: (x[0], dx[0] * (self is not None)))
            return jax.lax.map(own, z) - self.bias

    def watched(bias):
        layer = Layer(bias)
        references.extend(map(weakref.ref, (layer, bias)))
        return solve(layer.F)

    references = []
    np.testing.assert_allclose(watched(jnp.ones(3)), 1)
    np.testing.assert_allclose(jax.vmap(watched)(jnp.ones((2, 3))), 1)
    gc.collect()
    assert [ref() for ref in references] == [None] * 4


def test_batch_leaves_shared_arguments_as_they_are():
    def fn(x, number, mask, word):
        assert type(number) is float and type(mask) is np.ndarray
        return x[mask] * len(word) if number > 0 else -x[mask]

    x, mask = np.arange(6.0).reshape(2, 3), np.array([True, False, True])
    for number in (1.0, -1.0):
        ours, theirs = (m(fn, (0, None, None, None)) for m in (gj.batch, jax.vmap))
        np.testing.assert_array_equal(ours(x, number, mask, "ab"), theirs(x, number, mask, "ab"))
