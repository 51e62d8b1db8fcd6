"""The user equilibrium of a road network, in which no driver has a cheaper path."""

from graal_jax.traffic._equilibrium import Equilibrium, equilibrium
from graal_jax.traffic._network import Demand, Network
from graal_jax.traffic._paths import Paths
from graal_jax.traffic._tntp import read_demand, read_network, read_nodes

__all__ = [
    "Demand",
    "Equilibrium",
    "Network",
    "Paths",
    "equilibrium",
    "read_demand",
    "read_network",
    "read_nodes",
]


def __dir__() -> list[str]:
    return __all__
