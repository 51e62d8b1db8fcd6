"""Each prox against CVXPY, in the Euclidean and in a diagonal metric."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Var
from reference import onto_simplex

import graal_jax as gj
from graal_jax import prox

rng = np.random.default_rng(0)
a, w, A = rng.normal(size=20), rng.uniform(size=20), rng.normal(size=(3, 20))
A = np.vstack([A, A[0] + A[1]])
labels, rows = np.arange(20) % 3, np.array([1.0, 2, 0.5, 3])
slopes = np.array([0, 0.3, 1, 40])
matrix = lambda x: cp.reshape(x, (4, 5), order="C")

# The prox, the shape of z, and g as CVXPY's objective and constraints in the flattened z.
CASES = {
    "nonnegative": (prox.nonnegative(), 20, lambda x: (0, [x >= 0])),
    "box": (prox.box(-w, 0.5), 20, lambda x: (0, [x >= -w, x <= 0.5])),
    "linf_ball": (prox.linf_ball(0.7), 20, lambda x: (0, [cp.abs(x) <= 0.7])),
    "simplex": (prox.simplex(2), 20, lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "rows": (prox.simplex(rows, axis=1), (4, 5), lambda x: (0, [x >= 0, matrix(x).sum(1) == rows])),
    "columns": (prox.simplex(axis=0), (4, 5), lambda x: (0, [x >= 0, matrix(x).sum(0) == 1])),
    "l1_ball": (prox.l1_ball(3), 20, lambda x: (0, [cp.norm1(x) <= 3])),
    "l2_ball": (prox.l2_ball(2, a), 20, lambda x: (0, [cp.norm(x - a) <= 2])),
    "halfspace": (prox.halfspace(a, -9), 20, lambda x: (0, [a @ x <= -9])),
    "hyperplane": (prox.hyperplane(a, 9), 20, lambda x: (0, [a @ x == 9])),
    "affine": (prox.affine(A, A @ a), 20, lambda x: (0, [A[:3] @ x == A[:3] @ a])),
    "l1": (prox.l1(w), 20, lambda x: (w @ cp.abs(x), [])),
    "l1_nonnegative": (prox.l1(0.5, nonnegative=True), 20, lambda x: (cp.sum(x) / 2, [x >= 0])),
    "squared_l2": (prox.squared_l2(w), 20, lambda x: (w @ x**2 / 2, [])),
    "elastic_net": (prox.elastic_net(1, 2), 20, lambda x: (cp.norm1(x) + cp.sum(x**2), [])),
    "group_lasso": (prox.group_lasso(3), (4, 5), lambda x: (3 * cp.mixed_norm(matrix(x)), [])),
    "groups": (
        prox.group_lasso([1.0, 2, 30], labels),
        20,
        lambda x: (sum(c * cp.norm(x[labels == i]) for i, c in enumerate([1, 2, 30])), []),
    ),
    "conjugate": (prox.conjugate(prox.l1_ball(2)), 20, lambda x: (2 * cp.norm_inf(x), [])),
    "second_order_cone": (prox.second_order_cone(), 20, lambda x: (0, [cp.norm(x[1:]) <= x[0]])),
    "friction_cones": (
        prox.second_order_cone(slopes),
        (4, 5),
        lambda x: (
            0,
            [cp.SOC(cp.multiply(slopes, matrix(x)[:, 0]), matrix(x)[:, 1:], 1), x[0] >= 0],
        ),
    ),
    "nuclear_norm": (prox.nuclear_norm(3), (4, 5), lambda x: (3 * cp.normNuc(matrix(x)), [])),
    "psd_cone": (
        prox.psd_cone(),
        (4, 4),
        lambda x: (0, [cp.reshape(x, (4, 4), order="C") == cp.Variable((4, 4), PSD=True)]),
    ),
    "from_optax": (
        prox.from_optax(optax.projections.projection_l2_ball, scale=2),
        20,
        lambda x: (0, [cp.norm(x) <= 2]),
    ),
}
UNIFORM_ONLY = ("second_order_cone", "friction_cones", "nuclear_norm", "psd_cone", "from_optax")


def by_cvxpy(g, v, step, weights):
    x = cp.Variable(v.size)
    penalty, constraints = g(x)
    objective = step * penalty + weights.ravel() @ (x - v.ravel()) ** 2 / 2
    accuracy = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **accuracy)
    return x.value.reshape(v.shape)


@jax.jit
def in_metric(prox, v, weights):
    """With F = 0, the first step of Algorithm 2 is the prox in the metric."""
    solver = gj.AGRAAL(init_step=0.7, metric=weights)
    return solver.step(jnp.zeros_like, solver.init(jnp.zeros_like, v), prox=prox).z


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", CASES)
def test_against_cvxpy(name):
    ours, shape, g = CASES[name]
    apply = jax.jit(lambda prox, v: prox(v, 0.7))
    for seed, size in enumerate((2, 0.05)):
        rng = np.random.default_rng(seed)
        v, weights = size * rng.normal(size=shape), 10 ** rng.uniform(-1, 1, shape)
        np.testing.assert_allclose(apply(ours, v), by_cvxpy(g, v, 0.7, np.ones(shape)), atol=1e-4)
        if name in UNIFORM_ONLY:
            with pytest.raises(ValueError, match="no exact form"):
                in_metric(ours, v, weights)
        else:
            expected = by_cvxpy(g, v, 0.7, weights)
            np.testing.assert_allclose(in_metric(ours, v, weights), expected, atol=3e-4)
    assert jax.eval_shape(apply, ours, v.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("name", CASES)
def test_derivative(name):
    ours, shape, _ = CASES[name]
    v, dv = 2 * np.random.default_rng(2).normal(size=(2, *np.atleast_1d(shape)))
    jvp = jax.jit(lambda v: jax.jvp(lambda v: ours(v, 0.7), (v,), (dv,)))
    difference = (jvp(v + 1e-6 * dv)[0] - jvp(v - 1e-6 * dv)[0]) / 2e-6
    np.testing.assert_allclose(jvp(v)[1], difference, atol=1e-7)
    assert np.isfinite(jvp(0 * v)).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cones_with_extreme_slopes(dtype):
    v = np.array([[2, 0, 0], [-2, 0, 0], [2, 3, 4], [-2, 3, 4]], dtype)
    ray, halfspace = np.maximum(v, 0) * [1, 0, 0], np.maximum(v, 0)
    for slope, expected in (0, ray), (1e-30, ray), (1e30, halfspace), (np.inf, halfspace):
        np.testing.assert_allclose(prox.second_order_cone(slope)(v), expected, atol=1e-25)
    on_the_ray = jax.jacfwd(prox.second_order_cone(0))(v[0])
    np.testing.assert_array_equal(on_the_ray, np.diag([1, 0, 0]))


def test_slopes_follow_the_leaves_and_are_checked():
    v = {"ice": np.array([3.0, 4]), "rock": np.array([[3.0, 4], [3, 4]])}
    found = prox.second_order_cone({"ice": 0, "rock": [0.5, 2]})(v)
    np.testing.assert_allclose(np.vstack([found["ice"], found["rock"]]), [[3, 0], [4, 2], [3, 4]])
    with pytest.raises(ValueError, match="slope must not be negative"):
        prox.second_order_cone([0.5, -1])
    with pytest.raises(ValueError, match="one for each of the 2 slices"):
        prox.second_order_cone([1, 2, 3])(v["rock"])


@pytest.mark.slow
def test_the_speed_of_a_sliding_mass_and_its_derivative_in_the_friction():
    """By Coulomb's law, with De Saxce's term, it loses `mu` times the normal impulse or sticks."""

    def speed(mu):
        after = lambda r: r + jnp.array([-1.0, 1.2, 0.9])
        F = lambda r: after(r).at[0].add(mu * jnp.sqrt(jnp.sum(after(r)[1:] ** 2) + 1e-200))
        sol = gj.solve(F, jnp.zeros(3), prox=prox.second_order_cone(mu), tol=1e-11)
        return after(sol.value)[1] / 0.8

    mu = np.array([0, 0.3, 1, 1.2, 2])
    found, slope = jax.jit(jax.vmap(jax.value_and_grad(speed)))(mu)
    np.testing.assert_allclose(found, np.maximum(1.5 - mu, 0), atol=1e-9)
    np.testing.assert_allclose(slope, [-1, -1, -1, -1, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box", "l1", "l1_nonnegative", "squared_l2", "elastic_net"])
def test_closed_form_of_the_residual(name):
    ours, (z, Fz) = CASES[name][0], np.random.default_rng(0).normal(size=(2, 20))
    sol = gj.solve(lambda z: Fz, z, prox=ours, tol=0, max_steps=0)
    np.testing.assert_allclose(sol.residual, np.linalg.norm(z - ours(z - Fz, 1.0)))


@pytest.mark.parametrize("n", [1, 5, 100, 3000])
def test_simplex_with_ties_and_huge_entries(n):
    project, rng = jax.jit(prox.simplex().__call__), np.random.default_rng(n)
    for v in (rng.normal(size=n), np.zeros(n), rng.integers(3, size=n) / 2, 1e17 * rng.random(n)):
        np.testing.assert_allclose(project(v), onto_simplex(v), atol=1e-14)
    assert np.isnan(project(np.full(n, np.nan))).all()


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 300, 1000])
@pytest.mark.parametrize("sorts", [False, True])
def test_many_small_entries_beside_a_large_one(n, sorts, request):
    """In float32, each is right to about the last place of the total."""
    if sorts:
        request.getfixturevalue("as_on_a_gpu")
    rng, ids = np.random.default_rng(n), np.zeros(n, int)
    for ours in (prox.simplex(), prox.simplex(segments=ids), prox.l1_ball()):
        project = jax.jit(ours.__call__)
        for top, spread in itertools.product((0.999, 0.99, 0.5), (0, 2e-6, 1e-4, 1e-2)):
            v = np.float32(0.25 + np.r_[top, spread * rng.random(n - 1)])
            np.testing.assert_allclose(project(v), onto_simplex(np.float64(v)), atol=2e-7, rtol=0)


@pytest.mark.filterwarnings("ignore::graal_jax.ConvergenceWarning")
def test_a_conjugate_that_rounds_to_zero_is_no_solution():
    options = {"prox": prox.conjugate(prox.l1(1.0)), "tol": 1e-3, "max_steps": 200}
    for c in np.float32([1e3, 1e9, 1e12]):
        sol = gj.solve(lambda z, c: z - c, np.zeros(2, "f4"), (c,), **options)
        assert np.allclose(sol.value, 1, atol=1e-3) if sol.converged else c > 1e3


def test_a_pytree_is_one_vector_unless_split_into_blocks():
    v = {"a": jnp.array([3.0]), "b": (jnp.array(4.0), jnp.zeros(0))}
    np.testing.assert_allclose(prox.l2_ball(1)(v, 1.0)["a"], 0.6)
    out = prox.blocks({"a": prox.l2_ball(1), "b": lambda v, t: v})(v, 1.0)
    assert (out["a"], out["b"][0]) == (1, 4)
    with pytest.raises(TypeError, match="blocks has proxes for the structure"):
        prox.blocks((None, None))(v, 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.box([0, 2], 1), "lower must not exceed upper"),
        (lambda: prox.box(jnp.zeros(2), jnp.ones(3)), "must broadcast together"),
        (lambda: prox.box(np.nan, 1), "lower must not exceed upper"),
        (lambda: prox.l2_ball(-1), "radius must not be negative"),
        (lambda: prox.linf_ball(-1), "radius must not be negative"),
        (lambda: prox.simplex(-1), "total must not be negative"),
        (lambda: prox.l1(jnp.array([1.0, -1])), "weight must not be negative"),
        (lambda: prox.halfspace([0, 0], 1), "normal must not be zero"),
        (lambda: prox.affine([[1, 1], [1, 1]], [0, 1]), "no solution"),
        (lambda: prox.group_lasso([1.0], [0, 1]), "labels from 0 to 0"),
        (lambda: prox.l1([1, 2])(jnp.ones(3), 1), r"weight has shape \(2,\)"),
        (lambda: prox.psd_cone()(jnp.ones(3), 1), "square matrices"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def recomputed(jaxpr, args, shape, rng):
    """Each reader of an array gets its own rounding of it, as it may from XLA's fused kernels."""
    values = dict(zip(jaxpr.invars, args, strict=True))
    read = lambda x: values[x] if isinstance(x, Var) else x.val
    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        if eqn.primitive.name in ("jit", "custom_jvp_call"):
            inner = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]
            out = recomputed(inner.jaxpr, inputs, shape, rng)
        else:
            is_long = lambda x: np.shape(x) == shape and x.dtype == float
            inputs = [x * rng.choice([1 - 4e-16, 1 + 4e-16]) if is_long(x) else x for x in inputs]
            out = eqn.primitive.bind(*inputs, **eqn.params)
            out = out if eqn.primitive.multiple_results else [out]
        values.update(zip(eqn.outvars, out, strict=True))
    return list(map(read, jaxpr.outvars))


@pytest.mark.parametrize("weights", [None, np.array([1, 2, 2, 0.5, 3])], ids=["even", "weighted"])
def test_a_simplex_needs_no_entry_to_equal_itself(weights):
    v, rng = np.array([0.7, 0.4, 0.4, 0.35, -1]), np.random.default_rng(0)
    expected = by_cvxpy(CASES["simplex"][2], v, 1, np.ones(5) if weights is None else 1 / weights)
    program = jax.make_jaxpr(lambda v, w: prox.simplex(2)._apply(v, 1.0, w))(v, weights).jaxpr
    for _ in range(20):
        (out,) = recomputed(program, jax.tree.leaves((v, weights)), v.shape, rng)
        np.testing.assert_allclose(out, expected, atol=1e-6)
