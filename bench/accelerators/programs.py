"""What is compiled. Each is a function and its arguments, in float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import graal_jax as gj

Program = tuple[Callable[..., Any], tuple[Any, ...]]
MAIN = {"AGRAAL": gj.AGRAAL(), "Accelerated": gj.Accelerated(), "InteriorPoint": gj.InteriorPoint()}
TWO_BLOCKS = {"PrimalDual": gj.PrimalDual()}
_FIXED = {
    "GRAAL": gj.GRAAL(0.1),
    **{name: getattr(gj.baselines, name)(0.1) for name in gj.baselines.__all__},
}


def _shape(*sizes: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(sizes, jnp.float32)


def balls(solver: Any) -> Program:
    solve = lambda *data: gj.problems.ball_feasibility(*data).solve(solver=solver).value
    return jax.vmap(solve), (_shape(100, 2000, 1000), _shape(100, 2000))


def game(solver: Any) -> Program:
    return lambda A: gj.problems.matrix_game(A).solve(solver=solver).value, (_shape(1000, 1000),)


def logistic(solver: Any) -> Program:
    """With the shape and density of a9a."""
    A = scipy.sparse.random_array((32561, 123), density=0.113, dtype=np.float32, rng=0)
    problem = gj.problems.logistic_regression(A, np.resize([1.0, -1.0], A.shape[0]))
    return lambda problem: problem.solve(solver=solver).value, (problem,)


def gradient(solver: Any) -> Program:
    loss = lambda q, M: gj.problems.linear_complementarity(M, q).solve(solver=solver).value.sum()
    return jax.grad(loss), (_shape(500), _shape(500, 500))


MEASURED = {
    "100 ball instances, 2000 x 1000": (balls, MAIN),
    "game, 1000 x 1000": (game, MAIN | TWO_BLOCKS),
    "sparse logistic regression": (logistic, MAIN),
    "gradient of an LCP of 500": (gradient, MAIN),
}

_N = 200  # above the size at which a simplex is sorted
_ROWS = np.eye(3, _N, dtype=np.float32)
PROXES = {
    "nonnegative": gj.prox.nonnegative(),
    "box": gj.prox.box(0, 1),
    "linf_ball": gj.prox.linf_ball(),
    "l1": gj.prox.l1(),
    "squared_l2": gj.prox.squared_l2(),
    "elastic_net": gj.prox.elastic_net(),
    "simplex": gj.prox.simplex(),
    "l1_ball": gj.prox.l1_ball(),
    "l2_ball": gj.prox.l2_ball(),
    "group_lasso": gj.prox.group_lasso(1.0, np.arange(_N) // 4),
    "halfspace": gj.prox.halfspace(_ROWS[0], 1.0),
    "hyperplane": gj.prox.hyperplane(_ROWS[0], 1.0),
    "affine": gj.prox.affine(_ROWS, np.ones(3)),
    "second_order_cone": gj.prox.second_order_cone(),
    "conjugate": gj.prox.conjugate(gj.prox.l1_ball()),
    "blocks": gj.prox.blocks(gj.prox.simplex()),
    "from_optax": gj.prox.from_optax(optax.projections.projection_non_negative),
}
_SPECTRAL = {"psd_cone": gj.prox.psd_cone(), "nuclear_norm": gj.prox.nuclear_norm()}
assert {*PROXES, *_SPECTRAL} == set(gj.prox.__all__)


def _training(prox: Any) -> Callable[..., Any]:
    def run(A: jax.Array) -> Any:
        opt = gj.optim.stochastic_agraal(prox)

        @jax.named_scope("graal_step")  # as a solve marks its own
        def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            z, state = carry
            updates, state = opt.update(A @ z - 1, state, z)
            return z + updates, state

        going = lambda carry: (carry[1].steps < 1000) & (carry[1].skipped == 0)
        return jax.lax.while_loop(going, step, (A[0], opt.init(A[0])))[1].average

    return run


def everything() -> dict[str, tuple[Program, int | None]]:
    """Every solver, form and prox, with the most decisions that its step may have."""
    z, data = jnp.zeros(_N), (_shape(_N, _N),)
    affine = lambda **options: lambda A: gj.solve(lambda z: A @ z - 1, z, **options).value
    forms = {
        "minimize": lambda A: gj.minimize(lambda x: x @ A @ x, z, inequalities=lambda x: A @ x),
        "saddle": lambda A: gj.saddle(lambda x, y: x @ A @ y, z, z),
        "fixed_point": lambda A: gj.fixed_point(lambda x: A @ x, z, tol=1e-4, history=True),
        "complementarity": lambda A: gj.complementarity(lambda z: A @ z, z),
        "nash": lambda A: gj.nash(
            [lambda x: x[0] @ A @ x[1]] * 2, [z, z], equalities=lambda x: A @ x[0]
        ),
        "batch": lambda A: gj.batch(lambda b: gj.solve(lambda z: A @ z - b, z).value)(A),
    }
    solvers = MAIN | _FIXED | {"Auto": gj.Auto()}
    limits = {"AGRAAL": 0, "Accelerated": 2}
    found = {name: (fn, 0) for name, fn in forms.items()}
    found |= {name: (affine(solver=x), limits.get(name)) for name, x in solvers.items()}
    found |= {name: (affine(prox=prox), 0) for name, prox in PROXES.items()}
    for name in ("simplex", "l2_ball", "group_lasso", "affine"):  # a metric changes their method
        options = {"prox": PROXES[name], "solver": gj.AGRAAL(metric=1 + np.arange(_N))}
        found[f"{name} in a metric"] = affine(**options), 0
        found[f"{name}, Accelerated"] = affine(prox=PROXES[name], solver=gj.Accelerated()), 2
    for name in ("simplex", "l2_ball", "l1"):
        options = {
            "prox": PROXES[name],
            "inequalities": lambda x, A: A @ x,
            "solver": TWO_BLOCKS["PrimalDual"],
        }
        solve = lambda A, options=options: gj.minimize(
            lambda x, A: jnp.cosh(x).sum(), z, (A,), **options
        )
        found[f"{name}, PrimalDual"] = solve, 1
    found["training"] = _training(None), 0
    found["training on a simplex"] = _training(PROXES["simplex"]), 0
    segments = gj.prox.simplex(segments=np.sqrt(np.arange(_N)).astype(int))
    found["simplices of many lengths"] = affine(prox=segments), 0
    for name, prox in _SPECTRAL.items():
        solve = lambda A, prox=prox: gj.solve(lambda X: X - A[:20, :20], A[:20, :20], prox=prox)
        found[name] = solve, None
    return {name: ((fn, data), most) for name, (fn, most) in found.items()}


def sharded(solver: Any) -> Program:
    """Its arguments are split by rows."""
    options = {"prox": gj.prox.box(0, 1), "solver": solver}
    solve = lambda A, z: gj.saddle(lambda x, y: x @ (A @ y - 1), z, z, **options)
    return lambda A, z: solve(A, z).value, (_shape(8192, 8192), _shape(8192))
