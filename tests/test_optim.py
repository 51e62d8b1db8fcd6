import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from reference import affine, assert_same, identity, monotone

import graal_jax as gj

A, b = monotone(0)
F, z0 = (lambda z: A @ z - b), np.ones(8)


def train(opt, params, grad, steps, same_batch=False):
    """`grad(params, step)`. Returns every iterate and the last state."""

    def step(carry, i):
        params, state = carry
        extra = {"grad_fn": lambda p: grad(p, i)} if same_batch else {}
        updates, state = opt.update(grad(params, i), state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, opt.init(params)), jnp.arange(steps))
    return path, state


@pytest.mark.parametrize(
    ("init_step", "same_batch", "trials"), [(0.1, 0, 0), (None, 1, 0), (None, 0, 1)]
)
def test_same_iterates_as_solve(init_step, same_batch, trials):
    prox, solver = gj.prox.l1(0.1), gj.AGRAAL(init_step=init_step)
    sol = gj.solve(
        affine, z0, (A, b), prox=prox, solver=solver, tol=0, max_steps=30, history=identity
    )
    opt = gj.optim.agraal(prox, init_step=init_step)
    path, state = train(opt, z0, lambda z, _: F(z), 30 + trials, same_batch)
    np.testing.assert_allclose(path[trials:], sol.history.value, atol=1e-9)
    assert not state.collapsed


def test_chain_masked_and_injected(relaxed):
    inner = optax.inject_hyperparams(gj.optim.agraal, static_args=("prox",))
    inner = inner(gj.prox.nonnegative(), max_step=optax.linear_schedule(1e-3, 0.1, 50))
    mask = {"ours": True, "frozen": False}
    frozen = optax.masked(optax.set_to_zero(), {"ours": False, "frozen": True})
    opt = optax.chain(optax.clip_by_global_norm(1e3), optax.masked(inner, mask), frozen)
    path, state = train(opt, {"ours": z0, "frozen": z0}, lambda p, _: jax.tree.map(F, p), 2000)
    z = path["ours"][-1]
    np.testing.assert_allclose(np.minimum(z, F(z)), 0, atol=1e-8)
    assert (path["frozen"] == 1).all() and state[1].inner_state.inner_state.step_size < 0.1001


def test_ascent_by_a_function_of_the_parameters():
    opt = gj.optim.agraal(maximize=lambda p: {name: name == "critic" for name in p})
    grad = jax.grad(lambda p, _: (p["actor"] - 1) * (p["critic"] + 2))
    path, _ = train(opt, {"actor": jnp.zeros(()), "critic": jnp.zeros(())}, grad, 500)
    np.testing.assert_allclose([path["actor"][-1], path["critic"][-1]], [1, -2], atol=1e-8)


X = np.random.default_rng(0).uniform(-2, 2, (512, 1))
Y = np.sin(2 * X) + 0.1 * np.random.default_rng(1).normal(size=X.shape)


def test_flax_network_on_minibatches(relaxed):
    net = nn.Sequential([nn.Dense(16), jnp.tanh, nn.Dense(1)])
    loss = lambda p, rows: jnp.mean((net.apply(p, jnp.array(X)[rows]) - jnp.array(Y)[rows]) ** 2)
    rows = lambda i: jax.random.randint(jax.random.key(i), (32,), 0, 512)
    grad, params = (lambda p, i: jax.grad(loss)(p, rows(i))), net.init(jax.random.key(0), X)
    path, state = train(gj.optim.agraal(), params, grad, 4000, same_batch=True)
    assert loss(jax.tree.map(lambda x: x[-1], path), np.arange(512)) < 0.03
    assert not state.collapsed
    assert train(gj.optim.agraal(), params, grad, 300)[1].collapsed


@pytest.mark.slow
def test_collapse_warns_outside_jit():
    opt, rng = gj.optim.agraal(init_step=0.1), np.random.default_rng(0)
    z = jnp.ones(50, "f4")
    state = opt.init(z)
    with pytest.warns(RuntimeWarning, match="collapsed.*grad_fn"):
        for _ in range(40):
            updates, state = opt.update(z + rng.normal(0, 9, 50).astype("f4"), state, z)
            z += updates


def test_equinox_model(relaxed):
    model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    loss = lambda model: jnp.mean((jax.vmap(model)(X) - Y) ** 2)
    opt = gj.optim.agraal(gj.prox.l1(1e-5))

    @eqx.filter_jit
    def step(model, state):
        updates, state = opt.update(eqx.filter_grad(loss)(model), state, model)
        return eqx.apply_updates(model, updates), state

    state = opt.init(eqx.filter(model, eqx.is_array))
    for _ in range(2000):
        model, state = step(model, state)
    assert loss(model) < 0.03


