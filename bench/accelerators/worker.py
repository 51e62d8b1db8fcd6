"""Compile for one target, and print the findings as JSON. It runs only in isolation."""

import json
import sys
from typing import Any

from bench.accelerators import hlo, targets

_FEW = ("simplex", "Accelerated", "training on a simplex")
_SHARDED = ("AGRAAL", "Accelerated", "PrimalDual")
_OF_THE_DATA = 0.05  # the least share of the arguments' bytes, for an array that counts as data


def _compiled(program: Any, devices: list[Any], split: tuple[str, ...] = (), **options: Any) -> Any:
    import jax

    fn, args = program
    there = jax.NamedSharding(jax.sharding.Mesh(devices, "d"), jax.P(*split))
    placed = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there)
    return (
        jax.jit(fn, **options)
        .lower(*jax.tree.map(placed, jax.eval_shape(lambda x: x, args)))
        .compile()
    )


def _measure(program: Any, devices: list[Any]) -> dict[str, Any]:
    import jax

    arrays = jax.tree.leaves(jax.eval_shape(lambda x: x, program[1]))
    size = lambda arrays: sum(x.size * x.dtype.itemsize for x in arrays)
    data = [x for x in arrays if size([x]) > _OF_THE_DATA * size(arrays)]
    compiled = _compiled(program, devices)
    cost = hlo.Program(compiled.as_text(), {x.size for x in data}).step()
    temporary = compiled.memory_analysis().temp_size_in_bytes
    return cost._asdict() | {"data": size(data), "temporary": temporary}


def _temporaries(name: str, devices: list[Any]) -> float:
    """Of an optimizer's donated update, over the parameters' size."""
    import jax
    import optax

    import graal_jax as gj
    from bench import transformer

    opt, params = getattr(gj.optim, name)(), transformer.parameters(0, 6, 256, 1000)

    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    compiled = _compiled((step, (params, opt.init(params), params)), devices, donate_argnums=(0, 1))
    size = sum(x.nbytes for x in jax.tree.leaves(params))
    return compiled.memory_analysis().temp_size_in_bytes / size


def main(target: str, job: str) -> Any:
    targets.require_isolation()
    from bench.accelerators import programs

    devices = targets.devices(target)
    if job == "measure":
        rows = []
        for work, (make, solvers) in programs.MEASURED.items():
            for name, solver in solvers.items():
                print(target, work, name, file=sys.stderr, flush=True)
                rows.append({"work": work, "solver": name} | _measure(make(solver), devices[:1]))
        return rows
    done, faults = [], []
    for name, (program, most) in programs.everything().items():
        if job == "all" or name in _FEW:
            print(target, name, file=sys.stderr, flush=True)
            decisions = _measure(program, devices[:1])["decisions"]
            if most is not None and decisions > most:
                faults.append(f"{name} has {decisions} decisions in a step")
            done.append(name)
    for name in ("agraal", "stochastic_agraal") if job == "all" else ():
        if (share := _temporaries(name, devices[:1])) > 1:
            faults.append(
                f"an update of {name} needs temporaries of {share:.1f} times the parameters"
            )
        done.append(f"{name} in place")
    for name in _SHARDED[: None if job == "all" else 1] if target == "tpu" else ():
        fn, (A, z) = program = programs.sharded((programs.MAIN | programs.TWO_BLOCKS)[name])
        memory = _compiled(program, devices, ("d",)).memory_analysis()
        each = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        if each > A.size * A.dtype.itemsize / 2:
            faults.append(f"with {name}, a chip holds far more than its share")
        done.append(f"{name} on four chips")
    return {"done": done, "faults": faults}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
