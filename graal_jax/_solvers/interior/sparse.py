"""Whether the matrix of the box form is worth holding sparse, and how."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend.core import primitives
from scipy.sparse import csr_array

from graal_jax._host.calls import digest
from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._solvers import operators
from graal_jax._solvers.base import VI
from graal_jax._solvers.interior import forms
from graal_jax._solvers.jacobian import Jacobian
from graal_jax._sparsity import colouring, factors, ordering, pattern
from graal_jax._sparsity.layout import Sparse
from graal_jax._tracing._staging import Staged, stage, uses
from graal_jax.prox._base import has_cones, polyhedron, without_cones

MOST_FACTOR_BYTES = 2**33  # of the factors
_MOST_ENTRIES, _MOST_IN_A_ROW = 2**26, 200  # of a pattern; the second on average
_MOST_COMPRESSED = 2**28  # entries in all the products that give a Jacobian
_MOST_SUMS = 64  # rows of the prox's polyhedron, which are dense
_SLOWER = 20  # times that a sparse factorisation takes for an operation, beside a dense one
_INCOMPLETE = 1e-3  # a row that misses this share of its terms lacks an entry


class Given:
    """The user's pattern. Equal ones share programs."""

    def __init__(self, matrix: Any) -> None:
        rows, columns = matrix.tocoo().coords  # stored zeros count
        self.matrix = csr_array((np.ones(len(rows), bool), (rows, columns)), matrix.shape)
        self.digest = digest(self.matrix.indptr, self.matrix.indices, matrix.shape)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Given) and other.digest == self.digest


class SparsityRequest(NamedTuple):
    """What a solver would take in place of a dense matrix."""

    most_work: float  # operations of a factorisation, for each entry of the pattern
    cheap_work: float  # operations that are few enough whatever the pattern is
    is_optional: bool  # whether the problem can be solved without
    given: Given | None = None


def _filled(vi: VI, z: PyTree, product: Callable[[Array], Array], v: Array) -> Array:
    """The product, with the fill that a cone's scaling adds to it from either side."""
    if not has_cones(vi.prox):
        return product(v)
    form: Any = forms.of(vi, z)
    return form.coupled(v + product(form.coupled(v)))


class Slope(NamedTuple):
    """The product of G's Jacobian with a vector, as a function of the data, w and that vector."""

    product: Staged
    data: list[Any]
    num_own: int  # of the data, before the problem's
    has_transpose: bool
    owner: np.ndarray
    num_sums: int
    size: int
    has_cones: bool

    @classmethod
    def staged(cls, problem: Callable[[Any], VI], data: list[Any], z: PyTree) -> "Slope | None":
        """None if g is not polyhedral or has many rows, or if F has no derivative."""
        seen: dict[str, Any] = {}

        def measure(data: Any, z: PyTree) -> None:
            vi = problem(data)
            if (shape := polyhedron(without_cones(vi.prox), z)) is not None:
                seen.update(owner=shape.owner, sums=len(shape.levels))
                seen.update(size=forms.order(vi, z), cones=has_cones(vi.prox))

        jax.eval_shape(measure, data, z)
        if not seen or seen["sums"] > _MOST_SUMS:
            return None
        w = jax.ShapeDtypeStruct((seen["size"],), _tree.real_dtype(z))

        def forward(data: Any, w: Array, v: Array) -> Array:
            vi = problem(data)
            return _filled(vi, z, lambda v: jax.jvp(forms.operator(vi, z), (w,), (v,))[1], v)

        def by_transposing(data: Any, w: Array, v: Array) -> Array:
            slope = operators.linearise(forms.operator(problem(data), z), w, reverse_only=True)[1]
            assert slope.forward is not None
            return _filled(problem(data), z, slope.forward, v)

        for mode in (forward, by_transposing):
            try:
                with full_precision():
                    product = stage(mode, data, w, w, pruned=True)
            except Exception:  # the type depends on the operation that has no rule
                continue
            if not uses(product, primitives.custom_lin_p):
                loops = uses(product, primitives.while_p)
                everything = [*product.data, *data]
                return cls(product, everything, len(product.data), not loops, *seen.values())
        return None

    @property
    def key(self) -> Hashable:
        return self.product.computation.key, *map(is_traced, self.data)


