"""Plain `vmap` of a solve, as a CPU arranges it and as an accelerator does."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import graal_jax as gj
from graal_jax._host import calls
from graal_jax._tracing import _instancewise


@pytest.fixture(params=["cpu", "accelerator"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(_instancewise, "is_cpu", lambda _: request.param == "cpu")
    monkeypatch.setattr(_instancewise, "_LEAST_GATHERED", 4)
    monkeypatch.setattr(_instancewise, "_WIDEST_CHUNK", 16)


def root(c, shift=0.0):
    return gj.solve(lambda z: z**3 + z - c - shift, jnp.zeros_like(c)).value


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 500], ids=["in chunks", "alone"])
def test_nested_batches_with_shared_arguments_and_their_gradient(either_way, rows):
    z = np.linspace(1, 2, 7)[:, None] + np.zeros(rows)
    c, shifts = (z**3 + z).T, np.array([0.0, 0, 1, 0, 0])
    nested = jax.vmap(jax.vmap(root, (1, None)), (None, 0))
    found, pull = jax.jit(lambda shifts: jax.vjp(lambda s: nested(c, s), shifts))(shifts)
    assert found.shape == (5, 7, rows)
    np.testing.assert_allclose(
        found**3 + found, c.T[None] + np.zeros((5, 1, 1)) + shifts[:, None, None]
    )
    slopes = np.sum(1 / (3 * found**2 + 1), (1, 2))
    np.testing.assert_allclose(jax.jit(lambda f, w: f(w))(pull, 0 * found + 1)[0], slopes, 1e-7)


def test_a_batch_that_the_solve_does_not_read_leaves_it_shared():
    solve = lambda unused: gj.solve(lambda z, _: z - 2, 0.0, (unused,)).value
    assert jax.vmap(solve, out_axes=None)(np.ones(3)) == pytest.approx(2)


def test_a_collective_over_the_batch():
    solve = lambda c: gj.solve(lambda z: z - jax.lax.pmean(c, "i"), 0.0).value
    np.testing.assert_allclose(jax.vmap(solve, axis_name="i")(np.arange(40.0)), 19.5)


@pytest.mark.slow
def test_later_stages_run_on_the_instances_that_need_them(either_way):
    """A curved cost ends in the first stage, a linear one in the second, a conflict in the last."""
    kinds, targets = np.random.default_rng(0).integers(3, size=37), np.linspace(-2, 2, 37) + 0.01

    def solve(kind, target):
        cost = lambda x: jnp.where(kind == 1, 0 * x, x**2 / 2) - target * x
        limits = lambda x: jnp.stack([x - 1, jnp.where(kind == 2, 2.0, -1.0) - x])
        return gj.minimize(cost, 0.0, inequalities=limits, solver=gj.InteriorPoint())

    sol = jax.jit(jax.vmap(solve))(kinds, targets)
    np.testing.assert_array_equal(sol.status, np.where(kinds == 2, gj.Status.NO_SOLUTION, 0))
    expected = np.where(kinds == 1, np.sign(targets), targets.clip(-1, 1))
    np.testing.assert_allclose(np.array(sol.value)[kinds < 2], expected[kinds < 2])


class Counter(calls.HostCallback):
    """It counts the instances at which F is evaluated, idle ones too."""

    count = 0

    def same(self, z):
        self.count += z.size
        return z


def test_an_instance_with_no_solution_costs_a_cpu_only_its_own_steps(on_a_cpu):
    counter = Counter(os.urandom(32))
    F = lambda z, c: jnp.sin(calls.ask(counter, "same", 1, z)) + c
    solve = jax.jit(jax.vmap(lambda c: gj.solve(F, np.zeros(1), (c,), max_steps=20_000).num_evals))
    evaluations = np.array(solve(np.r_[2.0, np.linspace(-0.5, 0.5, 63)]))
    assert evaluations[0] > 0.4 * evaluations.sum()
    assert evaluations.sum() <= counter.count < 2 * evaluations.sum()
