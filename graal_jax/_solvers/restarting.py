"""When to restart: the three tests of PDLP (Applegate et al., arXiv:2106.04756)."""

from typing import NamedTuple

from jax import Array


class Rule(NamedTuple):
    """An epoch is the steps since the last restart, and a merit is the size of a residual."""

    sufficient: float  # a fall of the merit to this share of the epoch's first is enough
    necessary: float  # and so is this one, once it rises again
    longest: float  # an epoch's share of all steps

    def is_due(self, merit: Array, first: Array, last: Array, steps: Array, total: Array) -> Array:
        has_levelled = (merit <= self.necessary * first) & (merit > last)
        is_long = steps.astype(merit.dtype) >= self.longest * total.astype(merit.dtype)
        return (merit <= self.sufficient * first) | has_levelled | is_long
