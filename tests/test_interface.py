"""What is released: the public names, their arguments and defaults, results, and stored states.

`python tests/test_interface.py` adds what is new to `interface.json`, and changes nothing in it.
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import graal_jax as gj

RELEASED = Path(__file__).with_name("interface.json")
MODULES = gj, gj.baselines, gj.optim, gj.plot, gj.problems, gj.prox, gj.traffic
RESULTS = gj.Solution, gj.Status, gj.ConvergenceWarning, gj.traffic.Equilibrium, gj.traffic.Paths


def public():
    for module in MODULES:
        # `graal_jax.pyomo` is there only once it has been imported.
        assert {name for name in dir(module) if name[0] != "_"} - {"pyomo"} == set(module.__all__)
        yield from ((f"{module.__name__}.{x}", getattr(module, x)) for x in module.__all__)


def signature(fn):
    """With the order, the kind and the default of each argument."""
    given = [x for x in inspect.signature(fn).parameters.values() if x.name[0] != "_"]
    text = str(inspect.Signature([x.replace(annotation=x.empty) for x in given]))
    return re.sub(r" at 0x\w+", "", text)


def names():
    found = {}
    for name, value in public():
        found[name] = signature(value) if callable(value) and value not in RESULTS else ""
        if dataclasses.is_dataclass(value):
            methods = inspect.getmembers(value, inspect.isfunction)
            found |= {f"{name}.{x}": signature(fn) for x, fn in methods if x[0] != "_"}
    return found


def fields(cls):
    names = getattr(cls, "_fields", None) or [x.name for x in dataclasses.fields(cls)]
    computed = [x for x, value in vars(cls).items() if isinstance(value, property)]
    return " ".join(x for x in [*names, *computed] if x[0] != "_")


def results():
    options = {"inequalities": lambda z: z, "history": True, "max_steps": 1}
    sol = jax.eval_shape(lambda: gj.solve(lambda z: z, np.ones(3), **options))
    classes = gj.Solution, type(sol.history), type(sol.multipliers), *RESULTS[3:]
    codes = {f"Status.{x.name}": int(x) for x in gj.Status}
    return {cls.__name__: fields(cls) for cls in classes} | codes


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


PARTS = {"names": names, "results": results, "states": states}


@pytest.mark.parametrize("part", PARTS)
def test_it_is_as_released(part):
    assert PARTS[part]() == json.loads(RELEASED.read_text())[part]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    released = json.loads(RELEASED.read_text())
    added = {part: found() | released.get(part, {}) for part, found in PARTS.items()}
    RELEASED.write_text(json.dumps(added, indent=1) + "\n")
