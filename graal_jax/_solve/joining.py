"""A problem on several small arrays as a problem on one vector."""

import jax
from jax import Array

from graal_jax._pytrees import _tree
from graal_jax._pytrees._joined import Joined
from graal_jax._pytrees._node import PyTree, is_traced
from graal_jax._solvers.base import VI
from graal_jax.prox import _base
from graal_jax.prox._base import Prox, ProxFn

_MOST_JOINED = 2**13  # entries in all


def is_on_one_device(inputs: PyTree) -> bool:
    """Whether that is certain. Joining would gather arrays that are sharded."""
    if jax.device_count() == 1:
        return True
    arrays = (x for x in jax.tree.leaves(inputs) if isinstance(x, jax.Array))
    return not is_traced(inputs) and all(len(x.devices()) == 1 for x in arrays)


def pays(z: PyTree) -> bool:
    leaves = jax.tree.leaves(z)
    return len(leaves) > 1 and len({x.dtype for x in leaves}) == 1 and _tree.size(z) <= _MOST_JOINED


def joined(vi: VI) -> VI:
    """The same problem, for points that are `Joined`."""
    operator = lambda z: z.holding(vi.F(z.parts()))
    return vi._replace(operator=operator, args=(), prox=None if vi.prox is None else _Of(vi.prox))


class _Of(Prox):
    prox: ProxFn

    def _is_separable(self) -> bool:
        return _base.is_separable(self.prox)

    def _apply(self, v: Joined, step: Array) -> Joined:
        return v.holding(_base.apply(self.prox, v.parts(), step))

    def _scaled(self, v: Joined, step: Array, scale: Joined) -> Joined:
        return v.holding(_base.scaled(self.prox, v.parts(), step, scale.parts()))

    def _residual(self, z: Joined, push: Joined, step: Array) -> Joined:
        return z.holding(_base.residual(self.prox, z.parts(), push.parts(), step))

    def _rounding(self, z: Joined) -> Joined:
        return z.holding(_base.rounding(self.prox, z.parts()))

    def _acting(self, z: Joined, Fz: Joined) -> Joined:
        return z.holding(_base.acting(self.prox, z.parts(), Fz.parts()))

    def _pool(self, log_scale: Joined) -> Joined:
        parts = log_scale.parts()
        pooled = _base.pool(self.prox, parts)
        return log_scale if _base.is_unpooled(parts, pooled) else log_scale.holding(pooled)
