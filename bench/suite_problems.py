"""Varied problems for comparing solvers. Each is a function from a seed to a `Problem`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn import datasets

import graal_jax as gj
from graal_jax.problems import Problem

Maker = Callable[[int], Problem]


def _problem(operator: Any, z0: Any, args: tuple[Any, ...], prox: Any = None) -> Problem:
    return Problem(operator, *jax.device_put((z0, args)), prox)


def _affine(z: Any, M: Any, q: Any) -> Any:
    return M @ z + q


def _least_squares(x: Any, A: Any, b: Any) -> Any:
    return (A @ x - b) @ A


def _lagrangian(z: Any, Q: Any, c: Any, A: Any, b: Any) -> Any:
    """Of min x Q x / 2 + c x, subject to A x = b or A x <= b."""
    x, y = z
    return (c + y @ A if Q is None else Q @ x + c + y @ A), b - A @ x


def _spectrum(rng: np.random.Generator, n: int, condition: float) -> np.ndarray:
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (Q * np.geomspace(1 / condition, 1, n)) @ Q.T


def _laplacian(side: int) -> Any:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line).tocsr()


def gaussian_game(seed: int, m: int = 100, n: int = 100) -> Problem:
    return gj.problems.matrix_game(np.random.default_rng(seed).normal(size=(m, n)))


def uniform_game(seed: int) -> Problem:
    return gj.problems.matrix_game(np.random.default_rng(seed).uniform(size=(40, 150)))


def harker_pang_lcp(seed: int, n: int = 200) -> Problem:
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(-5, 5, (2, n, n))
    M = A @ A.T + np.triu(B) - np.triu(B).T + np.diag(rng.uniform(0, 0.3, n))
    return gj.problems.linear_complementarity(M, rng.uniform(-500, 0, n))


def skew_lcp(seed: int, n: int = 200) -> Problem:
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n // 4)), rng.normal(size=(n, n))
    M = (B - B.T) / n**0.5 + 0.02 * A @ A.T / n + 1e-3 * np.eye(n)
    z = rng.normal(size=n)
    return gj.problems.linear_complementarity(M, np.maximum(-z, 0) - M @ np.maximum(z, 0))


def linear_program(seed: int, m: int = 40, n: int = 100) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    b, c = A @ rng.uniform(size=n), rng.uniform(size=n) - rng.normal(size=m) @ A
    prox = gj.prox.blocks((gj.prox.nonnegative(), None))
    return _problem(_lagrangian, (np.zeros(n), np.zeros(m)), (None, c, A, b), prox)


def transport(seed: int, n: int = 20) -> Problem:
    def operator(z: Any, cost: Any, supply: Any, demand: Any) -> Any:
        plan, u, v = z
        return cost + u[:, None] + v[None], supply - plan.sum(1), demand - plan.sum(0)

    rng = np.random.default_rng(seed)
    args = (rng.uniform(0, 100, (n, n)), *rng.dirichlet(np.ones(n), 2))
    prox = gj.prox.blocks((gj.prox.nonnegative(), None, None))
    return _problem(operator, (np.zeros((n, n)), np.zeros(n), np.zeros(n)), args, prox)


def quadratic_program(seed: int, m: int = 80, n: int = 120) -> Problem:
    rng = np.random.default_rng(seed)
    args = (
        _spectrum(rng, n, 100),
        rng.normal(size=n),
        rng.normal(size=(m, n)),
        rng.uniform(size=m),
    )
    prox = gj.prox.blocks((None, gj.prox.nonnegative()))
    return _problem(_lagrangian, (np.zeros(n), np.zeros(m)), args, prox)


def bilinear(seed: int, m: int = 60, n: int = 80) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    args = (None, rng.normal(size=m) @ A, A, rng.normal(size=m))
    return _problem(_lagrangian, (np.zeros(n), np.zeros(m)), args)


def lasso(seed: int, m: int = 200, n: int = 500) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) + 0.5 * rng.normal(size=(m, 1))
    b = A[:, :20] @ rng.normal(size=20) + 0.1 * rng.normal(size=m)
    return _problem(_least_squares, np.zeros(n), (A, b), gj.prox.l1(0.01 * np.abs(b @ A).max()))


def group_lasso(seed: int, m: int = 150, n: int = 300) -> Problem:
    rng = np.random.default_rng(seed)
    A = np.cumsum(rng.normal(size=(m, n // 5, 5)), axis=2).reshape(m, n)
    b = A[:, :30] @ rng.normal(size=30) + rng.normal(size=m)
    prox = gj.prox.group_lasso(0.02 * np.abs(b @ A).max(), np.arange(n) // 5)
    return _problem(_least_squares, np.zeros(n), (A, b), prox)


def unscaled_nnls(seed: int, m: int = 300, n: int = 100) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n)) * 10 ** rng.uniform(-1, 1, n)
    return _problem(_least_squares, np.zeros(n), (A, rng.normal(size=m)), gj.prox.nonnegative())


def total_variation(seed: int, side: int = 48) -> Problem:
    def gradient(u: Any) -> Any:
        return jnp.stack(
            [jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])]
        )

    def operator(z: Any, noisy: Any) -> Any:
        jumps, pull = jax.vjp(gradient, z[0])
        return z[0] - noisy + pull(z[1])[0], -jumps

    noisy = np.kron(np.random.default_rng(seed).uniform(size=(4, 4)), np.ones((side // 4,) * 2))
    noisy += 0.1 * np.random.default_rng(seed + 1).normal(size=noisy.shape)
    prox = gj.prox.blocks((None, gj.prox.linf_ball(0.2)))
    return _problem(operator, (noisy, np.zeros((2, side, side))), (noisy,), prox)


def bellman(v: Any, transitions: Any, rewards: Any) -> Any:
    return jnp.max(rewards + 0.99 * (transitions @ v).reshape(rewards.shape), axis=1)


def value_iteration(seed: int, states: int = 200, actions: int = 5) -> Problem:
    rng = np.random.default_rng(seed)
    args = (
        rng.dirichlet(np.full(states, 0.02), states * actions),
        rng.uniform(size=(states, actions)),
    )
    return _problem(lambda v, *args: v - bellman(v, *args), np.zeros(states), args)


def ill_conditioned(seed: int, n: int = 300) -> Problem:
    rng = np.random.default_rng(seed)
    return _problem(_affine, np.zeros(n), (_spectrum(rng, n, 1e4), rng.normal(size=n)))


def contact(seed: int, side: int = 50) -> Problem:
    """A loaded membrane over a round obstacle."""
    x = np.linspace(-1, 1, side + 2)[1:-1]
    a, b = np.random.default_rng(seed).uniform(-0.2, 0.2, 2)
    obstacle = 0.3 - 2 * ((x[:, None] - a) ** 2 + (x[None] - b) ** 2).ravel()
    args = (gj.sparse_matrix(_laplacian(side) * (side + 1) ** 2 / 4), np.ones(side**2))
    return _problem(
        _affine, np.maximum(obstacle, 0), args, gj.prox.box(jnp.array(obstacle), np.inf)
    )


def convection_diffusion(seed: int, side: int = 40) -> Problem:
    drift = scipy.sparse.diags_array([-0.3, 0.3], offsets=[-1, 1], shape=(side, side))
    M = _laplacian(side) + scipy.sparse.kronsum(drift, 0.2 * drift)
    q = np.random.default_rng(seed).normal(size=side**2)
    return _problem(_affine, np.zeros(side**2), (gj.sparse_matrix(M), q))


def svm_dual(seed: int, m: int = 300) -> Problem:
    points, labels = datasets.make_moons(m, noise=0.25, random_state=seed)
    kernel = np.exp(-5 * ((points[:, None] - points[None]) ** 2).sum(-1))
    M = kernel * np.outer(2 * labels - 1, 2 * labels - 1)
    return _problem(_affine, np.zeros(m), (M, -np.ones(m)), gj.prox.box(0, 1))


def portfolio(seed: int, n: int = 300) -> Problem:
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 10))
    args = (factors @ factors.T + np.diag(rng.uniform(0.1, 1, n)), -0.05 * rng.uniform(size=n))
    return _problem(_affine, np.full(n, 1 / n), args, gj.prox.simplex())


def matrix_completion(seed: int, n: int = 30) -> Problem:
    rng = np.random.default_rng(seed)
    args = (rng.uniform(size=(n, n)) < 0.4, rng.normal(size=(n, 3)) @ rng.normal(size=(3, n)))
    operator = lambda X, seen, M: jnp.where(seen, X - M, 0)
    return _problem(operator, np.zeros((n, n)), args, gj.prox.nuclear_norm(0.2))


def digits_logistic(seed: int) -> Problem:
    pixels, digits = datasets.load_digits(return_X_y=True)
    return gj.problems.logistic_regression(pixels, np.where((digits + seed) % 10 < 5, 1, -1))


def problems(data: Path | None) -> dict[str, Maker]:
    """All of them; with the LIBSVM files a9a and ijcnn1.bz2 in `data`, those too."""
    made: dict[str, Maker] = {
        "cournot_a": lambda seed: gj.problems.random_cournot(seed, 1000, "a"),
        "cournot_b": lambda seed: gj.problems.random_cournot(seed, 1000, "b"),
        "balls": lambda seed: gj.problems.random_balls(seed, 1000, 2000),
        "tomography": lambda seed: gj.problems.tomography(seed, 32, 16, noise=0.0),
        "nonmonotone": lambda seed: gj.problems.random_nonmonotone(seed, 500),
        "small_game": lambda seed: gaussian_game(seed, 10, 10),
    }
    for make in (
        *(gaussian_game, uniform_game, harker_pang_lcp, skew_lcp, linear_program, transport),
        *(quadratic_program, bilinear, lasso, group_lasso, unscaled_nnls, total_variation),
        *(value_iteration, ill_conditioned, contact, convection_diffusion, svm_dual, portfolio),
        *(matrix_completion, digits_logistic),
    ):
        made[make.__name__] = make
    for name in ("a9a", "ijcnn1.bz2") if data else ():
        made[name.removesuffix(".bz2")] = lambda _, name=name: gj.problems.logistic_regression(
            *datasets.load_svmlight_file(str(data / name))
        )
    return made
