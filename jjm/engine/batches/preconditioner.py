"""A Hessian that serves many cells, and may be carried from one batch to the next."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising import curvature
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import Whitener
from jjm.engine.optimising.search import Search


class Preconditioner:
    """Make one, and pass it to each of a series of batches whose cells change little from one to the next.

    It only shapes the searches, so a stale one costs time and changes no result.
    """

    def __init__(self, mask: Mask | None = None, matrix: Matrix | None = None) -> None:
        self.mask, self.matrix = mask, matrix  # the Hessian is over the elements of the mask
        self.usual: float | None = None  # evaluations a cell, while it was fresh
        self.excess = 0.0  # evaluations beyond that, since then

    def take(self, other: "Preconditioner") -> None:
        vars(self).update(vars(other))

    def note(self, evaluations: float, cells: int) -> None:
        """Count what a batch took, and forget the Hessian once its age has cost as much as a new one."""
        if self.usual is None:
            self.usual = evaluations / cells
        self.excess += max(evaluations - self.usual * cells, 0.0)
        if self.mask is not None and self.excess > self.mask.sum():
            self.take(Preconditioner())

    def whitener(self, problem: Problem, x: Vector) -> Whitener:
        """For the problem's free elements. Those that the Hessian lacks get their rows at `x`."""
        free = np.asarray(problem.free)
        if self.mask is None or self.matrix is None or self.mask.shape != free.shape:
            self.mask, self.matrix = np.zeros_like(free), np.zeros((0, 0))
        if (free & ~self.mask).any() or (self.mask & ~free).any():
            self.mask, self.matrix = free, _extended(self.mask, self.matrix, problem, x)
        return curvature.whiten(problem, x, Search(problem).evaluate(x).gradient, self.matrix)


def _extended(mask: Mask, matrix: Matrix, problem: Problem, x: Vector) -> Matrix:
    """The Hessian over the problem's free elements, from an older one over `mask`.

    The old block stands for the curvature that is left once the new elements have adjusted. Taken as it is
    beside fresh rows, it could make the whole indefinite.
    """
    free = np.flatnonzero(problem.free)
    old, kept = mask[free], np.asarray(problem.free)[mask]
    if not old.any():
        return _with_curvature(curvature.hessian(problem, x))
    whole = np.zeros((free.size, free.size))
    whole[np.ix_(old, old)] = matrix[np.ix_(kept, kept)]
    if old.all():
        return whole
    block = min(curvature.COLUMNS, x.size)
    rows = curvature.in_blocks(lambda at: curvature.hessian_rows(problem, x, at), free[~old], block)[:, free]
    own, cross = _with_curvature(rows[:, ~old]), rows[:, old]
    try:
        whole[np.ix_(old, old)] += cross.T @ cho_solve(cho_factor(own), cross)
    except (np.linalg.LinAlgError, ValueError):  # the new elements start far from their minimum
        own, cross = np.diag(np.abs(np.diag(own))), np.zeros_like(cross)
    whole[np.ix_(~old, ~old)], whole[np.ix_(~old, old)], whole[np.ix_(old, ~old)] = own, cross, cross.T
    return whole


def _with_curvature(matrix: Matrix) -> Matrix:
    """An element that only other cells estimate may have no effect in this one."""
    idle = np.flatnonzero(np.diag(matrix) == 0)
    matrix[idle, idle] = 1.0
    return matrix
