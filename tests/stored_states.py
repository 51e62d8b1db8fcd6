"""The states in `stored/`. To add a format, run this under that release with a new folder."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp

import graal_jax as gj

A, b = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]), np.array([4.0, 5, -1])
SOLUTION = [1, 2, 0]
SOLVERS = {
    "AGRAAL": gj.AGRAAL(),
    "ergodic": gj.AGRAAL(ergodic=True),
    "Accelerated": gj.Accelerated(),
    "GRAAL": gj.GRAAL(0.1),
    **{name: getattr(gj.baselines, name)(0.1) for name in gj.baselines.__all__},
}
OPTIMIZERS = {"optax": gj.optim.agraal(gj.prox.nonnegative())}
OPTIMIZERS["optax_ergodic"] = gj.optim.agraal(gj.prox.nonnegative(), ergodic=True)


def solve(name, **options):
    options |= {"prox": gj.prox.nonnegative(), "solver": SOLVERS[name]}
    return gj.solve(lambda z: A @ z - b, np.ones(3), **options)


def train(name, steps, carry=None):
    opt = OPTIMIZERS[name]

    def step(carry, _):
        updates, state = opt.update({"w": A @ carry[0]["w"] - b}, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params = {"w": np.ones(3)}
    return jax.lax.scan(step, carry or (params, opt.init(params)), length=steps)[0]


def states(steps):
    solved = {name: solve(name, tol=0, max_steps=steps).state for name in SOLVERS}
    return solved | {name: train(name, steps) for name in OPTIMIZERS}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, made = Path(sys.argv[1]).resolve(), states(7)
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "orbax", made)
    (folder / "states.pickle").write_bytes(pickle.dumps(made))
