"""Simplices of different lengths, and thresholds in a wide metric."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import onto_simplex

import graal_jax as gj

rng = np.random.default_rng(0)
IDS, TOTALS = rng.permutation(np.repeat([0, 1, 3, 4], [1, 30, 5, 4])), np.array([2, 1, 9, 0.5, 0])


@pytest.fixture(params=["cpu", "gpu"])
def either_way(request):
    if request.param == "gpu":
        request.getfixturevalue("as_on_a_gpu")


def one_by_one(v, ids, totals):
    out = np.zeros(len(v))
    for label in set(ids):
        out[ids == label] = onto_simplex(v[ids == label], totals[label])
    return out


def in_metric(prox, v, metric):
    """One step from v with F = 0 is the prox in the metric."""
    solver = gj.AGRAAL(metric=metric, init_step=1.0)
    return solver.step(jnp.zeros_like, solver.init(jnp.zeros_like, v), prox=prox).z


def test_values_and_derivatives(either_way):
    project = jax.jit(lambda v, totals: gj.prox.simplex(totals, segments=IDS)(v, 1.0))
    v = rng.normal(size=40)
    for x in (v, 1e6 + v.round(), np.where(np.arange(40) == np.argmax(IDS == 1), -np.inf, v)):
        np.testing.assert_allclose(project(x, TOTALS), one_by_one(x, IDS, TOTALS), atol=1e-13)
    dv, dt, totals = 1e-7 * rng.normal(size=40), 1e-7 * rng.normal(size=5), TOTALS + 1
    change = one_by_one(v + dv, IDS, totals + dt) - one_by_one(v, IDS, totals)
    np.testing.assert_allclose(jax.jvp(project, (v, totals), (dv, dt))[1], change, atol=1e-14)


@pytest.mark.parametrize("segments", [None, np.zeros(20, int)], ids=["one", "segments"])
def test_a_heavy_entry_does_not_pin_the_level(segments, either_way):
    v = (rng.integers(3, size=(100, 20)) / 2).astype("f4")
    w = (10 ** rng.uniform(-5, 5, (100, 20))).astype("f4")
    low, high = np.full((100, 1), -1e6), np.full((100, 1), 1e6)
    for _ in range(120):
        level = (low + high) / 2
        expected = np.maximum(v - level / w, 0)
        is_low = expected.sum(1, keepdims=True) > 1
        low, high = np.where(is_low, level, low), np.where(is_low, high, level)
    prox = gj.prox.simplex(segments=segments)
    found = jax.jit(jax.vmap(lambda v, w: in_metric(prox, v, w)))(v, w)
    np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [gj.AGRAAL(), gj.InteriorPoint()], ids=type)
def test_new_labels_share_the_program(solver, caplog):
    c, totals = rng.normal(size=40), TOTALS + 1
    options = lambda ids: {"prox": gj.prox.simplex(totals, segments=ids), "solver": solver}
    solve = lambda ids: gj.solve(jnp.subtract, np.zeros(40), (c,), tol=1e-9, **options(ids)).value
    np.testing.assert_allclose(solve(IDS), one_by_one(c, IDS, totals), atol=1e-8)
    with jax.log_compiles():
        other = solve(ids := np.arange(40) % 3)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(other, one_by_one(c, ids, totals), atol=1e-8)


def test_bad_labels():
    for options, cause in [
        ({"segments": [0.0, 1.0]}, "integer array"),
        ({"segments": [0, 2], "total": [1, 1]}, "labels from 0 to 1"),
        ({"segments": [0, 0, 1]}, "shape of z"),
        ({"segments": [0, 0], "axis": 0}, "not both"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            gj.prox.simplex(**options)(np.ones(2), 1.0)
