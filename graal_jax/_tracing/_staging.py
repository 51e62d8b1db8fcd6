"""Trace a user's function now, into a computation and the data that it reads.

A solve must see what calling F at that moment would see, and only calling F can tell what that is.
So every solve traces it afresh. The data becomes arguments of the compiled program, and the
computation its key.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Var, primitives
from jax.interpreters import partial_eval

from graal_jax._pytrees._leaves import Partition, with_data
from graal_jax._pytrees._node import Function, Node, PyTree
from graal_jax._tracing import _jaxprs, _refs, _varying
from graal_jax._tracing._fingerprint import Fingerprint, without_rules

Fn = TypeVar("Fn")
T = TypeVar("T")
_PURE: list[Any] = []
_TAKE_INTEGERS_AS_DATA = ("clamp", "cond", "convert_element_type", "random_seed")
# Inside `with_varying_examples`: its axes, and the functions staged so far.
_examples: contextvars.ContextVar[tuple[_varying.Axes, list["Staged"]] | None]
_examples = contextvars.ContextVar("examples", default=None)


def _is_free(equation: Any, position: int) -> bool:
    """Whether a literal becomes data. XLA gets to specialise on exponents and most integers."""
    if equation.primitive is primitives.pow_p and position == 1:
        return False
    is_float = jnp.issubdtype(equation.invars[position].aval.dtype, jnp.inexact)
    return is_float or equation.primitive.name in _TAKE_INTEGERS_AS_DATA


class Computation:
    """A jaxpr that takes all its data as inputs, and the structure and types of its result."""

    def __init__(self, jaxpr: Jaxpr, fingerprint: Fingerprint, structure: Any, types: Any) -> None:
        self.jaxpr, self.fingerprint = jaxpr, fingerprint
        self.structure, self.types = structure, types
        self.key = (fingerprint, structure)

    def without_rules(self) -> "Computation":
        """The same values, with no hold on the user's rules and on what they close over."""
        jaxpr = without_rules(self.with_free_literals)
        return Computation(jaxpr, self.fingerprint, self.structure, self.types)

    @functools.cached_property
    def with_free_literals(self) -> Jaxpr:
        inputs, equations = [], []
        for equation in self.jaxpr.eqns:
            operands = list(equation.invars)
            for i, operand in enumerate(operands):
                if not isinstance(operand, Var) and _is_free(equation, i):
                    operands[i] = Var(operand.aval)
                    inputs.append(operands[i])
            equations.append(equation.replace(invars=operands))
        return self.jaxpr.replace(invars=[*inputs, *self.jaxpr.invars], eqns=equations)

    def __call__(self, data: list[Any], *args: PyTree) -> PyTree:
        out = jax.core.eval_jaxpr(self.with_free_literals, [], *data, *jax.tree.leaves(args))
        arrays = (x if isinstance(x, jax.Array) else jnp.asarray(x) for x in out)
        return jax.tree.unflatten(self.structure, arrays)


class Staged(Node):
    """A function as a pytree, for arguments of the shapes and dtypes that it was traced with."""

    computation: Computation
    data: list[Any]

    def __call__(self, *args: PyTree) -> PyTree:
        return self.computation(self.data, *args)

    def given(self, first: list[Any]) -> "Staged":
        """The function of the other arguments."""
        return self._replace(data=self.data + first)

    def reads(self, *example: PyTree) -> list[bool]:
        """For each of its arguments, which are like these, whether the result depends on it."""
        jaxpr, sizes = self.computation.jaxpr, [len(jax.tree.leaves(x)) for x in example]
        used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
        flags = iter(used[len(used) - sum(sizes) :])
        return [any([next(flags) for _ in range(size)]) for size in sizes]

    @property
    def result(self) -> PyTree:
        """The shapes and dtypes that it returns."""
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.computation.types)
        return jax.tree.unflatten(self.computation.structure, shapes)


