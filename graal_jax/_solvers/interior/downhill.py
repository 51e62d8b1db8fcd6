"""Barrier steps that go downhill, for a problem that has shown itself not to be convex.

This is Ipopt's method (Wächter and Biegler, 2006): a shift that corrects the inertia, a barrier
that only falls, and a line search on the cost and the violation. A funnel (Gould and Toint, 2010)
stands for the filter. Where there is no single cost, the work of G along the step takes its place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solvers.base import most_slack
from graal_jax._solvers.interior import curvature, path
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.curvature import Aim, Players
from graal_jax._solvers.interior.model import Model
from graal_jax._solvers.interior.scaling import Scaling
from graal_jax._solvers.interior.working import Walk
from graal_jax._solvers.totals import totals

_PUSH = 1e-2  # off a bound at the start, as a share of the box's width or the bound's size
_NUDGE = 1e-3  # off a stationary point, as a share of its size
_FIRST_BARRIER = 0.1  # times the square of the scaled residual
_CENTRED = 10  # times the barrier: the error below which that may fall
_BARRIER_FALL = 0.2
# The barrier ends this share of a unit from its bound. It would push a flat cost out for ever.
_RANGE = 0.3
_TO_BOUNDARY = 0.99
_REACH = 100  # times the point's size: the longest step where the cost is flat
_SHIFT_KNOWN, _SHIFT_MARGIN = 1.5, 1.3  # factors: how well it is found, and what is added
_FUNNEL, _CLOSE_FUNNEL = 10, 1.5  # times the violation, or at first the scaled size of the start
_CORRECTABLE = 1e-3  # of the funnel. Further off, to count on a correction makes the steps cycle
_VOID = 1e-10  # a constraint that is slack by this share of the most is left out
_SHIFT_FACTOR = 4  # the factor by which the shift grows after more than a few trials, or else falls
_ARMIJO = 1e-4
_FEW_BACKTRACKS, _MOST_BACKTRACKS = 2, 40
_COST_ULPS = 16  # units in the last place
# Progress: a factor in the error, or a share of the cost's fall.
_GAIN_IN_ERROR, _GAIN_IN_COST = 0.8, 1e-2
_READY = 0.03  # of the residual at which Newton's step last failed
_TOGETHER = 30  # steps for which the shift makes a game monotone. Then each player's part will do
SLOW_WALK = 8  # steps without progress, after which the funnel closes in
WALK_PATIENCE = 60  # steps without progress


class WalkOutcome(NamedTuple):
    walk: Walk
    sample: Sample
    is_ready: Array  # for Newton's steps on the active set
    is_feasible: Array  # roughly
    num_evals: Array


def size_of(players: Players, w: Array) -> Array:
    """Of the unknowns. At zero, only the user's unit is left."""
    size = _tree.largest(jnp.where(players.is_primal, w, 0))
    return jnp.where(size > 0, size, 1)


def _unit(form: BoxForm, players: Players, w: Array) -> Array:
    """Of each unknown."""
    least = jnp.minimum(size_of(players, w), 1)
    return jnp.minimum(jnp.maximum(jnp.abs(w), least), form.upper - form.lower)


def start(form: BoxForm, players: Players, w: Array, nudges: Array, seed: Array) -> Array:
    """A little inside the bounds. The steps magnify a nudge along any way downhill."""
    unit, is_primal = _unit(form, players, w), players.is_primal
    noise = _tree.noise(w, seed)
    w += jnp.where(nudges & is_primal, _NUDGE * unit * (noise + jnp.sign(noise)), 0)
    # Uneven pushes lead into different parts of a corner.
    push = _PUSH * jnp.where(nudges, _PUSH ** jnp.abs(noise), 1)
    return form.inside(w, jnp.where(is_primal, push * unit, 0))


def is_back(form: BoxForm, players: Players, base: Array, w: Array) -> Array:
    """Whether w is much nearer to the stationary point `base` than the nudge took it."""
    is_near = jnp.abs(w - base) <= _NUDGE / 10 * _unit(form, players, base)
    return jnp.all(is_near | ~players.is_primal)


class _LineSearch(NamedTuple):
    trials: Array
    is_good: Array
    iterate: path.Iterate
    sample: Sample
    violation: Array
    fall: Array  # of the barrier function


