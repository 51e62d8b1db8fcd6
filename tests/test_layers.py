"""A solve as a layer of a model: either mode alone, masking, budgets, aux and modules."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import affine, monotone

import graal_jax as gj

SIZES = pytest.mark.parametrize("n", [3, 300], ids=["direct", "matrix-free"])


def triple(x):
    """3 x, by a loop that JAX cannot transpose."""
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x), (0, x))[1]


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, g: (x * x * triple(g),))


@pytest.mark.slow
@SIZES
def test_reverse_mode_alone_on_rows_of_many_scales(n):
    (A, _), rng = monotone(0, n, shift=1), np.random.default_rng(0)
    rows, z = 10 ** rng.uniform(-5, 5, n), 1 + rng.random(n)

    def loss(c):
        F = lambda z: rows * (A @ z + cube(z) - c)
        sol = gj.solve(F, z, prox=gj.prox.nonnegative(), tol=1e-6)
        return jnp.where(sol.converged, sol.value.sum(), 0)

    c = np.stack([A @ z + z**3, np.nan * z])
    expected = np.linalg.solve((A + np.diag(3 * z**2)).T, np.ones(n))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(c), [expected, 0 * z], atol=1e-9)


@SIZES
def test_forward_mode_alone(n):
    A, b = monotone(0, n)
    root = lambda b: gj.solve(lambda z: A @ z + triple(z) - b, 0 * b, tol=1e-9).value
    tangent = jax.jit(lambda b: jax.jvp(root, (b,), (b,))[1])(b)
    np.testing.assert_allclose(tangent, np.linalg.solve(A + 3 * np.eye(n), b), atol=1e-9)


def test_second_derivative_by_reverse_mode_alone():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))
    root = lambda c: gj.solve(lambda z: square(z) - c, 1.0, tol=1e-12).value
    assert jax.jit(jax.grad(jax.grad(root)))(4.0) == pytest.approx(-1 / 32)


@pytest.mark.slow
def test_calibration_through_an_ode(relaxed):
    def end(start, rate):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.01, start, rate).ys[0]

    start = lambda rate: gj.solve(lambda y: end(y, rate) - 1, 0.0, tol=1e-9).value
    assert jax.jit(jax.grad(start))(0.5) == pytest.approx(np.exp(0.5), rel=1e-4)


def test_a_constraint_needs_only_a_gradient():
    sol = gj.minimize(lambda x: (x - 3) ** 2, 0.5, inequalities=lambda x: cube(x) + x - 2)
    assert sol.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("prox", "values"),
    [(gj.prox.psd_cone(), [2, 2, -1, -1]), (gj.prox.nuclear_norm(0.5), [2, 2, 0, 0])],
    ids=["psd_cone", "nuclear_norm"],
)
def test_second_derivatives_at_repeated_values(prox, values):
    Q, W, E = np.random.default_rng(0).normal(size=(3, 4, 4))
    Q = np.linalg.qr(Q)[0]
    gradient = jax.grad(lambda X: jnp.sum(W * prox(X) ** 2))
    both = jax.jit(lambda X: jax.jvp(gradient, (X,), (E,)))
    X, h = Q * np.array(values, float) @ Q.T, 1e-5
    np.testing.assert_allclose(
        both(X)[1], (both(X + h * E)[0] - both(X - h * E)[0]) / (2 * h), atol=1e-7
    )


@pytest.mark.parametrize("rows", [4, 200])
def test_second_derivative_of_a_wide_spectrum_is_right_or_nan(rows):
    X, W, E = np.random.default_rng(0).normal(size=(3, rows, 4))
    U, _, Vh = np.linalg.svd(X, full_matrices=False)

    def in_numpy(X):
        U, values, Vh = np.linalg.svd(X, full_matrices=False)
        return np.sum(W * (U * np.maximum(values - 1, 0) @ Vh))

    along = lambda s, X: jnp.sum(np.float32(W) * gj.prox.nuclear_norm()(X + s * np.float32(E)))
    second = jax.jit(jax.grad(jax.grad(along)))
    for largest in (5, 1000):
        X, h = U * [largest, 3, 2, 0.3] @ Vh, 1e-3
        expected = (in_numpy(X + h * E) - 2 * in_numpy(X) + in_numpy(X - h * E)) / h**2
        expected = np.nan if (rows, largest) == (200, 1000) else expected
        np.testing.assert_allclose(second(np.float32(0), np.float32(X)), expected, rtol=1e-2)


@pytest.mark.slow
def test_masking_in_a_second_derivative():
    def loss(w, masked):
        solve = lambda c: gj.solve(lambda z: c * z - w**2, 0.0, tol=1e-9, max_steps=500)
        sol = jax.vmap(solve)(np.array([1.0, 0.0]))
        return jnp.where(sol.converged | ~masked, sol.value, 0).sum()

    second = jax.jit(jax.grad(jax.grad(loss)))
    assert second(1.0, True) == pytest.approx(2) and np.isnan(second(1.0, False))


@pytest.mark.slow
def test_a_custom_vjp_of_the_data_alone_leaves_both_modes():
    root = lambda c, b: gj.solve(lambda z: 2 * z - c - cube(b), 0.0, tol=1e-9).value
    assert jax.jit(jax.jacfwd(root))(1.0, 2.0) == pytest.approx(0.5)
    total = lambda b: jax.vmap(root, (None, 0))(1.0, b).sum()
    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.array([1.0, 2.0])), [1.5, 6])


@pytest.mark.slow
def test_training_on_a_fixed_budget():
    A, b = monotone(0, shift=1)

    def gradient(steps, **options):
        solve = lambda b: gj.solve(affine, 0 * b, (A, b), tol=0, max_steps=steps, **options)
        return jax.grad(lambda b: solve(b).value.sum())(b)

    expected = np.linalg.solve(A.T, np.ones(8))
    np.testing.assert_allclose(gradient(500), expected)
    assert np.isnan(gradient(20)).all()
    np.testing.assert_allclose(gradient(20, differentiate="always"), expected)
    with pytest.raises(ValueError, match="differentiate must be"):
        gradient(20, differentiate=True)


@pytest.mark.slow
@pytest.mark.parametrize("over", [jax.vmap, gj.batch])
def test_failed_instances_are_masked_out_of_a_shared_gradient(over):
    def loss(w, data, masked):
        F = lambda z, c: (z - w * jnp.log(c), w * z * c)
        sol = over(lambda c: gj.solve(F, np.zeros(2), (c,), has_aux=True, tol=1e-9))(data)
        return jnp.where(sol.converged[:, None] | ~masked, sol.value + sol.aux, 0).sum()

    gradient, w = jax.jit(jax.grad(loss)), np.array([2.0, 3.0])
    np.testing.assert_allclose(gradient(w, np.array([-1, np.e, 0]), True), 1 + 2 * np.e * w)
    np.testing.assert_array_equal(gradient(w, -np.ones(3), True), 0)
    for data in (np.array([-1, np.e, 0]), -np.ones(3)):
        assert np.isnan(gradient(w, data, False)).all()


@pytest.mark.slow
def test_masking_does_not_copy_shared_weights():
    layer = lambda W, x: gj.fixed_point(lambda z: jnp.tanh(W @ z + x), 0 * x).value
    gradient = jax.grad(lambda W, X: jax.vmap(layer, (None, 0))(W, X).sum())
    assert "7x300x300" not in jax.jit(gradient).lower(np.eye(300), np.ones((7, 300))).as_text()


@pytest.mark.slow
def test_aux_in_every_form():
    with_aux = lambda value, z, c: (value, {"product": z * c, "count": 1})
    options = {"has_aux": True, "tol": 1e-10}
    forms = [
        lambda c: gj.complementarity(lambda z: with_aux(z - c, z, c), 0.0, **options).aux,
        lambda c: gj.fixed_point(lambda z: with_aux((z + c) / 2, z, c), 0.0, **options).aux,
        lambda c: gj.minimize(lambda x: with_aux((x - c) ** 2, x, c), 0.0, **options).aux,
        lambda c: gj.saddle(lambda x, y: with_aux((x - c) * y, x, c), 0.0, 0.0, **options).aux,
        lambda c: gj.nash([lambda x: with_aux((x[0] - c) ** 2, x[0], c)], [0.0], **options).aux[0],
    ]
    for form in forms:
        value, slope = jax.jit(jax.value_and_grad(lambda c, f=form: f(c)["product"]))(3.0)
        np.testing.assert_allclose([value, slope], [9, 6])


def test_a_pair_without_has_aux_is_explained():
    for form in (gj.solve, gj.minimize, gj.fixed_point):
        with pytest.raises(TypeError, match="pass has_aux=True"):
            form(lambda x: (x, {"a": x}), 0.0)
        with pytest.raises(TypeError, match="must return a pair"):
            form(lambda x: x, 0.0, has_aux=True)


class Block(eqx.Module):
    weight: jax.Array
    activation: callable
    size: int

    def __call__(self, z):
        return self.activation(z[: self.size] / 2) + self.weight


def cell(nnx):
    class Cell(nnx.Module):
        def __init__(self, weight):
            self.weight, self.size = nnx.Param(weight), 2
            self.calls = nnx.Variable(jnp.int32(7))

        def __call__(self, z):
            return z[: self.size] / 2 + self.weight[...]

    return Cell


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["equinox", "nnx"])
def test_modules(kind, request):
    make = cell(request.getfixturevalue(kind)) if kind == "nnx" else lambda w: Block(w, jnp.abs, 2)
    w, z0 = jnp.array([1.0, 2.0]), np.zeros(2)

    def total(w):
        as_argument = gj.fixed_point(lambda z, m: m(z), z0, (make(w),), tol=1e-9)
        return as_argument.value.sum() + gj.fixed_point(make(w), z0, tol=1e-9).value.sum()

    value, gradient = jax.jit(jax.value_and_grad(total))(w)
    np.testing.assert_allclose([value, *gradient], [12, 4, 4])
    fitted = gj.minimize(lambda m: jnp.sum((m(z0) - 5) ** 2), make(w), tol=1e-9).value
    np.testing.assert_allclose(fitted(z0), 5)
    assert type(fitted) is type(make(w)) and type(fitted.size) is int
    assert fitted.calls[...] == 7 if kind == "nnx" else fitted.activation is jnp.abs


def test_a_module_as_a_bound():
    block = lambda w: Block(jnp.array(w), jnp.abs, 2)
    F = lambda m: Block(m.weight - 2, None, None)
    sol = gj.complementarity(F, block([0.0, 0.0]), upper=block([1.0, 3.0]), tol=1e-9)
    np.testing.assert_allclose(sol.value.weight, [1, 2])
    with pytest.raises(TypeError, match=r"result.activation is"):
        gj.batch(block)(np.ones(2))


def test_integers_outside_modules_are_still_unknowns():
    sol = gj.solve(lambda z: {"x": z["x"] - 0.5, "name": None}, {"x": 0, "name": "x"}, tol=1e-9)
    assert sol.value == {"x": pytest.approx(0.5), "name": "x"}


def test_a_step_of_a_batch_does_not_touch_the_whole_history():
    solve = lambda c: gj.solve(lambda z: z**3 - c, 1.0, history=True, max_steps=777, tol=1e-9)
    c = np.array([1.0, 8.0, 1e3])
    lowered = jax.jit(jax.vmap(solve)).lower(c)
    assert not [x for x in lowered.as_text().splitlines() if "select" in x and "3x777" in x]
    together = lowered.compile()(c).history.residual
    for i in range(3):
        np.testing.assert_allclose(together[i], solve(c[i]).history.residual, rtol=1e-3, atol=1e-12)
