import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from reference import affine, monotone

import graal_jax as gj

F, z0 = (lambda z: z - 1), np.zeros(3)


def test_lists_and_integers():
    sol = gj.solve(affine, [0, 0], ([[2.0, 0], [0, 4]], [2.0, 2]))
    np.testing.assert_allclose(sol.value, [1, 0.5])
    listed = lambda z: [z[0] - 1, z[1] - 2]
    np.testing.assert_allclose(gj.solve(listed, np.array([0, 0]), max_steps=1e4).value, [1, 2])


def test_start_sets_the_dtype(relaxed):
    assert gj.solve(affine, np.zeros(8, "f4"), monotone(0)).value.dtype == np.float32


def test_narrowed_data_is_reported():
    with jax.enable_x64(False), pytest.warns(gj.ConvergenceWarning, match="rounded to float32"):
        gj.solve(affine, np.zeros(8), monotone(0), tol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.solve(lambda z: z[:2], z0), r"F must return the shape of z, \(3,\)"),
        (lambda: gj.solve(lambda z: (z, z), z0), "F must return the structure"),
        (lambda: gj.solve(lambda z: None, z0), "F must return the structure"),
        (lambda: gj.solve(lambda z: z[0], (z0, z0)), "F must return the structure"),
        (lambda: gj.solve(lambda z: jax.lax.complex(z, z), z0), "complex values for the real"),
        (lambda: gj.solve(lambda z: np.sin(z), z0), "F cannot be traced.*NumPy"),
        (lambda: gj.solve(affine, z0), r"F must have the signature F\(z, \*args\)"),
        (lambda: gj.solve(np.eye(3), z0), "F must be a function"),
        (lambda: gj.solve(F, z0, prox=lambda v: v), r"signature prox\(v, step\)"),
        (lambda: gj.solve(F, z0, prox=gj.prox.nonnegative), r"signature prox\(v, step\)"),
        (lambda: gj.solve(F, z0, prox=gj.prox.box), "prox must return the structure"),
        (lambda: gj.solve(F, z0, prox=lambda v, t: v.sum()), "prox must return the shape"),
        (lambda: gj.solve(F, z0, z0), "args must be a tuple"),
        (lambda: gj.solve(F, z0, (scipy.sparse.eye(3),)), "gj.sparse_matrix"),
        (lambda: gj.solve(F, z0.astype("f2")), "Half precision"),
        (lambda: gj.solve(F, "zero"), "z0 must be a pytree of arrays"),
        (lambda: gj.solve(F, None), "z0 must hold at least one array"),
        (lambda: gj.solve(F, z0, tol=-1), "tol must not be negative"),
        (lambda: gj.solve(F, z0, rtol=np.nan), "rtol must not be negative or NaN"),
        (lambda: gj.solve(F, z0, tol=z0), "tol must be a single number"),
        (lambda: gj.solve(F, z0, max_steps=-1), "max_steps must not be negative"),
        (lambda: gj.solve(F, z0, max_steps=1.5), "max_steps must be a whole number"),
        (lambda: gj.solve(F, z0, solver=gj.AGRAAL), "solver must be a solver"),
        (lambda: gj.solve(F, z0, state=z0), "state must be"),
        (lambda: gj.solve(F, z0, solver=gj.AGRAAL(metric=np.ones(2))), "metric has shape"),
        (lambda: gj.minimize(F, z0), "f must return one real number"),
        (lambda: gj.fixed_point(jnp.sum, z0), "T must return the shape"),
        (lambda: gj.nash([F], [0, 0]), "one entry for each player"),
        (lambda: gj.AGRAAL(phi=1), "phi must be in"),
        (lambda: gj.AGRAAL(phi=1.62), "phi must be in"),
        (lambda: gj.AGRAAL(init_step=-1), "init_step must be positive"),
        (lambda: gj.AGRAAL(max_step=0), "max_step must be positive"),
        (lambda: gj.AGRAAL(delta=2), "delta must be in"),
        (lambda: gj.AGRAAL(metric=[1, 0]), "metric must be positive"),
        (lambda: gj.AGRAAL(inner=[[1, -2], [-2, 1]]), "inner must be positive"),
        (lambda: gj.solve(F, z0, solver=gj.AGRAAL(inner=2 - np.eye(3))), "inner must be.*definite"),
        (lambda: gj.GRAAL(-0.1), "step_size must be positive"),
        (lambda: gj.Accelerated(memory=0), "memory must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_bad_traced_values_fail_the_solve():
    @jax.jit
    def status(phi, step, metric, lower, radius, tol):
        prox = gj.prox.blocks((gj.prox.box(lower, 2.0), gj.prox.l2_ball(radius)))
        solver = gj.AGRAAL(phi, step, metric=metric)
        return gj.solve(lambda z: z, (z0 + 1, z0), prox=prox, solver=solver, tol=tol).status

    good = [1.5, 0.1, 2.0, 0.0, 1.0, 1e-6]
    assert status(*good) == gj.Status.CONVERGED
    for i, bad in enumerate([2.0, -0.1, -2.0, 3.0, -1.0, -1.0]):
        assert status(*good[:i], bad, *good[i + 1 :]) == gj.Status.NONFINITE
