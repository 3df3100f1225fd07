"""`fit` for a model with random effects."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from jjm.engine.compiling.runtime import in_background
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.laplace import programs
from jjm.engine.laplace.errors import MOST_IN_COVARIANCE, Uncertainty, near_bounds
from jjm.engine.laplace.marginal import Marginal
from jjm.engine.laplace.search import MarginalSearch
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.search import Minimum, Progress
from jjm.engine.optimising.starts import best_of, check_start
from jjm.engine.results import delta
from jjm.engine.results.conclusion import conclude
from jjm.engine.results.result import Fit
from jjm.errors import InputError


def fit_marginal(
    model: Model,
    starts: Callable[[], list[Vector]],
    hessian: bool,
    tolerance: float,
    progress: Progress | None,
) -> Fit:
    """Minimise the marginal objective from each of the `starts`, which are whole vectors."""
    marginal = Marginal(model)
    search, fixed = MarginalSearch(marginal, tolerance, progress), marginal.fixed
    search.progress("compiling")
    first = in_background(lambda: marginal.hessian_products(model.start, marginal.blank))
    in_background(lambda: marginal.trace_gradient)
    in_background(_compile_reports, marginal, hessian)
    _, value, gradient, components = first.result()
    check_start(model, Point(model.start, value, np.asarray(gradient), components, np.nan, 0, False))
    candidates = [x[fixed] for x in starts()]
    if (mode := search.mode(candidates[0])) is None:
        _refuse_start(marginal)
    search.ends[candidates[0].tobytes()] = mode.joint.x

    best, ends = best_of(search, candidates, model.phase[fixed], hessian)
    search.progress("standard errors" if hessian else "derived quantities")
    mode = search.mode(best.point.x) or mode
    gradient = np.zeros(model.start.size)
    gradient[fixed] = best.point.gradient
    on_bound = np.union1d(fixed[best.on_bound], marginal.random[mode.held])
    point = best.point._replace(x=mode.joint.x, gradient=gradient)
    whole = Minimum(point, best.status, on_bound, fixed[best.suspects])
    result = conclude(model, whole, hessian=hessian, evaluations=search.evaluations, ends=ends)
    if best.status == "evaluated":
        result.verdict = "Evaluated: every parameter is fixed or integrated out."
    if (near := near_bounds(marginal, mode)).size:
        result.warnings.append(
            f"The random effects {model.elements.listing(near)} lie on or near a bound. The Laplace "
            "approximation integrates past bounds, so it is poor here: widen them, or transform the effects."
        )

    inner = np.delete(fixed, best.on_bound)
    covariance = best.covariance if inner.size else np.zeros((0, 0))
    result.covariance_positions = inner
    if hessian and result.converged and covariance is not None:
        uncertainty = Uncertainty(marginal, mode, inner, covariance)
        wanted = np.full(model.start.size, marginal.random.size <= MOST_IN_COVARIANCE)
        result.errors = uncertainty.errors()
        result.covariance_positions, result.covariance_matrix = uncertainty.joint_covariance(wanted)
        errors = uncertainty.derived_errors(OrderedDict(result.derived_values))
        result = replace(result, derived_errors=dict(errors))
    return result


def _compile_reports(marginal: Marginal, errors: bool) -> None:
    if delta.describe(marginal.problem, marginal.model.start)[0] and errors:
        programs.derived_products.prepared(marginal.problem, marginal.model.start, marginal.blank)


def _refuse_start(marginal: Marginal) -> NoReturn:
    model = marginal.model
    if (idle := np.sort(marginal.random[marginal.joint(model.start).hessian.diagonal == 0])).size:
        raise InputError(
            f"the objective of '{model.name}' has no curvature in the random effects "
            f"{model.elements.listing(idle)}, so they cannot be integrated out: "
            "give them a density, or fix them"
        )
    raise InputError(
        f"the random effects of '{model.name}' have no single smooth mode at the starting values of the "
        "other parameters. Check that each has a proper density, or start from other values."
    )
