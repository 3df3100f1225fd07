"""Bringing a neighbour's preconditioner up to date for a twentieth of a Hessian's cost.

From cell to cell a Hessian changes much in only a few directions, where a stiff penalty has turned. Those
few can make a search five times as long. Block Lanczos finds them, and a correction of low rank undoes them.
"""

from typing import NamedTuple

import jax
import numpy as np

from jjm.engine.batches.packing import Array
from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import COLUMNS, Matrix, hessian_products
from jjm.engine.optimising.lbfgs import Whitener
from jjm.engine.optimising.search import Search

RANK = 32
DEPTH = 6  # blocks of products with the Hessian
ROOM = 32  # corrections to one preconditioner
MOST_CHANGE = 1e4  # of the curvature in any direction


class Corrections(NamedTuple):
    """What `Whitener.correction` takes, for several cells. Unused rows are zero, and so change nothing."""

    directions: Array  # [ROOM, RANK, elements]
    gains: Array  # [ROOM, RANK]

    @classmethod
    def none(cls, elements: int) -> "Corrections":
        return cls(np.zeros((ROOM, RANK, elements), np.float32), np.zeros((ROOM, RANK), np.float32))


@program()
def _steps(whitener: Whitener, block: jax.Array) -> jax.Array:
    return jax.vmap(whitener.step)(block)


@program()
def _gradients(whitener: Whitener, block: jax.Array) -> jax.Array:
    return jax.vmap(whitener.gradient)(block)


def correction(problem: Problem, x: Vector, whitener: Whitener) -> tuple[Matrix, Vector]:
    """Directions [RANK, elements] and gains that suit a whitener from elsewhere to the minimum `x`."""
    scale, box, placed = np.asarray(whitener.scale), problem.box, jax.device_put(problem)
    slope, added = np.ones(x.size), np.where(scale > 0, box.bend(x), 0.0)
    if added.any():  # the search runs in folded coordinates
        slope, added = box.fold(box.unfold(x))[1], np.abs(added * Search(problem).evaluate(x).gradient)

    def whitened_products(block: Matrix) -> Matrix:
        steps = np.asarray(_steps(whitener, block))
        products = slope * np.asarray(hessian_products(placed, x, slope * steps)) + added * steps
        return np.asarray(_gradients(whitener, products))

    block = np.random.default_rng(0).standard_normal((COLUMNS, x.size)) * (scale > 0)
    basis, images = np.zeros((0, x.size)), np.zeros((0, x.size))
    for _ in range(DEPTH):
        for _ in range(2):  # the second pass removes the rounding of the first
            block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T
        basis, block = np.concatenate([basis, block]), whitened_products(block)
        if not np.isfinite(block).all():
            return np.zeros((RANK, x.size)), np.zeros(RANK)
        images = np.concatenate([images, block])
    values, vectors = np.linalg.eigh(basis @ images.T)
    values = np.clip(np.abs(values), 1 / MOST_CHANGE, MOST_CHANGE)
    largest = np.argsort(-np.abs(np.log(values)))[:RANK]
    return vectors[:, largest].T @ basis, values[largest] ** -0.5 - 1
