"""Arrange a computation under `vmap` for the machine. Outside `vmap` these are plain calls.

Plain batching steps all instances until the slowest ends. What is better depends on the device, and
on whether the batch is sharded, which are known only when the program is lowered. So the batch is
noted in a primitive, and arranged then. The function has no derivative.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, Var
from jax.interpreters import ad, batching, mlir, partial_eval

from graal_jax import _internals
from graal_jax._pytrees._node import PyTree
from graal_jax._tracing import _jaxprs

_IN_A_CHUNK = 2**13  # entries of the instances' vectors, so that a chunk stays in the cache
_READ = 16  # entries of data that cost as much as one of a vector, which is written many times
_NARROWEST_CHUNK, _WIDEST_CHUNK = 16, 512
_WORTH_SHARING = 2**16  # entries of shared data, whose products then outweigh the rest
_FEW = 6  # fewer than one instance in this many are quicker alone than with the others
_GATHERED, _LEAST_GATHERED = 8, 256  # an accelerator takes one in so many at once, or that many
_GATHERED_ON_A_CPU = 4

_call = Primitive("graal_instancewise")
_call.multiple_results = True


class _Chunks(NamedTuple):
    entries: int
    is_alone: bool


class Need(enum.Enum):
    """Which instances may be expected to need a computation."""

    MOST = enum.auto()  # a CPU takes them singly if they turn out to be few
    SOME = enum.auto()  # they are gathered
    FEW = enum.auto()  # and for long, so a CPU takes them singly


def in_chunks(fn: Callable[[], PyTree], entries: int, is_alone: bool) -> PyTree:
    """`fn()`, which works on so many entries. A CPU takes a few instances at a time.

    If it `is_alone`, one at a time is better, unless they share much data.
    """
    jaxpr, constants, structure = _traced(lambda _: fn(), None)
    return structure.unflatten(_bound(jaxpr, constants, _Chunks(entries, is_alone)))


def where_needed(flag: Array, update: Callable[[PyTree], PyTree], x: PyTree, need: Need) -> Any:
    """`update(x)`, which must leave x as it is unless the flag holds.

    The flag becomes the first operand, and what the results replace the last ones.
    """
    (jaxpr, constants, structure), leaves = _traced(update, x), jax.tree.leaves(x)
    olds = jaxpr.invars[len(constants) :]
    changed = [i for i, (a, b) in enumerate(zip(olds, jaxpr.outvars, strict=True)) if a is not b]
    order = [*(i for i in range(len(leaves)) if i not in changed), *changed]
    inputs = [Var(jax.typeof(flag)), *jaxpr.invars[: len(constants)], *(olds[i] for i in order)]
    jaxpr = jaxpr.replace(invars=inputs, outvars=[jaxpr.outvars[i] for i in changed])
    found = _bound(jaxpr, [flag, *constants, *(leaves[i] for i in order)], need)
    new = dict(zip(changed, found, strict=True))
    return structure.unflatten([new.get(i, leaf) for i, leaf in enumerate(leaves)])


def _traced(fn: Callable[[PyTree], PyTree], x: PyTree) -> tuple[Any, list[Any], Any]:
    leaves, structure = jax.tree.flatten(x)
    results: list[Any] = []

    def flat(*xs: Any) -> list[Any]:
        out, result = jax.tree.flatten(fn(jax.tree.unflatten(structure, xs)))
        results.append(result)
        return out

    jaxpr, constants = _jaxprs.trace(flat, list(map(jax.typeof, leaves)))
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return jaxpr, constants, results[0]


def _has_mesh(operands: Sequence[Any]) -> bool:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in operands)]
    return any(mesh.size > 1 or mesh.explicit_axes or mesh.manual_axes for mesh in meshes)


def _bound(jaxpr: Any, operands: Sequence[Any], plan: Any) -> list[Any]:
    """An effect, such as a collective over the batch, needs all instances at once.

    An operation that Python code defines must stay where JAX looks for it.
    """
    if jaxpr.effects or jaxpr.is_high or _has_mesh(operands):
        return _plain(jaxpr, (), *operands)
    return _call.bind(*operands, jaxpr=jaxpr, plan=plan, levels=())


# `levels` has a mask for each `vmap`, the outermost first. The batch axes lead, in that order.


def _plain(jaxpr: Any, levels: Any, *operands: Any) -> list[Any]:
    fn: Any = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
    for mask in reversed(levels):
        fn = _vmap(fn, mask)
    return fn(*operands)


def _vmap(fn: Callable[..., Any], mask: Sequence[bool]) -> Callable[..., Any]:
    return jax.vmap(fn, tuple(0 if on else None for on in mask))


def _sizes(levels: Any, operands: Sequence[Any]) -> list[int]:
    first = lambda depth, i: operands[i].shape[sum(mask[i] for mask in levels[:depth])]
    return [first(depth, mask.index(True)) for depth, mask in enumerate(levels)]


def _types(*operands: Any, jaxpr: Any, plan: Any, levels: Any) -> list[Any]:
    sizes = _sizes(levels, operands)
    batched = lambda x: jax.core.ShapedArray((*sizes, *x.shape), x.dtype, x.weak_type)
    return [batched(v.aval) if levels else v.aval for v in jaxpr.outvars]


def _batch(operands: Any, axes: Any, *, jaxpr: Any, plan: Any, levels: Any) -> Any:
    operands = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
    ]
    mask, count = tuple(axis is not None for axis in axes), len(jaxpr.outvars)
    used = partial_eval.dce_jaxpr(jaxpr, [True] * count)[1] if type(plan) is _Chunks else mask
    if not any(on and is_used for on, is_used in zip(mask, used, strict=True)):
        unused = lambda x: jnp.zeros(x.shape[1:], x.dtype)
        operands = [unused(x) if on else x for x, on in zip(operands, mask, strict=True)]
        return _call.bind(*operands, jaxpr=jaxpr, plan=plan, levels=levels), [None] * count
    # A callback may take the whole batch in one call.
    calls_back = any(x.primitive.name.endswith("_callback") for x in _jaxprs.equations(jaxpr))
    if calls_back or _has_mesh(operands):
        return _plain(jaxpr, (mask, *levels), *operands), [0] * count
    return _call.bind(*operands, jaxpr=jaxpr, plan=plan, levels=(mask, *levels)), [0] * count


def is_cpu(platform: str) -> bool:
    return platform == "cpu"


def _lower(platform: str, context: Any, *operands: Any, jaxpr: Any, plan: Any, levels: Any) -> Any:
    is_whole = (known := _internals.lowering(context)) is not None and known.is_on_one_device
    sizes = _sizes(levels, context.avals_in)
    fn: Any = functools.partial(_plain, jaxpr, levels)
    if levels and is_whole and all(isinstance(size, int) and size > 0 for size in sizes):
        fn = lambda *xs: _Batch(jaxpr, levels, xs).arranged(plan, is_cpu(platform))
    return mlir.lower_fun(fn, multiple_results=True)(context, *operands)


class _Batch:
    """The instances of all the levels, numbered as one."""

    def __init__(self, jaxpr: Any, levels: Any, operands: Sequence[Array]) -> None:
        self.jaxpr, self.levels, self.operands = jaxpr, levels, operands
        self.sizes = _sizes(levels, operands)
        self.size, self.masks = math.prod(self.sizes), list(zip(*levels, strict=True))

    def arranged(self, plan: Any, on_cpu: bool) -> list[Array]:
        if type(plan) is _Chunks:
            width = self._width(plan) if on_cpu else self.size
            return self._together() if width >= self.size else self._all(width)
        if not on_cpu:
            width = max(self.size // _GATHERED, _LEAST_GATHERED)
            return (
                self._together() if plan is Need.MOST or width >= self.size else self._some(width)
            )
        if plan is not Need.MOST:
            width = self.size // _GATHERED_ON_A_CPU
            return self._some(width if plan is Need.SOME and 2 * width >= _NARROWEST_CHUNK else 1)
        are_few = _FEW * jnp.sum(self._whole(0), dtype=jnp.int32) < self.size
        return lax.cond(are_few, lambda: self._some(1), self._together)

    def _width(self, plan: _Chunks) -> int:
        entries = [
            (math.prod(v.aval.shape), any(m))
            for v, m in zip(self.jaxpr.invars, self.masks, strict=True)
        ]
        own, shared = (
            max([n for n, on in entries if on is kind], default=0) for kind in (True, False)
        )
        if (plan.is_alone and shared < _WORTH_SHARING) or own >= _WORTH_SHARING:
            return 1
        width = (
            _IN_A_CHUNK // max(plan.entries, own // _READ, 1) * (1 + 4 * shared // _WORTH_SHARING)
        )
        return min(max(width, _NARROWEST_CHUNK), _WIDEST_CHUNK)

    def _together(self) -> list[Array]:
        return _plain(self.jaxpr, self.levels, *self.operands)

    def _at(self, index: Array) -> list[Array]:
        """The results of one instance, or of a vector of them."""
        places = jnp.unravel_index(index, self.sizes) if len(self.sizes) > 1 else [index]

        def rows(x: Array, mask: Any) -> Array:
            own = tuple(place for place, on in zip(places, mask, strict=True) if on)
            return (
                x.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False) if own else x
            )

        levels = [tuple(map(any, self.masks))] * index.ndim
        return _plain(self.jaxpr, levels, *map(rows, self.operands, self.masks))

    def _shaped(self, results: Sequence[Array]) -> list[Array]:
        return [x.reshape(*self.sizes, *x.shape[1:]) for x in results]

    def _all(self, width: int) -> list[Array]:
        """In equal chunks, filled out with the last instance."""
        if width == 1:
            return self._shaped(lax.map(self._at, jnp.arange(self.size, dtype=jnp.int32)))
        count = -(-self.size // width)
        width = -(-self.size // count)
        index = jnp.minimum(jnp.arange(count * width, dtype=jnp.int32), self.size - 1)
        found = lax.map(self._at, index.reshape(count, width))
        return self._shaped([x.reshape(count * width, *x.shape[2:])[: self.size] for x in found])

    def _whole(self, i: int) -> Array:
        """An operand, with a row for each instance."""
        shape, axes = self.jaxpr.invars[i].aval.shape, np.flatnonzero(self.masks[i]).tolist()
        axes += range(len(self.sizes), len(self.sizes) + len(shape))
        whole = lax.broadcast_in_dim(self.operands[i], (*self.sizes, *shape), axes)
        return whole.reshape(self.size, *shape)

    def _some(self, width: int) -> list[Array]:
        """Those that need it, so many at a time. Others may fill out the last turn."""
        flags = self._whole(0)
        order = lax.sort((~flags, jnp.arange(self.size, dtype=jnp.int32)), num_keys=2)[1]

        def turn(k: Array, results: list[Array]) -> list[Array]:
            index = order[k] if width == 1 else lax.dynamic_slice(order, [k * width], [width])
            put = lambda x, new: x.at[index].set(new, mode="promise_in_bounds", unique_indices=True)
            return list(map(put, results, self._at(index)))

        turns = (jnp.sum(flags, dtype=jnp.int32) + (width - 1)) // width
        olds = [self._whole(i) for i in range(-len(self.jaxpr.outvars), 0)]
        return self._shaped(lax.fori_loop(jnp.int32(0), turns, turn, olds))


def _no_change(primals: Any, tangents: Any, **params: Any) -> Any:
    results = _call.bind(*primals, **params)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


_call.def_impl(lambda *operands, jaxpr, plan, levels: _plain(jaxpr, levels, *operands))
_call.def_abstract_eval(_types)
ad.primitive_jvps[_call] = _no_change
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, functools.partial(_lower, "other"), cacheable=False)
mlir.register_lowering(_call, functools.partial(_lower, "cpu"), "cpu", cacheable=False)
