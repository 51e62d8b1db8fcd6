"""NumPy versions of the mathematics, which share no code with the package."""

import contextlib
import os
import subprocess
import sys
import warnings

import jax
import numpy as np

import graal_jax as gj


def affine(z, A, b):
    return A @ z - b


def monotone(seed, n=8, skew=1.0, shift=0.2):
    """A and b of a strongly monotone affine operator."""
    rng = np.random.default_rng(seed)
    B, C = rng.normal(size=(2, n, n)) / np.sqrt(n)
    return B @ B.T + skew * (C - C.T) + shift * np.eye(n), rng.normal(size=n)


def onto_simplex(v, total=1.0):
    v = v - v.max()
    ordered = np.sort(v)[::-1]
    return np.maximum(v - np.max((np.cumsum(ordered) - total) / np.arange(1, len(v) + 1)), 0)


def agraal(F, prox, z0, step, steps, phi=1.5, delta=1.0, cap=np.inf, M=None, P=None):
    """Algorithm 2 as printed; `prox` is in the MP metric. Returns z^1... and lambda_0..."""
    M, P = (np.eye(len(z0)) if W is None else W for W in (M, P))
    M_inverse = np.linalg.inv(M)
    z_old, z_bar, theta = z0, z0, 1.0
    z = prox(z0 - step * M_inverse @ F(z0), step)
    points, sizes = [z], [step]
    for _ in range(steps - 1):
        dz, dF = z - z_old, F(z) - F(z_old)
        ratio = (dz @ P @ M @ dz) / (dF @ P @ M_inverse @ dF) if dF.any() else np.inf
        new = min((1 / phi + 1 / phi**2) * step, delta * phi * theta / (4 * step) * ratio, cap)
        z_bar = ((phi - 1) * z + z_bar) / phi
        z_old, z = z, prox(z_bar - new * M_inverse @ F(z), new)
        theta, step = phi * new / step, new
        points.append(z)
        sizes.append(step)
    return np.array(points), np.array(sizes)


def identity(z):
    return z


class Counted:
    """An operator that records each point at which it really runs."""

    def __init__(self, F):
        points = []
        self.points = lambda: jax.effects_barrier() or points
        record = lambda z: points.append(jax.tree.map(np.ndarray.tolist, jax.device_get(z)))

        def counted(z, *args):
            jax.debug.callback(record, z)
            return F(z, *args)

        self.F = counted


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gj.ConvergenceWarning)
        yield


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def python(*args, timeout=300, **environment):
    """Run a fresh interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, *args],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
