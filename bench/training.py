"""`stochastic_agraal` beside optax's optimizers, for docs/benchmarks.md."""

import argparse
import functools
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import graal_jax as gj
from bench import report, transformer
from bench.measure import timed
from bench.training_problems import PROBLEMS, Problem
from graal_jax.optim import _sampled_size, _sampled_step

SEEDS = range(3)
RATES = np.logspace(-4.5, 0.5, 11, dtype=np.float32)
TUNED = {
    "Adam": optax.adam,
    "optimistic Adam": optax.optimistic_adam_v2,
    "optimistic GD": optax.optimistic_gradient_descent,
}
UNTUNED = {"Prodigy": optax.contrib.prodigy, "DoG": optax.contrib.dog}
CONSTANTS = {
    module: {name: x for name, x in vars(module).items() if name.isupper() and name[0] != "_"}
    for module in (_sampled_size, _sampled_step)
}


def _train(problem: Problem, step: Callable[..., Any], state: Any, seed: Any) -> tuple[Any, Any]:
    def body(k: jax.Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        key = jax.random.fold_in(jax.random.key(seed), k)
        return step(k, jax.grad(problem.loss)(carry[0], key), *carry)

    return jax.lax.fori_loop(0, problem.steps, body, (problem.start, state))


def ours(problem: Problem, seed: Any) -> jax.Array:
    opt = gj.optim.stochastic_agraal(problem.prox, maximize=problem.maximize)

    def step(k: jax.Array, grads: Any, params: Any, state: Any) -> tuple[Any, Any]:
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = _train(problem, step, opt.init(problem.start), seed)[1]
    return problem.error(optax.tree.get(state, "average"))


def peer(problem: Problem, make: Callable[..., Any], rate: Any, decays: Any, seed: Any) -> Any:
    """The errors of the last iterate, of an average like ours, and of any that the peer keeps."""
    cosine = optax.cosine_decay_schedule(1.0, problem.steps)
    opt = make(lambda k: rate * jnp.where(decays, cosine(k), 1))
    ascends = jax.tree.broadcast(problem.maximize, problem.start)
    project = lambda p: p if problem.prox is None else problem.prox(p, 0.0)

    def step(k: jax.Array, grads: Any, params: Any, both: Any) -> tuple[Any, Any]:
        grads = jax.tree.map(lambda up, g: -g if up else g, ascends, grads)
        updates, state = opt.update(grads, both[0], params)
        params = project(optax.apply_updates(params, updates))
        share = _sampled_step.RECENCY / (k + _sampled_step.RECENCY)
        return params, (state, optax.incremental_update(params, both[1], share))

    last, (state, mean) = _train(problem, step, (opt.init(problem.start), problem.start), seed)
    points = [last, mean]
    if isinstance(state, optax.contrib.ScheduleFreeState):
        points.append(project(optax.contrib.schedule_free_eval_params(state, last)))
    return jnp.stack([problem.error(p) for p in points])


def _schedule_free(rate: Any) -> Any:
    return optax.contrib.schedule_free_adamw(rate(0))


def _median(run: Callable[[int], Any]) -> np.ndarray:
    return np.median(np.nan_to_num([run(seed) for seed in SEEDS], nan=np.inf, posinf=np.inf), 0)


def contest(problem: Problem) -> dict[str, np.ndarray]:
    """Each peer's error at each rate, with the best of its endings."""
    found = {"ours": _median(jax.jit(functools.partial(ours, problem)))}
    for name, make in (TUNED | {"schedule-free Adam": _schedule_free} | UNTUNED).items():
        run = jax.jit(functools.partial(peer, problem, make))
        endings = [False] if make is _schedule_free else [False, True]
        best = lambda rate, run=run, endings=endings: min(
            _median(functools.partial(run, rate, decays)).min() for decays in endings
        )
        found[name] = np.array([best(x) for x in ([np.float32(1)] if name in UNTUNED else RATES)])
    return found


def _error(x: float, start: float) -> str:
    return "diverges" if x > 10 * start else f"{x:.1e}".replace("e-0", "e-").replace("e+0", "e")


def errors(write: bool) -> None:
    figure, rows = Figure((11, 5.5), layout="constrained"), []
    panels = iter(figure.subplots(2, 4).flat)
    for name, make in PROBLEMS.items():
        print(name, file=sys.stderr, flush=True)
        problem, axes = make(1), next(panels)
        found, start = contest(problem), float(problem.error(problem.start))
        best = min(x.min() for key, x in found.items() if key != "ours")
        cells = [start, found["ours"], found["Adam"][np.argmin(abs(RATES - 1e-3))]]
        cells += [*(found[key][0] for key in UNTUNED), best]
        rows.append([name, *(_error(x, start) for x in cells), f"{found['ours'] / best:.2f}"])
        for key, x in found.items():
            if x.size > 1:
                axes.loglog(RATES, np.minimum(x, 1e3 * start), ".-", label=key)
        axes.axhline(found["ours"], color="black", linewidth=2, label="stochastic_agraal")
        axes.set(title=name, xlabel="learning rate", ylabel="error")
        axes.set_ylim(min(best, found["ours"]) / 2, 3 * start)
    spare = next(panels)
    spare.axis("off")
    spare.legend(*axes.get_legend_handles_labels(), loc="center")
    folder = report.DOCS / "figures" if write else Path("results")
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "training.png", dpi=90)
    header = ("problem", "start", "ours", "Adam at 1e-3", *UNTUNED, "best peer", "ours over that")
    report.publish("errors", report.table(header, rows), write)


