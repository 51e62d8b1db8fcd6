"""Small road networks, and a check of an equilibrium that shares no code with the library."""

import numpy as np

import graal_jax as gj

# Four drivers go from 1 to 4. Without the last link, two take each side and the trip costs 7.
BRAESS = gj.traffic.Network(
    [1, 2, 1, 3, 2], [2, 4, 3, 4, 3], 1, [1, 4, 4, 1, 0.5], b=[1, 0, 0, 1, 0], power=1
)
FOUR = gj.traffic.Demand([1], [4], [4.0])


def grid(side, seed=0, load=1.0, pairs=12, uniform=False):
    """Two-way streets, whose nodes have numbers with gaps."""
    rng, names = np.random.default_rng(seed), 7 + 10 * np.arange(side**2).reshape(side, side)
    one, other = np.r_[names[:-1].flat, names.T[:-1].flat], np.r_[names[1:].flat, names.T[1:].flat]
    draw = lambda: np.ones(2 * len(one)) if uniform else rng.uniform(1, 3, 2 * len(one))
    network = gj.traffic.Network(np.r_[one, other], np.r_[other, one], draw(), draw())
    ends = rng.choice(names.ravel(), (2, pairs))
    return network, gj.traffic.Demand(*ends, load * rng.uniform(1, 3, pairs))


def gap(network, demand, flows, costs):
    """By Floyd and Warshall's method, after checking that the flows carry the trips."""
    names = np.unique(np.r_[network.tail, network.head])
    ends = network.tail, network.head, demand.origin, demand.destination
    tail, head, origin, destination = (np.searchsorted(names, x) for x in ends)
    spent = least = 0
    for trips, flow, cost in zip(*map(np.atleast_2d, (demand.trips, flows, costs)), strict=True):
        net = lambda a, b, x: np.bincount(a, x, len(names)) - np.bincount(b, x, len(names))
        lost = net(tail, head, flow) - net(origin, destination, trips)
        assert flow.min() >= 0 and abs(lost).max() <= 100 * np.finfo(flow.dtype).eps * trips.sum()
        distance = np.where(np.eye(len(names)), 0, np.inf)
        np.minimum.at(distance, (tail, head), cost)
        for k in np.flatnonzero(names >= (network.first_thru_node or -np.inf)):
            distance = np.minimum(distance, distance[:, [k]] + distance[k])
        spent += flow.astype(float) @ cost
        least += trips @ distance[origin, destination]
    return abs(1 - least / spent)
