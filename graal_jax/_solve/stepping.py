"""The inner loops, which step until a point needs a review.

The measure of the residual costs a prox, unless it has a closed form. A solver's step may bound the
residual for nothing. The measure is then taken only where the bound foretells a nomination.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from graal_jax._pytrees import _tree
from graal_jax._solve.records import in_any_instance, uncounted

_SLACK = 2  # by this factor the measure may fall faster than the bound, and no nomination be missed


class Run(NamedTuple):
    solver: Any  # its state
    steps: Array
    measure: Array


class _Gauged(NamedTuple):
    run: Run
    bound: Array  # when the measure was taken
    share: Array  # of the bound, that the measure is taken to be


def with_few_measures(
    first: Run,
    going: Callable[[Run], Array],
    step: Callable[[Any], tuple[Any, Array]],
    measure: Callable[[Any], Array],
) -> Run:
    """`step`, which also gives a bound, while the run is `going` at its `measure`.

    There is no branch between steps. Under `vmap`, all instances pause for a measure together.
    """

    def stretch(last: _Gauged) -> _Gauged:
        active = going(last.run)

        def turn(carry: tuple[Run, Array, Array]) -> tuple[Run, Array, Array]:
            solver, bound = step(carry[0].solver)
            # The same bound stands for the same point, which has been measured.
            guess = _tree.inf_where(bound == last.bound, last.share * bound)
            run = Run(solver, carry[0].steps + 1, guess)
            return run, bound, in_any_instance(active & ~going(run))

        start = (last.run, last.bound, jnp.zeros_like(in_any_instance(active)))
        run, bound, _ = lax.while_loop(uncounted(lambda carry: ~carry[2]), turn, start)
        run = run._replace(measure=measure(run.solver))
        share = jnp.minimum(_tree.ratio(run.measure, bound, 1), 1) / _SLACK
        return _Gauged(run, bound, share)

    unknown = _Gauged(first, jnp.full_like(first.measure, -1), jnp.zeros_like(first.measure))
    return lax.while_loop(lambda gauged: going(gauged.run), stretch, unknown).run