def layout(slope: Slope | None, request: SparsityRequest) -> tuple[Sparse | str, list[int]]:
    """A layout or the reason against one, and the positions of the data that this rests on."""
    if slope is None:
        return f"its prox has over {_MOST_SUMS} sums, or is not polyhedral", []
    size, read = slope.size, set[int]()
    if request.given is None:
        most = min(_MOST_IN_A_ROW * size, _MOST_ENTRIES)
        found, read = pattern.find(slope.product.computation.with_free_literals, slope.data, most)
    elif slope.has_cones:
        raise ValueError("sparsity cannot be given for a problem with cones: leave it to be found")
    else:
        found = _of_box_form(request.given.matrix, slope)
    if found is None:
        return "its Jacobian is dense, or rests on indices that are traced", sorted(read)
    found = csr_array(found + scipy.sparse.eye_array(size, dtype=bool))
    found.sort_indices()
    return _for_pattern(found, slope.has_transpose, request), sorted(read)


def _of_box_form(given: csr_array, slope: Slope) -> csr_array:
    """Constraints come after the unknowns. Where the pattern leaves them out, they are dense."""
    size, known = int(slope.owner.max()) + 1, given.shape[0]
    more = size - known + slope.num_sums
    if given.shape != (known, known) or known > size or more * size > _MOST_ENTRIES:
        raise ValueError(
            f"sparsity must be square, with a row for each unknown and then for each constraint: "
            f"{size:,} in all. It has shape {given.shape}."
        )
    owned = given[slope.owner[slope.owner < known]][:, slope.owner[slope.owner < known]]
    more = len(slope.owner) + slope.num_sums - owned.shape[0]
    border = csr_array(np.ones((more, owned.shape[0]), bool))
    return scipy.sparse.block_array([[owned, border.T], [border, None]], format="csr")


def planned(found: csr_array) -> tuple[factors.Plan, float] | str:
    """A plan for the pattern and the operations of a factorisation, or what stands in the way."""
    best = ordering.find(found)
    if best is None or best.entries * factors.BYTES > MOST_FACTOR_BYTES:
        return f"its factors would take over {MOST_FACTOR_BYTES // 2**30} GB"
    return factors.Plan(found, best.order), best.work


def _for_pattern(found: csr_array, has_transpose: bool, request: SparsityRequest) -> Sparse | str:
    if isinstance(made := planned(found), str):
        return made
    size, (plan, work) = found.shape[0], made
    is_slow = work > max(request.most_work * found.nnz, request.cheap_work)
    if is_slow or (request.is_optional and request.given is None and _SLOWER * work > size**3):
        return "its factors fill in"
    colours = colouring.find(found, has_transpose)
    if (colours.count + len(colours.long_rows)) * size > _MOST_COMPRESSED:
        return "its Jacobian would take too many evaluations of F"
    return Sparse.of(found, colours, plan, request.given is not None)


def jacobian(vi: VI, z: PyTree) -> Jacobian | None:
    """Of G at w, as the entries of `vi.layout`, and whether that has them all."""
    held = vi.layout
    w = jax.ShapeDtypeStruct((held.size,), _tree.real_dtype(z))

    def entries(w: Array, reverse_only: bool) -> tuple[Array, Array]:
        G = forms.operator(vi, z)
        if reverse_only or len(held.long_rows):
            forward, backward, _ = operators.linearise(G, w, reverse_only)[1]
        else:
            forward, backward = jax.linearize(G, w)[1], None
        assert forward is not None
        found = held.entries(forward, backward, w.dtype)
        if not held.is_given:
            return found, jnp.array(True)
        probe = _tree.noise(w, 0)
        terms = held.times(jnp.abs(found), jnp.abs(probe))
        misses = jnp.abs(forward(probe) - held.times(found, probe))
        return found, ~jnp.any(misses > min(_INCOMPLETE, _tree.eps(w) ** 0.5) * terms)

    for reverse_only in (False, True):
        try:
            with full_precision():
                at = stage(lambda w, reverse_only=reverse_only: entries(w, reverse_only), w)
        except Exception:  # the type depends on the operation that has no rule
            continue
        if not uses(at, primitives.custom_lin_p):
            return Jacobian(at, not at.reads(w)[0], held.num_products)
    return None
