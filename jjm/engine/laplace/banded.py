"""Symmetric matrices that are a band with a dense border, on the host.

Standard errors are worked out with these, which need no compiling for a new width or number of columns.
For a given width of both, every operation here is linear in the number of rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.optimising.curvature import Matrix, inverse_root


class Banded(NamedTuple):
    """The matrix [[A, Bᵀ], [B, C]]."""

    band: Matrix  # [width + 1, length]: A[j + d, j] at [d, j], as LAPACK stores it
    border: Matrix  # [border, length + border]: B and C

    @classmethod
    def of(
        cls, rows: Indices, columns: Indices, values: Vector, size: int, length: int, width: int = 0
    ) -> "Banded":
        """From its entries. The first `length` rows and columns make a band of at least this `width`."""
        in_band, in_border = (columns <= rows) & (rows < length), rows >= length
        offsets = (rows - columns)[in_band]
        band, border = np.zeros((offsets.max(initial=width) + 1, length)), np.zeros((size - length, size))
        band[offsets, columns[in_band]] = values[in_band]
        border[rows[in_border] - length, columns[in_border]] = values[in_border]
        return cls(band, border)

    @property
    def diagonal(self) -> Vector:
        return np.concatenate([self.band[0], self.border[:, self.band.shape[1] :].diagonal()])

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
