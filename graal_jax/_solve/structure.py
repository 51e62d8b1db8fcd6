"""Look for a sparse layout of a staged problem's Jacobian, outside the program, with its data."""

import collections
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from graal_jax._host.calls import digest
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._solve import stalls
from graal_jax._solve.solution import Solution
from graal_jax._solve.staged_problem import StagedProblem
from graal_jax._solvers.interior import solver as interior
from graal_jax._solvers.interior import sparse
from graal_jax._solvers.interior.conic import state as conic
from graal_jax._sparsity.layout import Sparse
from graal_jax._tracing._staging import Computation, has_rules
from graal_jax.prox._base import has_cones

_LAYOUTS_KEPT = 16
_found: collections.OrderedDict[Hashable, "_FoundLayout"] = collections.OrderedDict()
_lock = threading.Lock()


class _FoundLayout(NamedTuple):
    layout: Sparse | str
    read: list[int]  # the positions of the data that it rests on
    digest: bytes


def is_sharded(tree: PyTree) -> bool:
    """As far as is known before the program is lowered."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return jax.sharding.get_abstract_mesh().size > 1 or any(len(x.devices()) > 1 for x in arrays)


def with_layout(problem: StagedProblem, z: PyTree, state: Any, is_split: bool) -> StagedProblem:
    """For points with the shapes and dtypes of `z`. A problem that `is_split` is not gathered."""
    point = z if problem.constraints is None else (z, problem.constraints.multipliers)
    request = problem.solver._sparsity_request(problem.lifted, point, state and state.solver)
    if request is None or (is_split and request.is_optional):
        return problem
    structure: Any
    leaves, structure = jax.tree.flatten(problem)
    places = [i for i, x in enumerate(leaves) if type(x) is not Computation]
    data = [leaves[i] for i in places]

    def lifted(data: list[Any]) -> Any:
        new = dict(zip(places, data, strict=True))
        return structure.unflatten([new.get(i, x) for i, x in enumerate(leaves)]).opened().lifted()

    key: Hashable = (request, structure, str(point), *map(_kind, leaves))
    slope = None
    # Only running the rules tells what they are now.
    if has_rules(problem) and request.given is None:
        slope = sparse.Slope.staged(lifted, data, point)
        key = key, slope and slope.key
    data = data if slope is None else slope.data
    with _lock:
        found = _found.pop(key, None)
    if found is None or found.digest != digest(*(data[i] for i in found.read)):
        slope = slope or sparse.Slope.staged(lifted, data, point)
        layout, read = sparse.layout(slope, request)
        if slope is not None and not has_rules(problem):
            read = [i - slope.num_own for i in read if i >= slope.num_own]
        found = _FoundLayout(layout, read, digest(*(data[i] for i in read)))
    with _lock:
        _found[key] = found
        if len(_found) > _LAYOUTS_KEPT:
            _found.popitem(last=False)
    if isinstance(found.layout, str):
        return problem._replace(why_dense=found.layout)
    return problem._replace(layout=found.layout._replace(is_optional=request.is_optional))


def as_from_interior(problem: StagedProblem, sol: Solution, earlier: Any) -> Solution:
    """A first-order solver's result, with the state that `InteriorPoint` would begin with there."""
    vi, state = problem.opened().lifted(), sol.state
    counts = {name: getattr(state, name) for name in ("step_size", "num_evals", "num_rejected")}
    with full_precision():
        inner: Any = (conic if has_cones(vi.prox) else interior).begin(vi, state.z)
    inner = inner.with_ray(getattr(state.solver, "ray", inner.ray))._replace(**counts)
    steps = state.num_steps + (0 if earlier is None else earlier.num_steps)
    first = stalls.begin(inner, (inner.z, inner.z))
    seen = stalls.renew(first, (inner.z, inner.z), steps)._replace(next_review=steps + 1)
    state = state._replace(solver=inner, num_steps=steps, watch=seen)
    return sol._replace(state=state, num_steps=steps, solver=interior.InteriorPoint.__name__)


def _kind(x: Any) -> Any:
    if type(x) is Computation:
        return x.key
    return np.shape(x), getattr(x, "dtype", type(x)), is_traced(x)
