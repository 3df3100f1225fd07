"""Cholesky's method in JAX, for a block-tridiagonal matrix with a dense border. A dense matrix is one block.

Every loop is a `scan` over the blocks, so the cost is linear in their number and nothing leaves the device.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def _product(left: Array, right: Array) -> Array:
    # XLA makes one kernel of a loop over scalars, but only if no library call is in it.
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor. It is NaN unless the matrix is positive definite."""
    if len(matrix) <= 1:
        return 1 / jnp.sqrt(jnp.where(matrix > 0, matrix, jnp.nan))
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(lower, jnp.eye(len(matrix)), left_side=True, lower=True)


def _diagonals(blocks: Array) -> Array:
    return jnp.where(jnp.eye(blocks.shape[-1], dtype=bool)[None], blocks, 0.0).sum(axis=-1)


class Blocks(NamedTuple):
    """The symmetric matrix [[A, Bᵀ], [B, C]], where A is block-tridiagonal."""

    own: Array  # [count, side, side]: A's diagonal blocks
    below: Array  # [count, side, side]: the block under each, which is zero for the last
    border: Array  # [rows of C, count × side]: B
    corner: Array  # C

    def _split(self, vector: Array) -> tuple[Array, Array]:
        length = self.border.shape[1]
        return vector[:length].reshape(self.own.shape[:2]), vector[length:]

    @property
    def diagonal(self) -> Array:
        return jnp.concatenate([_diagonals(self.own).ravel(), _diagonals(self.corner[None])[0]])

    def times(self, vector: Array) -> Array:
        top, bottom = self._split(vector)
        upper = (self.own * top[:, None]).sum(axis=2)
        upper += jnp.roll((self.below * top[:, None]).sum(axis=2), 1, axis=0)
        upper += (self.below * jnp.roll(top, -1, axis=0)[:, :, None]).sum(axis=1)
        lower = self.border @ top.ravel() + self.corner @ bottom
        return jnp.concatenate([upper.ravel() + bottom @ self.border, lower])

    def plus_diagonal(self, extra: Array) -> "Blocks":
        top, bottom = self._split(extra)
        own = self.own + jnp.eye(top.shape[1])[None] * top[:, None]
        return self._replace(own=own, corner=self.corner + jnp.eye(bottom.size) * bottom[None])

    def keeping(self, kept: Array) -> "Blocks":
        """With the identity in place of the other rows and columns."""
        top, bottom = self._split(kept)
        masks = (
            top[:, :, None] & top[:, None],
            jnp.roll(top, -1, axis=0)[:, :, None] & top[:, None],
            bottom[:, None] & top.reshape(1, -1),
            bottom[:, None] & bottom[None],
        )
        rest = Blocks(*(jnp.where(mask, part, 0.0) for mask, part in zip(masks, self, strict=True)))
        return rest.plus_diagonal(jnp.where(kept, 0.0, 1.0))

    def factor(self) -> "Factor":
        """Its log determinant is finite only if the matrix is positive definite."""

        def eliminate(explained: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            own, below = blocks
            root = _inverse_root(own - explained)
            lower = _product(below, root.T)
            return _product(lower, lower.T), (root, lower)

        roots, lowers = jax.lax.scan(eliminate, jnp.zeros_like(self.own[0]), (self.own, self.below))[1]
        log_determinant = -2 * jnp.log(_diagonals(roots)).sum()
        pivots, gains = _product(roots.mT, roots), _product(lowers, roots)
        if not self.corner.size:
            return Factor(pivots, gains, self.border.T, self.corner, log_determinant)
        coupling = _solve_band(pivots, gains, self.border.T)
        root = _inverse_root(self.corner - self.border @ coupling)
        log_determinant -= 2 * jnp.log(root.diagonal()).sum()
        return Factor(pivots, gains, coupling, root.T @ root, log_determinant)


def _solve_band(pivots: Array, gains: Array, right: Array) -> Array:
    """A⁻¹ times columns."""

    def down(carried: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, own = block
        reduced = own - carried
        return _product(gain, reduced), reduced

    def up(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, own = block
        solved = own - _product(gain.T, later)
        return solved, solved

    blocks = right.reshape(*pivots.shape[:2], -1)
    nothing = jnp.zeros_like(blocks[0])
    reduced = jax.lax.scan(down, nothing, (gains, blocks))[1]
    solved = jax.lax.scan(up, nothing, (gains, _product(pivots, reduced)), reverse=True)[1]
    return solved.reshape(right.shape)


class Factor(NamedTuple):
    """A = L D Lᵀ, where L has the identity on its diagonal, and what the border adds to that."""

    pivots: Array  # [count, side, side]: the inverses of D's blocks
    gains: Array  # [count, side, side]: L's blocks under the diagonal
    coupling: Array  # A⁻¹Bᵀ
    corner: Array  # the inverse of C − B A⁻¹Bᵀ
    log_determinant: Array

    @classmethod
    def unknown(cls, count: int, side: int, busy: int) -> "Factor":
        """All NaN, for blocks of this number and side, and a border of `busy` rows."""
        shapes = [(count, side, side), (count, side, side), (count * side, busy), (busy, busy), ()]
        return cls(*jax.device_put([np.full(shape, np.nan) for shape in shapes]))

    def solve(self, vector: Array) -> Array:
        top, bottom = jnp.split(vector, [len(self.coupling)])
        upper = _solve_band(self.pivots, self.gains, top[:, None])[:, 0]
        if not self.corner.size:
            return upper
        lower = self.corner @ (bottom - top @ self.coupling)
        return jnp.concatenate([upper - self.coupling @ lower, lower])

    def inverse(self) -> Blocks:
        """The entries of the inverse that lie in the blocks and the border, by Takahashi's recursion."""

        def up(later: Array, block: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            pivot, gain = block
            below = -_product(later, gain)
            own = pivot - _product(gain.T, below)
            return own, (own, below)

        nothing = jnp.zeros_like(self.pivots[0])
        own, below = jax.lax.scan(up, nothing, (self.pivots, self.gains), reverse=True)[1]
        if not self.corner.size:
            return Blocks(own, below, self.coupling.T, self.corner)
        spread = self.coupling @ self.corner
        left, right = (each.reshape(*own.shape[:2], -1) for each in (spread, self.coupling))
        following = jnp.concatenate([left[1:], jnp.zeros_like(left[:1])])
        return Blocks(own + left @ right.mT, below + following @ right.mT, -spread.T, self.corner)
