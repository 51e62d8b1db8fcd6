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
import scipy.sparse
from jax.experimental import hijax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

import graal_jax as gj
from graal_jax._tracing._staging import stage

z0 = np.zeros(3)
world = types.SimpleNamespace(c=1.0)


@pytest.fixture(autouse=True)
def _no_leaks(request):
    """It bypasses JAX's caches, so of the slow tests only one that compiles nothing has it."""
    gc.freeze()  # the check collects garbage again and again
    with jax.check_tracer_leaks(request.node.get_closest_marker("slow") is None):
        yield
    gc.unfreeze()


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

    def F(z, *, c=0.0):
        return z - c - slots.c - holder.c - module.c - jnp.sum(big)

    module.c = 0.0
    changes = [
        lambda: None,
        lambda: setattr(slots, "c", 1.0),
        lambda: setattr(holder, "c", 1),
        lambda: setattr(module, "c", 1.0),
        lambda: big.put(77_777, 1),
        lambda: F.__kwdefaults__.update(c=1.0),
    ]
    for expected, change in enumerate(changes):
        change()
        np.testing.assert_allclose(solve(F), expected, atol=1e-8)


def test_a_flax_parameter_is_seen(nnx):
    param = nnx.Param(jnp.zeros(()))
    F = lambda z: z - param[...]
    for expected in (0.0, 1.0):
        param[...] = jnp.array(expected)
        np.testing.assert_allclose(solve(F), expected, atol=1e-8)


@jax.custom_vjp
def half_square(x):
    return x**2 / 2


half_square.defvjp(lambda x: (x**2 / 2, x), lambda x, g: (g * (x - world.c),))


class Shifted(getattr(hijax, "VJPHiPrimitive", None) or hijax.HiPrim):
    """x - c, with a rule that makes it the gradient of its own sum."""

    def __init__(self, x):
        self.in_avals, self.out_aval, self.params = (jax.typeof(x),), jax.typeof(x), {}
        super().__init__()

    def expand(self, x):
        return x - world.c

    def vjp_fwd(self, nonzeros, x):
        return self(x), x

    def vjp_bwd_retval(self, x, g):
        return (g * (x - world.c),)


shifted_p = Primitive("sin")  # a name proves nothing
shifted_p.def_abstract_eval(lambda x: x)
mlir.register_lowering(shifted_p, mlir.lower_fun(lambda x: x - world.c, multiple_results=False))
ad.defjvp(shifted_p, lambda dx, x: dx * (x - world.c))
batched = jax.custom_batching.custom_vmap(lambda x: x)
batched.def_vmap(lambda size, axes, x: (x * world.c, True))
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
    "hijax": lambda: solve(lambda z: Shifted(z)(z)),
    "hijax rule": lambda: gj.minimize(lambda x: Shifted(x)(x).sum(), z0, tol=1e-9).value,
    "primitive": lambda: solve(shifted_p.bind),
    "primitive's rule": lambda: gj.minimize(lambda x: shifted_p.bind(x).sum(), z0, tol=1e-9).value,
    "vmap rule": lambda: jax.vmap(lambda c: solve(lambda z: z - batched(c)))(np.ones(2)),
}


@pytest.mark.parametrize("name", READERS)
def test_every_function_is_read_afresh(name):
    for world.c in (1.0, 2.0):
        np.testing.assert_allclose(READERS[name](), world.c, atol=1e-7)


def test_settings_made_inside_a_function_are_seen():
    def draw(key, flag):
        with jax.threefry_partitionable(flag):
            return jax.random.uniform(key, (3,))

    keys = jax.random.split(jax.random.key(0), 2)
    key = keys[1]
    for flag in (True, False):
        expected = draw(key, flag)
        np.testing.assert_allclose(solve(lambda z, on: z - draw(key, on), flag), expected, 1e-7)
        np.testing.assert_allclose(gj.batch(draw, (0, None))(keys, flag)[1], expected)


@pytest.mark.parametrize("way", ["named like ours", "jax_custom_vjp3"])
def test_a_rule_for_reverse_mode_is_found(way):
    double = jax.custom_vjp(lambda x: x)
    double.defvjp(lambda x: (x, None), lambda _, g: (2 * g,))

    def graal_solve(z, c):
        return z - double(c)

    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", way == "jax_custom_vjp3")
    try:
        assert jax.grad(lambda c: solve(jax.jit(graal_solve), c).sum())(1.0) == pytest.approx(6)
    finally:
        jax.config.update("jax_custom_vjp3", before)


