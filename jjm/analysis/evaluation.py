"""A model at given values, with no search: its gradient there, and errors from the Hessian there."""

import numpy as np

from jjm.engine import Fit, Model
from jjm.engine.fitting import finish
from jjm.engine.optimising import curvature
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.search import Minimum, Progress, Search
from jjm.engine.optimising.starts import check_start
from jjm.engine.results.conclusion import conclude
from jjm.errors import InputError

NEAR_MINIMUM = 0.01  # of the objective: a Newton step this small moves no estimate by a seventh of its error


def _with_covariance(search: Search, point: Point) -> Minimum:
    search.progress("Hessian")
    matrix, free, box = search.hessian(point.x), search.free, search.box
    # Other programs stop just short of a bound: one that a Newton step would cross counts as reached.
    newton = point.x[free] - point.gradient[free] / np.maximum(np.abs(np.diag(matrix)), 1e-100)
    crosses = (newton < box.lower[free]) | (newton > box.upper[free])
    held = box.touches(point.x)[free] | (crosses & box.touches(point.x, 1.0)[free])
    covariance = curvature.invert(matrix[np.ix_(~held, ~held)]).covariance
    return Minimum(point, "stalled" if covariance is None else "evaluated", free[held], covariance=covariance)


def _doubts(fit: Fit, point: Point) -> list[str]:
    if not fit.converged:
        return ["The Hessian is not positive definite at these values, so they are no minimum."]
    if fit.covariance_matrix is None:
        return []
    gradient = point.gradient[fit.covariance_positions]
    gain = gradient @ fit.covariance_matrix @ gradient / 2
    if gain <= NEAR_MINIMUM:
        return []
    return [
        f"These values are not the minimum, which may lie {gain:.3g} lower, so errors and advice are not "
        "those of a fit. Have the data or the settings changed since they were estimated?"
    ]


def evaluate(model: Model, *, hessian: bool = True, progress: Progress | None = None) -> Fit:
    """The fit that a model's start would be if it were the minimum, with a warning where it is not.

    Asked for errors where the Hessian is not positive definite, it has none and has not converged.
    """
    if (model.random & model.free).any():
        raise InputError(f"'{model.name}' has random effects, which only a search can integrate out.")
    model = model.snapshot()
    search = Search(model.problem, progress=progress)
    point = search.evaluate(model.start)._replace(x=model.start)
    check_start(model, point)
    minimum = _with_covariance(search, point) if hessian else Minimum(point, "evaluated")
    search.progress("standard errors" if hessian else "derived quantities")
    result = conclude(model, minimum, hessian=hessian, evaluations=search.evaluations, ends=[])
    if result.converged:
        result.verdict = f"Evaluated with no search: the largest gradient is {point.max_gradient:.1e}."
    result.warnings[:0] = _doubts(result, point)
    return finish(result, intervals=False)
