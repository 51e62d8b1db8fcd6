"""Large saddle points, each with a check of its answer in NumPy."""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import graal_jax as gj
from bench.programs import Program

TV_WEIGHT = 0.1


def kkt_error(program: Program, x: Any, equality: Any, inequality: Any) -> float:
    """PDLP's: the largest of the relative primal residual, dual residual and duality gap."""
    _, q, A, b, G, h, lower, upper, *_ = program
    x, inequality = np.clip(x, lower, upper), np.maximum(inequality, 0)
    primal = np.linalg.norm(np.r_[A @ x - b, np.maximum(G @ x - h, 0)])
    reduced = q + equality @ A + inequality @ G
    bound = np.where(reduced > 0, lower, upper)
    held = np.isfinite(bound)
    least, dual = q @ x, reduced[held] @ bound[held] - b @ equality - h @ inequality
    return max(
        primal / (1 + np.linalg.norm(np.r_[b, h])),
        np.linalg.norm(reduced[~held]) / (1 + np.linalg.norm(q)),
        abs(least - dual) / (1 + abs(least) + abs(dual)),
    )


def solve_linear(q: Any, A: Any, b: Any, G: Any, h: Any, bounds: Any, **options: Any) -> Any:
    return gj.minimize(
        lambda x, q, *_: q @ x,
        np.zeros(len(q)),
        (q, A, b, G, h),
        prox=gj.prox.box(*bounds),
        equalities=lambda x, q, A, b, G, h: A @ x - b,
        inequalities=lambda x, q, A, b, G, h: G @ x - h,
        **options,
    )


def sparse_program(n: int) -> tuple[Any, ...]:
    """With n / 2 rows, three entries in each column and a planted solution, for `solve_linear`."""
    rng = np.random.default_rng(0)

    def rows() -> Any:
        where = rng.integers(n // 4, size=3 * n // 2), rng.integers(n, size=3 * n // 2)
        return scipy.sparse.csr_array((rng.normal(size=3 * n // 2), where), (n // 4, n))

    A, G = rows(), rows()
    x, y = np.maximum(rng.normal(size=n), 0), rng.normal(size=n // 4)
    q = (x == 0) * rng.random(n) - y @ A - np.maximum(y, 0) @ G
    h = G @ x + np.maximum(-y, 0)
    return q, gj.sparse_matrix(A), A @ x, gj.sparse_matrix(G), h, (0, np.inf)


class Poker(NamedTuple):
    """`min over x, max over y` of `x A y` in sequence form.

    Each row of `sets[i]` is an information set `(parent, start, stop)` of player i: the entries
    `start:stop` sum to the entry `parent`. Entry 0 is 1.
    """

    A: Any
    sets: tuple[np.ndarray, np.ndarray]

    @classmethod
    def load(cls, path: Path) -> "Poker":
        stored = np.load(path)
        sets = tuple(stored[x][np.argsort(stored[x][:, 1])] for x in "xy")
        where, shape = (stored["row"], stored["col"]), tuple(x[:, 2].max() for x in sets)
        return cls(scipy.sparse.csr_array((stored["data"], where), shape), sets)

    def flows(self, player: int) -> Any:
        """The matrix E of the constraints `E x = (1, 0, ...)`."""
        E = scipy.sparse.lil_array((len(self.sets[player]) + 1, self.A.shape[player]))
        E[0, 0] = 1
        for row, (parent, start, stop) in enumerate(self.sets[player], 1):
            E[row, parent], E[row, start:stop] = -1, 1
        return E.tocsr()

    def solver(self) -> Any:
        """As a linear program in x and y's values, whose multipliers are y."""
        E, F, A = map(gj.sparse_matrix, (self.flows(0), self.flows(1), self.A))
        return lambda **options: gj.minimize(
            lambda z: z[1][0],
            (np.zeros(A.shape[0]), np.zeros(F.shape[0])),
            prox=gj.prox.blocks((gj.prox.nonnegative(), None)),
            equalities=lambda z: (E @ z[0]).at[0].add(-1),
            inequalities=lambda z: z[0] @ A - z[1] @ F,
            **options,
        )

    def plan(self, player: int, weights: np.ndarray) -> np.ndarray:
        """The strategy that plays in proportion to `weights` in each information set."""
        x, weights = np.ones(len(weights)), np.maximum(weights, 0) + 1e-300
        for parent, start, stop in self.sets[player]:
            x[start:stop] = x[parent] * weights[start:stop] / weights[start:stop].sum()
        return x

    def _best(self, player: int, gains: np.ndarray) -> float:
        for parent, start, stop in self.sets[player][::-1]:
            gains[parent] += gains[start:stop].max()
        return gains[0]

    def exploitability(self, x: Any, y: Any) -> float:
        """The mean of what each player gains by a best response."""
        x, y = self.plan(0, np.asarray(x)), self.plan(1, np.asarray(y))
        return (self._best(0, -(self.A @ y)) + self._best(1, x @ self.A)) / 2


def noisy_image(side: int = 512) -> np.ndarray:
    from skimage import data

    clean = data.camera()[:: 512 // side, :: 512 // side] / 255
    return clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)


def _jumps(u: Any, xp: Any = jnp) -> Any:
    down, across = xp.pad(u[1:] - u[:-1], ((0, 1), (0, 0))), u[:, 1:] - u[:, :-1]
    return xp.stack([down, xp.pad(across, ((0, 0), (0, 1)))])


def denoise(noisy: Any, **options: Any) -> gj.Solution:
    """Rudin, Osher and Fatemi's model, with isotropic total variation."""
    K = lambda u, p, noisy: jnp.sum((u - noisy) ** 2) / 2 + jnp.sum(_jumps(u) * p)
    disc = gj.prox.l2_ball(TV_WEIGHT, axis=0)
    return gj.saddle(K, noisy, jnp.zeros((2, *noisy.shape)), (noisy,), prox_y=disc, **options)


def denoising_cost(noisy: np.ndarray, u: Any) -> float:
    u = np.asarray(u)
    return np.sum((u - noisy) ** 2) / 2 + TV_WEIGHT * np.hypot(*_jumps(u, np)).sum()


def denoising_floor(noisy: np.ndarray, p: Any) -> float:
    """The dual value of p, below which no cost lies."""
    p = np.asarray(p) / np.maximum(np.hypot(*np.asarray(p)) / TV_WEIGHT, 1)
    p[0, -1], p[1, :, -1] = 0, 0
    pull = -np.diff(p[0], axis=0, prepend=0) - np.diff(p[1], axis=1, prepend=0)
    return np.sum(noisy * pull) - np.sum(pull**2) / 2
