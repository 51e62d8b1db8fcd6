"""Inside `shard_map`, run a solve on each device as if that device were the only one.

There a loop's carry and a branch's result must keep the axes along which they vary. The solvers
know nothing of that, so they get values whose types name no axes. The true types come back in two
places: around each function of the user's, which was traced with them, and in the result.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params

from graal_jax._pytrees._leaves import Partition
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._tracing import _jaxprs, _varying
from graal_jax._tracing._fingerprint import holds_code
from graal_jax._tracing._staging import Staged, stage, with_varying_examples
from graal_jax._tracing._varying import NONE, Axes, of_type, retype

T = TypeVar("T")


class Devices(NamedTuple):
    """The mesh axes of one solve."""

    apart: Axes = NONE  # along these, each device has a problem of its own
    together: Axes = NONE  # along these, collectives make one problem of the devices' data

    def each(self, fn: Callable[..., T], *args: PyTree) -> T:
        """`fn(*args)` on each device."""
        if not (self.apart or self.together):
            return fn(*args)
        parts = Partition(args, is_traced)
        tracers, parts.data = parts.data, []

        def local(tracers: list[Any]) -> T:
            out = fn(*parts.fill([retype(_varying.spread(x, self.apart), NONE) for x in tracers]))
            return jax.tree.map(lambda x: retype(x, self.apart), out)

        return _sealed(local)(tracers)


def _sealed(fn: Callable[..., T]) -> Callable[..., T]:
    """The same function, whose inner values stay inside, where their types hold.

    Else they would pass between two eager operations, or from a forward pass to a backward one.
    """
    return jax.checkpoint(fn, prevent_cse=False)


def staged(
    make: Callable[[], T], start: PyTree, unstaged: Callable[[T], PyTree]
) -> tuple[T, Devices]:
    """`make()`, which stages the user's functions, in a form for `Devices.each`.

    Args:
        make: It is called again if the unknowns turn out to vary along other axes.
        start: The other inputs of the solve.
        unstaged: The part of the result that the solver uses directly.
    """
    everywhere = _varying.tracked()
    if not everywhere:
        return make(), Devices()
    # With unknowns that do not vary, a gradient in them would be summed over the devices.
    tried = everywhere
    try:
        made, functions = with_varying_examples(tried, make)
    except Exception:  # a loop or a branch of the user's may be typed for the start alone
        made, functions = with_varying_examples(tried := _varying.of(start), make)
    named, together = (axes & everywhere for axes in _named_axes(functions))
    devices = Devices((_varying.of((start, made)) | named) - together, together)
    if devices.apart != tried:
        made, functions = with_varying_examples(devices.apart, make)

    is_staged = lambda x: type(x) is Staged
    direct = [x for x in jax.tree.leaves(unstaged(made), is_leaf=is_staged) if not is_staged(x)]
    results = (of_type(x) for fn in functions for x in fn.computation.types)
    if differing := together & _varying.of((start, direct)).union(*results):
        raise ValueError(
            f"A function of this solve uses a collective over {sorted(map(str, differing))}, but "
            "the start, a parameter or a function's value varies along that. The devices would "
            "stop at different steps, and wait for each other for ever. Run the collective before "
            "the solve, or make the problem the same on each device, as lax.psum of F's value "
            "does."
        )
    if not (devices.apart or together):
        return made, devices
    untyped = lambda x: _untyped(x, everywhere - together) if is_staged(x) else x
    return jax.tree.map(untyped, made, is_leaf=is_staged), devices


def _is_cast(equation: Any) -> bool:
    return equation.primitive.name == "pvary"


def _named_axes(functions: list[Staged]) -> tuple[Axes, Axes]:
    """The axes that they name, and those along which they communicate."""
    named, together = set(), set()
    for equation in (e for fn in functions for e in _jaxprs.equations(fn.computation.jaxpr)):
        if _is_cast(equation) or any(jaxprs_in_params(equation.params)):
            continue
        given = equation.params.get("axis_name", equation.params.get("axes", ()))
        axes = {*given} if isinstance(given, tuple | list) else {given}
        axes |= {getattr(effect, "name", None) for effect in equation.effects}
        named |= axes
        together |= set() if equation.primitive.name == "axis_index" else axes
    return frozenset(named), frozenset(together)


def _untyped(fn: Staged, apart: Axes) -> Staged:
    """The same function, for data and arguments whose types name no axes."""
    computation = fn.computation
    change = functools.partial(_without_sums, apart)
    jaxpr = _jaxprs.rewritten(computation.with_free_literals, change, _may_sum)
    types = [v.aval for v in jaxpr.invars]

    def call(*inputs: Any) -> PyTree:
        out = jax.core.eval_jaxpr(jaxpr, [], *map(retype, inputs, map(of_type, types)))
        return jax.tree.unflatten(computation.structure, [retype(x, NONE) for x in out])

    example = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    return stage(_sealed(call), *example).given(fn.data)


def _may_sum(jaxpr: Any) -> bool:
    """Whether a gradient through it may be summed over devices, with nothing to undo that."""
    is_undone = lambda e: e.primitive is _varying.retype_p and e.params["shares"] > 1
    varies = lambda e: any(of_type(v.aval) for v in e.outvars)
    return not any(map(is_undone, jaxpr.eqns)) and any(map(varies, _jaxprs.equations(jaxpr)))


def _without_sums(apart: Axes, equation: Any) -> Any:
    """Leave each device its own gradient for shared data, until `Devices.each` adds them up.

    JAX adds them where shared data meets varying data. That would be before a failed solve's part
    is masked, and a second time afterwards.
    """
    if _is_cast(equation):
        (x,), axes = equation.invars, frozenset(equation.params["axes"])
        if axes & apart:
            cast = lambda y: [retype(_varying.spread(y, axes - apart), of_type(x.aval) | axes)]
            return _jaxprs.as_call(equation, _jaxprs.in_place_of(equation, cast))
    elif holds_code(equation) and (mixed := apart & _mixed(equation)):
        shared = functools.partial(_with_shares, equation, mixed)
        return _jaxprs.as_call(equation, _jaxprs.in_place_of(equation, shared))
    return equation


def _is_float(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.inexact)


def _mixed(equation: Any) -> Axes:
    """The axes of several devices along which a result varies, and a float operand does not."""
    sizes = jax.sharding.get_abstract_mesh().shape
    results = {axis for v in equation.outvars for axis in of_type(v.aval) if sizes[axis] > 1}
    return NONE.union(*(results - of_type(v.aval) for v in equation.invars if _is_float(v.aval)))


def _with_shares(equation: Any, mixed: Axes, *operands: Any) -> list[Any]:
    """A rule that has not run yet cannot be changed. So all is summed, and then shared out."""
    share = lambda x: retype(x, _varying.of(x), copies=mixed - _varying.of(x))
    out = _jaxprs.apply(equation, *(share(x) if _is_float(jax.typeof(x)) else x for x in operands))
    return [retype(_varying.spread(x, mixed), _varying.of(x)) for x in out]
