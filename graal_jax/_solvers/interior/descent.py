"""Levenberg and Marquardt's steps on the Fischer-Burmeister function, kept within the bounds.

They only bring down a sum of squares. So unlike aGRAAL, they do not ask that G be monotone, and
depend neither on an equation's sign nor on the free variable that it is paired with. The function's
corner is rounded, as Kanzow does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.interior.working import Descent

_LEAST_DAMPING = 1e-16
# The damping falls by the first if a step took few trials, or grows.
_DAMPING_FACTOR, _FEW_DAMPINGS = 4, 3
_MOST_DAMPINGS = 25
_ARMIJO = 1e-4
_MERIT_GAIN = 0.9  # a merit that falls by this factor has improved
_MERIT_ULPS = 100  # units in the last place
DESCENT_PATIENCE = 30  # steps that do not improve


class Manner(NamedTuple):
    starts_afresh: Any  # from the origin, and not from the best point
    by_rows: Any  # whether only the rows are scaled
    width: Any  # times a typical miss
    damping: Any  # at first, times the square of the merit over the problem's size


# In turn. Any one is a local method, and each solves models on which the others stagnate.
_MANNERS = (
    Manner(True, True, 0.5, 1e-4),
    Manner(True, False, 0.5, 1e-2),
    Manner(False, False, 0, 1e-6),
    Manner(True, True, 0, 1e-6),
)


def manner(attempt: Array, dtype: Any) -> Manner:
    """A descent comes before the third and fourth paths, and then before every second one."""
    turn = jnp.minimum(attempt - 2, attempt // 2) % len(_MANNERS)
    return Manner(*jnp.asarray(np.array(_MANNERS, dtype))[turn])


def _smooth_minimum(a: Array, b: Array, width: Array) -> tuple[Array, Array, Array]:
    """`a + b - sqrt(a^2 + b^2 + 2 width^2)` without its cancellation, and its slopes in a and b.

    `a` may be inf. Autodiff would take thirty kernels for the slopes.
    """
    has_bound = jnp.isfinite(a)
    a = jnp.where(has_bound, a, 1)
    peak = jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(b)), width)
    x, y, z = (v / jnp.where(peak > 0, peak, 1) for v in (a, b, width))
    root = jnp.sqrt(x * x + y * y + 2 * z * z)
    is_cancelling = x + y > 0
    quotient = 2 * (jnp.where(x < y, a * y, b * x) - width * z) / (x + y + root)
    value = jnp.where(is_cancelling, quotient, a + b - peak * root)
    of_a, of_b = (1 - v / jnp.maximum(root, 1) for v in (x, y))  # the root is zero, or at least 1
    return _tree.where(has_bound, (value, of_a, of_b), (b, jnp.zeros_like(b), jnp.ones_like(b)))


def _misses(model: Model, width: Array, w: Array, G: Array) -> tuple[Array, Array, Array]:
    """The Fischer-Burmeister function of each entry, and its slopes in w and G."""
    inner, of_upper, of_G = _smooth_minimum(model.upper - w, -G, width)
    value, of_lower, of_inner = _smooth_minimum(w - model.lower, -inner, width)
    found = value, of_lower + of_inner * of_upper, of_inner * of_G
    return _tree.where(model.lower < model.upper, found, _tree.zeros_like(found))


def _direction(model: Model, here: Sample, width: Array, damping: Array) -> tuple[Array, ...]:
    """The step, the merit, and the gradient of half its square."""
    layout, (w, G) = model.layout, model.scaled(here)
    misses, of_w, of_G = _misses(model, width, w, G)
    merit = _tree.norm(misses)
    matrix = layout.of_rows(of_G) * model.matrix + layout.on_diagonal(of_w)
    root = jnp.sqrt(damping) * _tree.ratio(merit, model.size)
    unit = 1 / jnp.maximum(root, _MERIT_ULPS * _tree.eps(w))
    dw = -unit * layout.least_squares(unit * matrix, misses)
    return dw, merit, layout.transposed_times(matrix, misses)


def step(
    form: BoxForm, model: Model, here: Sample, last: Descent, chosen: Manner, is_first: Array
) -> tuple[Descent, Sample, Array]:
    """The record after it, the new point, and the evaluations of F."""
    columns = model.scaling.columns
    moving = jnp.maximum(jnp.sum((model.lower < model.upper).astype(columns.dtype)), 1)
    width = chosen.width * _tree.norm(model.residual(form, here)) / jnp.sqrt(moving)
    width = jnp.where(is_first, width, jnp.minimum(width, last.width))
    damping = jnp.where(is_first, chosen.damping, last.damping)
    dw, now, slope = _direction(model, here, width, damping)
    merits = jnp.append(jnp.where(is_first, now, last.merits[1:]), now)

    def trial(carry: tuple[Array, Sample, Array]) -> tuple[Array, Sample, Array]:
        length = 0.5 ** carry[0].astype(dw.dtype)
        new = form.evaluate(form.feasible(here.w + length * columns * dw))
        fall = jnp.minimum(slope @ ((new.w - here.w) / columns), 0)
        after = _tree.norm(_misses(model, width, *model.scaled(new))[0])
        is_good = after**2 < jnp.max(merits) ** 2 + _ARMIJO * fall
        return carry[0] + 1, new, _tree.inf_where(~is_good, after)

    going = lambda carry: jnp.isinf(carry[2]) & (carry[0] < _MOST_DAMPINGS) & _tree.all_finite(dw)
    count, new, after = lax.while_loop(going, trial, (jnp.int32(0), here, now + jnp.inf))
    new, least = (
        _tree.where(jnp.isinf(after), here, new),
        _tree.inf_where(is_first, last.least_merit),
    )
    has_gained = after < _MERIT_GAIN * least
    is_solved = after <= _MERIT_ULPS * _tree.eps(dw) * model.size
    is_stuck = jnp.isinf(after) & (damping > 1) | jnp.isnan(now)
    idle = jnp.where(has_gained | is_first, 0, last.idle + 1)
    damping = jnp.where(
        count <= _FEW_DAMPINGS, damping / _DAMPING_FACTOR, damping * _DAMPING_FACTOR
    )
    record = last._replace(
        w=new.w,
        damping=jnp.maximum(damping, _LEAST_DAMPING),
        width=width,
        merits=merits,
        least_merit=jnp.where(has_gained, after, least),
        idle=jnp.where(is_solved | is_stuck, DESCENT_PATIENCE, idle),
    )
    return record, new, count
