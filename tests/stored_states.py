"""The states in `stored/`. To add a format, run this under that release with a new folder."""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import scipy.sparse

import graal_jax as gj

A, b = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]), np.array([4.0, 5, -1])
SOLUTION = [1, 2, 0]
STEPS = {1: 7, 2: 2, 3: 2, 4: 2}  # for each format; few enough that no solver has ended
SOLVERS = {
    "AGRAAL": gj.AGRAAL(),
    "ergodic": gj.AGRAAL(ergodic=True),
    "Accelerated": gj.Accelerated(),
    "GRAAL": gj.GRAAL(0.1),
    **{name: getattr(gj.baselines, name)(0.1) for name in gj.baselines.__all__},
}
SINCE_FORMAT_2 = {"InteriorPoint": gj.InteriorPoint(), "PrimalDual": gj.PrimalDual()}
# The same solution, from a program whose multipliers are in the state too.
SINCE_FORMAT_2 |= {f"{name}_program": getattr(gj, name)() for name in ("Auto", "Accelerated")}
SINCE_FORMAT_3 = {"sparse": gj.InteriorPoint(sparsity=scipy.sparse.csr_array(A))}
SINCE_FORMAT_3 |= {"descent": gj.InteriorPoint(), "curved_program": gj.Auto()}
# Format 4 added only these, so it holds no others.
CONES = dict.fromkeys(["cone", "cone_at_the_start", "curved_cone"], gj.InteriorPoint())
LATER = {"descent": 23, "cone_at_the_start": -2}  # more steps, for a state in another phase
OPTIMIZERS = {"optax": gj.optim.agraal(gj.prox.nonnegative())}
OPTIMIZERS["optax_ergodic"] = gj.optim.agraal(gj.prox.nonnegative(), ergodic=True)
OPTIMIZERS["optax_stochastic"] = gj.optim.stochastic_agraal(gj.prox.nonnegative())


def solvers(version):
    if version == 4:
        return CONES
    return (
        SOLVERS | (SINCE_FORMAT_2 if version > 1 else {}) | (SINCE_FORMAT_3 if version > 2 else {})
    )


def optimizers(version):
    return {3: list(OPTIMIZERS), 4: []}.get(version, ["optax", "optax_ergodic"])


def steps_of(name, version):
    return STEPS[version] + LATER.get(name, 0)


def solve(name, **options):
    options |= {"prox": gj.prox.nonnegative(), "solver": (solvers(3) | CONES)[name]}
    if name in CONES:
        bend = lambda z: (z - np.array(SOLUTION, float)) ** 3 if name == "curved_cone" else 0
        F = lambda z: A @ z - b - 9 * np.array(SOLUTION, float) + bend(z)
        within = lambda z: gj.cone(5**0.5, z)
        return gj.solve(F, np.array([9.0, 0, 9]), inequalities=within, **options)
    if name == "descent":  # zero is a local minimum of every merit function
        F = lambda z: (z - np.array([0.45, 0.9, -1])) ** 2 - np.array([0.55, 1.1, 0.5]) ** 2
        return gj.solve(F, np.array([0.0, 0, 1]), **options)
    if name == "curved_program":
        cost = lambda z: jax.numpy.cosh(z - np.array([1.0, 2, -1])).sum()
        return gj.minimize(cost, np.full(3, 3.0), inequalities=lambda z: z @ z - 9, **options)
    if name == "PrimalDual" or name.endswith("_program"):
        rows = {"inequalities": lambda z: z[:2] - 2, "equalities": lambda z: z.sum() - 3}
        return gj.minimize(
            lambda z: z @ A @ z / 2 - (b + 1) @ z, np.full(3, 9.0), **rows, **options
        )
    return gj.solve(lambda z: A @ z - b, np.ones(3), **options)


def train(name, steps, carry=None):
    opt = OPTIMIZERS[name]

    def step(carry, _):
        updates, state = opt.update({"w": A @ carry[0]["w"] - b}, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params = {"w": np.ones(3)}
    return jax.lax.scan(step, carry or (params, opt.init(params)), length=steps)[0]


def states(version):
    stopped = lambda name: solve(name, tol=0, max_steps=steps_of(name, version)).state
    trained = {name: train(name, STEPS[version]) for name in optimizers(version)}
    return {name: stopped(name) for name in solvers(version)} | trained


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1]).resolve()
    made = states(int(folder.name))
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "orbax", made)
    (folder / "states.pickle").write_bytes(pickle.dumps(made))
