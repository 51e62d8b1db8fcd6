"""The first call in a new process, beside an earlier commit, for docs/accelerators.md."""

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
import jax, jax.numpy as jnp, numpy as np, scipy.sparse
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
def both(**options):
    start, mixed, A = jnp.ones(2) / 2, gj.prox.simplex(), jnp.array([[3.0, -1.0], [-2.0, 1.0]])
    options |= {"prox_x": mixed, "prox_y": mixed}
    play = lambda A: gj.saddle(lambda x, y: x @ A @ y, start, start, **options)
    return play(A), jax.grad(lambda A: play(A).value[0][0])(A)
"""
_PROGRAM = """
jax.config.update("jax_enable_x64", True)
s = np.load({path!r})
part = lambda x: (s[x + "_data"], (s[x + "_row"], s[x + "_col"]))
sparse = lambda x: gj.sparse_matrix(scipy.sparse.coo_array(part(x), tuple(s[x + "_shape"])))
solve = lambda args=(s["q"], sparse("A"), s["b"], sparse("G"), s["h"]): gj.minimize(
    lambda x, q, *_: q @ x, 0 * args[0], args, prox=gj.prox.box(s["lb"], s["ub"]),
    equalities=lambda x, q, A, b, G, h: A @ x - b, inequalities=lambda x, q, A, b, G, h: G @ x - h,
    solver=gj.Accelerated(), max_steps=100,
)
"""


def _cases(data: Path | None) -> list[tuple[str, str, str, float | None]]:
    """The name, the set-up, the call, and the speed-up aimed for, if the commit can run it."""
    cases: list[tuple[str, str, str, float | None]] = [
        ("`AGRAAL`, a 30 x 30 affine F", _AFFINE, "solve()", 1.5),
        ("`Accelerated`, the same", _AFFINE, "solve(solver=gj.Accelerated())", 1.5),
        ("the README's game and its gradient, `AGRAAL`", _GAME, "both()", 2),
        ("the same with `Auto`, as the README has it", _GAME, "both(solver=gj.Auto())", None),
    ]
    if data:
        program = _PROGRAM.format(path=str(data.resolve() / "programs/lp_recipe.npz"))
        cases.append(("`Accelerated`, Netlib's `recipe`, sparse", program, "solve()", 3))
    return cases


def _run(script: str, checkout: str | Path, cache: str = "") -> list[float]:
    settings = {
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", script]  # which imports the package from where it runs
    return json.loads(subprocess.check_output(command, cwd=checkout, env=os.environ | settings))


def _row(case: tuple[str, str, str, float | None], earlier: str, rounds: int) -> list[str]:
    name, prepare, call, target = case
    script = _SCRIPT.format(prepare=prepare, call=call)
    turns = [(_run(script, _ROOT), target and _run(script, earlier)) for _ in range(rounds)]
    total, compiling = map(statistics.median, zip(*(now for now, _ in turns), strict=True))
    with tempfile.TemporaryDirectory() as cache:
        cached = [_run(script, _ROOT, cache)[0] for _ in range(2)][1]
    row = [name, *(f"{x:.1f}" for x in (total, total - compiling, compiling, cached))]
    if target is None:
        return [*row, "", "", ""]
    ratio = statistics.median(then[0] / now[0] for now, then in turns)
    then = statistics.median(then[0] for _, then in turns)
    verdict = "met" if ratio >= target else "**missed**"
    return [*row, f"{then:.1f}", f"{ratio:.2f}", f"{target:g}: {verdict}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.first_call", description=__doc__)
    parser.add_argument("--commit", default="f7e09e2", help="to compare with")
    parser.add_argument("--data", type=Path, help="a folder with programs/lp_recipe.npz")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--write", action="store_true", help="update docs/accelerators.md")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        files = subprocess.check_output(["git", "archive", given.commit, "graal_jax"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=files, check=True)
        rows = [_row(case, earlier, given.rounds) for case in _cases(given.data)]
    header = (
        *("first call", "seconds", "tracing and the rest", "compiling", "with the cache"),
        *(f"at {given.commit}", "times faster", "target"),
    )
    text = f"{report.machine().replace(', float64', '')}\n\n{report.table(header, rows)}"
    report.publish("accelerators.md", "first", text, given.write)


if __name__ == "__main__":
    main()
