"""What is released: the public names, their arguments, and the layout of stored states."""

import inspect
import json
from pathlib import Path

import jax
import numpy as np

import graal_jax as gj

RELEASED = Path(__file__).with_name("interface.json")


def names():
    found = {}
    for module in (gj, gj.baselines, gj.optim, gj.plot, gj.problems, gj.prox, gj.traffic):
        # `graal_jax.pyomo` is there only once it has been imported.
        assert {name for name in dir(module) if name[0] != "_"} - {"pyomo"} == set(module.__all__)
        for name in module.__all__:
            value = getattr(module, name)
            made_by_users = callable(value) and name not in (
                "Solution",
                "Status",
                "Equilibrium",
                "Paths",
                "ConvergenceWarning",
            )
            arguments = inspect.signature(value).parameters if made_by_users else ()
            found[f"{module.__name__}.{name}"] = " ".join(x for x in arguments if x[0] != "_")
    return found


def run(solver):
    if isinstance(solver, gj.PrimalDual):
        return gj.saddle(lambda x, y: x @ x + x.sum() * y, np.ones(3), 1.0, solver=solver)
    return gj.solve(lambda z: z, np.ones(3), solver=solver)


def states():
    solvers = [gj.AGRAAL(ergodic=True), gj.Accelerated(), gj.GRAAL(0.1), gj.InteriorPoint()]
    solvers += [gj.PrimalDual()]
    solvers += [getattr(gj.baselines, name)(0.1) for name in gj.baselines.__all__]
    layout = lambda solver: jax.tree.leaves_with_path(jax.eval_shape(lambda: run(solver).state))
    describe = lambda path, x: f"{jax.tree_util.keystr(path)}:{x.dtype}{list(x.shape)}"
    found = {type(s).__name__: layout(s) for s in solvers}
    limits = {"inequalities": lambda z: gj.cone(z[0], z[1:]), "solver": gj.InteriorPoint()}
    on_cones = jax.eval_shape(lambda: gj.solve(lambda z: z, np.ones(3), **limits).state)
    found["InteriorPoint on cones"] = jax.tree.leaves_with_path(on_cones)
    return {name: " ".join(describe(*leaf) for leaf in leaves) for name, leaves in found.items()}


def test_public_names_and_arguments():
    assert names() == json.loads(RELEASED.read_text())["names"]


def test_layout_of_stored_states():
    assert states() == json.loads(RELEASED.read_text())["states"]
