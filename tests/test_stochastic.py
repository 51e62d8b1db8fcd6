"""The optimizer for sampled gradients, judged by closed forms and by SciPy."""

import pickle
import re

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
import scipy.optimize
from flax import nnx
from flax.training.train_state import TrainState
from reference import assert_same, monotone
from test_prox import CASES

import graal_jax as gj
from graal_jax.optim import stochastic_agraal

A, b = (x.astype("f4") for x in monotone(0))
SOLUTION, ZERO = np.linalg.solve(A, b), np.zeros(8, "f4")


def noise(i, like):
    return jax.random.normal(jax.random.key(i), like.shape, like.dtype)


def sampled(z, i):
    return A @ z - b + noise(i, z) / 4


def train(opt, params, grad, steps=3000, state=None, first=0):
    """`grad(params, step)`. Returns the last parameters and the state."""

    def step(i, carry):
        updates, state = opt.update(grad(carry[0], i), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    start = params, opt.init(params) if state is None else state
    return jax.lax.fori_loop(first, first + steps, step, start)


def average(*args, **options):
    return optax.tree.get(train(*args, **options)[1], "average")


def error(z, solution=SOLUTION):
    return np.linalg.norm(np.asarray(z, complex) - solution) / np.linalg.norm(solution)


# That of the solution for the mean of 3,000 samples, which no method beats by much.
LEAST = np.linalg.norm(np.linalg.inv(A)) / 4 / 3000**0.5 / np.linalg.norm(SOLUTION)


def test_no_unit_of_the_loss_or_the_parameters_matters():
    def run(loss, unit, start):
        grad = lambda z, i: loss * sampled(z / unit, i)
        return average(stochastic_agraal(), start * unit + ZERO, grad) / unit

    grid = np.meshgrid([1e-25, 1, 1e25], [1e-9, 1, 1e9], [0, 1, -30])
    found = jax.vmap(run)(*(x.ravel().astype("f4") for x in grid))
    assert max(map(error, found)) < 4 * LEAST


def test_a_power_of_two_on_the_loss_changes_no_iterate():
    run = lambda c: train(stochastic_agraal(), ZERO, lambda z, i: c * sampled(z, i), 200)[0]
    found = jax.vmap(run)(np.float32([1, 2.0**-60, 2.0**60]))
    np.testing.assert_array_equal(found, np.tile(found[0], (3, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_exact_gradients_of_many_games_converge_and_stay_converged(dtype):
    """Pure rotations, pure minimisations and mixtures, with solutions from 1e-4 to 1e4 away."""
    rng = np.random.default_rng(0)
    B, Q = rng.normal(size=(2, 60, 6, 6))
    Q, turns = np.linalg.qr(Q)[0], np.kron(np.diag([1, 0.6, 0.3]), [[0, 1], [-1, 0]])
    mix = np.resize([0, 0.5, 1], 60)[:, None, None]
    M = mix * Q @ turns @ Q.mT + (1 - mix) * (B @ B.mT / 6 + np.eye(6) / 5)
    true = rng.normal(size=(60, 6)) * 10 ** rng.uniform(-4, 4, (60, 1))
    M, true = M.astype(dtype), true.astype(dtype)
    run = lambda M, z: train(stochastic_agraal(), 0 * z, lambda x, _: M @ (x - z), 30_000)
    last, state = jax.vmap(run)(M, true)
    for found in (last, state.average):
        assert max(map(error, found, true)) < (2e-5 if dtype == "f4" else 1e-9)


def test_a_sampled_matrix_game_with_a_large_offset():
    P = np.random.default_rng(1).normal(size=(12, 12))
    rows = np.c_[P.T, -np.ones(12)], np.zeros(12), [[1] * 12 + [0]], 1
    value = scipy.optimize.linprog(np.eye(13)[-1], *rows, [(0, None)] * 12 + [(None, None)]).fun
    prox = gj.prox.blocks((gj.prox.simplex(),) * 2)
    grad = jax.grad(lambda p, i: p[0] @ (P + 300 + noise(i, P) / 2) @ p[1])
    x, y = average(stochastic_agraal(prox, maximize=(False, True)), (np.zeros(12),) * 2, grad)
    np.testing.assert_allclose([x.sum(), y.sum()], 1, atol=1e-12)
    assert min(x.min(), y.min()) >= 0
    assert value - 0.03 < (P @ y).min() <= value <= (x @ P).max() < value + 0.03


@pytest.mark.parametrize(
    "name",
    [x if x == "simplex" else pytest.param(x, marks=pytest.mark.slow) for x in CASES],
)
def test_every_prox(name):
    """The answer is a fixed point of the prox, which its own tests check against CVXPY."""
    prox, shape, _ = CASES[name]
    rng = np.random.default_rng(0)
    centre, weights = 2 * rng.normal(size=shape), rng.uniform(0.2, 5, shape)
    z = average(stochastic_agraal(prox), np.zeros(shape), lambda z, _: weights * (z - centre))
    np.testing.assert_allclose(z, prox(z - weights * (z - centre), 1.0), atol=1e-6)


def test_an_own_prox_and_a_start_far_outside():
    own = lambda v, step: jnp.clip(jnp.sign(v) * jnp.maximum(abs(v) - step / 2, 0), -1, 1)
    centre = np.linspace(-2, 2, 8)
    opt, start = stochastic_agraal(own), np.full(8, 1e4)
    assert (opt.init(start).average == 1).all()
    z = average(opt, start, lambda z, i: z - centre + noise(i, z) / 4)
    np.testing.assert_allclose(z, own(centre, 1), atol=0.03)
    assert abs(z).max() <= 1


@pytest.mark.parametrize("prox", [gj.prox.box(5, 6), gj.prox.hyperplane(ZERO + 1, 1)])
def test_a_zero_start_that_the_prox_moves(prox):
    centre = np.linspace(4.5, 6.5, 8, dtype="f4")
    z = average(stochastic_agraal(prox), ZERO, lambda z, i: z - centre + noise(i, z) / 4)
    np.testing.assert_allclose(z, prox(centre, 1), atol=0.04)


def test_parameters_that_something_else_projects_or_freezes(relaxed):
    frozen = optax.freeze({"z": False, "still": True})
    opt = optax.chain(stochastic_agraal(), optax.keep_params_nonnegative(), frozen)
    centre, start = np.float32([0.5, -2, 3]), {"z": jnp.ones(3, "f4"), "still": jnp.ones(3, "f4")}
    grad = lambda p, i: jax.tree.map(lambda z: z - centre + noise(i, z) / 4, p)
    found = average(opt, start, grad)
    np.testing.assert_allclose(found["z"], [0.5, 0, 3], atol=0.04)
    assert (found["still"] == 1).all()


@pytest.mark.slow
def test_embeddings_leave_the_saddle_that_they_start_near():
    rng = np.random.default_rng(0)
    true, start = jnp.array(rng.normal(size=(2, 2, 600, 3)), "f4")
    product = lambda p, i, j: jnp.sum(p[0, i] * p[1, j], -1)
    loss = lambda p, rows: jnp.mean((product(p, *rows) - product(true, *rows)) ** 2)
    rows = lambda i, count: jax.random.randint(jax.random.key(i), (2, count), 0, 600)
    grad = lambda p, i: jax.grad(loss)(p, rows(i, 48))
    assert loss(average(stochastic_agraal(), start / 10, grad, 8000), rows(-1, 9000)) < 0.1


def test_a_large_offset_in_the_start_throws_no_other_parameter_off():
    def loss(p, i):
        data = 1000 + 2 * noise(i, ZERO)
        return jnp.mean((data - p[0]) ** 2) * jnp.exp(-2 * p[1]) / 2 + p[1]

    z = average(stochastic_agraal(), np.float32([999, 0]), jax.grad(loss))
    np.testing.assert_allclose(z, [1000, np.log(2)], atol=0.15)


def test_a_penalty_moves_a_start_whose_gradient_is_zero():
    z = average(stochastic_agraal(gj.prox.l1(0.25)), np.ones(3), lambda z, _: z - 1)
    np.testing.assert_allclose(z, 0.75, atol=1e-6)


def test_a_gradient_that_is_not_finite_is_skipped_and_counted():
    opt = stochastic_agraal(gj.prox.l1(0.01))
    update = jax.jit(opt.update)
    for z, state in [(ZERO, opt.init(ZERO)), train(opt, ZERO, sampled, 50)]:
        for count, bad in enumerate([np.nan, np.inf, -np.inf], 1):
            updates, new = update(jnp.ones(8, "f4").at[3].set(bad), state, z)
            assert not updates.any() and optax.tree.get(new, "skipped") == count
            assert_same(new._replace(skipped=state.skipped), state)
            state = new


def test_huge_gradients_do_not_end_training():
    def run(when, size, entries, spell):
        is_hit = lambda i: (i >= when) & (i < when + spell) & (jnp.arange(8) < entries)
        grad = lambda z, i: jnp.where(is_hit(i), size, sampled(z, i))
        return average(stochastic_agraal(), ZERO, grad)

    grid = np.meshgrid([0, 1, 2, 40, 1000], np.float32([1e3, 1e18, 3e38]), [1, 8], [1])
    spells = zip(grid, (100, np.float32(1e3), 8, 4), strict=True)
    found = jax.vmap(run)(*(np.append(x.ravel(), more) for x, more in spells))
    assert max(map(error, found)) < 4 * LEAST


def test_training_recovers_from_a_burst_of_huge_gradients():
    def run(when, size, spell):
        factor = lambda i: jnp.where((i >= when) & (i < when + spell), size, np.float32(1))
        return average(stochastic_agraal(), ZERO, lambda z, i: factor(i) * sampled(z, i), 6000)

    grid = np.meshgrid([300, 2000, 4000], np.float32([1e2, 1e6, 1e30]), [5, 20, 50])
    assert max(map(error, jax.vmap(run)(*(x.ravel() for x in grid)))) < 4 * LEAST


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_leaves_a_start_at_zero(dtype):
    grad = lambda z, i: sampled(z.astype("f4"), i).astype(dtype)
    assert error(average(stochastic_agraal(), jnp.zeros(8, dtype), grad)) < 4 * LEAST


def test_under_multisteps_a_wrapper_keeps_nan_out_of_the_accumulator(relaxed):
    grad = lambda z, i: jnp.where(i == 100, jnp.nan, sampled(z, i))
    bare = optax.MultiSteps(stochastic_agraal(), 2)
    assert optax.tree.get(train(bare, ZERO, grad, 6000)[1], "skipped") > 2900
    wrapped = optax.apply_if_finite(bare, max_consecutive_errors=100)
    assert error(average(wrapped, ZERO, grad, 6000)) < 4 * LEAST


def test_a_leaf_without_gradient_stays_put_and_slows_nothing():
    params = {
        "z": ZERO,
        "frozen": np.float32([0.1, -3e38, 0, -np.inf] * 225),
        "empty": np.zeros(0, "f4"),
    }
    grad = lambda p, i: optax.tree.zeros_like(p) | {"z": sampled(p["z"], i)}
    last, state = train(stochastic_agraal(), params, grad)
    for found in (last, state.average):
        np.testing.assert_array_equal(found["frozen"], params["frozen"])
    assert error(state.average["z"]) < 4 * LEAST
    assert sum(x.size for x in jax.tree.leaves(state) if x.ndim) == 5 * 908


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_loses_no_small_step(dtype):
    """Near 40, bfloat16 has a number every 0.25, which is far more than a late step."""
    centre = np.linspace(39, 41, 16, dtype="f4")
    grad = lambda z, i: (z.astype("f4") - centre + 3 * noise(i, centre)).astype(dtype)
    last, state = train(stochastic_agraal(), jnp.full(16, 40, dtype), grad, 30_000)
    assert last.dtype == dtype
    assert {str(x.dtype) for x in jax.tree.leaves(state)} == {"float32", "int32"}
    assert np.sqrt(np.mean((state.average - centre) ** 2)) < 0.04


def test_complex_and_mixed_leaves():
    true = {"c": np.complex64([1 + 2j, -3j]), "d": np.float64(2), "s": np.float32([4])}
    found = average(
        stochastic_agraal(), optax.tree.zeros_like(true), lambda p, _: optax.tree.sub(p, true)
    )
    for name, x in true.items():
        assert found[name].dtype == x.dtype and error(found[name], x) < 1e-6


def test_parameters_may_be_replaced_after_init():
    opt = stochastic_agraal()
    state = train(opt, ZERO + 3, sampled, state=opt.init(ZERO))[1]
    assert error(state.average) < 4 * LEAST


def test_chain_masked_partition_multisteps_and_injected(relaxed):
    injected = optax.inject_hyperparams(stochastic_agraal, static_args=("prox",))
    ours = optax.masked(injected(gj.prox.box(-99, 99), maximize=True), {"up": True, "sgd": False})
    split = optax.partition(
        {"up": ours, "sgd": optax.sgd(0.1), "none": stochastic_agraal()},
        {"up": "up", "sgd": "sgd"},
    )
    opt = optax.MultiSteps(optax.chain(optax.clip_by_global_norm(1e3), split), 2)
    grad = lambda p, i: {"up": -sampled(p["up"], i), "sgd": p["sgd"] - 1}
    last, state = train(opt, {"up": ZERO, "sgd": ZERO}, grad, 6000)
    found = optax.tree.get(state.inner_opt_state[1].inner_states["up"], "average")
    assert error(found["up"]) < 4 * LEAST and error(last["sgd"], np.ones(8)) < 1e-5


def test_a_run_continues_exactly_from_what_was_saved(tmp_path):
    opt = stochastic_agraal()
    state = TrainState.create(apply_fn=None, params={"z": jnp.array(ZERO)}, tx=opt)
    grads = lambda s: {"z": sampled(s.params["z"], s.step)}
    step = jax.jit(lambda s: s.apply_gradients(grads=grads(s)), donate_argnums=0)
    for _ in range(60):
        state = step(state)
    saver, blank = orbax.checkpoint.StandardCheckpointer(), opt.init(state.params)
    saver.save(tmp_path / "state", state.opt_state)
    saver.wait_until_finished()
    for restored in (
        saver.restore(tmp_path / "state", blank),
        pickle.loads(pickle.dumps(state.opt_state)),
        flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state.opt_state)),
    ):
        assert_same(restored, state.opt_state)
    shapes = optax.tree.map_params(opt, lambda _: "like z", blank, transform_non_params=jnp.ndim)
    assert [x for x in jax.tree.leaves(shapes) if x] == ["like z"] * 5


X = np.random.default_rng(0).uniform(-2, 2, (512, 1)).astype("f4")
Y = np.sin(2 * X)


@pytest.mark.slow
def test_equinox_and_nnx_networks(relaxed):
    loss = lambda net, rows: jnp.mean((jax.vmap(net)(jnp.array(X)[rows]) - jnp.array(Y)[rows]) ** 2)
    batches, opt = np.random.default_rng(1).integers(512, size=(1500, 32)), stochastic_agraal()

    @eqx.filter_jit
    def step(net, state, rows):
        updates, state = opt.update(eqx.filter_grad(loss)(net, rows), state, net)
        return eqx.apply_updates(net, updates), state

    net = eqx.nn.MLP(1, 1, 16, 1, jnp.tanh, key=jax.random.key(0))
    state = opt.init(eqx.filter(net, eqx.is_array))
    for rows in batches:
        net, state = step(net, state, rows)
    assert loss(eqx.combine(optax.tree.get(state, "average"), net), ...) < 0.05 * Y.var()

    rngs = nnx.Rngs(0)
    net = nnx.Sequential(nnx.Linear(1, 16, rngs=rngs), jnp.tanh, nnx.Linear(16, 1, rngs=rngs))
    optimizer = nnx.Optimizer(net, opt, wrt=nnx.Param)
    step = nnx.jit(lambda net, opt, rows: opt.update(net, nnx.grad(loss)(net, rows)))
    for rows in batches:
        step(net, optimizer, rows)
    nnx.update(net, optax.tree.get(nnx.as_pure(optimizer.opt_state), "average"))
    assert loss(net, ...) < 0.05 * Y.var()


@pytest.mark.parametrize("prox", [None, gj.prox.simplex(), gj.prox.l2_ball()])
def test_a_step_for_an_accelerator_has_no_loop_or_branch(prox):
    opt, z = stochastic_agraal(prox), jnp.ones((30, 10), "f4")
    for platform in ("cuda", "tpu"):
        exported = jax.export.export(jax.jit(opt.update), platforms=[platform])(z, opt.init(z), z)
        text = re.sub(r"loc\(.*\)", "", exported.mlir_module())
        # A GPU has its own kernel for a running sum, and never runs the loop that defines one.
        text = re.sub(r"(?s)func.func private @chlo.scan.impl.*?\n  }", "", text)
        assert not re.findall(r".*(?:stablehlo\.(?:while|if)|callback|f64).*", text)
        # The simplex has a method for each platform, and so a case on a constant.
        assert "stablehlo.case" not in text or type(prox) is type(gj.prox.simplex())


def test_misuse():
    opt = stochastic_agraal(maximize={"y": True})
    with pytest.raises(ValueError, match="needs the parameters"):
        opt.update(ZERO, opt.init(ZERO))
    with pytest.raises(ValueError, match="maximize must be one value or follow"):
        opt.update(ZERO, opt.init(ZERO), ZERO)
    with pytest.raises(TypeError, match="no learning rate"):
        stochastic_agraal(1e-3)


@pytest.mark.slow
def test_a_generator_does_not_run_away_from_an_untrained_critic():
    def layers(key, *sizes):
        keys = jax.random.split(key, len(sizes) - 1)
        pairs = zip(keys, sizes, sizes[1:], strict=False)
        return [jax.random.normal(key, (m, n)) * (2 / m) ** 0.5 for key, m, n in pairs]

    def network(weights, x):
        for w in weights[:-1]:
            x = jax.nn.leaky_relu(x @ w)
        return x @ weights[-1]

    def objective(p, key):
        noise = jax.random.normal(key, (32, 5))
        real, fake = 2 * jnp.sign(noise[:, :2]), network(p[0], noise[:, 2:])
        return sum(
            jax.nn.log_sigmoid(s * network(p[1], x)).mean() for s, x in ((1, real), (-1, fake))
        )

    def growth(key):
        keys = jax.random.split(key, 122)
        start = layers(keys[0], 3, 24, 24, 2), layers(keys[1], 2, 24, 24, 1)
        opt = gj.optim.stochastic_agraal(maximize=(False, True))

        def step(carry, key):
            updates, state = opt.update(jax.grad(objective)(carry[0], key), carry[1], carry[0])
            return (optax.apply_updates(carry[0], updates), state), None

        (end, _), _ = jax.lax.scan(step, (start, opt.init(start)), keys[2:])
        return optax.tree.norm(end[0]) / optax.tree.norm(start[0])

    assert jax.jit(jax.vmap(growth))(jax.random.split(jax.random.key(0), 64)).max() < 1.5
