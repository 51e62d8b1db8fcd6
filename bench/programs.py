"""Linear and quadratic programs, `min x P x / 2 + q x + r` with `A x = b`, `G x <= h` and bounds.

A file is NumPy's `.npz`, with each matrix as `_data`, `_row`, `_col` and `_shape`, the bounds as
`lb` and `ub`, and the least objective as `opt`.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import graal_jax as gj


class Program(NamedTuple):
    P: Any
    q: Any
    A: Any
    b: Any
    G: Any
    h: Any
    lb: Any
    ub: Any
    r: Any = 0.0
    opt: Any = np.nan

    @classmethod
    def load(cls, path: Path, is_sparse: bool = False) -> "Program":
        stored = np.load(path)

        def field(name: str) -> Any:
            if name in stored:
                return stored[name]
            data, row, column, shape = (
                stored[f"{name}_{x}"] for x in ("data", "row", "col", "shape")
            )
            matrix = scipy.sparse.csr_array((data, (row, column)), tuple(shape))
            return matrix if is_sparse else matrix.toarray()

        return cls(*map(field, cls._fields))

    def solve(self, **options: Any) -> gj.Solution:
        return gj.minimize(
            lambda x: x @ (self.P @ x / 2 + self.q),
            np.zeros(len(self.q)),
            prox=gj.prox.box(self.lb, self.ub),
            equalities=lambda x: self.A @ x - self.b,
            inequalities=lambda x: self.G @ x - self.h,
            **options,
        )

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """Of the objective, relative to `1 + |opt|`, and of the worst row, in its own units."""
        objective = x @ (self.P @ x / 2 + self.q) + self.r
        rows = np.r_[abs(self.A @ x - self.b), self.G @ x - self.h, self.lb - x, x - self.ub]
        return abs(objective - self.opt) / (1 + abs(self.opt)), max(rows.max(), 0)
