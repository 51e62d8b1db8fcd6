"""aGRAAL and the operators in NumPy, as a careful user would write them. They also check us."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

Operator = Callable[[np.ndarray], np.ndarray]


def agraal(
    F: Operator, z: np.ndarray, project: Any = None, tol: float = 1e-6, steps: int = 10**6
) -> np.ndarray:
    """Algorithm 1 with phi = 1.5."""
    P = project or (lambda v: v)
    Fz, z_bar, theta = F(z), z, 1.0
    near = P(z - 1e-4 * np.linalg.norm(z) / np.linalg.norm(Fz) * Fz)
    step = np.linalg.norm(near - z) / np.linalg.norm(F(near) - Fz)
    for _ in range(steps):
        new = P(z_bar - step * Fz)
        F_new = F(new)
        dz, dF, z, Fz = new - z, F_new - Fz, new, F_new
        r = z - P(z - Fz) if project else Fz
        if r @ r <= tol**2:
            break
        change = dF @ dF
        following = min(
            10 / 9 * step, 0.375 * theta / step * (dz @ dz) / change if change else np.inf
        )
        theta, step, z_bar = 1.5 * following / step, following, (z + 2 * z_bar) / 3
    return z


def balls_by_projection(centers: np.ndarray, radii: np.ndarray) -> Operator:
    def F(x: np.ndarray) -> np.ndarray:
        offsets = x - centers
        shrink = np.minimum(radii / np.linalg.norm(offsets, axis=1), 1)
        return x - (centers + shrink[:, None] * offsets).mean(axis=0)

    return F


def balls_by_products(centers: np.ndarray, radii: np.ndarray, squares: np.ndarray) -> Operator:
    def F(x: np.ndarray) -> np.ndarray:
        weights = np.maximum(1 - radii / np.sqrt(x @ x - 2 * (centers @ x) + squares), 0)
        return (weights.sum() * x - weights @ centers) / len(radii)

    return F


def cournot(c: np.ndarray, L: np.ndarray, beta: np.ndarray, gamma: Any) -> Operator:
    exponent, gamma = 1 / beta, float(gamma)

    def F(q: np.ndarray) -> np.ndarray:
        total = q.sum()
        price = (5000 / total) ** (1 / gamma)
        return c + (L * q) ** exponent - price + q * (price / (gamma * total))

    return F


def logistic_residual(x: np.ndarray, A: Any, b: np.ndarray, gamma: float) -> float:
    v = x + A.T @ (b * expit(-b * (A @ x)))
    return float(np.linalg.norm(x - np.sign(v) * np.maximum(np.abs(v) - gamma, 0)))


def duality_gap(A: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """The largest over a batch, after making the strategies exactly feasible."""
    x, y = (np.maximum(p, 0) / np.maximum(p, 0).sum(-1, keepdims=True) for p in (x, y))
    return float(
        np.max(np.einsum("bi,bij->bj", x, A).max(1) - np.einsum("bij,bj->bi", A, y).min(1))
    )
