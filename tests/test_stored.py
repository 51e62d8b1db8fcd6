"""States that commit f7e09e2 stored, in format 1, open whole and go on."""

import pickle
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import stored_states
from reference import assert_same

FOLDER = Path(__file__).parent / "stored" / "1"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "states.pickle").read_bytes())


def test_orbax_and_pickle_open_into_todays_structures(stored):
    today = jax.eval_shape(lambda: stored_states.states(0))
    with ocp.StandardCheckpointer() as saver:
        restored = saver.restore(FOLDER / "orbax", jax.tree.map(jax.numpy.zeros_like, today))
    assert jax.tree.structure(restored) == jax.tree.structure(stored) == jax.tree.structure(today)
    assert_same(restored, stored)
    assert_same(pickle.loads(pickle.dumps(stored)), stored)


@pytest.mark.parametrize("name", stored_states.SOLVERS)
def test_a_solve_goes_on(name, stored):
    sol = stored_states.solve(name, state=stored[name], tol=1e-9, history=True, max_steps=2000)
    assert sol.converged and int(sol.num_steps) == 7 + np.isfinite(sol.history.residual).sum()
    np.testing.assert_allclose(sol.value, stored_states.SOLUTION, atol=1e-8)


@pytest.mark.parametrize("name", stored_states.OPTIMIZERS)
def test_training_goes_on(name, stored):
    resumed, unbroken = stored_states.train(name, 10, stored[name]), stored_states.train(name, 17)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), resumed, unbroken)