class DownhillStep:
    """From `here`, where the model was taken. Errors are compared in the fixed `units`."""

    def __init__(
        self,
        form: BoxForm,
        players: Players,
        model: Model,
        units: Scaling,
        here: Sample,
        base: Array,
        is_affine: bool,
    ) -> None:
        self.form, self.players, self.model, self.units = form, players, model, units
        self.here, self.is_affine, self.is_primal = here, is_affine, players.is_primal
        is_void = ~self.is_primal & (most_slack(base) * _VOID < here.G) & (form.lower == 0)
        is_void |= ~self.is_primal & (here.G == 0) & ~model.layout.peaks(model.matrix != 0, 1)
        self.moves = (model.lower < model.upper) & ~is_void
        self.bounded = path.bounded(model) & self.moves[None]
        (rows, columns), unit = model.scaling, _unit(form, players, base)
        unit = jnp.where(self.is_primal, unit, 0)
        of_rows = model.layout.times(jnp.abs(model.matrix), unit / columns) / rows
        tiny = float(jnp.finfo(base.dtype).tiny) ** 0.5
        self.range = jnp.maximum(_RANGE * jnp.where(self.is_primal, unit, of_rows), tiny)[None]
        self.has_cost = players.aim is Aim.COST and not is_affine

    def __call__(self, walk: Walk, is_first: Array) -> WalkOutcome:
        walk = _tree.where(is_first, self._first(walk), walk)
        # G is linear in the multipliers, which the first step has moved off their bounds.
        w = jnp.where(self.is_primal, self.here.w, walk.iterate.w)
        kept, walk = (
            walk.iterate,
            walk._replace(iterate=path.Iterate(w, *self._or(walk.iterate, 1, 0))),
        )
        G = self.here.G + self._times(w - self.here.w)
        walk = self._with_lower_barrier(walk, G)
        direction, shift, used = self._direction(walk, G + self._offset(walk))
        end = self._search(walk, G, direction)
        outcome = self._judged(walk._replace(shift=shift), G, end)
        iterate = path.Iterate(end.iterate.w, *self._or(end.iterate, kept.slack, kept.dual))
        damping = jnp.where(
            end.trials > _FEW_BACKTRACKS, _SHIFT_FACTOR * used, walk.damping / _SHIFT_FACTOR
        )
        return outcome._replace(walk=outcome.walk._replace(iterate=iterate, damping=damping))

    def _or(self, at: path.Iterate, slack: Any, dual: Any) -> tuple[Array, Array]:
        """With other values for the bounds that do not count, such as that of a void row."""
        return jnp.where(self.bounded, at.slack, slack), jnp.where(self.bounded, at.dual, dual)

    def _times(self, dw: Array) -> Array:
        """The change of G by the model, in the user's units."""
        rows, columns = self.model.scaling
        return self.model.times(dw / columns) / rows

    def _roles(self, slack: Array, dual: Array) -> tuple[Array, Array]:
        """The primal and the dual part. The dual of a multiplier is its constraint's slack."""
        primal = self.is_primal[None]
        return jnp.where(primal, slack, dual), jnp.where(primal, dual, slack)

    def _offset(self, walk: Walk) -> Array:
        """What takes the force of the logarithms away, at the end of their range and beyond."""
        at = walk.iterate
        gaps = jnp.maximum(self._roles(at.slack, at.dual)[0], self.range)
        forces = jnp.where(self.bounded, walk.barrier / gaps, 0)
        net = forces[0] - forces[1]
        return jnp.where(self.is_primal, net - self._times(jnp.where(self.is_primal, 0, net)), 0)

    def _barrier_rise(self, gaps: Array, shares: Array) -> Array:
        """If the gaps grow by these shares of themselves."""
        near = jnp.minimum(gaps, self.range)
        shares = jnp.where(gaps < self.range, shares, gaps * (1 + shares) / near - 1)
        shares = jnp.minimum(shares, self.range / near - 1)
        return jnp.sum(jnp.where(self.bounded, near * shares / self.range - jnp.log1p(shares), 0))

    def _first(self, walk: Walk) -> Walk:
        form, model, (w, G, _) = self.form, self.model, self.here
        rows, columns = model.scaling
        # Where the cost is nearly flat, the model's step is far longer than any that will be taken.
        work = jnp.minimum(
            model.residual(form, self.here) ** 2 * columns / rows,
            _tree.inf_where(~self.is_primal, jnp.abs(G) * size_of(self.players, w)),
        )
        work, size = totals([work, w / columns])
        barrier = _FIRST_BARRIER * jnp.maximum(work, float(jnp.finfo(w.dtype).tiny) ** 0.5)
        even = jnp.sqrt(barrier * rows * columns)[None]
        slack, pressure = jnp.stack([w - form.lower, form.upper - w]), jnp.stack([G, -G])
        room = jnp.maximum(jnp.abs(pressure), barrier / jnp.maximum(slack, even))
        slack = jnp.maximum(
            slack, jnp.where(self.is_primal[None], _tree.eps(w) * even, barrier / room)
        )
        dual = jnp.where(self.is_primal[None], barrier / slack, room)
        bounded = path.bounded(model)
        slack, dual = jnp.where(bounded, slack, 1), jnp.where(bounded, dual, 0)
        w = jnp.where(bounded[1], form.upper - slack[1], w)
        w = jnp.where(bounded[0], form.lower + slack[0], w)
        funnel = _FUNNEL * jnp.maximum(size, jnp.sqrt(work))
        iterate = path.Iterate(w, slack, dual)
        funnel = jnp.maximum(funnel, 2 * self._violation(iterate, G))
        return _tree.zeros_like(walk)._replace(
            base=walk.base,
            iterate=iterate,
            first_barrier=barrier,
            barrier=barrier,
            funnel=funnel,
            least_error=jnp.full_like(barrier, jnp.inf),
        )

    def _misses(self, at: path.Iterate, G: Array) -> Array:
        beyond = jnp.abs(G - at.force) - _COST_ULPS * _tree.eps(G) * jnp.abs(G)
        return jnp.where(self.moves, jnp.maximum(beyond, 0), 0)

    def _violation(self, at: path.Iterate, G: Array) -> Array:
        return jnp.sum(jnp.where(self.is_primal, 0, self.units.rows * self._misses(at, G)))

    def _with_lower_barrier(self, walk: Walk, G: Array) -> Walk:
        """It falls once the point is near the centre that belongs to it."""
        at, (rows, columns) = walk.iterate, self.model.scaling
        products = at.slack * at.dual
        error, product, count = totals(
            [
                self._misses(at, G + self._offset(walk)) ** 2 * rows * columns,
                jnp.maximum(products[0], products[1]),
            ],
            [jnp.any(self.bounded, 0)],
        )
        tighter = jnp.sqrt(walk.barrier / walk.first_barrier)
        falls = (jnp.maximum(error / tighter, product) <= _CENTRED * walk.barrier) & (count > 0)
        falls &= walk.steps > 0
        return walk._replace(barrier=jnp.where(falls, _BARRIER_FALL * walk.barrier, walk.barrier))

    def _direction(self, walk: Walk, G: Array) -> tuple[path.Iterate, Array, Array]:
        """Newton's, shifted to lead downhill; the shift that curvature needed; the one used."""
        model, (rows, columns) = self.model, self.model.scaling
        at, barrier = walk.iterate, walk.barrier
        units = path.Iterate(columns, jnp.stack([columns] * 2), jnp.stack([1 / rows] * 2))
        scaled = jax.tree.map(jnp.divide, at, units)
        zero = jnp.zeros_like(barrier)
        moving = model._replace(upper=jnp.where(self.moves, model.upper, model.lower))
        way = path.Path(moving, scaled, rows * G, zero, zero + jnp.inf, False)
        target = jnp.stack([barrier * rows / columns] * 2)
        unit_shift = jnp.where(self.is_primal, rows * columns, 0)
        force = _tree.largest(jnp.where(self.is_primal, self._misses(at, G), 0))
        least = force / (_REACH * size_of(self.players, at.w))
        needed = self._shift(
            self.players.as_one(unless=walk.steps >= _TOGETHER), way, unit_shift, least
        )
        used = jnp.maximum(jnp.maximum(_SHIFT_MARGIN * needed, least), walk.damping)
        diagonal = way.diagonal + used * unit_shift
        solve = model.factorise(way.fixed, diagonal, jnp.array(True))
        direction = way.direction(solve(way.force(target)), target)
        return jax.tree.map(jnp.multiply, direction, units), needed, used

    def _shift(self, players: Players, way: path.Path, unit: Array, least: Array) -> Array:
        """Zero if `least` is enough. Otherwise by bisection, from Gershgorin's bound down."""
        model, layout = self.model, self.model.layout
        test = curvature.definiteness(model, players, way.fixed, way.diagonal)
        columns = jnp.where(self.is_primal, 1 / model.scaling.columns, 0)
        sums = layout.times(jnp.abs(model.matrix), columns) / model.scaling.rows
        most = _tree.largest(jnp.where(self.is_primal, sums, 0))

        def bisect(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            is_first, low, high = carry
            shift = jnp.where(is_first, least, jnp.sqrt(low) * jnp.sqrt(high))
            passes = test(shift * unit)
            high = jnp.where(passes, jnp.where(is_first, 0, shift), high)
            return jnp.array(False), jnp.where(passes | is_first, low, shift), high

        going = lambda carry: carry[0] | ((carry[2] > _SHIFT_KNOWN * carry[1]) & (carry[1] > 0))
        first = jnp.array(True), jnp.maximum(least, _tree.eps(most) ** 1.5 * most), 2 * most
        return lax.while_loop(going, bisect, first)[2]

    def _search(self, walk: Walk, G: Array, direction: path.Iterate) -> _LineSearch:
        """The first good trial, or else where the step began."""
        at, barrier, is_primal = walk.iterate, walk.barrier, self.is_primal
        shares = self._roles(direction.slack / at.slack, _tree.ratio(direction.dual, at.dual))
        rooms = totals([jnp.minimum(x, 0).ravel() for x in shares])
        longest, of_duals = (_TO_BOUNDARY / jnp.maximum(x, _TO_BOUNDARY) for x in rooms)
        dx = jnp.where(is_primal, direction.w, 0)
        gaps = self._roles(at.slack, at.dual)[0]
        slope = jnp.sum(jnp.where(is_primal, G * dx, at.w * self._times(dx)))
        slope -= barrier * jnp.sum(shares[0] * jnp.maximum(1 - gaps / self.range, 0))
        violation, cost = self._violation(at, G), self.form.cost(at.w) if self.has_cost else 0
        terms = self.model.terms(self.here) / self.model.scaling.rows + jnp.abs(G)
        terms *= jnp.abs(jnp.where(is_primal, longest * dx, at.w))
        rounding = _COST_ULPS * _tree.eps(G) * (jnp.abs(cost) + jnp.sum(terms))
        is_dual = ~is_primal & jnp.any(self.bounded, 0)
        # Without a cost to ask, a step by an exact model is taken as it is.
        is_exact = self.is_affine and self.players.aim is not Aim.COST

        def trial(last: _LineSearch) -> _LineSearch:
            length = longest * 0.5 ** last.trials.astype(G.dtype)
            lengths = jnp.where(is_dual, of_duals, length)
            others = jnp.where(is_primal, of_duals, length)
            new = path.Iterate(
                self.form.feasible(at.w + lengths * direction.w),
                at.slack + lengths[None] * direction.slack,
                at.dual + others[None] * direction.dual,
            )
            begun = G + self._times(jnp.where(is_primal, 0, new.w - at.w))
            sample, rise = self._along(at, new, begun, cost)
            rise += barrier * self._barrier_rise(gaps, length * shares[0])
            # A slack may as well be what its constraint leaves.
            left = jnp.maximum(new.dual, jnp.stack([sample.G, -sample.G]))
            new = new._replace(dual=jnp.where(self.bounded & is_dual[None], left, new.dual))
            after = self._violation(new, sample.G)
            is_close = after < _CORRECTABLE * walk.funnel
            rise -= jnp.where(is_close, self._regained(at, new, sample.G - begun), 0)
            falls = rise <= _ARMIJO * length * jnp.minimum(slope, 0) + rounding
            is_cost_step = -length * slope > violation**2
            mends = ~is_cost_step & (after < (1 - _ARMIJO * length) * violation)
            is_good = (falls | mends | is_exact) & (after <= walk.funnel)
            is_good &= _tree.all_finite(sample.G) & jnp.isfinite(rise)
            return _LineSearch(
                last.trials + 1, is_good, new, sample, after, jnp.where(falls, -rise, 0)
            )

        is_usable = jnp.isfinite(slope) & (longest > 0)
        going = lambda last: ~last.is_good & (last.trials < _MOST_BACKTRACKS) & is_usable
        first = _LineSearch(jnp.int32(0), jnp.array(False), at, self.here, violation, 0 * barrier)
        end = lax.while_loop(going, trial, first)
        return _tree.where(end.is_good, end, first._replace(trials=end.trials))

    def _regained(self, at: path.Iterate, new: path.Iterate, change: Array) -> Array:
        """The cost that a second-order correction, back onto the constraints, would take off.

        Without it, a step along a curved constraint has to be tiny: the Maratos effect.
        """
        if self.is_affine or not self.form.vi.has_multipliers:
            return _tree.scalar(0, change)
        bend = change - self._times(jnp.where(self.is_primal, new.w - at.w, 0))
        return jnp.maximum(jnp.sum(jnp.where(self.is_primal | ~self.moves, 0, new.w * bend)), 0)

    def _along(
        self, at: path.Iterate, new: path.Iterate, G: Array, cost: Any
    ) -> tuple[Sample, Array]:
        """The sample at `new` and the cost's rise. G is that at `at`, with the new multipliers."""
        form, is_primal = self.form, self.is_primal
        dx, y = jnp.where(is_primal, new.w - at.w, 0), jnp.where(is_primal, 0, new.w)
        if self.has_cost:
            return form.evaluate(new.w), form.cost(new.w) - cost
        if self.is_affine:
            change = self._times(dx)
            return form.evaluate(new.w), (G + change / 2) @ dx + y @ change
        # By Simpson's rule, with its distance from the trapezoid rule as its error.
        both = lax.map(form.evaluate, jnp.stack([form.feasible(new.w - dx / 2), new.w]))
        sample = jax.tree.map(lambda x: x[1], both)
        bulge = (both.G[0] - (G + sample.G) / 2) @ dx * (2 / 3)
        return sample, (G + sample.G) @ dx / 2 + bulge + jnp.abs(bulge) + y @ (sample.G - G)

    def _is_still(self, w: Array) -> Array:
        """Whether the move is below the point's last place, in scaled units and in the user's."""
        units = self.model.scaling.columns, 1
        found = totals([x / unit for unit in units for x in (w - self.here.w, _tree.eps(w) * w)])
        return (found[0] <= found[1]) & (found[2] <= found[3])

    def _judged(self, walk: Walk, G: Array, end: _LineSearch) -> WalkOutcome:
        form, model, sample = self.form, self.model, end.sample
        sides = model.pressed(*model.scaled(sample))
        residuals = [self.units.residual(form, x) for x in (sample, self.here)]
        residual, before, changes = totals(residuals, [sides != walk.sides])
        tried, fallen = jnp.maximum(walk.tried, before), walk.fallen + end.fall
        has_gained = residual < _GAIN_IN_ERROR * walk.least_error
        is_ready = (changes == 0) & (
            residual < _READY * jnp.where(walk.shift > 0, _READY * tried, tried)
        )
        if self.players.aim is Aim.COST:
            merit, is_ready = fallen, is_ready & (walk.shift == 0)
            is_record = merit - walk.record > _GAIN_IN_COST * merit
        else:  # a flow that comes in from where F is flat first raises the residual
            merit, is_record = residual, _GAIN_IN_ERROR * residual > walk.record
        is_progress = has_gained | is_record
        is_stuck = ~end.is_good | self._is_still(sample.w)
        is_ready |= is_stuck | ((walk.idle % (SLOW_WALK + 2) == SLOW_WALK + 1) & ~is_progress)
        violation = self._violation(walk.iterate, G)
        is_slow = walk.idle >= SLOW_WALK
        narrower = jnp.where(is_slow, _CLOSE_FUNNEL * end.violation, _FUNNEL * violation)
        narrower = jnp.clip(narrower, walk.funnel / 2, walk.funnel)
        walk = walk._replace(
            iterate=end.iterate,
            sides=sides,
            shift=jnp.where(is_ready, 0, walk.shift),
            funnel=jnp.where((end.fall > 0) & ~is_slow, walk.funnel, narrower),
            tried=jnp.where(is_ready, residual, tried),
            fallen=fallen,
            steps=walk.steps + 1,
            record=jnp.where(is_record, merit, walk.record),
            least_error=jnp.where(has_gained, residual, walk.least_error),
            idle=jnp.where(
                is_stuck, walk.idle + WALK_PATIENCE // 2, jnp.where(is_progress, 0, walk.idle + 1)
            ),
        )
        terms = model.terms(sample) / model.scaling.rows
        misses = jnp.where(self.is_primal, 0, self._misses(end.iterate, sample.G))
        is_feasible = jnp.all(misses <= _tree.eps(G) ** 0.5 * terms)
        calls = 1 if self.has_cost or self.is_affine else 2
        return WalkOutcome(walk, sample, is_ready, is_feasible, calls * end.trials)
