"""Symmetric matrices that are a band with a dense border, once reordered. A dense one is all border.

For a given width of both, every operation here is linear in the number of rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.optimising.curvature import Matrix, inverse_root


class Banded(NamedTuple):
    """The matrix [[A, Bᵀ], [B, C]]."""

    band: Matrix  # [width + 1, length]: A[j + d, j] at [d, j], as LAPACK stores it
    border: Matrix  # [border, length + border]: B and C

    @property
    def diagonal(self) -> Vector:
        return np.concatenate([self.band[0], self.border[:, self.band.shape[1] :].diagonal()])

    def times(self, vector: Vector) -> Vector:
        length = self.band.shape[1]
        upper = vector[length:] @ self.border[:, :length]
        if length:
            upper += blas.dsbmv(len(self.band) - 1, 1.0, self.band, vector[:length], lower=1)
        return np.concatenate([upper, self.border @ vector])

    def plus_diagonal(self, extra: Any) -> "Banded":
        band, border, length = self.band.copy(), self.border.copy(), self.band.shape[1]
        band[0] += extra[:length]
        border[:, length:] += np.diag(extra[length:])
        return Banded(band, border)

    def holding(self, held: Mask) -> "Banded":
        """With the identity in place of some rows and columns."""
        if not held.any():
            return self
        kept, (depth, length) = ~held, self.band.shape
        below = np.minimum(np.arange(depth)[:, None] + np.arange(length), length - 1)
        others = Banded(self.band * kept[:length] * kept[below], self.border * kept * kept[length:, None])
        return others.plus_diagonal(held)

    def at(self, rows: Indices, columns: Indices) -> Vector:
        """Entries, which must lie in the band or the border."""
        low, high, length = np.minimum(rows, columns), np.maximum(rows, columns), self.band.shape[1]
        inside, values = high < length, np.empty(low.size)
        values[inside] = self.band[(high - low)[inside], low[inside]]
        values[~inside] = self.border[high[~inside] - length, low[~inside]]
        return values

    def factor(self) -> "Factor | None":
        """None unless the matrix is positive definite."""
        length = self.band.shape[1]
        lower, failed = lapack.dpbtrf(self.band, lower=1) if length else (self.band, 0)
        if failed or not np.isfinite(lower[0]).all():
            return None
        if not len(self.border):
            return Factor(lower, self.border.T, np.zeros((0, 0)))
        coupling = _band_solve(lower, self.border[:, :length].T)
        root = inverse_root(self.border[:, length:] - self.border[:, :length] @ coupling)
        return None if root is None else Factor(lower, coupling, root)


def _band_solve(lower: Matrix, right: Any) -> Any:
    return lapack.dpbtrs(lower, right, lower=1)[0] if right.size else right


class Factor(NamedTuple):
    """The Cholesky factorisation of a `Banded`."""

    lower: Matrix  # of A, stored as A is
    coupling: Matrix  # A⁻¹Bᵀ
    root: Matrix  # W, where W Wᵀ is the inverse of C − B A⁻¹Bᵀ

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower[0]).sum() - np.log(self.root.diagonal()).sum())

    def solve(self, right: Any) -> Any:
        """For a vector, or the columns of a matrix."""
        if not self.root.size:
            return _band_solve(self.lower, right)
        top, bottom = right[: len(self.coupling)], right[len(self.coupling) :]
        bottom = self.root @ (self.root.T @ (bottom - self.coupling.T @ top))
        return np.concatenate([_band_solve(self.lower, top) - self.coupling @ bottom, bottom])

    def inverse(self) -> Banded:
        """The entries of the inverse that lie in the band and the border."""
        band, length = _band_inverse(self.lower), len(self.coupling)
        if not self.root.size:
            return Banded(band, self.coupling.T)
        spread = self.coupling @ self.root
        for d in range(len(band)):
            band[d, : length - d] += np.einsum("ij,ij->i", spread[d:], spread[: length - d])
        return Banded(band, self.root @ np.hstack([-spread.T, self.root.T]))


def _band_inverse(lower: Matrix) -> Matrix:
    """Takahashi's recursion on square blocks, in which the factor is bidiagonal."""
    depth, length = lower.shape
    if depth == 1:
        return lower**-2.0
    side = depth - 1
    count = -(-length // side)
    padded = np.zeros((depth, count * side))
    padded[0], padded[:, :length] = 1.0, lower
    offset, column = np.arange(depth)[:, None], np.arange(side)
    strips = np.zeros((count, 2 * side, side))  # each diagonal block, above the one below it
    strips[:, offset + column, column] = padded.reshape(depth, count, side).swapaxes(0, 1)
    inverted = 1 / strips[:, :1] if side == 1 else np.linalg.inv(strips[:, :side])
    gain = _product(strips[:, side:], inverted)
    strips[:, :side] = _backwards(_product(inverted.swapaxes(1, 2), inverted), gain)
    strips[:-1, side:] = -_product(strips[1:, :side], gain[:-1])
    return strips[:, offset + column, column].swapaxes(0, 1).reshape(depth, -1)[:, :length]


def _product(left: Any, right: Any) -> Any:
    return left * right if left.shape[-1] == 1 else left @ right


def _backwards(own: Any, gain: Any) -> Any:
    """Solve S[k] = own[k] + gain[k]ᵀ S[k + 1] gain[k] by halving, which needs no loop over k."""
    if len(own) == 1:
        return own

    def carried(later: Any, gain: Any) -> Any:
        return _product(gain.swapaxes(1, 2), _product(later, gain))

    result, pairs = own.copy(), len(own) // 2
    joined = gain[::2].copy()
    result[: 2 * pairs : 2] += carried(own[1::2], joined[:pairs])
    joined[:pairs] = _product(gain[1::2], joined[:pairs])
    result[::2] = _backwards(result[::2], joined)
    result[1:-1:2] += carried(result[2::2], gain[1:-1:2])
    return result


class Colouring:
    """An order that makes a pattern `Banded`, and the few vectors whose products give all of its entries.

    Band columns share a vector, or colour, when they are too far apart to share a row. A border column has
    its own, and gives the border's row by symmetry.
    """

    def __init__(self, pattern: Any) -> None:
        self.order, self.width, self.length = _narrowest(pattern)
        size, self.period = self.order.size, min(2 * self.width + 1, self.length)
        columns = np.arange(self.length)
        self.colour = np.concatenate(
            [columns % max(self.period, 1), self.period + np.arange(size - self.length)]
        )
        self.count = self.period + size - self.length
        rows = np.arange(self.width + 1)[:, None] + columns
        self._inside = rows < self.length
        self._source = self.colour[: self.length] * size + np.where(self._inside, rows, 0)

    def vectors(self) -> Matrix:
        """[colours, rows], in the new order as all that follows."""
        return (np.arange(self.count)[:, None] == self.colour).astype(float)

    def matrix(self, products: Matrix) -> Banded:
        return Banded(products.take(self._source) * self._inside, products[self.period :])

    def weights(self, other: Banded) -> Matrix:
        """The weights on the products whose sum is the trace of `other` times their matrix."""
        weights = np.zeros((self.count, self.order.size))
        weights[self.period :] = other.border
        weights[self.period :, : self.length] *= 2
        band = 2 * other.band
        band[0] /= 2
        weights.reshape(-1)[self._source[self._inside]] = band[self._inside]
        return weights


def _narrowest(pattern: Any) -> tuple[Indices, int, int]:
    """The order, the band's width and its length that need the fewest colours. Busy rows go to the border."""
    size, degree = pattern.shape[0], np.diff(pattern.indptr)
    best, fewest, limit = (np.arange(size), 0, 0), size, int(degree.max())
    while (inner := np.flatnonzero(degree <= limit)).size and size - inner.size < fewest:
        part = pattern if inner.size == size else pattern[inner][:, inner]
        rows, columns = part.nonzero()
        for order in (np.arange(inner.size), reverse_cuthill_mckee(part, symmetric_mode=True)):
            place = np.argsort(order)
            width = int(np.abs(place[rows] - place[columns]).max())
            if (colours := 2 * width + 1 + size - inner.size) < fewest:
                border = np.flatnonzero(degree > limit)
                best, fewest = (np.concatenate([inner[order], border]), width, inner.size), colours
        limit = 2 * int(degree[inner].max()) // 3
    return best
