"""What a Hessian's pattern decides: an order that makes it narrow, and the few products that give it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jjm.engine.definition.layout import Indices

LEAST_SIDE = 8  # of a block that is not a scalar: smaller ones cost as much each, and there are more of them


class Ordering(NamedTuple):
    """In this order the first `length` rows make a band. The others, which are busy, are its border."""

    order: Indices
    width: int  # the diagonals on each side of the main one
    length: int


def narrowest(pattern: csr_array) -> Ordering:
    """The order for which the band and the border are together the narrowest."""
    size, degree = pattern.shape[0], np.diff(pattern.indptr)
    best, least, limit = Ordering(np.arange(size), size - 1, size), size, int(degree.max())
    while True:
        inner, border = np.flatnonzero(degree <= limit), np.flatnonzero(degree > limit)
        if not inner.size or border.size >= least:
            return best
        part = pattern[inner][:, inner] if border.size else pattern
        rows, columns = part.nonzero()
        for order in (np.arange(inner.size), reverse_cuthill_mckee(part, symmetric_mode=True)):
            place = np.argsort(order)
            width = int(np.abs(place[rows] - place[columns]).max())
            # A row of the border needs a product to itself, so it must repay more than its own width.
            if width + 1.5 * border.size < least:
                best = Ordering(np.concatenate([inner[order], border]), width, inner.size)
                least = width + 1.5 * border.size
        limit = 2 * int(degree[inner].max()) // 3


def block_side(band: csr_array, width: int) -> int:
    """The side of the smallest square blocks in which a band is tridiagonal."""
    length = band.shape[0]
    if width <= 1:
        return 1
    rows, reach = np.arange(length), np.maximum.reduceat(band.indices, band.indptr[:-1])
    side = max(LEAST_SIDE, (width + 1) // 2)
    while (reach // side - rows // side).max() > 1:
        side += 1
    return side if 2 * side < length else length


def colours(band: csr_array) -> Indices:
    """A colour for each column, such that no row has two entries of one colour.

    The product with the sum of a colour's unit vectors then shows every entry of its columns.
    """
    length = band.shape[0]
    if np.diff(band.indptr).max() == length:
        return np.arange(length)
    meeting, colour = (band @ band).tocsr(), np.full(length, -1)
    for column in range(length):
        others = colour[meeting.indices[meeting.indptr[column] : meeting.indptr[column + 1]]]
        taken = np.zeros(others.size + 1, dtype=bool)
        taken[others[(others >= 0) & (others < taken.size)]] = True
        colour[column] = taken.argmin()
    return colour
