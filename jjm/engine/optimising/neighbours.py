"""What one solved problem can lend to a similar one: a start, and a Hessian."""

import numpy as np
from scipy.linalg import lapack

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising import curvature
from jjm.engine.optimising.lbfgs import Point, Whitener
from jjm.engine.optimising.search import Minimum, Search

SMOOTH = ("gradient", "bound")
NEAR = 0.5  # a Hessian from no further above the minimum than this stands for the minimum's own


def inside(cell: Model, x: Vector) -> Vector:
    """A start for a cell from another's estimates."""
    return np.where(cell.free, np.clip(x, cell.lower, cell.upper), cell.start)


def settle_quickly(search: Search, point: Point) -> Minimum:
    """`Search.settle`, less its last Hessian if the one before was close by and far from singular."""
    minimum = search.settle(point, verify=False)
    if minimum.status not in SMOOTH or minimum.covariance is not None or search.latest is None:
        return minimum
    where, matrix = search.latest
    inner = ~np.isin(search.free, minimum.on_bound)
    scaled = curvature.unit_diagonal(matrix if inner.all() else matrix[np.ix_(inner, inner)])[0]
    scaled[np.diag_indices_from(scaled)] -= curvature.WEAK
    regular = inner.any() and np.isfinite(scaled).all() and not lapack.dpotrf(scaled.T, overwrite_a=True)[1]
    return (
        minimum
        if regular and where.objective < minimum.point.objective + NEAR
        else search.settle(minimum.point)
    )


def whitener_from(search: Search, minimum: Minimum, problem: Problem) -> Whitener | None:
    """A preconditioner for `problem` from a search that ended at a smooth minimum and estimated as much."""
    if minimum.status not in SMOOTH or search.latest is None or (problem.free & ~search.mask).any():
        return None
    (where, matrix), kept = search.latest, problem.free[search.free]
    part = matrix if kept.all() else matrix[np.ix_(kept, kept)]
    return curvature.whiten(problem, where.x, where.gradient, part) if kept.any() else None
