"""Solve many random instances, with a progress bar."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import graal_jax as gj
from graal_jax._cli import progress


def solve_all(
    solve: Callable[[Any], gj.Solution], seed: int, count: int, label: str
) -> gj.Solution:
    """`solve(key)` for each instance, stacked. Instance i is the same whatever `count` is."""
    run = gj.batch(lambda i: solve(jax.random.fold_in(jax.random.key(seed), i)))
    group = min(count, 4 * jax.device_count() if jax.default_backend() == "cpu" else 100)
    while count % group:  # groups of one size share a compiled program
        group -= 1
    parts = []
    with progress.bar(label, count) as show:
        for start in range(0, count, group):
            parts.append(jax.device_get(run(np.arange(start, start + group))))
            show(start + group)
    return jax.tree.map(lambda *xs: np.concatenate(xs), *parts)


def summary(sols: gj.Solution) -> dict[str, Any]:
    def spread(x: Any) -> dict[str, float | None]:
        values = np.percentile(x, [0, 50, 100]).tolist()
        finite = (v if np.isfinite(v) else None for v in values)
        return dict(zip(("min", "median", "max"), finite, strict=True))

    return {
        "instances": int(np.size(sols.converged)),
        "converged": int(np.sum(sols.converged)),
        "steps": spread(sols.num_steps),
        "evaluations": spread(sols.num_evals),
        "residual": spread(sols.residual),
    }
