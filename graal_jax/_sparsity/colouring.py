"""Group the columns that share no row, so that one product gives the entries of them all."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Colouring(NamedTuple):
    colours: np.ndarray  # of the columns
    long_rows: np.ndarray  # each is found by a product with the transpose, and forces no colour

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.colours.max()) + 1


def find(pattern: csr_array, has_transpose: bool) -> Colouring:
    lengths = np.diff(pattern.indptr)
    by_length = np.argsort(-lengths, kind="stable")
    # The longest row that is left needs as many colours. A product with the transpose is more to
    # compile, and so has to save a good many.
    costs = lengths[by_length] + np.arange(len(lengths)) + 16 * (np.arange(len(lengths)) > 0)
    long = int(costs.argmin()) if has_transpose else 0
    rest = pattern[np.sort(by_length[long:])].tocsc()
    rows, ends = rest.indices.tolist(), rest.indptr.tolist()
    used, colours = [0] * rest.shape[0], []  # each row's colours, as bits
    for start, stop in zip(ends, ends[1:], strict=False):
        own, taken = rows[start:stop], 0
        for row in own:
            taken |= used[row]
        first_free = ~taken & (taken + 1)
        for row in own:
            used[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return Colouring(np.array(colours, np.int32), by_length[:long].astype(np.int32))
