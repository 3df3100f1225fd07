"""The linear map that whitens the posterior: first from the Hessian, then corrected by warm-up draws."""

from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.problem import value_and_gradient
from jjm.engine.optimising import curvature
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.probe import MOST_ELEMENTS
from jjm.engine.results.result import Fit
from jjm.engine.sampling.nuts import evaluate
from jjm.engine.sampling.ridge import slopes
from jjm.engine.sampling.target import Target

SINGULAR = 1e10  # the unit-diagonal Hessian's inverse has no larger variance if the Hessian is of any use


class Metric(NamedTuple):
    """Unconstrained coordinates are `centre + root @ z`."""

    centre: Vector  # [free]
    root: Matrix  # [free, free], upper triangular

    def moved(self, z: Matrix, other: "Metric") -> Matrix:
        """The same points [points, free] in another metric's coordinates."""
        return solve_triangular(other.root, (self.centre - other.centre + z @ self.root.T).T).T


def _with_marginal(matrix: Matrix, fit: Fit, at: Indices) -> None:
    """Give the fixed effects their Laplace covariance. Off its own mode, the joint Hessian may give none."""
    known, random = ~fit.model.random[fit.covariance_positions], np.flatnonzero(fit.model.random[at])
    if fit.covariance_matrix is None or not known.any() or not random.size:
        return
    fixed = np.searchsorted(at, fit.covariance_positions[known])
    cross = matrix[np.ix_(random, fixed)]
    with suppress(np.linalg.LinAlgError):
        explained = cross.T @ np.linalg.solve(matrix[np.ix_(random, random)], cross)
        matrix[np.ix_(fixed, fixed)] = np.linalg.inv(fit.covariance_matrix[np.ix_(known, known)]) + explained


def from_hessian(fit: Fit, target: Target) -> tuple[Metric, bool]:
    """The first metric, and whether the Hessian could give it. If not, it only has the scales about right."""
    problem, at, x, support = target.problem, target.at, target.x, target.support
    gradient = np.asarray(value_and_gradient(problem, x)[1])[at]
    matrix = curvature.hessian(problem, x, at)
    _with_marginal(matrix, fit, at)
    if target.ridge is not None:
        moved, shear = (
            np.searchsorted(at, target.ridge.at),
            np.asarray(slopes(target.ridge, problem, x))[:, at],
        )
        matrix += matrix[:, moved] @ shear
        matrix += shear.T @ matrix[moved]
    centre, slope, added = support.unconstrain(support.off_the_bounds(x[at], gradient, np.diag(matrix)))
    matrix = matrix * slope * slope[:, None] + np.diag(added)
    if np.isfinite(matrix).all() and (np.diag(matrix) > 0).all():
        scaled, scale = curvature.unit_diagonal(matrix)
        root = curvature.inverse_root(scaled)
        if root is not None and np.sum(root**2, axis=1).max() < SINGULAR:
            return Metric(centre, scale[:, None] * root), True
    diagonal = np.abs(np.nan_to_num(np.diag(matrix), posinf=0.0))
    guess = np.where(added > 0, 1.0, 0.1 * np.maximum(np.abs(centre), 1.0))
    scale = np.where(diagonal > 0, np.maximum(diagonal, 1e-300) ** -0.5, guess)
    doubtful = np.flatnonzero((diagonal == 0) | (at.size <= MOST_ELEMENTS))
    placed = jax.device_put(target.with_metric(centre, np.diag(scale)))
    scale[doubtful] *= [_width(placed, i) for i in doubtful.tolist()]
    return Metric(centre, np.diag(scale)), False


def _width(target: Target, element: int) -> float:
    """The distance along one axis at which the potential has risen by about a half: 1 if it never does."""
    axis, width = np.eye(1, len(target.centre), element)[0], 1.0
    level, last = float(evaluate(target, 0 * axis)[0]), 0
    for _ in range(25):
        sides = [float(evaluate(target, sign * width * axis)[0]) - level for sign in (1, -1)]
        rise = np.mean([side for side in sides if np.isfinite(side)] or [np.inf])
        way = int(rise < 0.1) - int(rise > 2)
        if way in (0, -last):
            return width
        width, last = width * 4.0**way, way
    return 1.0


def adapted(metric: Metric, z: Matrix, gradient: Matrix, trust: float) -> Metric:
    """The metric that brings the gradients [draws, free] at these draws nearest to a standard normal's.

    Its precision is the geometric mean of the gradients' covariance and the inverse of the draws' (the
    Fisher divergence's minimum, as in nutpie). For a normal posterior their sampling errors cancel, so it
    needs far fewer draws than parameters. The present metric counts as `trust` draws.
    """
    mean, prior = z.mean(axis=0), trust * np.eye(z.shape[1])
    z, gradient = z - mean, gradient - gradient.mean(axis=0)
    try:
        spread = cholesky(z.T @ z + prior, lower=True)
        values, vectors = eigh(spread.T @ (gradient.T @ gradient + prior) @ spread, driver="evd")
        half = solve_triangular(spread.T, vectors * np.maximum(values, trust**2) ** 0.25)
    except (
        np.linalg.LinAlgError,
        ValueError,
    ):  # chains that run off to infinity: the diagnostics will say so
        return metric
    root = curvature.inverse_root(half @ half.T)
    return metric if root is None else Metric(metric.centre + metric.root @ mean, metric.root @ root)
