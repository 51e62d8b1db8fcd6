"""Evidence that there is no solution.

If a direction d never leaves the box, and `<G(w), d> < 0` for every w in the box, then no w solves
the problem. That is Farkas's certificate, and the steps of a path that runs off point along it.
For an affine G the linear model settles the matter. Samples of G guard against all else.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax import _tree
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.model import Model

_CUTS = (0.25, 0.5, 0.75)  # a step is tried without its entries below each of these powers of eps
# The relative change in each entry of the Jacobian that may be needed to make the certificate exact.
_EXACT_SINGLE, _EXACT_DOUBLE = 2e-6, 1e-12
# A curved G has no exact certificate. Its model must rule out this many times the start's size.
_RADIUS_SINGLE, _RADIUS_DOUBLE = 1e3, 1e5
_MARGIN = 100  # units in the last place, by which the inequality must hold
_FAR_SINGLE, _FAR_DOUBLE = 1e30, 1e100
_SAMPLES, _NEAREST, _SPREAD = 49, 0.1, 3  # in opposite pairs, each this many times further out
_CANCELLED = 1e-3  # a sum below this share of its terms has no clear sign


def _exactness(d: Array) -> float:
    return _EXACT_SINGLE if _tree.is_single(d) else _EXACT_DOUBLE


def from_model(
    model: Model, origin: Sample, here: Sample, step: Array, is_affine: bool
) -> tuple[Array, Array]:
    """Whether the model has a certificate near `step`, and that direction."""
    (w, G), eps = model.scaled(origin), _tree.eps(step)
    if not is_affine:
        there, G = model.scaled(here)
        G += model.matrix @ (w - there)
    radius = jnp.maximum(jnp.abs(origin.w), 1) / model.scaling.columns
    single = _tree.is_single(step)
    step = jnp.where(jnp.isfinite(jnp.where(step > 0, model.upper, model.lower)), 0, step)
    step *= _tree.ratio(1, _tree.largest(step))

    def check(cut: Array) -> tuple[Array, Array]:
        d = jnp.where(jnp.abs(step) > cut, step, 0)
        slope, terms = d @ model.matrix, jnp.abs(d) @ jnp.abs(model.matrix)
        room = jnp.where(slope > 0, model.upper, model.lower) - w
        leak = jnp.where(jnp.isfinite(room), 0, jnp.abs(slope))  # where `<G, d>` rises for ever
        rise = jnp.where(jnp.isfinite(room), slope * room, 0)
        margin = -jnp.sum(G * d + rise)
        doubt = (leak + _MARGIN * eps * terms) * jnp.abs(w) + _MARGIN * eps * (
            jnp.abs(G * d) + rise
        )
        tight = jnp.all(leak <= _exactness(step) * terms)
        if not is_affine:
            tight |= (leak @ radius) * (_RADIUS_SINGLE if single else _RADIUS_DOUBLE) < margin
        return tight & (margin > jnp.sum(doubt)), d

    holds, directions = jax.vmap(check)(jnp.array([eps**power for power in _CUTS], step.dtype))
    return jnp.any(holds), directions[jnp.argmax(holds)]


class _Survey(NamedTuple):
    count: Array
    holds: Array
    last: Sample


def from_samples(
    form: BoxForm, model: Model, origin: Sample, d: Array, needed: Array, is_affine: bool
) -> tuple[Array, Array]:
    """Whether G agrees, very far along d and all around `origin`; and the evaluations used.

    A curved G must look monotone too, since otherwise a solution could hide between the samples.
    """
    rows, columns = model.scaling
    far = _FAR_SINGLE if _tree.is_single(d) else _FAR_DOUBLE
    cancelled = jnp.abs(d) @ jnp.abs(model.matrix) - jnp.abs(d @ model.matrix)
    rounding = _exactness(d) * cancelled / columns

    def sample(survey: _Survey) -> _Survey:
        pair, sign = (survey.count // 2).astype(d.dtype), 1 - 2 * (survey.count % 2).astype(d.dtype)
        radius = sign * _NEAREST * _SPREAD**pair * jnp.maximum(jnp.abs(origin.w), 1)
        around = radius * _tree.noise(d, survey.count // 2)
        along = far * _tree.ratio(columns * d, _tree.largest(columns * d))
        is_last = survey.count == _SAMPLES - 1
        w = form.feasible(origin.w + jnp.where(is_last, along, around))
        new = form.evaluate(jnp.where(_tree.all_finite(w), w, origin.w))
        against = _is_positive(rows * d * new.G, rounding @ jnp.abs(new.w))
        if not is_affine:
            move, last = new.w - survey.last.w, survey.last
            noise = _MARGIN * _tree.eps(d) * jnp.abs(move) @ (jnp.abs(new.G) + jnp.abs(last.G))
            against |= _is_positive(move * (last.G - new.G), noise) & ~is_last
        return _Survey(survey.count + 1, ~against, new)

    going = lambda survey: survey.holds & (survey.count < _SAMPLES)
    end = lax.while_loop(going, sample, _Survey(jnp.int32(0), needed, origin))
    return end.holds, end.count


def _is_positive(terms: Array, noise: Array) -> Array:
    total = jnp.sum(terms)
    return (total > _CANCELLED * jnp.sum(jnp.abs(terms)) + noise) | (total == jnp.inf)
