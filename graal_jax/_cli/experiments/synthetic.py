"""Synthetic sparse classification data, in the shapes of the paper's two data sets."""

from typing import Any

import numpy as np
import scipy.sparse

# Samples, features, and draws of a feature for each sample.
SHAPES = {"real-sim": (72_309, 20_958, 51), "kdda": (510_302, 2_014_669, 36)}


def classification(seed: int, m: int, n: int, draws: int) -> tuple[Any, np.ndarray]:
    """Rows of unit length whose features are as unevenly common as words, and noisy labels."""
    rng = np.random.default_rng(seed)
    ranks = 20 * ((n / 20 + 1) ** rng.random(m * draws) - 1)  # density near 1 / (rank + 20)
    columns = np.minimum(ranks, n - 1).astype(np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * draws
    A = scipy.sparse.csr_array((rng.random(m * draws) + 0.1, columns, starts), shape=(m, n))
    A.sum_duplicates()
    A.data /= np.repeat(np.sqrt(np.add.reduceat(A.data**2, A.indptr[:-1])), np.diff(A.indptr))
    scores = A @ (10 * rng.normal(size=n) * (rng.random(n) < 0.1))
    return A, np.where(scores + rng.logistic(size=m) > 0, 1.0, -1.0)
