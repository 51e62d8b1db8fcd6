"""States of formats 1 to 4, from commits f7e09e2, c5d7986, a78ff48 and 0945ad3, open and go on."""

import io
import pickle
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import stored_states
from reference import assert_same

FOLDER = Path(__file__).parent / "stored"
FORMATS = stored_states.STEPS


def stored(version):
    return pickle.loads((FOLDER / str(version) / "states.pickle").read_bytes())


@pytest.mark.parametrize("version", FORMATS)
def test_orbax_and_pickle_open_into_todays_structures(version):
    today, pickled = jax.eval_shape(lambda: stored_states.states(version)), stored(version)
    with ocp.StandardCheckpointer() as saver:
        empty = jax.tree.map(jax.numpy.zeros_like, today)
        restored = saver.restore(FOLDER / str(version) / "orbax", empty)
    assert jax.tree.structure(restored) == jax.tree.structure(pickled) == jax.tree.structure(today)
    assert_same(restored, pickled)
    assert_same(pickle.loads(pickle.dumps(pickled)), pickled)


def classes_named(data):
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Noting(io.BytesIO(data)).load()
    return {x for x in found if x[0].startswith("graal_jax")}


@pytest.mark.parametrize("version", [3, 4])
def test_a_new_pickle_names_the_same_classes(version):
    old = (FOLDER / str(version) / "states.pickle").read_bytes()
    assert classes_named(pickle.dumps(stored(version))) == classes_named(old) != set()


@pytest.mark.slow
@pytest.mark.parametrize("name", stored_states.solvers(3) | stored_states.solvers(4))
def test_a_solve_goes_on(name):
    for version in (v for v in FORMATS if name in stored_states.solvers(v)):
        state = stored(version)[name]
        sol = stored_states.solve(name, state=state, tol=1e-9, history=True, max_steps=2000)
        assert sol.converged
        before = stored_states.steps_of(name, version)
        assert int(sol.num_steps) == before + np.isfinite(sol.history.residual).sum()
        np.testing.assert_allclose(sol.value, stored_states.SOLUTION, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "version"), [(name, v) for v in FORMATS for name in stored_states.optimizers(v)]
)
def test_training_goes_on(name, version):
    resumed = stored_states.train(name, 10, stored(version)[name])
    unbroken = stored_states.train(name, 10 + FORMATS[version])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), resumed, unbroken)