def test_misuse():
    opt = gj.optim.agraal()
    with pytest.raises(ValueError, match="needs the parameters"):
        opt.update(z0, opt.init(z0))
    with pytest.raises(TypeError, match="no learning rate"):
        gj.optim.agraal(1e-3)


def test_train_state_with_donation_and_serialization():
    opt = gj.optim.agraal(ergodic=True)
    state = TrainState.create(apply_fn=F, params={"w": jnp.ones(8)}, tx=opt)
    step = jax.jit(lambda s: s.apply_gradients(grads={"w": F(s.params["w"])}), donate_argnums=0)
    for i in range(600):
        state = step(state)
        if i == 5:
            restored = flax.serialization.from_bytes(state, flax.serialization.to_bytes(state))
            assert_same(restored, state)
            state = restored
    np.testing.assert_allclose(state.params["w"], np.linalg.solve(A, b), atol=1e-8)


def test_map_params_finds_every_copy_of_the_parameters():
    opt = gj.optim.agraal(ergodic=True, metric={"w": z0})
    state = opt.init({"w": z0})
    shapes = optax.tree.map_params(opt, lambda x: "like w", state, transform_non_params=jnp.ndim)
    assert sorted(map(str, set(jax.tree.leaves(shapes)))) == ["0", "like w"]
    assert jax.tree.leaves(shapes).count("like w") == 4


def test_an_empty_group():
    opt = optax.partition({"ours": gj.optim.agraal(), "sgd": optax.sgd(1.0)}, {"w": "sgd"})
    path, _ = train(opt, {"w": z0}, lambda p, _: p, 1)
    np.testing.assert_array_equal(path["w"], 0)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
@pytest.mark.parametrize("prox", [None, gj.prox.nonnegative()])
def test_same_iterates_where_squares_leave_the_range_of_float32(unit, prox):
    M, c, start = A.astype("f4"), (unit * b).astype("f4"), np.full(8, unit, "f4")
    sol = gj.solve(affine, start, (M, c), prox=prox, tol=0, max_steps=20, history=identity)
    path, state = train(gj.optim.agraal(prox), start, lambda z, _: affine(z, M, c), 21)
    np.testing.assert_allclose(path[1:] / unit, sol.history.value / unit, atol=1e-3)
    assert optax.tree.get(state, "steps") == 21 and optax.tree.get(state, "count") == 1


def test_the_step_stops_growing_at_a_corner():
    opt = gj.optim.agraal(gj.prox.nonnegative())
    path, state = train(opt, z0, lambda z, _: 1 + z, 2000)
    assert not path[-1].any() and state.step_size < 1e6


@pytest.mark.parametrize("make", [gj.optim.agraal, gj.optim.stochastic_agraal])
def test_the_way_in_which_entries_are_split_into_arrays_changes_no_iterate(make):
    """Large arrays are folded, small ones joined, and one of a prime size is neither."""
    cuts = np.cumsum([3, 0, 5, *[4096] * 8, 4099])
    rates = np.random.default_rng(0).uniform(1, 3, cuts[-1] + 1)
    grad = lambda z, _: rates * z - 1
    split = lambda z: jnp.split(z, cuts)
    parts = train(make(), split(rates), lambda p, i: split(grad(jnp.concatenate(p), i)), 20)[0]
    whole = train(make(), rates, grad, 20)[0]
    np.testing.assert_allclose(np.concatenate(parts, 1), whole, atol=1e-7, rtol=0)
    assert np.abs(whole[-1] - rates).max() > 1e-5


@pytest.mark.status
@pytest.mark.parametrize(
    ("make", "prox", "most"),
    [
        (gj.optim.agraal, None, 1),
        (gj.optim.agraal, gj.prox.nonnegative(), 1),
        (gj.optim.stochastic_agraal, None, 1),
        (gj.optim.stochastic_agraal, gj.prox.nonnegative(), 2),  # it keeps the prox's point
    ],
)
def test_a_donated_update_works_in_place(make, prox, most):
    opt, params = make(prox), [jnp.ones((200, 200), "f4") for _ in range(6)]

    def step(params, state, grads):
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    step = jax.jit(step, donate_argnums=(0, 1)).lower(params, opt.init(params), params).compile()
    assert step.memory_analysis().temp_size_in_bytes <= most * sum(x.nbytes for x in params)


@pytest.mark.slow
def test_a_derivative_through_updates():
    def last(scale):
        return train(gj.optim.agraal(), z0, lambda z, _: A @ z - scale * b, 6)[0][-1].sum()

    slope = (last(1 + 1e-5) - last(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose([jax.grad(last)(1.0), jax.jacfwd(last)(1.0)], slope, rtol=1e-4)