def _with_constants(problem: Problem, factors: dict[str, Any]) -> jax.Array:
    patches = [
        mock.patch.multiple(module, **{name: factors[name] * x for name, x in values.items()})
        for module, values in CONSTANTS.items()
    ]
    with patches[0], patches[1]:
        return ours(problem, 0)


def cliffs(write: bool) -> None:
    """The error as it is, and the worst with one constant halved or doubled."""
    same = {name: 1.0 for values in CONSTANTS.values() for name in values}
    varied = [same | {name: factor} for name in same for factor in (0.5, 2.0)]
    settings = {"as above": (1, 1), "batch / 8": (1 / 8, 1), "batch x 8": (8, 1)}
    settings["10 times the steps"] = (1, 10)
    rows = []
    for name, make in PROBLEMS.items():
        rows.append([name])
        for more, longer in settings.values():
            problem = make(more)
            problem = problem._replace(steps=longer * problem.steps)
            run = jax.jit(functools.partial(_with_constants, problem))
            found = np.nan_to_num([run(x) for x in (same, *varied)], nan=np.inf, posinf=np.inf)
            worst = {key: x for key, x in (same, *varied)[found.argmax()].items() if x != 1}
            print(name, more, longer, worst, found.max(), file=sys.stderr, flush=True)
            start = float(problem.error(problem.start))
            rows[-1].append(f"{_error(found[0], start)}; {_error(found.max(), start)}")
    report.publish("cliffs", report.table(("problem", *settings), rows), write)


def _step(opt: Any, carry: Any, grads: Any) -> Any:
    updates, state = opt.update(grads, carry[1], carry[0])
    return optax.apply_updates(carry[0], updates), state


def _updates(rounds: int = 60) -> str:
    """In turns."""
    draw = lambda seed: transformer.parameters(seed, layers=6, width=256, symbols=1000)
    opts = {"Adam": optax.adam(1e-3), "`agraal`": gj.optim.agraal()}
    opts["`stochastic_agraal`"] = gj.optim.stochastic_agraal()
    grads, found, times = list(map(draw, (1, 2, 3))), {}, {name: [] for name in opts}
    size = sum(x.nbytes for x in jax.tree.leaves(grads[0]))
    for name, opt in opts.items():
        step, carry = (
            jax.jit(functools.partial(_step, opt), donate_argnums=0),
            (draw(0), opt.init(draw(0))),
        )
        found[name] = [
            *timed(lambda step=step, carry=carry: step.lower(carry, grads[0]).compile()),
            carry,
        ]
    for turn in range(rounds):
        for name, (_, step, carry) in found.items():
            seconds, found[name][2] = timed(functools.partial(step, carry, grads[turn % 3]))
            times[name].append(seconds)
    rows, median = [], {name: statistics.median(x) for name, x in times.items()}
    both = lambda ours, adam: f"{report.duration(ours)} ({ours / adam:.1f})"
    for name, (seconds, step, _) in found.items():
        share = step.memory_analysis().temp_size_in_bytes / size
        rows.append(
            [
                name,
                both(median[name], median["Adam"]),
                both(seconds, found["Adam"][0]),
                f"{share:.2f}",
            ]
        )
    header = "", "an update (times Adam's)", "tracing and compiling", "temporaries over parameters"
    return report.table(header, rows)


def _trained(opt: Any, steps: int = 1000) -> tuple[float, float, float]:
    """The loss, and the times to compile and to train."""
    params = transformer.parameters(0, layers=2, width=64, symbols=10)
    step = lambda carry, k: _step(opt, carry, jax.grad(transformer.loss)(carry[0], k))
    carry = params, opt.init(params)
    compiling, step = timed(lambda: jax.jit(step, donate_argnums=0).lower(carry, 0).compile())
    seconds, (last, state) = timed(lambda: functools.reduce(step, range(steps), carry))
    fresh = jax.jit(
        lambda p: jax.vmap(transformer.loss, (None, 0))(p, steps + jnp.arange(8)).mean()
    )
    return (
        min(float(fresh(p)) for p in (last, optax.tree.get(state, "average", last))),
        compiling,
        seconds,
    )


def speed(write: bool) -> None:
    table = _updates()
    runs = {"Adam": min(_trained(optax.adam(rate)) for rate in (3e-4, 1e-3, 3e-3))}
    runs["`stochastic_agraal`"] = _trained(gj.optim.stochastic_agraal())
    rows = [[name, f"{x[0]:.1e}", *map(report.duration, x[1:])] for name, x in runs.items()]
    whole = report.table(("the small transformer", "loss", "compiling", "training"), rows)
    report.publish("speed", f"{table}\n\n{whole}\n\n{report.machine()}", write)


def main() -> None:
    parts = {part.__name__: part for part in (errors, cliffs, speed)}
    parser = argparse.ArgumentParser(prog="python -m bench.training", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(parts)}")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    given = parser.parse_args()
    if unknown := set(given.only) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in given.only or parts:
        parts[name](given.write)


if __name__ == "__main__":
    main()
