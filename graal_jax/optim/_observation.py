"""What aGRAAL makes of the gradient at the present parameters: the first, a trial's or a step's.

It is `first_step` and `Iteration.accept`, in the order that `_passes` explains.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers import first_step, stagnation
from graal_jax._solvers.agraal import AGRAALState, Iteration
from graal_jax._solvers.base import VI
from graal_jax._solvers.first_step import Search
from graal_jax._solvers.metric import Euclidean
from graal_jax.optim import _passes
from graal_jax.prox._base import acting

Sizes = tuple[Array, Array]  # the norms of z and F


class _Norms(NamedTuple):
    dz: Array
    dF: Array  # after a step, times its size
    sizes: Sizes  # here or at the last point. In the search, at the start and of the F that is felt
    is_held: Array


class Observation(NamedTuple):
    iteration: Iteration
    old: AGRAALState
    search: Search
    is_first: Array
    z: PyTree
    Fz: PyTree
    vi: VI | None  # F on the present batch, if the user gave it

    def taken_in(self) -> tuple[AGRAALState, Search, Sizes, Array]:
        """The new state and search, the sizes, and the length of the next step or trial."""
        iteration, old, search, is_first, z, Fz, _ = self
        is_step = ~is_first & search.done
        dz, dF, (size, force), is_held = norms = self._norms(is_step)
        step, theta, good = iteration.next_step(old, dz, dF, ((dz == 0) | (dF == 0)) & is_held)
        search, first = self._searched(is_step, norms)
        step, good = jnp.where(is_step, step, first), is_step & good
        scalars = (
            good,
            _passes.after(step + dz, is_first | good),
            jnp.where(search.done, step, search.trial),
        )
        good, is_taken, length = _passes.once(scalars, z)

        z, Fz = _tree.where(is_taken, (z, Fz), (old.z, old.Fz))
        new = old._replace(
            z=z,
            Fz=Fz,
            z_bar=_tree.where(good, iteration.averaged(old.z_bar, z), z),
            step_size=step,
            theta=jnp.where(is_step, theta, 1),
            num_evals=old.num_evals + is_step.astype(jnp.int32),
            num_rejected=old.num_rejected + (is_step & ~good).astype(jnp.int32),
        )
        if new.ergodic is not None:
            new = iteration.with_mean(new, jnp.where(good, length, 0))
            new = new._replace(ergodic=_tree.where(is_step, new.ergodic, z))
        # The gradient of a step that is taken back says nothing of a collapse.
        force = jnp.where(is_step & ~good, 0, force)
        return new, search, (size, force), length

    def _norms(self, is_step: Array) -> _Norms:
        """One pass over plain squares is enough for most steps. F's are scaled by the step size."""
        (_, metric), old, _, _, z, Fz, vi = self
        last = old.Fz if vi is None else _tree.where(is_step, vi.F(old.z), old.Fz)
        unit = _passes.once(jnp.where(is_step, old.step_size, 1), z)

        def terms(z_bar: Array, z0: Array, F0: Array, z: Array, Fz: Array) -> list[Array]:
            each = *self._changes(unit, z0, F0, z, Fz), z, _tree.times(unit, Fz)
            return [
                ~stagnation.is_held(z_bar, _tree.times(unit, F0), z0, z),
                *map(_passes.square, each),
            ]

        moved, *sums = _passes.added_up(terms, old.z_bar, old.z, last, z, Fz)
        dz, dF, size, force = map(_passes.root, sums)
        usual = _Norms(dz, dF, (size, _tree.ratio(force, unit)), moved == 0)
        if type(metric) is not Euclidean:
            return self._in_metric(unit, last, is_step, usual.sizes)
        # A change that underflows does not matter beside a z whose last place does not.
        is_in_range = lambda x: _passes.is_in_range(jnp.maximum(x, _tree.eps(z) * size), z)
        careful = lambda: usual._replace(**self._careful_norms(unit, last, is_step))
        return lax.cond(is_step & is_in_range(dz) & is_in_range(dF), lambda: usual, careful)

    def _changes(self, unit: Array, *both: PyTree) -> tuple[PyTree, PyTree]:
        """From the old z and F to the new."""
        change = self.iteration.metric.change_in_F(*both)
        return _tree.sub(both[2], both[0]), _tree.scale(unit, change)

    def _start(self) -> tuple[PyTree, PyTree]:
        return _tree.where(self.is_first, (self.z, self.Fz), (self.old.z, self.old.Fz))

    def _careful_norms(self, unit: Array, last: PyTree, is_step: Array) -> dict[str, Any]:
        prox, like = self.iteration.metric.prox, self.z
        felt = [] if prox is None else [acting(prox, *self._start())]

        def terms(z0: Array, F0: Array, z: Array, Fz: Array, *part: Array) -> list[Array]:
            start = _tree.where(self.is_first, (z, Fz), (z0, F0))
            each = *self._changes(unit, z0, F0, z, Fz), *start, *part
            peaks = [abs(x) for x in (*part, start[1]) if part]
            return [*peaks, *(y for x in each for y in _passes.squares(x, like))]

        trees, peaks = (self.old.z, last, self.z, self.Fz, *felt), 2 * len(felt)
        sums = _passes.added_up(terms, *trees, peaks=peaks, is_rare=True)
        dz, dF, size, force, *part = _passes.norms(sums[peaks:], like)
        if felt:
            force = jnp.where(first_step.has_big_m(*sums[:peaks]) & ~is_step, part[0], force)
        return {"dz": dz, "dF": dF, "sizes": (size, force)}

    def _in_metric(self, unit: Array, last: PyTree, is_step: Array, here: Sizes) -> _Norms:
        metric, old, (z, Fz) = self.iteration.metric, self.old, self._start()
        dz, dF = self._changes(unit, old.z, last, self.z, self.Fz)
        dz, dF = metric.norm(dz), metric.dual_norm(dF)
        sizes = lambda: (metric.norm(z), metric.dual_norm(first_step.felt(metric, z, Fz)))
        push = lambda: metric.push(last, unit)
        is_held = stagnation.stagnates((dz == 0) | (dF == 0), old.z_bar, push, old.z, self.z)
        return _Norms(dz, dF, lax.cond(is_step, lambda: here, sizes), is_held)

    def _searched(self, is_step: Array, norms: _Norms) -> tuple[Search, Array]:
        """The search for the first step size, and what it has found so far."""
        (iteration, _, search, is_first, z, Fz, vi), metric = self, self.iteration.metric
        found = lambda step: search._replace(estimate=step, done=jnp.array(True))
        if (given := iteration.options.init_step) is not None:
            return _tree.where(is_step, search, found(step := _tree.scalar(given, z))), step

        if vi is not None:
            estimated = lambda: found(first_step.estimate(vi, metric, z, Fz)[0])
            new = lax.cond(is_step, lambda: search, estimated)
        else:
            later = first_step.observed(metric, search, z, norms.sizes, norms.dz, norms.dF)
            new = _tree.where(is_first, first_step.begun(z, *norms.sizes), later)
            new = _tree.where(is_step, search, new)
        return new, iteration.capped(new.estimate)
