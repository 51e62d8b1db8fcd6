"""Farkas's certificate, from the direction in which one block runs off.

The block can go on for ever that way, and gains by it whatever the other block does. For y that
means infeasible constraints, and for x an unbounded cost.
"""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers import farkas
from graal_jax._solvers.base import VI
from graal_jax._solvers.equilibration import NORM_PROBES, Pair, row_norms, with_part
from graal_jax._solvers.primal_dual import scaling
from graal_jax._solvers.primal_dual.split import Split, X, Y
from graal_jax._solvers.primal_dual.state import PrimalDualState
from graal_jax.prox._base import acting, penalty

EVALUATIONS = 2 + NORM_PROBES
# For float32 and float64:
_CUT = (1e-4, 1e-8)  # entries of the direction below this share of the largest are dropped
_RADIUS = (1e6, 1e9)  # times a block's natural size, within which no solution can lie
_CERTIFIED_GAIN = (1e-3, 1e-8)  # the least gain, relative to its terms
_BEYOND_BOUNDS = (1e32, 1e100)  # far past any bound that is not meant to be infinite
_NEAR_REACH = 1e3  # times a block's natural size


def _for(z: PyTree, values: tuple[float, float]) -> float:
    return values[0] if _tree.is_single(z) else values[1]


def search(vi: VI, split: Split, state: PrimalDualState) -> tuple[Array, Pair]:
    """Whether there is no solution, and the direction that shows it, as `diagnosis` reads it."""
    origin = vi.into_domain(_tree.zeros_like(state.z))
    direction, penalties = _recession(vi, state, origin)
    at_zero = split.halves[Y](*origin) if vi.has_multipliers else origin[Y]
    # From an iterate far enough away, any constraint would look void.
    void = vi.void(with_part(_tree.zeros_like(origin), Y, at_zero))
    holds = [_gains(vi, split, state, origin, direction[i], penalties[i], i, void) for i in (X, Y)]
    found = holds[X] | holds[Y]
    if vi.has_multipliers:  # a ray makes a program unbounded only if it is feasible
        holds[X] &= _is_feasible(vi, state, origin, at_zero)
    return found, (_tree.scale(holds[X], direction[X]), _tree.scale(holds[Y], direction[Y]))


def _is_feasible(vi: VI, state: PrimalDualState, origin: Pair, at_zero: PyTree) -> Array:
    def violation(Fy: PyTree) -> Array:
        Fz = acting(vi.prox, origin, with_part(origin, Y, Fy))
        return scaling.sizes(state.scales, Fz, -1)[Y]

    first = violation(at_zero)
    return (first == 0) | (violation(state.Fz[Y]) <= farkas.by_products(origin).feasible * first)


def _recession(vi: VI, state: PrimalDualState, origin: Pair) -> tuple[Pair, list[Array]]:
    """What is left of each block's move very far out in dom g, and the slope of g that way."""
    far, roots = _for(origin, _BEYOND_BOUNDS), jax.tree.map(jnp.sqrt, state.scales.coupling)

    def cleaned(move: PyTree, root: PyTree) -> PyTree:
        sizes = _tree.magnitudes(_tree.multiply(root, move))
        least = _for(origin, _CUT) * _tree.largest(sizes)
        kept = jax.tree.map(lambda x, s: jnp.where(s > _tree.scalar(least, s), x, 0), move, sizes)
        return _tree.scale(_tree.ratio(1, _tree.largest(kept)), kept)

    moves = tuple(map(cleaned, _tree.sub(state.z, state.epoch.z), roots))
    out = vi.into_domain(_tree.add_scaled(origin, far, moves))
    rise = lambda i: penalty(vi.prox, with_part(origin, i, out[i])) - penalty(vi.prox, origin)
    # Of a bounded entry, or of a bounded set, next to nothing is left.
    clear = lambda x, move: jnp.where(
        abs(x) > _tree.eps(x) * (_tree.eps(x) + 100 * abs(move)), x, 0
    )
    direction = jax.tree.map(clear, _tree.scale(1 / far, _tree.sub(out, origin)), moves)
    return direction, [_tree.scalar(rise(i), origin) / far for i in (X, Y)]


def _gains(
    vi: VI,
    split: Split,
    state: PrimalDualState,
    origin: Pair,
    d: PyTree,
    rise: Array,
    side: int,
    void: Pair,
) -> Array:
    """Whether `<F, d>` stays below `-rise`, wherever the other block is."""
    other, scales, number = 1 - side, state.scales, lambda x: _tree.scalar(x, origin)
    radius, absolute, limits = _for(origin, _RADIUS), _tree.magnitudes, farkas.by_products(origin)
    along = with_part(_tree.zeros_like(origin), side, d)
    length = scaling.sizes(scales, along, 1)[side]
    reach = radius * _tree.ratio(scaling.sizes(scales, state.z, 1)[side], length)
    # A convex cost is at its steepest far out. Only a quadratic one shows its shape at any size.
    reach = reach if split.is_known else number(limits.far)
    far_out = _tree.add_scaled(origin, reach if split.is_curved[side] else 0, along)
    # Rows outside d, such as those of slack constraints, may have any size.
    force = jax.tree.map(lambda f, x: jnp.where(x == 0, 0, f), split.halves[side](*far_out), d)
    work, terms = number(_tree.inner(force, d)), number(_tree.inner(absolute(force), absolute(d)))

    slope = _tree.scale(-1, split.slopes[other](origin, d))  # of the work, in the other block
    terms_of_slope = row_norms(
        lambda u: split.slopes[other](origin, _tree.multiply(u, d)),
        d,
        absolute(slope),
        jnp.int32(0),
    )
    counts = lambda s, terms, is_void: jnp.where(limits.is_level(s, terms) | is_void, 0, s)
    slope = jax.tree.map(counts, slope, terms_of_slope, void[other])

    # Within the radius, the most that the other block can add is bounded by a Moreau envelope.
    size = scaling.sizes(scales, origin, 1)[other]
    size += scaling.sizes(scales, with_part(_tree.zeros_like(origin), side, force), -1)[side]
    allowance = _for(origin, _CERTIFIED_GAIN) * (terms + length * size)
    t = radius * size * _tree.ratio(radius * size, 2 * allowance)
    steps = jax.tree.map(jnp.reciprocal, scales.coupling)

    def most_added(t: Array) -> Array:
        aim = _tree.add_scaled(origin[other], t, _tree.multiply(steps[other], slope))
        best = _tree.sub(vi.into_domain(with_part(origin, other, aim), steps)[other], origin[other])
        error = _for(origin, _CERTIFIED_GAIN) * number(_tree.inner(absolute(slope), absolute(best)))
        return jnp.abs(number(_tree.inner(slope, best))) + error

    # From so far, a prox by Moreau's identity loses a bounded set in rounding, so look near too.
    steepness = scaling.sizes(scales, with_part(_tree.zeros_like(origin), other, slope), -1)[other]
    near = jnp.minimum(_tree.ratio(_NEAR_REACH * size, steepness), t)
    added = jnp.max(jax.lax.map(most_added, jnp.stack([t, near])))
    return (length > 0) & (work + rise + added + allowance < 0)
