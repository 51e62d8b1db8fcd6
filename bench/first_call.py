"""The first call in a new process, for docs/benchmarks.md."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import report

_ROOT = Path(__file__).parent.parent
_SCRIPT = """
import json, time, warnings
import jax, jax.numpy as jnp, numpy as np
import graal_jax as gj
warnings.simplefilter("ignore")
compiling = []
note = lambda event, seconds, **_: compiling.append(seconds) if "backend_compile" in event else None
{prepare}
jax.block_until_ready(jnp.zeros(1) + 1)
jax.monitoring.register_event_duration_secs_listener(note)
began = time.perf_counter()
jax.block_until_ready({call})
print(json.dumps([time.perf_counter() - began, sum(compiling)]))
"""
_AFFINE = """
B, q = np.random.default_rng(0).normal(size=(30, 30)), np.ones(30)
M = B @ B.T / 30 + np.eye(30) + (B - B.T) / 5
solve = lambda **options: gj.solve(lambda z, M, q: M @ z + q, np.zeros(30), (M, q), **options)
"""
_GAME = """
start, mixed, A = jnp.ones(2) / 2, gj.prox.simplex(), jnp.array([[3.0, -1.0], [-2.0, 1.0]])
options = {"prox_x": mixed, "prox_y": mixed, "solver": gj.Auto()}
play = lambda A: gj.saddle(lambda x, y: x @ A @ y, start, start, **options)
"""
_CURVED = """
M = np.eye(10) + np.tri(10)
model = lambda z0, solver: gj.complementarity(lambda z: M @ z + z**3 - 1, z0, solver=solver)
"""
_QP = """
rng = np.random.default_rng(0)
L, G, A = (rng.normal(size=(rows, 10)) for rows in (10, 10, 2))
P, q = L @ L.T + np.eye(10), 5 * rng.normal(size=10)
limits = {"inequalities": lambda x: G @ x - 1, "equalities": lambda x: A @ x}
qp = lambda q, solver: gj.minimize(lambda x: x @ P @ x / 2 + q @ x, 0 * q, solver=solver, **limits)
"""
# An earlier commit may lack the option, and then runs the whole solver.
_JITTED = """
def jitted(solve, **options):
    known = {name: x for name, x in options.items() if hasattr(gj.InteriorPoint, name)}
    return jax.jit(lambda x: solve(x, gj.InteriorPoint(**known)).value)(np.ones(10))
"""
_LINE = """
jax.config.update("jax_enable_x64", True)
F = lambda u: 4 - jnp.diff(jnp.pad(u, 1), 2) * 5001**2
solve = lambda: gj.complementarity(F, np.zeros(5000), lower=-0.1, solver=gj.Auto())
"""
_CASES = {
    "`AGRAAL`, a 30 x 30 affine F": (_AFFINE, "solve()"),
    "`Accelerated`, the same": (_AFFINE, "solve(solver=gj.Accelerated())"),
    "`InteriorPoint`, a QP of 10 unknowns": (_QP, "qp(q, gj.InteriorPoint())"),
    "the QP under `jit`": (_QP + _JITTED, "jitted(qp)"),
    "the QP under `jit`, `recover=False`": (_QP + _JITTED, "jitted(qp, recover=False)"),
    "`InteriorPoint`, a curved model of 10": (_CURVED, "model(np.ones(10), gj.InteriorPoint())"),
    "the model under `jit`": (_CURVED + _JITTED, "jitted(model)"),
    "the model under `jit`, `recover=False`": (_CURVED + _JITTED, "jitted(model, recover=False)"),
    "`InteriorPoint`, a sparse obstacle problem of 5,000": (_LINE, "solve()"),
    "`PrimalDual`, a 2 x 2 game and its gradient": (
        _GAME,
        "(play(A), jax.grad(lambda A: play(A).value[0][0])(A))",
    ),
}


def _run(script: str, checkout: str | Path, cache: str = "") -> list[float]:
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", script]  # which imports the package from where it runs
    return json.loads(subprocess.check_output(command, cwd=checkout, env=os.environ | settings))


def _row(prepare: str, call: str, earlier: str | None, rounds: int) -> list[str]:
    script = _SCRIPT.format(prepare=prepare, call=call)
    turns = [(_run(script, _ROOT), earlier and _run(script, earlier)) for _ in range(rounds)]
    total, compiling = map(statistics.median, zip(*(now for now, _ in turns), strict=True))
    with tempfile.TemporaryDirectory() as cache:
        cached = [_run(script, _ROOT, cache)[0] for _ in range(2)][1]
    if earlier:
        ratio = statistics.median(now[0] / then[0] for now, then in turns)
        print(f"{call}: {ratio:.2f} times as long as at that commit", file=sys.stderr)
    return [f"{x:.1f}" for x in (total, compiling, cached)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.first_call", description=__doc__)
    parser.add_argument("--commit", help="also run this one in turn, and print the ratios")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if given.commit:
            call = ["git", "archive", given.commit, "graal_jax"]
            files = subprocess.check_output(call, cwd=_ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        earlier = given.commit and folder
        rows = [[name, *_row(*case, earlier, given.rounds)] for name, case in _CASES.items()]
    table = report.table(("first call", "seconds", "compiling", "with the cache"), rows)
    report.publish("first", f"{table}\n\n{report.machine()}", given.write)


if __name__ == "__main__":
    main()
