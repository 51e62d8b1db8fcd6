"""`vmap`, arranged for the machine.

`vmap` holds every instance in memory, and keeps to one core. A CPU does better with one instance at
a time on each core, which stays in cache. An accelerator needs many at once, as many as its memory
holds.
"""

import functools
import math
import operator
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from graal_jax._pytrees._inputs import broadcast_prefix
from graal_jax._pytrees._leaves import Partition
from graal_jax._pytrees._node import Node, PyTree, is_traced, static
from graal_jax._tracing import _compile, _refs, _sharding
from graal_jax._tracing._staging import Staged, has_rules, stage

_PIECES_PER_CORE = 8
_CACHE_PER_CORE = 8 * 2**20
_MEMORY_SHARE = 0.25


class _Size(Node):
    """An integer that stays a Python integer through `jit`."""

    n: int = static()


class _MappedFunction(Node):
    """A function of one instance, and the arrays that it maps over, with the batch axis first."""

    one: Staged
    mapped: list[Any]
    chunk_size: int | None = static()

    @property
    def size(self) -> int:
        return len(self.mapped[0])

    def padded(self, size: int) -> "_MappedFunction":
        """Copies of the last instance fill the batch: unlike zeros, they are a valid problem."""
        if size == self.size:
            return self
        index = np.minimum(np.arange(size), self.size - 1)
        return self._replace(mapped=jax.tree.map(lambda x: x[index], self.mapped))


