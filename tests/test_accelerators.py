"""What can be proved without the hardware, from the programs lowered for it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from reference import affine
from test_prox import CASES

import graal_jax as gj
from graal_jax._sparsity import layout

A, z = np.eye(8, dtype="f4"), np.zeros(8, "f4")
SPARSE = gj.sparse_matrix(scipy.sparse.csr_array(A))
SOLVERS = [
    gj.AGRAAL(),
    gj.AGRAAL(metric=A, inner=A, ergodic=True),
    gj.GRAAL(0.1),
    gj.Accelerated(),
    gj.InteriorPoint(),
    *(getattr(gj.baselines, name)(0.1) for name in gj.baselines.__all__),
]


def optax_step(A):
    opt = gj.optim.agraal(gj.prox.simplex())
    return opt.update(z, opt.init(z), A[0], grad_fn=lambda z: A @ z)


PROGRAMS = {
    **{
        f"{i}-{type(s).__name__}": lambda A, s=s: gj.solve(affine, z, (A, z), solver=s)
        for i, s in enumerate(SOLVERS)
    },
    "minimize": lambda A: gj.minimize(lambda x: x @ A @ x, z, tol=1e-4, history=True),
    "saddle": lambda A: gj.saddle(lambda x, y: x @ A @ y, z, z),
    "fixed_point": lambda A: gj.fixed_point(lambda x: A @ x, z),
    "complementarity": lambda A: gj.complementarity(affine, z, (A, z)),
    "nash": lambda A: gj.nash(
        [lambda x: x[0] @ A @ x[1]] * 2, [z, z], equalities=lambda x: A @ x[0]
    ),
    "interior, curved": lambda A: gj.solve(
        lambda z: A @ z**3, z, prox=gj.prox.l1_ball(), solver=gj.InteriorPoint()
    ),
    "interior, with a cost": lambda A: gj.minimize(
        lambda x: jnp.cos(A @ x).sum(), z, inequalities=lambda x: 1 - x @ x, solver=gj.Auto()
    ),
    "sparse": lambda A: gj.solve(affine, z, (SPARSE, A[0])),
    "gradient": jax.grad(lambda A: gj.solve(affine, z, (A, z)).value.sum()),
    "matrix-free gradient": jax.grad(
        lambda A: gj.complementarity(lambda z: A[0, 0] * z - 1, np.ones(300, "f4")).value.sum()
    ),
    "batch": lambda A: gj.batch(lambda b: gj.solve(affine, z, (A, b)), chunk_size=4)(A),
    "optax": optax_step,
}


def lowered(fn, *args):
    for platform in ("cuda", "tpu"):
        text = jax.export.export(jax.jit(fn), platforms=[platform])(*args).mlir_module()
        yield platform, re.sub(r"loc\(.*\)", "", text)


def check(fn, *args, uses_svd=False):
    """The tests run with x64 on, so that a stray float64 can show in a float32 problem.

    JAX's own SVD for TPUs has float64 constants under x64. There, the jaxpr is checked instead.
    """
    assert not re.findall(r".*(?:f64|c128)\[\d.*", str(jax.make_jaxpr(fn)(*args)))
    for platform, text in lowered(fn, *args):
        stray = "callback|send" if uses_svd and platform == "tpu" else "callback|send|f64"
        assert re.findall(f".*(?:{stray}).*", text) == []
        assert [x for x in re.findall(".*dot_general.*", text) if "HIGHEST" not in x] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_programs(name):
    check(PROGRAMS[name], A, uses_svd="gradient" in name)


@pytest.mark.parametrize("name", CASES)
def test_proxes(name):
    prox, shape, _ = CASES[name]
    narrow = lambda x: np.asarray(x, "f4") if np.asarray(x).dtype == float else x
    prox, v = jax.tree.map(narrow, prox), jnp.ones(shape, "f4")
    check(lambda p, v: p(v, 0.5), prox, v, uses_svd=name == "nuclear_norm")


def test_a_chosen_precision_is_kept():
    with jax.default_matmul_precision("bfloat16"):
        text = next(lowered(PROGRAMS["fixed_point"], A))[1]
    assert any(
        "8x8" in line and "HIGHEST" not in line for line in re.findall(".*dot_general.*", text)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["interior, curved", "interior, with a cost"])
def test_a_gpu_gets_square_factorisations(name):
    text = next(lowered(jax.vmap(PROGRAMS[name]), np.stack([A] * 3)))[1]
    shapes = re.findall(r"cusolver_ge(?:trf|qrf)_ffi\(.*?: \(tensor<3x(\d+)x(\d+)x", text)
    assert shapes and all(rows == columns for rows, columns in shapes), shapes


@pytest.mark.parametrize("size", [1, 7])
def test_the_factorisations_for_a_gpu_are_right(monkeypatch, size):
    monkeypatch.setattr(layout.lax, "platform_dependent", lambda x, cuda, **_: cuda(x))
    rng = np.random.default_rng(0)
    M, b = rng.normal(size=(size, size)), rng.normal(size=size)
    np.testing.assert_allclose(layout.Dense().solve(M, b), np.linalg.solve(M, b))
    damped = np.linalg.solve(M.T @ M + np.eye(size), b @ M)
    np.testing.assert_allclose(layout.Dense().least_squares(M, b), damped)
