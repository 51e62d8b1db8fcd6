"""How classes of vehicle load the road, and the weights that make their costs monotone."""

from typing import NamedTuple

import numpy as np

from graal_jax.traffic._choices import Choices, bump

_PASSES = 3
_NONE = 1e-3  # in place of a car equivalent or a value of time that is zero
_MISFIT = 0.05  # by which two classes' effects on each other may differ, once they are weighted


class Classes(NamedTuple):
    """Each class counts as so many cars. Weighting its costs changes none of its choices."""

    links: int
    cars: np.ndarray  # for each lane
    weights: np.ndarray  # for each lane, so that classes affect each other alike on the whole
    is_symmetric: bool  # they then do on every link; if not, weights might spoil a monotone cost

    @classmethod
    def of(cls, choices: Choices, links: int) -> "Classes":
        loads = choices.loads(choices.flow)
        each, ones = np.eye(len(loads) // links), np.ones(len(loads))
        plain = cls(links, ones, ones, True)
        if len(each) == 1:
            return plain
        here, cars = choices.costs(loads), np.ones(len(each))
        for _ in range(_PASSES):  # each class adds the same load, so that curvature cancels
            change = bump(cars @ loads.reshape(-1, links))
            moved = [choices.rises(loads, here, np.kron(x, change)) for x in each / cars]
            rises = cars[:, None, None] * np.reshape(moved, (len(each), -1, links))  # from, to
            effects = rises.sum(2)
            car = np.argmax(effects.diagonal() > 0)  # the first class that slows itself
            if not ((effects >= 0).all() and (own := effects[car, car]) > 0):
                return plain
            cars, worth = (np.where(x > 0, x / own, _NONE) for x in (effects[:, car], effects[car]))
            weights = cars / worth
        is_mutual = (effects > 0) & (effects.T > 0) & (each == 0)
        between = rises * (is_mutual * weights)[:, :, None]
        is_symmetric = abs(between - between.swapaxes(0, 1)).sum() <= _MISFIT * abs(between).sum()
        return cls(links, np.repeat(cars, links), np.repeat(weights, links), bool(is_symmetric))

    def by_link(self, lanes: np.ndarray) -> np.ndarray:
        return (self.cars * lanes).reshape(-1, self.links).sum(0)