def batch(
    fn: Callable[..., PyTree], in_axes: Any = 0, *, chunk_size: int | None = None
) -> Callable[..., PyTree]:
    """What `jax.vmap(fn, in_axes)` returns, in chunks that suit the machine, over all devices.

    Make large instances inside `fn`, from a key, and only those being solved are ever in memory.

    Args:
        fn: A function of one instance.
        in_axes: As in `jax.vmap`: the batch axis of each argument, or `None` to share it.
        chunk_size: How many instances a device takes at once. By default one on a CPU, and as
            many as fit in memory on an accelerator.

    >>> solve = lambda c: gj.solve(lambda z, c: z**3 - c, 1.0, (c,)).value
    >>> [round(float(z), 3) for z in gj.batch(solve)(jnp.array([1.0, 8.0, 27.0]))]
    [1.0, 2.0, 3.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}")
    if chunk_size is not None and operator.index(chunk_size) < 1:
        raise ValueError(f"chunk_size must be at least 1, got {chunk_size}")

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> PyTree:
        call = _SplitArguments(fn, in_axes, args, kwargs)
        inside_shard_map = jax.sharding.get_abstract_mesh().manual_axes
        if call.size > 1 and jax.device_count() > 1 and not inside_shard_map:
            with _sharding.as_manual((args, kwargs), _all_devices().abstract_mesh):
                job = call.job(chunk_size)
            return _run(_over_devices, jax.tree.map(_release, job))
        with _sharding.as_automatic((args, kwargs)):
            job = call.job(chunk_size)
        if job.size > 1 and jax.default_backend() == "cpu" and _compile.is_eager():
            return _over_cores(job)
        return _run(_in_chunks, job)

    return batched


class _SplitArguments:
    """A function with its arguments, split into the mapped and the shared."""

    def __init__(self, fn: Callable[..., PyTree], in_axes: Any, args: Any, kwargs: Any) -> None:
        in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        unmapped = object()
        marked = jax.tree.map(
            lambda a: unmapped if a is None else a, in_axes, is_leaf=lambda a: a is None
        )
        axes = jax.tree.leaves(broadcast_prefix((marked, 0), (args, kwargs), "in_axes"))
        self.fn, self.parts = fn, Partition((args, kwargs), [a is not unmapped for a in axes])
        self.mapped = []
        for x, axis in zip(self.parts.data, (a for a in axes if a is not unmapped), strict=True):
            if not -np.ndim(x) <= axis < np.ndim(x):
                raise ValueError(
                    f"an argument of shape {np.shape(x)} has no axis {axis} to map over"
                )
            x = x[...] if _refs.is_ref(x) else x
            self.mapped.append(x if axis == 0 else jnp.moveaxis(x, axis, 0))
        sizes = sorted({len(x) for x in self.mapped})
        if len(sizes) != 1:
            raise ValueError(f"the mapped arguments must have one batch size, got {sizes}")
        self.size = sizes[0]

    def job(self, chunk_size: int | None) -> _MappedFunction:
        """As under `vmap`, shared arguments arrive untouched, unless their mesh must change."""
        shared = Partition(self.parts.fill([False] * len(self.mapped)), _sharding.is_explicit)

        def one(sharded: list[Any], instance: list[Any]) -> PyTree:
            refs = list(map(_refs.is_ref, self.parts.data))
            if not any(refs):
                return call(sharded, instance)
            # Staging refuses a write, which would be lost with these copies.
            own = [jax.new_ref(x) if on else x for x, on in zip(instance, refs, strict=True)]
            return stage(lambda: call(sharded, own))()

        def call(sharded: list[Any], instance: list[Any]) -> PyTree:
            rows, leaves = iter(instance), jax.tree.leaves(shared.fill(sharded))
            pairs = zip(leaves, self.parts.active, strict=True)
            args, kwargs = shared.structure.unflatten([next(rows) if on else x for x, on in pairs])
            out = self.fn(*args, **kwargs)
            for path, x in jax.tree.leaves_with_path(out):
                if not hasattr(x, "dtype") and not isinstance(x, int | float | complex):
                    raise TypeError(
                        f"fn must return arrays, but result{jax.tree_util.keystr(path)} is {x!r}"
                    )
            return out

        row = lambda x: jax.ShapeDtypeStruct(
            x.shape[1:], x.dtype, weak_type=x.weak_type, manual_axis_type=x.manual_axis_type
        )
        staged = stage(one, shared.data, [row(jax.typeof(x)) for x in self.mapped])
        return _MappedFunction(staged.given(shared.data), self.mapped, chunk_size)


def _run(fn: Callable[..., PyTree], *args: Any) -> PyTree:
    may_be_differentiated = not _compile.is_eager() and has_rules(args)
    return (_compile.run_with_rules if may_be_differentiated else _compile.run)(fn, *args)


def _in_chunks(job: _MappedFunction) -> PyTree:
    """On one device."""
    size, chunk = job.size, job.chunk_size
    if chunk is None and size > 1 and jax.default_backend() != "cpu":
        return _in_fitting_chunks(job)
    chunk = chunk or 1
    if size <= 1 < chunk or size == 0:
        return jax.vmap(lambda x: job.one(x))(job.mapped)
    if chunk == 1:
        return lax.map(lambda x: job.one(x), job.mapped)
    count = -(-size // chunk)
    chunk = -(-size // count)  # equal chunks, so that one program serves them all
    stacked = lambda x: x.reshape(count, chunk, *x.shape[1:])
    out = lax.map(
        jax.vmap(lambda x: job.one(x)), jax.tree.map(stacked, job.padded(count * chunk).mapped)
    )
    return jax.tree.map(lambda x: x.reshape(count * chunk, *x.shape[2:])[:size], out)


def _in_fitting_chunks(job: _MappedFunction) -> PyTree:
    """A derivative gets chunks of its own size: it may form matrices that a solve does not."""
    instance = job.one.computation.jaxpr
    plain = lambda job: _in_chunks(job._replace(chunk_size=_fitting_chunk(job, instance)))
    if _refs.makes_refs(instance):  # JAX cannot compile one inside a custom derivative
        return plain(job)
    parts = Partition(job, lambda x: is_traced(x) and not _refs.is_ref(x))
    tracers, parts.data = parts.data, []
    run = jax.custom_jvp(lambda tracers: plain(parts.fill(tracers)))

    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        job, moves = parts.fill(primals[0]), [not isinstance(x, SymbolicZero) for x in tangents[0]]
        varied, changes = Partition(primals[0], moves), Partition(tangents[0], moves).data

        def derivative(fn: Callable[[_MappedFunction], PyTree]) -> tuple[PyTree, PyTree]:
            return jax.jvp(lambda x: fn(parts.fill(varied.fill(x))), (varied.data,), (changes,))

        first = lambda job: job.one(jax.tree.map(lambda x: x[0], job.mapped))
        chunk = _fitting_chunk(job, jax.make_jaxpr(lambda: derivative(first))().jaxpr)
        return derivative(lambda job: _in_chunks(job._replace(chunk_size=chunk)))

    run.defjvp(rule, symbolic_zeros=True)
    return run(tracers)


def _fitting_chunk(job: _MappedFunction, instance: jax.extend.core.Jaxpr) -> int:
    """From the largest arrays in the computation of one instance, shared arguments apart."""
    sizes = [math.prod(x.shape[1:]) * x.dtype.itemsize for x in job.mapped]
    pending = [instance]
    while pending:
        jaxpr = pending.pop()
        results: Any = (v.aval for equation in jaxpr.eqns for v in equation.outvars)
        sizes += [math.prod(x.shape) * x.dtype.itemsize for x in results if hasattr(x, "dtype")]
        pending += jax.extend.core.subjaxprs(jaxpr)
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    return max(1, int(_MEMORY_SHARE * memory / max(sum(sorted(sizes)[-32:]), 1)))


def _release(x: Any) -> Any:
    """An array pinned to one device could not join a program that runs on all of them."""
    if isinstance(x, jax.Array) and not is_traced(x) and x.committed and len(x.devices()) == 1:
        return jax.device_put(x, NamedSharding(_all_devices(), PartitionSpec()))
    return x


def _all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), "batch")


def _over_devices(job: _MappedFunction) -> PyTree:
    """Each device runs its own share, and waits for no other."""
    chosen = jax.sharding.get_abstract_mesh()
    mesh: Any = _all_devices() if chosen.empty else chosen
    size, split = job.size, PartitionSpec(mesh.axis_names)
    job = job.padded(-(-size // mesh.size) * mesh.size)
    run = lambda mapped: _in_chunks(job._replace(mapped=mapped))
    out = jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        job.mapped
    )
    return jax.tree.map(lambda x: x[:size], out)


def _piece(job: _MappedFunction, length: _Size, start: Any, stop: Any) -> PyTree:
    """Instances `start` to `stop`, in arrays of `length` rows."""
    one = jax.jit(lambda i: job.one(jax.tree.map(lambda x: x[i], job.mapped)))
    rows = jax.tree.map(lambda x: jnp.zeros((length.n, *x.shape), x.dtype), one.eval_shape(start))
    put = lambda i, rows: jax.tree.map(lambda r, x: r.at[i - start].set(x), rows, one(i))
    return lax.fori_loop(start, stop, put, rows)


def _join(pieces: list[PyTree], size: _Size) -> PyTree:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[: size.n], *pieces)


def _over_cores(job: _MappedFunction) -> PyTree:
    """Each core takes the next piece when it is free, so a slow instance holds up only one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not cores or cores == 1 or job.chunk_size not in (None, 1):
        return _run(_in_chunks, job)
    length = -(-job.size // (cores * _PIECES_PER_CORE))
    program, data = _compile.split(_piece, job, _Size(length), np.int32(0), np.int32(0))
    data = jax.device_put(data[:-2])
    # JAX's settings are local to a thread, so the program is compiled in this one.
    compiled, x64 = (
        program.lower(*data, np.int32(0), np.int32(0)).compile(),
        jax.enable_x64.value,
    )

    def work(start: int) -> PyTree:
        stop = min(start + length, job.size)
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(*data, np.int32(start), np.int32(stop)))

    # Large instances would drive each other out of the cache, and XLA threads their kernels itself.
    large = compiled.memory_analysis().temp_size_in_bytes > _CACHE_PER_CORE
    pool = ThreadPoolExecutor(1 if large else cores)
    try:
        pieces = list(pool.map(work, range(0, job.size, length)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return _run(_join, pieces, _Size(job.size))
