"""Solves inside `shard_map` on four virtual devices, which need a fresh interpreter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import P, lax
from jax.sharding import AxisType

import graal_jax as gj

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

MESH = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
# Each device has a row of C, and all share W.
C, W, ZERO = np.arange(1.0, 13).reshape(4, 3) ** 2 / 10, np.array([1, 2, 0.5]), np.zeros(3)


def solve(F, *args, **options):
    return gj.solve(F, ZERO, args, tol=1e-10, **options)


def mapped(fn, out=P("x"), mesh=MESH, **options):
    row = lambda c, w: jax.vmap(fn, (0, None))(c, w) if len(c) > 1 else fn(c[0], w)[None]
    return jax.shard_map(row, mesh=mesh, in_specs=(P("x"), P()), out_specs=out, **options)


def check(fn, expected, *, gradients=True, jit=jax.jit, data=C):
    both = lambda f: jax.value_and_grad(lambda c, w: jnp.sum(f(c, w) ** 2), (0, 1))
    ours, theirs = (both(f) if gradients else f for f in (fn, expected))
    close = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-7)
    jax.tree.map(close, jit(ours)(data, W), theirs(C, W))


def quotient(c, w, **options):
    return solve(lambda z: w * z - c, **options).value


def check_inputs():
    with_args = lambda c, w: solve(lambda z, c, w: w * z - c, c, w).value
    check(mapped(quotient), jnp.divide)
    check(mapped(quotient), jnp.divide, jit=lambda fn: fn)
    check(mapped(quotient, check_vma=False), jnp.divide)
    bounded = lambda c, w: quotient(c, w, prox=gj.prox.box(0, 1.1 * w))
    check(mapped(bounded), lambda c, w: jnp.minimum(c / w, 1.1 * w))
    check(mapped(lambda c, w: quotient(w, 1), P()), lambda c, w: w[None])
    index = lambda c, w: solve(lambda z: z - lax.axis_index("x").astype(float)).value[0]
    check(mapped(index), lambda c, w: np.arange(4), gradients=False)
    check(mapped(lambda c, w: gj.batch(quotient)(c, w)[:, 0]), jnp.divide, gradients=False)
    mesh = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Explicit,) * 2)
    data = jax.device_put(C, jax.NamedSharding(mesh, P("x")))
    with jax.set_mesh(mesh):
        check(mapped(with_args, mesh=mesh, axis_names={"x"}), jnp.divide, data=data)


def check_solvers_and_options():
    def resumed(c, w):
        first = solve(lambda z: w * z - c, max_steps=3, history=lambda z: z @ c)
        return quotient(c, w, state=first.state) + 0 * first.history.value[0]

    def saddle(c, w):
        K = lambda x, y: jnp.sum(w * x * y - c * y - y**2 / 2)
        return gj.saddle(K, ZERO, ZERO, solver=gj.PrimalDual(), tol=1e-10).value[0]

    def gradient_of_own(c, w):
        return solve(jax.grad(lambda z: jnp.sum((w * z - c) ** 2))).value

    for fn in (resumed, saddle, gradient_of_own):
        check(mapped(fn), jnp.divide, gradients=False)
    F, above = lambda z, c, w: z + jax.nn.relu(z), lambda z, c, w: c - w * z
    for solver in (gj.Accelerated(), gj.InteriorPoint(), gj.Auto()):
        fn = lambda c, w, solver=solver: solve(F, c, w, inequalities=above, solver=solver).value
        check(mapped(fn), jnp.divide, gradients=False)


def check_derivatives():
    def masked(c, w):  # the last device fails
        sol = solve(lambda z: w * z - jnp.where(c[0] > 9, jnp.nan, 1) * c)
        return jnp.where(sol.converged, sol.value, 0)

    check(mapped(masked), lambda c, w: (c / w).at[3].set(0))
    with_rule = lambda c, w: solve(lambda z: z - jnp.logaddexp(c, w)).value
    check(mapped(with_rule), jnp.logaddexp)
    inside = jax.grad(lambda c, w: jnp.sum(quotient(c, w) ** 2))
    check(mapped(inside), lambda c, w: 2 * c / w**2)


def check_collectives():
    cost = lambda x, c, w: lax.psum(jnp.sum((w * x - c) ** 2), "x")
    common = lambda c, w: gj.minimize(cost, ZERO, (c, w), tol=1e-10).value
    check(mapped(common, P()), lambda c, w: jnp.mean(c, 0, keepdims=True) / w)


def check_leaks():
    with jax.check_tracer_leaks():
        jax.eval_shape(jax.grad(lambda c: mapped(quotient)(c, W).sum()), C)


if __name__ == "__main__":
    check_leaks()
    check_inputs()
    check_solvers_and_options()
    check_derivatives()
    check_collectives()
    print("ok")
