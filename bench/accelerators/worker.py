"""Compile for one target, and print the findings as JSON. It runs only in isolation."""

import json
import sys
from typing import Any

from bench.accelerators import hlo, targets

_FEW = ("simplex", "Accelerated", "training on a simplex")
_SHARDED = ("AGRAAL", "Accelerated", "PrimalDual")
_OF_THE_DATA = 0.05  # the least share of the arguments' bytes, for an array that counts as data


def _compiled(program: Any, devices: list[Any], split: tuple[str, ...] = ()) -> Any:
    import jax

    fn, args = program
    there = jax.NamedSharding(jax.sharding.Mesh(devices, "d"), jax.P(*split))
    placed = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there)
    return jax.jit(fn).lower(*jax.tree.map(placed, jax.eval_shape(lambda x: x, args))).compile()


def _measure(program: Any, devices: list[Any]) -> dict[str, Any]:
    import jax

    arrays = jax.tree.leaves(jax.eval_shape(lambda x: x, program[1]))
    size = lambda arrays: sum(x.size * x.dtype.itemsize for x in arrays)
    data = [x for x in arrays if size([x]) > _OF_THE_DATA * size(arrays)]
    compiled = _compiled(program, devices)
    cost = hlo.Program(compiled.as_text(), {x.size for x in data}).step()
    temporary = compiled.memory_analysis().temp_size_in_bytes
    return cost._asdict() | {"data": size(data), "temporary": temporary}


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
