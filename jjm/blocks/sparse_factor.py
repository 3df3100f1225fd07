"""The Cholesky factor of a sparse precision matrix, in JAX so that it has derivatives of every order.

The nodes are ordered to bring the entries near the diagonal. Cut into blocks as wide as that band, the matrix
is block tridiagonal, so the cost is in proportion to the nodes times the square of the width.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jjm.engine.definition.layout import Indices
from jjm.engine.definition.sparse import SparseMatrix

SINGULAR = 1e-12  # a pivot with this share of its diagonal entry is rounding error
LOPSIDED = 1e-9  # the share of a matrix by which it may differ from its transpose
LEAST_WIDTH = 8  # narrower blocks only make the loop longer


class SparseFactor(NamedTuple):
    """L, where L Lᵀ is the reordered matrix, padded with ones on the diagonal to fill the last block."""

    place: Indices  # [nodes]: where each stands in the new order
    diagonal: jax.Array  # [blocks, width, width]
    left: jax.Array  # [blocks, width, width]: the block to the left of each of those

    @classmethod
    def of(cls, matrix: SparseMatrix) -> "SparseFactor":
        """NaN unless the matrix is symmetric and positive definite."""
        place = _narrow_order(matrix)
        rows, columns = place[matrix.rows], place[matrix.columns]
        width = max(int(np.abs(rows - columns).max(initial=0)), LEAST_WIDTH)
        count = -(-place.size // width)
        side = rows // width - columns // width
        lower, padding = np.flatnonzero(side >= 0), np.arange(place.size, count * width)
        blocks = jnp.zeros((2, count, width, width))
        blocks = blocks.at[0, padding // width, padding % width, padding % width].set(1.0)
        at = (side[lower], rows[lower] // width, rows[lower] % width, columns[lower] % width)
        blocks = blocks.at[at].add(matrix.values[lower])

        def step(
            before: jax.Array, row: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, tuple[jax.Array, ...]]:
            left = solve_triangular(before, row[1].T, lower=True).T
            diagonal = jnp.linalg.cholesky(row[0] - left @ left.T)
            return diagonal, (diagonal, left)

        diagonal, left = jax.lax.scan(step, jnp.eye(width), (blocks[0], blocks[1]))[1]
        pivots, given = (jnp.diagonal(each, axis1=1, axis2=2) for each in (diagonal, blocks[0]))
        sound = jnp.all(pivots**2 > SINGULAR * given) & _is_symmetric(matrix)
        return cls(place, jnp.where(sound, diagonal, jnp.nan), left)

    @property
    def log_determinant(self) -> jax.Array:
        """Of the matrix."""
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.diagonal, axis1=1, axis2=2)))

    def correlate(self, noise: jax.Array) -> jax.Array:
        """From independent normals [nodes, columns] to ones with the matrix as their precision."""
        count, width, _ = self.diagonal.shape
        padded = jnp.pad(noise, ((0, count * width - len(noise)), (0, 0))).reshape(count, width, -1)

        def step(owed: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            diagonal, left, right = row
            solved = solve_triangular(diagonal.T, right - owed, lower=False)
            return left.T @ solved, solved

        rows: tuple[jax.Array, ...] = (self.diagonal, self.left, padded)
        solved = jax.lax.scan(step, jnp.zeros(padded.shape[1:]), rows, reverse=True)[1]
        return solved.reshape(count * width, -1)[self.place]


def _is_symmetric(matrix: SparseMatrix) -> jax.Array:
    a, b = np.random.default_rng(0).uniform(size=(2, matrix.shape[0]))
    skew = a[matrix.rows] * b[matrix.columns] - b[matrix.rows] * a[matrix.columns]
    return jnp.abs(matrix.values @ skew) <= LOPSIDED * jnp.sum(jnp.abs(matrix.values))


def _narrow_order(matrix: SparseMatrix) -> Indices:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = csr_array((np.ones(matrix.rows.size), (matrix.rows, matrix.columns)), matrix.shape)
    return np.argsort(reverse_cuthill_mckee(pattern))
