"""A small transformer that sorts a row of digits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

_LENGTH, _BATCH, _HEADS = 16, 64, 4


def parameters(seed: int, layers: int, width: int, symbols: int) -> Any:
    """Sixteen arrays for each layer, and four more."""
    rng = np.random.default_rng(seed)
    draw = lambda size, *shape: jnp.asarray(size * rng.normal(size=shape), jnp.float32)
    dense = lambda a, b: (draw(a**-0.5, a, b), draw(0.01, b))
    norm = lambda: (1 + draw(0.01, width), draw(0.01, width))
    layer = lambda: {
        "norms": [norm(), norm()],
        "attention": [dense(width, width) for _ in range(4)],
        "wide": [dense(width, 4 * width), dense(4 * width, width)],
    }
    ends = {"symbols": draw(1, symbols, width), "places": draw(1, _LENGTH, width), "norm": norm()}
    return ends | {"layers": [layer() for _ in range(layers)]}


def loss(params: Any, step: Any) -> jax.Array:
    key = jax.random.fold_in(jax.random.key(0), step)
    digits = jax.random.randint(key, (_BATCH, _LENGTH), 0, len(params["symbols"]))
    dense = lambda p, x: x @ p[0] + p[1]
    norm = lambda p, x: jax.nn.standardize(x) * p[0] + p[1]
    x = params["symbols"][digits] + params["places"]
    for layer in params["layers"]:
        *inputs, output = layer["attention"]
        y = norm(layer["norms"][0], x)
        heads = (dense(p, y).reshape(_BATCH, _LENGTH, _HEADS, -1) for p in inputs)
        x += dense(output, jax.nn.dot_product_attention(*heads).reshape(x.shape))
        up, down = layer["wide"]
        x += dense(down, jax.nn.gelu(dense(up, norm(layer["norms"][1], x))))
    logits = norm(params["norm"], x) @ params["symbols"].T / x.shape[-1] ** 0.5
    return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.sort(digits)).mean()
