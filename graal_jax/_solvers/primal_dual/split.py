"""F on a pair, taken apart: its two halves, the linear maps between them, and their curvature."""

import jax
import jax.numpy as jnp
from jax.extend.core import primitives

from graal_jax._pytrees import _tree
from graal_jax._pytrees._inputs import full_precision
from graal_jax._pytrees._node import Node, PyTree, static
from graal_jax._solvers.base import VI, Kind
from graal_jax._solvers.equilibration import Pair, with_part
from graal_jax._tracing._staging import Staged, stage, uses
from graal_jax.prox._base import is_separable, keeps_apart

X, Y = 0, 1


class Split(Node):
    """Each field has one item for x and one for y."""

    halves: Pair  # of F, as functions of x and y; each does only its own work
    slopes: Pair  # how that half changes with the other block, as functions of z and that change
    bends: Pair  # the same for its own block, if it changes with that and JAX can tell how
    is_curved: tuple[bool, bool] = static()  # whether it changes with its own block
    is_quadratic: bool = static()  # whether the bends are the same everywhere
    is_game: bool = static()  # bilinear, and on simplices or the like

    @property
    def is_known(self) -> bool:
        """Whether one survey tells all there is to know of the steps."""
        has_bends = tuple(bend is not None for bend in self.bends) == self.is_curved
        return self.is_quadratic and has_bends

    def F(self, z: Pair) -> Pair:
        return self.halves[X](*z), self.halves[Y](*z)


def split(vi: VI, z: PyTree) -> Split | str:
    """For points like z. If the problem is of another form, what it lacks."""
    if vi.kind is not Kind.SADDLE:
        return (
            "takes gj.saddle or gj.problems.matrix_game with no constraint functions, or "
            "gj.minimize with some"
        )
    if not isinstance(z, tuple) or len(z) != 2 or not all(map(_tree.size, z)):
        return "needs unknowns and a constraint" if vi.has_multipliers else "needs both x and y"
    if not keeps_apart(vi.prox):
        return "needs a prox for each block, and not one for the pair"
    with full_precision():
        halves = [stage(lambda *z, side=side: vi.F(z)[side], *z, pruned=True) for side in (X, Y)]
        slopes = [_slope(halves[side], z, 1 - side) for side in (X, Y)]
        if any(slope is None or slope.reads(z, z[1 - i])[0] for i, slope in enumerate(slopes)):
            wanted = "linear constraints" if vi.has_multipliers else "a term <A x, y> alone"
            return f"needs x and y to be coupled by {wanted}, and JAX cannot show that they are"
        is_curved = halves[X].reads(*z)[X], halves[Y].reads(*z)[Y]
        bends = [_slope(halves[side], z, side) if is_curved[side] else None for side in (X, Y)]
    varies = any(bend is not None and bend.reads(z, z[i])[0] for i, bend in enumerate(bends))
    pair = lambda items: (items[X], items[Y])
    is_game = not (vi.has_multipliers or any(is_curved) or is_separable(vi.prox))
    return Split(pair(halves), pair(slopes), pair(bends), is_curved, not varies, is_game)


def _slope(half: Staged, z: Pair, side: int) -> Staged | None:
    def change(z: Pair, move: PyTree) -> PyTree:
        out = jax.jvp(lambda part: half(*with_part(z, side, part)), (z[side],), (move,))[1]
        return jax.tree.map(jnp.asarray, out)

    try:
        found = stage(change, z, z[side], pruned=True)
    except Exception:  # the type depends on the operation that has no rule
        return None
    return None if uses(found, primitives.custom_lin_p) else found
