"""What an ordinary step consists of, and that an accelerator's way gives the right values."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.extend.core import subjaxprs
from reference import affine, monotone, onto_simplex
from test_prox import CASES

import graal_jax as gj

MAIN = pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.Accelerated()], ids=type)
rng = np.random.default_rng(0)


def decisions_in_a_step(fn, *args):
    """Its loops of unknown length and its branches, without those nested in them."""

    def count(jaxpr):
        decides = lambda x: x.primitive.name in ("while", "cond")
        inside = lambda x: sum(map(count, jax.extend.core.jaxprs_in_params(x.params)))
        return sum(1 if decides(x) else inside(x) for x in jaxpr.eqns)

    def bodies(jaxpr):
        if any(re.match("graal_step", str(x.source_info.name_stack)) for x in jaxpr.eqns):
            yield jaxpr
        else:
            for inner in subjaxprs(jaxpr):
                yield from bodies(inner)

    (body,) = bodies(jax.make_jaxpr(fn)(*args).jaxpr)
    return count(body)


@pytest.mark.slow
def test_decisions_on_a_gpu(as_on_a_gpu):
    def decisions(prox, shape, solver):
        solve = lambda z: gj.solve(jnp.sin, z, prox=prox, solver=solver, tol=1e-6).value
        return decisions_in_a_step(solve, jnp.ones(shape))

    for name, (prox, shape, _) in CASES.items():
        assert decisions(prox, shape, gj.AGRAAL()) == 0, name
    for prox in (gj.prox.simplex(), gj.prox.l2_ball(), gj.prox.group_lasso()):
        assert decisions(prox, 300, gj.AGRAAL(metric=1.0 + np.arange(300))) == 0
        assert decisions(prox, 300, gj.Accelerated()) == 2
        options = {"prox_x": prox, "prox_y": prox, "solver": gj.PrimalDual(), "tol": 1e-6}
        play = lambda z, options=options: gj.saddle(jnp.dot, z, z, **options).value
        assert decisions_in_a_step(play, jnp.ones(300)) == 1


@pytest.mark.slow
@MAIN
@pytest.mark.parametrize("tolerance", [{}, {"tol": 1e-9}, {"tol": 0, "max_steps": 600}], ids=str)
def test_one_prox_in_a_step(solver, tolerance):
    calls, scales = [], np.geomspace(1e-3, 1, 30)
    Q = np.linalg.qr(rng.normal(size=(30, 30)))[0]

    def counted(v):
        calls.append(1)
        return np.maximum(v, 0)

    prox = lambda v, t: jax.pure_callback(counted, v, v)
    M = Q * scales @ Q.T
    args = M, -M @ np.linspace(1, 2, 30)
    sol = gj.solve(
        lambda z, M, q: M @ z + q, np.zeros(30), args, prox=prox, solver=solver, **tolerance
    )
    assert sol.num_steps > 150 and len(calls) < 1.3 * int(sol.num_steps) + 60


@pytest.mark.slow
@MAIN
@pytest.mark.parametrize("prox", [gj.prox.simplex(3.0), gj.prox.l2_ball(0.1)], ids=type)
def test_it_stops_where_the_residual_first_passes(solver, prox):
    """A history has the residual of every step. Steep F makes the step's own bound loose."""
    A, b = monotone(0)
    options = {"prox": prox, "solver": solver, "max_steps": 2000}
    solve = lambda c, **more: gj.solve(affine, np.zeros(8), (c * A, c * b), **options, **more)
    scales = np.array([1e-2, 1, 1e4])
    residuals = jax.vmap(lambda c: solve(c, tol=0, history=True).history.residual)(scales)
    steps = jax.vmap(lambda c: solve(c, tol=1e-7).num_steps)(scales)
    np.testing.assert_allclose(steps, np.argmax(residuals <= 1e-7, 1) + 1, atol=1, rtol=0.03)


@pytest.mark.parametrize("shape, axis", [(40, None), (500, None), ((20, 30), None), ((300, 3), 0)])
def test_simplex_on_a_gpu(shape, axis, as_on_a_gpu):
    for v in (rng.normal(size=shape), 1e6 + rng.integers(3, size=shape) / 99, np.zeros(shape)):
        u = v - v.max()
        expected = (
            onto_simplex(u.ravel()) if axis is None else np.apply_along_axis(onto_simplex, 0, u)
        )
        np.testing.assert_allclose(
            gj.prox.simplex(axis=axis)(v).ravel(), expected.ravel(), atol=1e-13
        )


@pytest.mark.parametrize("dtype, error", [("f4", 1e-5), ("f8", 1e-12)])
def test_weighted_proxes_on_a_gpu(dtype, error, as_on_a_gpu):
    """One step from v with F = 0 is the prox in the metric."""

    def project(prox, v, metric):
        solver = gj.AGRAAL(metric=metric, init_step=1.0)
        return solver.step(jnp.zeros_like, solver.init(jnp.zeros_like, v), prox=prox).z

    shapes = {
        gj.prox.simplex: (lambda v, w, t: np.maximum(v - np.sinh(t) / w, 0), np.sum),
        gj.prox.l2_ball: (lambda v, w, t: v / (1 + np.exp(t) / w), np.linalg.norm),
    }
    for make, (point, size) in shapes.items():
        for span in (1, 3, 6):
            v = rng.uniform(size=200).astype(dtype)
            w = (10 ** rng.uniform(-span, span, 200)).astype(dtype)
            at = lambda t, data=(point, v.astype(float), w.astype(float)): data[0](*data[1:], t)
            t = scipy.optimize.brentq(lambda t, f=size, at=at: f(at(t)) - 1, -60, 60, xtol=1e-300)
            found = jax.jit(project)(make(np.ones((), dtype)), v, w)
            np.testing.assert_allclose(found, at(t), atol=error)


@pytest.mark.slow
def test_accelerated_takes_the_same_steps_on_a_gpu(request):
    game = gj.problems.matrix_game(rng.normal(size=(9, 12)))
    scales = np.geomspace(1e-2, 1, 40)
    solves = [
        lambda: game.solve(solver=gj.Accelerated(), tol=0, max_steps=150),
        lambda: gj.minimize(
            lambda x: jnp.sum(jnp.cumsum(scales * x - 1) ** 2),
            np.zeros(40),
            prox=gj.prox.l1(),
            solver=gj.Accelerated(),
            tol=0,
            max_steps=150,
        ),
    ]
    on_cpu = [solve().value for solve in solves]
    request.getfixturevalue("as_on_a_gpu")
    for solve, expected in zip(solves, on_cpu, strict=True):
        np.testing.assert_allclose(
            np.hstack(solve().value), np.hstack(expected), rtol=1e-5, atol=1e-8
        )


def test_sparse_products_and_balls_on_a_gpu(as_on_a_gpu):
    A, x = scipy.sparse.random_array((900, 300), density=0.1, rng=0), rng.normal(size=300)
    np.testing.assert_allclose(gj.sparse_matrix(A) @ x, A @ x, atol=1e-12)
    centers = 1e4 + rng.normal(size=(20, 5)).astype("f4")
    problem, x = gj.problems.ball_feasibility(centers, np.ones(20, "f4")), centers[0]
    d = x.astype(float) - centers[1:]
    expected = np.maximum(1 - 1 / np.linalg.norm(d, axis=1), 0) @ d / 20
    np.testing.assert_allclose(problem.operator(x, *problem.args), expected, atol=1e-6)
