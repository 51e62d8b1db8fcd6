"""When an epoch ends, and what the next one learns from it.

The criteria follow Lu and Yang's restarted Halpern PDHG, as in cuPDLPx (arXiv:2507.14051).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import MOST_ALONE
from graal_jax._solvers.equilibration import Pair
from graal_jax._solvers.primal_dual import scaling
from graal_jax._solvers.primal_dual.split import Split, X, Y
from graal_jax._solvers.primal_dual.state import HalpernEpoch, PrimalDualState
from graal_jax._solvers.restarting import Rule
from graal_jax.prox._base import ProxFn, scaled

State = PrimalDualState
_HALPERN_RULE = Rule(sufficient=0.1, necessary=0.5, longest=0.36)
_INTERVAL, _EARLY = 16, 6  # the steps between looks at the epoch, and to an extra one
_UPSET = 100  # a merit this many times the epoch's first belongs to other data or far longer steps
_SMOOTHING, _MOST_REWEIGHTING = 0.7, 30  # the power, and the limit, of a change in the weight
_FIRST_GROWTH, _AFTER_OVERLOAD = 1.0, 0.3  # each overload multiplies the growth by the second
_RELIEF = 0.97  # the load that is aimed for after an overload
_NEW_CURVATURE = 2  # the change in the logarithm of a step that is more than the probes' noise
_AFTER_OVERFLOW = 0.1  # times the steps
# Units in the last place: of noise in a step, and of a block that stagnates.
_STEP_ULPS, _STAGNANT_BLOCK = 8, 100


def first_epoch(scales: scaling.Scales, prox: ProxFn | None, z: Pair, Fz: Pair) -> HalpernEpoch:
    one = _tree.scalar(1, z)
    settings = {"weight": _first_weight(scales, prox, z, Fz), "length": one, "age": jnp.int32(0)}
    return _epoch(scales, prox, z, Fz, growth=_FIRST_GROWTH * one, **settings)


def _epoch(
    scales: scaling.Scales, prox: ProxFn | None, z: Pair, Fz: Pair, **rest: Any
) -> HalpernEpoch:
    steps = scaling.steps(scales, prox, rest["weight"], rest["length"])
    return HalpernEpoch(z, Fz, push(z, Fz, steps), steps, **rest)


def push(z: Pair, Fz: Pair, steps: Pair) -> Pair:
    moves = _tree.multiply(steps, Fz)
    return _tree.sub(z[X], moves[X]), _tree.add(z[Y], moves[Y])


def begun(state: State, epoch: HalpernEpoch) -> State:
    logs = jax.tree.map(jnp.log, epoch.steps)
    typical = jnp.exp(sum(_tree.scalar(_tree.total(x), logs) / _tree.size(x) for x in logs) / 2)
    return state._replace(epoch=epoch, pushed=epoch.anchor, count=jnp.int32(0), step_size=typical)


def has_moved(z: Pair, other: Pair) -> Pair:
    return jax.tree.map(lambda a, b: (a != b).astype(jnp.abs(a).dtype), z, other)


def _natural_sizes(scales: scaling.Scales, z: Pair, Fz: Pair, other: Pair) -> Array:
    """Of x and y, in the scaled space. Each may have to grow to balance the other's half of F.

    An entry that is the same at the `other` point is held by the prox, as for a slack constraint,
    and its F may have any size. Of those only the least counts, and not if it is huge.
    """
    forces = _tree.magnitudes(_tree.multiply(jax.tree.map(jax.lax.rsqrt, scales.coupling), Fz))
    reciprocals = jax.tree.map(lambda x: _tree.ratio(1, x), forces)
    least = jnp.stack([_tree.scalar(_tree.ratio(1, _tree.largest(x)), z) for x in reciprocals])
    least = jnp.where(least < MOST_ALONE, least, 0)
    acting = scaling.sizes(scales, _tree.multiply(has_moved(z, other), Fz), -1)
    return scaling.sizes(scales, z, 1) + jnp.maximum(acting, least)[::-1]


def _first_weight(scales: scaling.Scales, prox: ProxFn | None, z: Pair, Fz: Pair) -> Array:
    """The size of y over that of x."""
    one = _tree.scalar(1, z)
    lengths = _tree.ratio(scaling.sizes(scales, z, 1), scaling.sizes(scales, Fz, -1))
    steps = jax.tree.map(jnp.reciprocal, scales.coupling)
    steps = tuple(_tree.scale(jnp.maximum(lengths[i], 1), steps[i]) for i in (X, Y))
    ahead = scaled(prox, _tree.sub(z, _tree.multiply(steps, Fz)), one, steps)
    x, y = _natural_sizes(scales, z, Fz, ahead)
    otherwise = one
    for side, curvature in enumerate(scales.curvature):
        if curvature is not None:  # it is then matched by the coupling
            mean = _tree.total(jax.tree.map(jnp.divide, curvature, scales.coupling[side]))
            mean = _tree.scalar(mean / _tree.size(curvature), z)
            otherwise = jnp.where(mean > 0, mean if side == X else 1 / mean, otherwise)
    weight = _tree.ratio(y, x)
    return jnp.where((weight > 0) & jnp.isfinite(weight), weight, otherwise)


def is_due(state: State) -> Array:
    """Whether to look: at two steps in a row, and early on, to catch steps that are too long."""
    count = state.count
    is_next = lambda count: (count % _INTERVAL == 0) | (count == 2) | (count == _EARLY)
    return is_next(count) | is_next(count + 1) | ~jnp.isfinite(_tree.inner(state.Fz, state.z))


def load(split: Split, new: State) -> Array:
    """The factor by which the steps were too long since the last look, if it is above 1.

    It is the largest eigenvalue of F's curvature and coupling along that move, in units of the
    steps. So it sees only the active set of the iterates, where longer steps are often stable.
    """
    roots = jax.tree.map(jnp.sqrt, new.epoch.steps)
    down = lambda v: _tree.multiply(jax.tree.map(jnp.reciprocal, roots), v)
    dz, dF = _tree.sub(new.z, new.sight.z), _tree.sub(new.Fz, new.sight.Fz)
    x, y = (_tree.scalar(_tree.norm(part), dz) for part in down(dz))
    acting = _tree.multiply(has_moved(new.z, new.sight.z), new.Fz)
    size = _tree.norm(down(new.z)) + _tree.norm(_tree.multiply(roots, acting))
    noise = _STEP_ULPS * _tree.eps(dz) * size
    work = [_tree.scalar(_tree.inner(a, b), dz) for a, b in zip(dz, dF, strict=True)]
    across = -work[Y] if split.is_curved[X] else work[X]
    if all(split.is_curved):
        across = _tree.scalar(_tree.inner(dz[X], split.slopes[X](new.z, dz[Y])), dz)
    share = lambda work, of: jnp.maximum(_tree.ratio(work - noise * (x + y), of), 0)
    a, b = share(work[X] - across, x * x), share(work[Y] + across, y * y)
    return (a + b) / 2 + jnp.hypot((a - b) / 2, share(jnp.abs(across), x * y))


def is_over(state: State, last_merit: Array) -> Array:
    count, merit, first = state.count, state.sight.merit, state.first_merit
    is_ripe = _HALPERN_RULE.is_due(merit, first, last_merit, count, state.epoch.age + count)
    return (count % _INTERVAL == 0) & is_ripe | is_upset(state)


def is_upset(state: State) -> Array:
    return ~(state.sight.merit <= _UPSET * state.first_merit)


def restart(state: State, prox: ProxFn | None, load: Array) -> State:
    """From z, or from where the epoch began if too long steps have led somewhere worse."""
    epoch, has_overflowed = state.epoch, ~jnp.isfinite(state.sight.merit) | jnp.isnan(load)
    is_overloaded = has_overflowed | (load > 1)
    goes_back = is_overloaded & ~(state.sight.merit <= state.first_merit) | has_overflowed
    factor = jnp.where(is_overloaded, _RELIEF / load, 1 + epoch.growth)
    z, Fz = _tree.where(goes_back, (epoch.z, epoch.Fz), (state.z, state.Fz))
    following = _epoch(
        state.scales,
        prox,
        z,
        Fz,
        weight=jnp.where(is_overloaded, epoch.weight, _next_weight(state)),
        length=epoch.length * jnp.where(has_overflowed, _AFTER_OVERFLOW, factor),
        growth=jnp.where(is_overloaded, _AFTER_OVERLOAD * epoch.growth, epoch.growth),
        age=jnp.where(is_upset(state) & ~is_overloaded, 0, epoch.age + state.count),
    )
    return begun(state, following)


def needs_new_curvature(state: State) -> Array:
    """At each restart by which the count of steps has gained two binary digits."""
    digits = lambda count: (32 - jax.lax.clz(jnp.maximum(count, 2 * _INTERVAL))) // 2
    return digits(state.epoch.age + state.count) > digits(state.epoch.age)


def with_scales(state: State, prox: ProxFn | None, scales: scaling.Scales) -> State:
    """What was learnt of the length held for the old curvature, and is kept only if that stands."""
    before = state.epoch.steps
    now = scaling.steps(scales, prox, state.epoch.weight, state.epoch.length)
    change = _tree.largest(jax.tree.map(lambda a, b: jnp.log(a / b), now, before))
    anew = state.epoch._replace(
        length=jnp.ones_like(change) / (1 + _FIRST_GROWTH),
        growth=jnp.full_like(change, _FIRST_GROWTH),
    )
    epoch = _tree.where(change > _NEW_CURVATURE, anew, state.epoch)
    return state._replace(scales=scales, epoch=epoch)


def has_other_data(state: State, Fz: Pair) -> Array:
    change = scaling.sizes(state.scales, _tree.sub(Fz, state.Fz), -1)[::-1]
    noise = (
        _STAGNANT_BLOCK * _tree.eps(Fz) * _natural_sizes(state.scales, state.z, Fz, state.epoch.z)
    )
    return ~jnp.all(change <= noise)


def _next_weight(state: State) -> Array:
    """Towards the ratio of how far the blocks have moved, or of their sizes if they stagnate."""
    scales, weight = state.scales, state.epoch.weight
    sizes = _natural_sizes(scales, state.z, state.Fz, state.epoch.z)
    moves = scaling.sizes(scales, _tree.sub(state.z, state.epoch.z), 1)
    x, y = jnp.maximum(moves, _STAGNANT_BLOCK * _tree.eps(state.z) * sizes)
    change = jnp.clip((y / x / weight) ** _SMOOTHING, 1 / _MOST_REWEIGHTING, _MOST_REWEIGHTING)
    return weight * jnp.where(jnp.isnan(change), 1, change)
