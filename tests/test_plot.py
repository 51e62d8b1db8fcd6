import jax
import numpy as np
import pytest

import graal_jax as gj


def test_one_curve_for_each_instance():
    solve = lambda c: gj.solve(lambda z: z**3 - c, 1.0, tol=1e-6, history=True, max_steps=500)
    sols = jax.vmap(solve)(np.array([2.0, 90.0]))
    lines = gj.plot.convergence({"roots": sols}).get_lines()
    for line, residual in zip(lines, sols.history.residual, strict=True):
        np.testing.assert_array_equal(line.get_ydata(), residual[: sols.num_steps.max()])
    with pytest.raises(ValueError, match="history=fn"):
        gj.plot.convergence(sols, "value")
