"""The methods that the paper compares with. Pass one to `solve` as `solver=`.

Each reports a point together with F at that point, so that all stop on the same residual.
"""

from graal_jax.baselines._extragradient import Extragradient, Popov
from graal_jax.baselines._fbf import FBF
from graal_jax.baselines._fista import FISTA
from graal_jax.baselines._forward_backward import KrasnoselskiiMann, ProximalGradient
from graal_jax.baselines._reflected import ForwardReflectedBackward, ProjectedReflectedGradient

__all__ = [
    "FBF",
    "FISTA",
    "Extragradient",
    "ForwardReflectedBackward",
    "KrasnoselskiiMann",
    "Popov",
    "ProjectedReflectedGradient",
    "ProximalGradient",
]