KNOTS, INDEX = np.array([-9.0, 0, 9]), np.array([0, 1, 1])
ORDINARY = {
    "PRNGKey": lambda z: jax.random.normal(jax.random.PRNGKey(0), (3,)),
    "rbg": lambda z: jax.random.gamma(jax.random.key(0, impl="rbg"), z),
    "interp": lambda z: jnp.interp(z, KNOTS, KNOTS),
    "nonzero": lambda z: jnp.nonzero(z, size=2),
    "frexp": jnp.frexp,
    "scatter": lambda z: z.at[INDEX].apply(jnp.sin),
    "reduce": lambda z: jax.lax.reduce(z, 0.0, lambda a, b: a + 2 * b, (0,)),
    "scan": lambda z: jax.lax.scan(lambda c, x: (c + x, c), 0.0, z),
    "root": lambda z: jax.lax.custom_root(lambda x: x - z, z, lambda f, x: x, lambda g, y: y),
    "policy": lambda z: jax.checkpoint(
        jnp.sin, policy=jax.checkpoint_policies.save_only_these_names("a")
    )(z),
    "cg": lambda z: jax.scipy.sparse.linalg.cg(lambda x: 2 * x, z)[0],
    "softmax": jax.nn.softmax,
    "sparse": lambda z: gj.sparse_matrix(scipy.sparse.eye(3)) @ z,
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_functions_are_understood(name, relaxed):
    first, second = (stage(ORDINARY[name], z0).computation.fingerprint for _ in range(2))
    assert first == second and not first.keeps_code


def test_a_second_vmap_does_not_compile():
    F = lambda z, c: ORDINARY["interp"](z) + ORDINARY["PRNGKey"](z) - c
    with compilations() as seen:
        jax.vmap(lambda c: solve(F, c))(z0)
        first = len(seen)
        jax.vmap(lambda c: solve(F, c))(z0 + 1)
    assert 0 < first == len(seen)


REF_READERS = {
    "closure": lambda r, w: solve(lambda z: z - w * r[...]),
    "args": lambda r, w: solve(jax.jit(lambda z, r, w: z - w * r[:3]), r, w),
    "prox": lambda r, w: solve(lambda z: z, prox=lambda v, t: jnp.maximum(v, w * r[...])),
    "constraint": lambda r, w: solve(lambda z: z, inequalities=lambda z: w * r[...] - z),
    "cost": lambda r, w: (
        gj.minimize(lambda x: jnp.sum((x - w * r[...]) ** 2), z0, solver=gj.Auto()).value
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "closure" else pytest.param(x, marks=pytest.mark.slow) for x in REF_READERS]
)
def test_a_ref_is_read_at_each_call(name):
    ref, fn = jax.new_ref(jnp.ones(3)), lambda w: REF_READERS[name](ref, w)[0]
    ways = (fn, jax.jit(fn), jax.grad(fn), lambda w: jax.vmap(fn)(jnp.full(2, w)))
    for way in (*ways, lambda w: gj.batch(fn)(jnp.full(2, w))):
        for c in (1.0, 2.0):
            ref[...] = jnp.full(3, c)
            np.testing.assert_allclose(way(1.0), c, atol=1e-6)


def test_every_read_of_a_ref_becomes_one_of_an_array():
    ref, index = jax.new_ref(jnp.arange(24.0).reshape(2, 3, 4)), np.array([1, 0])
    own_rule = jax.custom_jvp(lambda r: r[0])
    own_rule.defjvp(lambda r, dr: (r[0][0], dr[0][0]))

    def reads(i):
        return (
            (ref[...], ref[1], ref[:, 1:, ::3], ref[i, :, i], ref[index, :, index], ref[:, index]),
            (ref[0, jax.ds(i, 2)], ref[0, 0, 1:1], ref[-1, -1]),
            jax.lax.map(lambda j: ref[j, i], index),
            jax.lax.cond(i > 0, jax.checkpoint(lambda: ref[0]), jax.jit(lambda: ref[1])),
            jax.lax.while_loop(lambda j: ref[0, 0, j] < 2, lambda j: j + 1, i),
        )

    staged, i = stage(reads, jnp.array(1)), jnp.array(1)
    assert not staged.computation.jaxpr.effects
    jax.tree.map(np.testing.assert_array_equal, staged(i), jax.jit(reads)(i))
    np.testing.assert_array_equal(stage(lambda: own_rule(ref))(), ref[0])


def test_a_ref_in_the_slope_of_F():
    ref = jax.new_ref(jnp.full(3, 2.0))
    gradient = jax.grad(lambda c: solve(lambda z: ref[...] * z - c).sum())(1.0)
    assert gradient == pytest.approx(1.5)


def test_a_ref_of_traced_data():
    fn = lambda c: REF_READERS["closure"](jax.new_ref(c * jnp.ones(3)), 2.0).sum()
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(fn)))(np.ones(2)), 6)
    rows = jax.new_ref(jnp.eye(2))
    np.testing.assert_array_equal(gj.batch(lambda row: row[0])(rows), [1, 0])


def test_only_a_ref_of_its_own_may_be_written():
    def F(z, ref=None):
        ref = jax.new_ref(jnp.zeros(3)) if ref is None else ref
        ref[...] = z
        return ref[...] - 1

    np.testing.assert_allclose(solve(F), 1)
    with pytest.raises(TypeError, match="but not write"):
        solve(F, jax.new_ref(jnp.zeros(3)))
    with pytest.raises(TypeError, match="but not write"):
        gj.batch(F)(np.eye(3), jax.new_ref(jnp.eye(3)))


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


def _limited(c, solver, **options):
    cost = lambda x: jnp.sum((x - c) ** 2)
    options = {"inequalities": lambda x: x.sum() - 1} | options
    return gj.minimize(cost, z0, prox=gj.prox.box(0, c), solver=solver, **options).value


def _trained(c, make):
    opt = make(gj.prox.l1(c))
    return opt.update(z0 - c, opt.init(z0), z0)[0]


USES = {
    "Accelerated": lambda c: _limited(c, gj.Accelerated(), history=jnp.sum, max_steps=9),
    "InteriorPoint": lambda c: _limited(c, gj.InteriorPoint()),
    "PrimalDual": lambda c: _limited(c, gj.PrimalDual(), tol=1e-6),
    "cone": lambda c: _limited(c, gj.Auto(), inequalities=lambda x: gj.cone(c, x)),
    "batch": lambda c: gj.batch(lambda x: solve(lambda z: z - c * x))(np.ones(2)),
    "agraal": lambda c: _trained(c, gj.optim.agraal),
    "stochastic_agraal": lambda c: _trained(c, gj.optim.stochastic_agraal),
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_no_tracer_leaks_under_vmap_and_grad(use):
    slopes = jax.vmap(jax.grad(lambda c: USES[use](c).sum()))
    with jax.check_tracer_leaks():
        assert jax.eval_shape(slopes, np.ones(2)).shape == (2,)
