"""Problems with sampled gradients, in float32. `more` multiplies the size of a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import random
from sklearn import datasets

import graal_jax as gj

GAME = (False, True)


class Problem(NamedTuple):
    start: Any
    loss: Callable[[Any, jax.Array], jax.Array]  # of the parameters and a key
    error: Callable[[Any], jax.Array]
    maximize: Any = False
    prox: Any = None
    steps: int = 5000


def _single(*arrays: Any) -> list[jax.Array]:
    return [jnp.asarray(x, jnp.float32) for x in arrays]


def _rows(key: jax.Array, count: float, *arrays: jax.Array) -> list[jax.Array]:
    chosen = random.choice(key, len(arrays[0]), (round(count),))
    return [x[chosen] for x in arrays]


def _relative(found: Any, true: Any) -> jax.Array:
    square = lambda x: optax.tree.norm(x, squared=True)
    return square(optax.tree.sub(found, true)) / square(true)


def _perceptron(seed: int, *widths: int) -> list[tuple[jax.Array, ...]]:
    rng, shapes = np.random.default_rng(seed), zip(widths, widths[1:], strict=False)
    return [tuple(_single(rng.normal(0, (2 / a) ** 0.5, (a, b)), np.zeros(b))) for a, b in shapes]


def _apply(layers: Any, x: jax.Array) -> jax.Array:
    for depth, (weights, bias) in enumerate(layers):
        x = (jax.nn.leaky_relu(x, 0.1) if depth else x) @ weights + bias
    return x


def rotation(more: float) -> Problem:
    """min max of a product of two noisy affine maps. The error is the squared distance."""
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(30, 30)))[0] * np.geomspace(0.25, 1, 30)
    A, x, y = _single(A, rng.normal(size=30), rng.uniform(-3, 3, 30))

    def loss(p: Any, key: jax.Array) -> jax.Array:
        noise = random.normal(key, (2, 30)) * 0.5 / more**0.5
        return (p[0] - x + noise[0]) @ A @ (p[1] - y + noise[1])

    return Problem((0 * x, 0 * y), loss, lambda p: _relative(p, (x, y)), GAME)


def instruments(more: float) -> Problem:
    """Instrumental regression against an adversary that tests the moments."""
    rng = np.random.default_rng(0)
    Z, hidden = rng.normal(size=(10_000, 16)), rng.normal(size=(10_000, 1))
    X = Z @ rng.normal(size=(16, 10)) / 4 + hidden
    y = X @ rng.normal(size=10) + 3 * hidden[:, 0]
    fitted = Z @ np.linalg.lstsq(Z, X)[0]
    Z, X, y, true = _single(Z, X, y, np.linalg.lstsq(fitted, y)[0])

    def loss(p: Any, key: jax.Array) -> jax.Array:
        z, x, target = _rows(key, 32 * more, Z, X, y)
        test = z @ p[1]
        return jnp.mean(test * (target - x @ p[0] - test / 2))

    return Problem((0 * true, jnp.zeros(16)), loss, lambda p: _relative(p[0], true), GAME)


def matrix_game(more: float) -> Problem:
    """Mixed strategies, from a sample of the payoffs. The error is the duality gap."""
    (A,) = _single(np.random.default_rng(0).normal(size=(25, 25)))
    loss = lambda p, key: p[0] @ (A + random.normal(key, A.shape) / more**0.5) @ p[1]
    gap = lambda p: jnp.max(p[0] @ A) - jnp.min(A @ p[1])
    prox = gj.prox.blocks((gj.prox.simplex(),) * 2)
    return Problem((jnp.full(25, 1 / 25),) * 2, loss, gap, GAME, prox)


def gaussian_gan(more: float) -> Problem:
    """An affine generator, and a critic of the first two moments, whose error is measured."""
    rng = np.random.default_rng(0)
    true = tuple(_single(np.eye(5) + rng.normal(size=(5, 5)) / 3, rng.normal(size=5)))
    moments = lambda g: (g[0].T @ g[0], g[1])

    def loss(p: Any, key: jax.Array) -> jax.Array:
        codes = random.normal(key, (2, round(64 * more), 5))
        real, fake = _apply([true], codes[0]), _apply([p[0]], codes[1])
        score = lambda x: jnp.mean(jnp.sum(_apply([p[1]], x) * x, 1))
        return score(real) - score(fake) - 0.05 * optax.tree.norm(p[1], squared=True)

    start = (jnp.eye(5), jnp.zeros(5)), (jnp.zeros((5, 5)), jnp.zeros(5))
    return Problem(start, loss, lambda p: _relative(moments(p[0]), moments(true)), GAME)


def moons_gan(more: float) -> Problem:
    """Two perceptrons on scikit-learn's moons. The error compares quantiles in 16 directions."""
    X = datasets.make_moons(4000, noise=0.05, random_state=0)[0]
    angles = np.linspace(0, np.pi, 16, endpoint=False)
    X, directions = _single((X - X.mean(0)) / X.std(0), [np.cos(angles), np.sin(angles)])
    generate = lambda p, key, count: _apply(p[0], random.normal(key, (round(count), 3)))

    def loss(p: Any, key: jax.Array) -> jax.Array:
        one, other = random.split(key)
        real, fake = _rows(one, 64 * more, X)[0], generate(p, other, 64 * more)
        scores = jnp.concatenate([_apply(p[1], real), -_apply(p[1], fake)])
        return jnp.mean(jax.nn.log_sigmoid(scores))

    def error(p: Any) -> jax.Array:
        both = jnp.sort(jnp.stack([X, generate(p, random.key(1), len(X))]) @ directions, 1)
        return jnp.mean((both[0] - both[1]) ** 2)

    start = _perceptron(0, 3, 24, 24, 2), _perceptron(1, 2, 24, 24, 1)
    return Problem(start, loss, error, GAME)


def logistic(more: float) -> Problem:
    """On scikit-learn's breast cancer data, with a ridge. The error is the loss above the least."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) * (2 * y - 1)[:, None]
    cost = lambda w, X, xp: xp.mean(xp.logaddexp(0, -X @ w)) + 1e-3 * w @ w
    least = scipy.optimize.minimize(cost, np.zeros(30), (X, np), tol=1e-9).fun
    (X,) = _single(X)
    loss = lambda w, key: cost(w, _rows(key, 16 * more, X)[0], jnp)
    return Problem(jnp.zeros(30), loss, lambda w: cost(w, X, jnp) - least)


def digits(more: float) -> Problem:
    """A perceptron on scikit-learn's digits, with soft labels. The error is the divergence."""
    X, y = datasets.load_digits(return_X_y=True)
    X, labels = _single(X / 8 - 1, 0.9 * np.eye(10)[y] + 0.01)
    divergence = lambda p, x, t: optax.kl_divergence(jax.nn.log_softmax(_apply(p, x)), t).mean()
    loss = lambda p, key: divergence(p, *_rows(key, 32 * more, X, labels))
    start = _perceptron(0, 64, 48, 48, 10)
    return Problem(start, loss, lambda p: divergence(p, X, labels), steps=2000)


PROBLEMS = {
    make.__name__.replace("_", " "): make
    for make in (rotation, instruments, matrix_game, gaussian_gan, moons_gan, logistic, digits)
}