def stage(fn: Callable[..., PyTree], *example: PyTree, pruned: bool = False) -> Staged:
    """What `fn` computes at this moment, on arguments with the shapes and dtypes of `example`.

    If `pruned`, work that the result does not need is left out.
    """
    leaves, structure = jax.tree.flatten(example)
    results: list[Any] = []

    def flat(*xs: Any) -> list[Any]:
        out, result = jax.tree.flatten(fn(*jax.tree.unflatten(structure, xs)))
        results.append(result)
        return out

    axes, seen = _examples.get() or (_varying.NONE, [])
    token = _examples.set(None)  # what `fn` itself stages is its own affair
    try:
        jaxpr, constants = _trace(flat, [_type(x, axes) for x in leaves])
    finally:
        _examples.reset(token)
    types = [v.aval for v in jaxpr.outvars]
    if pruned:
        jaxpr = partial_eval.dce_jaxpr(jaxpr, [True] * len(types), instantiate=True)[0]
    fingerprint = Fingerprint(jaxpr, _is_free)
    literals = [np.asarray(x.val, x.aval.dtype) for x in fingerprint.literals]
    seen.append(Staged(Computation(jaxpr, fingerprint, results[0], types), [*literals, *constants]))
    return seen[-1]


def _trace(fn: Callable[..., list[Any]], types: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr whose first inputs are the arrays that `fn` reads, and those arrays."""
    jaxpr, constants = _jaxprs.trace(fn, types)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    if any(map(_refs.is_ref, constants)):
        return _trace(_refs.on_values(jaxpr, constants), types)
    return jaxpr, constants


def _type(x: Any, axes: _varying.Axes) -> Any:
    """Without its sharding where there is a mesh, to which it might not belong."""
    if isinstance(x, jax.ShapeDtypeStruct):
        known, axes = x, x.manual_axis_type.varying if x.manual_axis_type else axes
    elif jax.sharding.get_abstract_mesh().empty:
        return jax.typeof(x)
    else:
        known, axes = jax.typeof(x), _varying.of(x)
    plain = jax.core.ShapedArray(known.shape, known.dtype, weak_type=known.weak_type)
    return _varying.along(plain, axes) if axes else plain


def with_varying_examples(axes: _varying.Axes, make: Callable[[], T]) -> tuple[T, list[Staged]]:
    """`make()`, and all that it stages. An example that is only a shape varies along these axes."""
    seen: list[Staged] = []
    token = _examples.set((axes, seen))
    try:
        return make(), seen
    finally:
        _examples.reset(token)


def stage_callable(
    use: Callable[..., PyTree], fn: Callable[..., PyTree], *example: PyTree
) -> Staged:
    """`use(fn, *args)`. If `fn` is a pytree, such as a module, its numbers are traced too."""
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(fn)):
        return stage(functools.partial(use, fn), *example)

    def attempt(own: Partition) -> Staged:
        staged = stage(lambda data, *xs: use(own.fill(data), *xs), own.data, *example)
        return staged.given(own.data)

    return with_data(fn, attempt)


def pure(fn: Fn) -> Fn:
    """Mark a function of the package that reads only its arguments, so that it is traced once."""
    _PURE.append(fn)
    return fn


def is_pure(fn: Any) -> bool:
    return any(fn is known for known in _PURE)


def _fingerprints(tree: PyTree) -> list[Fingerprint]:
    return [x.fingerprint for x in jax.tree.leaves(tree) if type(x) is Computation]


def uses(tree: PyTree, *wanted: Any) -> bool:
    """Whether a staged function in `tree` has one of these primitives."""
    return any(not x.primitives.isdisjoint(wanted) for x in _fingerprints(tree))


def has_rules(tree: PyTree) -> bool:
    return any(x.has_rules for x in _fingerprints(tree))


def may_lack_forward_mode(tree: PyTree) -> bool:
    return any(x.may_lack_forward_mode for x in _fingerprints(tree))


def has_callbacks(tree: PyTree) -> bool:
    return any(x.has_callbacks for x in _fingerprints(tree))


def as_functions(tree: PyTree) -> PyTree:
    """Each staged function in `tree` as a plain one, whose data is not among the leaves."""
    is_staged = lambda x: type(x) is Staged
    return jax.tree.map(lambda x: Function(x) if is_staged(x) else x, tree, is_leaf=is_staged)
