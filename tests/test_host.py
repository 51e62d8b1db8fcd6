"""Calls from a compiled solve to the host: at exit, at Ctrl-C, and by JAX's public route."""

import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from nl_files import EXP, FREE, nl

import graal_jax as gj
from graal_jax._host import calls
from graal_jax._sparsity import factors
from graal_jax.problems._nl import program

# An input that is itself still being computed sends the loop to one of XLA's threads.
ENDLESS = """
import threading, jax, jax.numpy as jnp
from graal_jax._host import calls

class Halving(calls.HostCallback):
    def halve(self, x):
        begun.set()
        return x / 2

begun, callback = threading.Event(), Halving(b"halving")
step = lambda _, x: calls.ask(callback, "halve", len(x), x)
loop = jax.jit(lambda x: jax.lax.fori_loop(0, 2**30, step, x * x + x))
x = loop(jnp.ones(50_000))
begun.wait()
print("under way", flush=True)
"""


def test_a_script_may_end_while_a_program_calls_the_host(on_a_cpu):
    done = subprocess.run([sys.executable, "-c", ENDLESS], capture_output=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, b"under way\n"), done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_ctrl_c_ends_a_program_that_calls_the_host(on_a_cpu):
    # A shell that starts the tests in the background has them ignore the signal.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", f"{listen}{ENDLESS}x.block_until_ready()"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as script:
        try:
            assert script.stdout.readline() == b"under way\n"
            script.send_signal(signal.SIGINT)
            errors = script.communicate(timeout=60)[1]
        finally:
            script.kill()
    assert script.returncode == -signal.SIGINT and b"KeyboardInterrupt" in errors, errors


def test_a_singular_sparse_matrix_with_no_solution_ends_as_a_status():
    A = np.array([[-2.0, 0, 2], [1, 4, 0], [-4, 0, 4]])  # the last row is twice the first
    solver = gj.InteriorPoint(sparsity=scipy.sparse.csr_array(np.ones((3, 3))))
    F = lambda z, A, c: A @ z - c
    solve = lambda c: gj.solve(F, np.zeros(3), (A, c), solver=solver, max_steps=200)
    sol = solve(np.array([1.0, 1, 2]))
    np.testing.assert_allclose(A @ sol.value, [1, 1, 2], atol=1e-9)
    with pytest.warns(gj.ConvergenceWarning):
        assert not solve(np.ones(3)).converged


def test_a_host_solve_does_not_depend_on_the_one_before():
    """This matrix is factorised in two ways, and the first gives the better answer."""
    size, rng = 30, np.random.default_rng(14)
    A = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.15)
    curvature = np.diag(10 ** rng.uniform(-12, 0, size))
    matrix = scipy.sparse.csr_array(np.block([[1e-12 * np.eye(size), -A], [A.T, curvature]]))
    plan, b = factors.Plan(matrix, np.arange(2 * size)), rng.normal(size=2 * size)
    first = plan.solution(matrix.data, b)
    np.testing.assert_array_equal(plan.solution(matrix.data, b), first)


@pytest.mark.slow
def test_a_model_keeps_float64_through_the_public_callback(monkeypatch, tmp_path):
    monkeypatch.setattr(calls, "is_direct", lambda: False)
    (tmp_path / "model.nl").write_bytes(nl([((EXP, "v0"), 3)], [FREE]))
    program.run.clear_cache()
    jax.config.update("jax_enable_x64", False)  # for the callback's thread too
    try:
        sol = gj.problems.from_nl(tmp_path / "model.nl").solve()
    finally:
        jax.config.update("jax_enable_x64", True)
        program.run.clear_cache()
    assert sol.converged and abs(float(np.asarray(sol.value)[0]) - np.log(3)) < 1e-14
