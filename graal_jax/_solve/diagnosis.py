"""Put a solver's proof that there is no solution into words.

The proof is a direction like the solver's point. Multipliers that are not zero in it belong to
constraints that conflict. Otherwise its other entries run off. If all is zero, it may be either.
"""

import jax
import numpy as np

from graal_jax._pytrees._node import PyTree
from graal_jax._solve import cones

_MOST_NAMES = 12
_PLURALS = {"inequality": "inequalities", "equality": "equalities"}
_EITHER = "either the constraints conflict, or else the problem is unbounded"


def explain(ray: PyTree, has_multipliers: bool, these: np.ndarray) -> str:
    """For the instances of a batch that `these` marks, or for one solve."""
    unknowns, multipliers = ray if has_multipliers else (ray, None)
    conflicts = _is_any(multipliers, these)
    runs_off = _is_any(unknowns, these) & ~conflicts
    if these.ndim:
        counts = {"infeasible": conflicts, "unbounded": runs_off, "either": ~conflicts & ~runs_off}
        return ", ".join(f"{x[these].sum()} {kind}" for kind, x in counts.items() if x[these].any())
    if conflicts:
        names = [
            name
            for kind, text in _PLURALS.items()
            for name in _names(text, getattr(multipliers, kind))
        ]
        return (
            f"the problem is infeasible. Within any bounds on z, these conflict: {_listed(names)}"
        )
    if runs_off:
        names = _names("z", unknowns)
        return f"the problem is unbounded. F pushes without end on {_listed(names)}"
    return _EITHER


def _is_any(tree: PyTree, these: np.ndarray) -> np.ndarray:
    found = np.zeros_like(these)
    for x in map(np.asarray, jax.tree.leaves(tree)):
        found = found | (x != 0).any(tuple(range(these.ndim, x.ndim)))
    return found


def _names(start: str, tree: PyTree) -> list[str]:
    """Of the entries that are not zero, as the user would index them."""
    names = []
    is_in = lambda cone: (np.asarray(cone.t) != 0) | np.asarray(cone.x).any(-1)
    tree = cones.each(is_in, np.asarray, tree)
    for path, x in jax.tree.leaves_with_path(tree):
        place = jax.tree_util.keystr(path).removeprefix(".shared")
        name = f"own_{start}{place[4:]}" if place.startswith(".own[") else start + place
        names += [f"{name}{index.tolist() or ''}" for index in np.argwhere(np.asarray(x) != 0)]
    return names


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[:_MOST_NAMES], f"{len(names) - _MOST_NAMES} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
