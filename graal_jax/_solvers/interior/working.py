"""The state that the steps work on, and its way into and out of the stored one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._node import PyTree
from graal_jax._solvers.agraal import AGRAALState
from graal_jax._solvers.base import SolverState
from graal_jax._solvers.interior.box_form import BoxForm, Sample
from graal_jax._solvers.interior.path import Iterate
from graal_jax._solvers.interior.scaling import Scaling
from graal_jax._solvers.interior.state import Attempt, InteriorState

# The next step. Stored states hold these numbers.
FIRST, NEWTON = 6, 0  # on an active set
NEW_START, NEARER_START, FIRST_ON_PATH, ON_PATH = 4, 5, 1, 2
FIRST_DESCENT, DESCENT, FIRST_DOWNHILL, DOWNHILL, RETURN, AGRAAL_STEP = -2, -1, -5, -4, -3, 3
_ATTEMPTS = 2**24  # half of them negative. Storage has the round in the bits above


class Guess(NamedTuple):
    """Of the active set of an affine problem."""

    sides: Array  # -1 for a lower bound, 1 for an upper one, or else 0
    regularisation: Array
    least_changes: Array  # of one guess from the last
    idle: Array  # steps without progress


class PathRecord(NamedTuple):
    """Along one central path, in scaled units but for its first two fields."""

    base: Array  # the point that its start was pushed away from
    start: Array
    size: Array  # the distance between those two
    iterate: Iterate
    sides: Array
    regularisation: Array  # the weight of a proximal term, which makes G more monotone
    least_regularisation: Array
    merits: Array  # of its last few iterates
    least_merit: Array
    idle: Array
    tried: Array  # the merit at which Newton's step last failed


class Descent(NamedTuple):
    w: Array
    damping: Array
    width: Array  # over which the corner of the Fischer-Burmeister function is rounded
    merits: Array
    least_merit: Array
    idle: Array
    has_gained: Array  # a new best point


class Walk(NamedTuple):
    """Downhill, in the user's units but for the errors."""

    base: Array  # where it set off
    iterate: Iterate
    sides: Array
    first_barrier: Array
    barrier: Array
    shift: Array  # that the last step needed
    damping: Array  # the least for the next, if line searches have had to cut steps short
    funnel: Array  # the most violation that a step may leave
    tried: Array  # the residual at which Newton's step last failed, or the largest since
    fallen: Array  # the cost's fall so far
    record: Array  # that fall, or else the largest residual, when it last counted as progress
    steps: Array
    least_error: Array
    idle: Array


class Working(SolverState):
    w: Array  # the best point, z, in the box form
    G: Array
    origin: Sample  # where the solve began
    phase: Array
    attempt: Array  # the number of the path
    round: Array  # odd while the steps go downhill, and zero until they first do
    has_path: Array  # there is a path or a walk to go back to, in the units of `scaling`
    scaling: Scaling
    reach: Array  # the scaled residual from which the first path set out
    anchor: Array  # the origin, or the point where aGRAAL last handed back
    guess: Guess
    course: PathRecord
    descent: Descent
    walk: Walk
    fallback: AGRAALState
    left: Array  # steps to the end of aGRAAL's stretch
    signature: Array  # of g, to notice a new one in a continued solve
    stagnates: Array
    no_solution: Array
    ray: PyTree  # its proof
    # These last only for one call.
    heading: Array  # the path's last direction
    wants_certificate: Array  # that direction may be a ray
    is_tested: Array  # the best point, since the last step
    passes: Array
    is_minimum: Array
    has_diverged: Array

    @property
    def best(self) -> Sample:
        return Sample(self.w, self.G, _tree.flat(self.Fz))

    def at(self, form: BoxForm, best: Sample) -> "Working":
        z, Fz = map(form.unravel, (form.entries(best.w), best.Fz))
        return self._replace(z=z, Fz=Fz, w=best.w, G=best.G)

    def charged(self, num_evals: Any) -> "Working":
        return self._replace(num_evals=self.num_evals + num_evals)

    def is_in(self, *phases: int) -> Array:
        return _tree.some([self.phase == phase for phase in phases])

    @property
    def is_downhill(self) -> Array:
        return self.round & 1 == 1


_STORED_AS_THEY_ARE = (
    *("z", "Fz", "step_size", "num_evals", "num_rejected", "w", "G", "origin", "phase", "scaling"),
    *("reach", "anchor", "left", "signature", "no_solution"),
)
_FLAGS = "wants_certificate", "is_tested", "passes", "is_minimum", "has_diverged"
# Storage has room for one record. Its fields go to these places, and a digit is one of `merits`.
_PLACES = {
    "course": "base launch size iterate sides pull least_pull merits least_merit idle tried",
    "guess": "sides pull least_merit idle",
    "descent": "launch pull least_pull merits least_merit idle flag",
    "walk": "base iterate sides size least_pull pull tried 0 1 2 3 4 least_merit idle",
}


def unpacked(stored: InteriorState) -> Working:
    """The records of methods that are not under way get values that nothing reads."""
    room = stored.attempt._asdict() | {"tried": stored.tried, "flag": stored.is_gaining}
    room |= {str(i): x for i, x in enumerate(stored.attempt.merits)}
    fields: dict[str, Any] = {name: getattr(stored, name) for name in _STORED_AS_THEY_ARE}
    fields |= dict.fromkeys(_FLAGS, jnp.array(False))
    for (name, places), kind in zip(
        _PLACES.items(), (PathRecord, Guess, Descent, Walk), strict=True
    ):
        fields[name] = kind(*(room[place] for place in places.split()))
    high, low = jnp.divmod(room["number"] + _ATTEMPTS // 2, jnp.int32(_ATTEMPTS))
    return Working(
        **fields,
        attempt=low - _ATTEMPTS // 2,
        round=high,
        has_path=room["has_begun"],
        fallback=stored.fallback,
        stagnates=stored.at_rest,
        ray=stored.ray,
        heading=room["base"],
    )


def packed(state: Working) -> InteriorState:
    placed = lambda name: dict(zip(_PLACES[name].split(), getattr(state, name), strict=True))
    room: dict[str, Any] = placed("course") | {"flag": jnp.array(False)}
    walk = placed("walk")
    walk["merits"] = jnp.stack([walk.pop(place) for place in "01234"])
    for is_under_way, record in (
        (state.is_in(FIRST), placed("guess")),
        (state.is_in(FIRST_DESCENT, DESCENT), placed("descent")),
        (state.is_downhill | state.is_in(RETURN), walk),
    ):
        room = _tree.where(is_under_way, room | record, room)
    has_proof, run = state.no_solution | (state.attempt < 0), state.fallback
    return InteriorState(
        **{name: getattr(state, name) for name in _STORED_AS_THEY_ARE},
        tried=room.pop("tried"),
        is_gaining=room.pop("flag"),
        attempt=Attempt(state.attempt + _ATTEMPTS * state.round, state.has_path, **room),
        fallback=run._replace(z_bar=_tree.where(has_proof, state.ray, run.z_bar)),
        at_rest=state.stagnates,
    )
