"""Tomographic reconstruction as a feasibility problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from graal_jax._sparse import sparse_matrix
from graal_jax.problems._problem import Problem, as_key, precise

# Shepp and Logan's ten ellipses, with Toft's higher contrast:
# intensity, half-axes, centre, and tilt in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def _pixels(size: int) -> np.ndarray:
    """The pixels' centres as complex numbers, in pixels from the middle of the image."""
    centres = np.arange(size) - (size - 1) / 2
    return centres[None, :] - 1j * centres[:, None]


def _phantom(size: int) -> np.ndarray:
    image = np.zeros((size, size))
    for intensity, a, b, x, y, tilt in _ELLIPSES:
        p = (_pixels(size) * 2 / size - complex(x, y)) * np.exp(-1j * np.radians(tilt))
        image += intensity * ((p.real / a) ** 2 + (p.imag / b) ** 2 <= 1)
    return image


def projections(size: int, angles: int) -> scipy.sparse.csr_array:
    """Parallel beams. Each pixel is shared linearly between the two nearest detectors."""
    pixels, blocks = _pixels(size).ravel(), []
    columns = np.tile(np.arange(pixels.size, dtype=np.int32), 2)
    for angle in np.arange(angles) * np.pi / angles:
        place = (pixels * np.exp(-1j * angle)).real + (size - 1) / 2
        below = np.floor(place)
        rows = np.concatenate([below, below + 1]).astype(np.int32)
        shares = np.concatenate([1 - (place - below), place - below])
        seen = (rows >= 0) & (rows < size) & (shares > 0)
        entries = (shares[seen], (rows[seen], columns[seen]))
        blocks.append(scipy.sparse.csr_array(entries, shape=(size, pixels.size)))
    return scipy.sparse.vstack(blocks, format="csr")


@precise
def _operator(x: Array, A: Any, b: Array, weights: Array) -> Array:
    """x minus the mean of its projections onto the hyperplanes `<a_i, x> = b_i`."""
    return ((weights * (A @ x.ravel() - b)) @ A).reshape(x.shape)


class Tomography(Problem):
    image: Any = None


def tomography(key: Any, size: int = 256, angles: int = 128, noise: Any = 1.0) -> Tomography:
    """Reconstruct the `size x size` Shepp-Logan phantom from `angles * size` noisy measurements.

    The solution is an image, and the problem's `.image` is the true one. `noise` is the standard
    deviation of the normal noise. The defaults are the paper's.
    """
    if size < 2 or angles < 1:
        raise ValueError(f"size must be at least 2 and angles at least 1, got {size} and {angles}")
    A, image = projections(size, angles), _phantom(size)
    squares = A.multiply(A).sum(axis=1)
    weights = np.divide(1 / len(squares), squares, out=np.zeros_like(squares), where=squares > 0)
    b = jnp.asarray(A @ image.ravel()) + noise * jax.random.normal(as_key(key), squares.shape)
    args = (sparse_matrix(A), b, jnp.asarray(weights))
    return Tomography(_operator, jnp.zeros((size, size)), args, image=jnp.asarray(image))
