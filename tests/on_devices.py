"""Checks that need a fresh interpreter, since the devices are fixed when JAX starts."""

import fcntl
import math
import re
import socket
import struct
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import graal_jax as gj

N = 4096
scales, target = np.linspace(1, 5, N), np.sin(np.arange(N))


def F(z, scales, target):
    return scales * (z - target)


def check_a_sparse_problem():
    """Its factors would be on the host, so a sharded program must get another solver."""
    mesh = jax.make_mesh((jax.device_count(),), ("z",), (AxisType.Auto,))
    b = jax.device_put(target, NamedSharding(mesh, PartitionSpec("z")))
    solve = lambda b: gj.complementarity(lambda z: z - b, 0 * b, solver=gj.Auto()).value
    program = jax.jit(solve).lower(b).compile()
    assert not re.search(r'target="(graal_host|xla_ffi_python)|all-gather', program.as_text())
    np.testing.assert_allclose([program(b), solve(b)], [np.maximum(target, 0)] * 2, atol=1e-7)


def check_one_large_problem(solver, prox, expected, axis_type=AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("z",), (axis_type,))
    split = NamedSharding(mesh, PartitionSpec("z"))
    put = lambda x: jax.make_array_from_callback(x.shape, split, x.__getitem__)
    inputs = put(np.zeros(N)), (put(scales), put(target))
    solve = lambda z0, args: gj.solve(F, z0, args, prox=prox, solver=solver)
    with jax.set_mesh(mesh):
        program = jax.jit(solve).lower(*inputs).compile()
        sol = program(*inputs) if isinstance(solver, gj.Accelerated) else solve(*inputs)
    assert sol.converged and sol.value.sharding.is_equivalent_to(split, 1)
    for shard in sol.value.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=1e-7)

    text = program.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute|reduce-scatter", text)
    reduced = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(r"= (.*?) all-reduce", text)))
    assert reduced and max(math.prod(map(int, filter(None, s.split(",")))) for s in reduced) <= 20


def check_training(axis_type, prox, expected):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (axis_type,) * 2)
    split = NamedSharding(mesh, PartitionSpec("a", "b"))
    z, *data = jax.device_put([x.reshape(64, 64) for x in (np.zeros(N), scales, target)], split)
    opt = gj.optim.stochastic_agraal(prox)

    def step(z, state, *data):
        updates, state = opt.update(F(z, *data), state, z)
        return z + updates, state

    with jax.set_mesh(mesh):
        state, step = opt.init(z), jax.jit(step, donate_argnums=(0, 1))
        for _ in range(600):
            z, state = jax.block_until_ready(step(z, state, *data))
        text = step.lower(z, state, *data).compile().as_text()
    assert all(x.sharding.is_equivalent_to(split, 2) for x in jax.tree.leaves(state) if x.ndim)
    assert not re.search("all-gather|all-to-all|collective-permute", text)
    np.testing.assert_allclose(np.ravel(np.asarray(state.average)), expected, atol=1e-3)


def check_two_blocks():
    split = NamedSharding(jax.make_mesh((4,), ("z",)), PartitionSpec("z"))
    zero, *data = jax.device_put((np.zeros(N), scales, target), split)
    K = lambda x, y, scales, target: jnp.sum((x - target) ** 2 / 2 + scales * x * y)
    options = {"prox_y": gj.prox.box(-0.1, 0.1), "solver": gj.PrimalDual()}
    program = jax.jit(lambda z, *data: gj.saddle(K, z, z, data, **options))
    program = program.lower(zero, *data).compile()
    x, y = program(zero, *data).value
    shrunk = np.sign(target) * np.maximum(abs(target) - 0.1 * scales, 0)
    np.testing.assert_allclose(x, shrunk, atol=1e-7)
    assert all(part.sharding.is_equivalent_to(split, 1) for part in (x, y))
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())


def check_batch(size):
    c = np.arange(1.0, size + 1)
    roots = gj.batch(lambda c: gj.solve(lambda z: z**3 - c, jnp.ones(())).value)(c)
    assert len(roots.sharding.device_set) == jax.device_count()
    for shard in roots.addressable_shards:
        np.testing.assert_allclose(shard.data, np.cbrt(c)[shard.index])


def check_sharded_data():
    """On JAX's default kind of mesh, which is not made current."""
    rng, mesh = np.random.default_rng(0), jax.make_mesh((4,), ("rows",))
    A, b = rng.normal(size=(40, 3)), rng.normal(size=40)
    data = jax.device_put((A, b), NamedSharding(mesh, PartitionSpec("rows")))
    sol = gj.solve(lambda x, A, b: (A @ x - b) @ A, np.zeros(3), data)
    np.testing.assert_allclose(sol.value, np.linalg.lstsq(A, b)[0], atol=1e-8)
    scaled = gj.batch(lambda x, b: x * b.sum(), (0, None))(np.arange(3.0), data[1])
    np.testing.assert_allclose(scaled, np.arange(3.0) * b.sum())
    loss = lambda b: gj.solve(lambda x, A, b: (A @ x - b) @ A, np.zeros(3), (data[0], b)).value[0]
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.grad(loss)(data[1]), np.linalg.pinv(A)[0], atol=1e-8)
    for x in (data[1], jax.device_put(b, jax.devices()[1])):
        np.testing.assert_allclose(gj.batch(jnp.sin)(x), np.sin(b))


def on_simplex():
    low, high = -10.0, 10.0
    for _ in range(100):
        level = (low + high) / 2
        z = np.maximum(target - level / scales, 0)
        low, high = (level, high) if z.sum() > 1 else (low, level)
    return z


def launch():
    """Inside a new network namespace: bring loopback up, and start the two processes."""
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS, IFF_UP
    socket.sethostname("localhost")
    workers = [subprocess.Popen([sys.executable, __file__, str(rank)]) for rank in range(2)]
    try:
        sys.exit(any([worker.wait(240) for worker in workers]))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    mode = sys.argv[1]
    if mode == "launch":
        launch()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    if mode == "virtual":
        jax.config.update("jax_num_cpu_devices", 4)
        check_one_large_problem(gj.Accelerated(), gj.prox.simplex(), on_simplex())
        for solver in (gj.AGRAAL(), gj.Accelerated()):
            check_one_large_problem(
                solver, gj.prox.box(0, 9), np.maximum(target, 0), AxisType.Explicit
            )
        check_two_blocks()
        check_a_sparse_problem()
        check_training(AxisType.Auto, None, target)
        check_training(AxisType.Explicit, gj.prox.nonnegative(), np.maximum(target, 0))
        check_training(AxisType.Explicit, lambda v, _: jnp.maximum(v, 0), np.maximum(target, 0))
        check_batch(7)
        check_sharded_data()
    else:
        jax.distributed.initialize("127.0.0.1:23456", num_processes=2, process_id=int(mode))
        assert jax.process_count() == 2
    check_one_large_problem(gj.AGRAAL(), gj.prox.nonnegative(), np.maximum(target, 0))
    check_batch(8)
    print("ok")
