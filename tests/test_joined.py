"""Small arrays are solved as one vector, and nothing of that may show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_same, monotone, onto_simplex

import graal_jax as gj
from graal_jax._solve import joining

A, b = monotone(0, n=10)
START = {"a": np.zeros((2, 3)), "b": (0.0, np.zeros(0)), "c": np.zeros(3)}
PROX = gj.prox.blocks({"a": gj.prox.nonnegative(), "b": None, "c": gj.prox.simplex()})
flat = lambda z: jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(z)])


def F(z):
    out = A @ flat(z) - b
    return {"a": out[:6].reshape(2, 3), "b": (out[6], out[:0]), "c": out[7:]}


@pytest.mark.parametrize(
    "solver", [gj.AGRAAL(ergodic=True), pytest.param(gj.Accelerated(), marks=pytest.mark.slow)]
)
def test_it_goes_on_as_a_loop_on_the_arrays_does(solver):
    """These steps take `Accelerated` through a survey, whose probes must be the same."""
    step = jax.jit(lambda state: solver.step(F, state, prox=PROX))
    options = {"prox": PROX, "solver": solver, "tol": 0}
    first = gj.solve(F, START, max_steps=5, history=lambda z: z["c"], **options)
    assert_same(first.history.value[-1], first.value["c"])
    state = first.state.solver
    for _ in range(28):
        state = step(state)
    second = gj.solve(F, START, max_steps=28, state=first.state, **options)
    close = lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-7, atol=1e-9, strict=True)
    jax.tree.map(close, second.state.solver, state)


def test_the_answer_and_the_size_of_the_program(monkeypatch):
    x = np.zeros(10)
    for _ in range(5000):
        x = x - 0.02 * (A @ x - b)
        x = np.r_[np.maximum(x[:6], 0), x[6], onto_simplex(x[7:])]
    np.testing.assert_allclose(flat(gj.solve(F, START, prox=PROX).value), x, atol=1e-7)

    def size():
        solve = lambda: gj.solve(lambda z: [x - 1 for x in z], [jnp.zeros(2)] * 12).value
        return jax.jit(solve).lower().as_text().count("\n")

    joined = size()
    monkeypatch.setattr(joining, "is_on_one_device", lambda inputs: False)
    assert joined < size() / 2
