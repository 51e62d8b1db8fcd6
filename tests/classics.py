"""Small complementarity problems from the literature, each with a check that needs no solver."""

import jax
import jax.numpy as jnp
import numpy as np

INF = np.inf


def kojima_shindo(z):
    a, b, c, d = z
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def mathiesen(z):
    """A Walrasian economy with one activity. Its prices divide, so zero is no start."""
    level, good, labour, capital = z
    income = 5 * labour + 3 * capital
    supply = [level - 0.9 * income / good, 5 - level - 0.1 * income / labour, 3 - level]
    return jnp.stack([labour + capital - good, *supply])


def hock_schittkowski_71(z):
    x, y = z[:4], z[4:]
    h = lambda x: jnp.stack([25 - x.prod(), x @ x - 40])
    force = jax.grad(lambda x: x[0] * x[3] * x[:3].sum() + x[2] + y @ h(x))(x)
    return jnp.concatenate([force, -h(x)])


_TRIANGLE = np.eye(40) + 2 * np.tri(40, k=-1)

# F, the starts, the bounds, and the solutions (or their first entries).
MODELS = {
    "kojima_shindo": (
        kojima_shindo,
        [[0] * 4, [1] * 4, [100] * 4],
        (0, INF),
        [[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]],
    ),
    "mathiesen": (
        mathiesen,
        [[1] * 4, [0] * 4],
        ([0, 1, 0, 0], [INF, 1, INF, INF]),
        [[3, 1, 1 / 6, 5 / 6]],
    ),
    "hock_schittkowski_71": (
        hock_schittkowski_71,
        [[1, 5, 5, 1, 0, 0]],
        ([1] * 4 + [0, -INF], [5] * 4 + [INF] * 2),
        [[1, 4.7429996, 3.8211500, 1.3794083]],
    ),
    # Zero is a local minimum of every merit function.
    "billups": (lambda z: (z - 1) ** 2 - 1.01, [[0], [3]], (0, INF), [[1 + 1.01**0.5]]),
    # Pivoting takes exponentially many steps.
    "fathi": (lambda z: _TRIANGLE @ (z @ _TRIANGLE) - 1, [[0] * 40], (0, INF), [np.eye(40)[0]]),
    # Newton's method alone diverges.
    "arctangent": (lambda z: jnp.arctan(z - 10), [[0], [1e4]], (-INF, INF), [[10]]),
    "logarithm": (
        lambda z: jnp.log(z) - np.array([-20.0, 0, 30]),
        [[0] * 3, [1] * 3],
        (0, INF),
        [np.exp([-20, 0, 30])],
    ),
}
