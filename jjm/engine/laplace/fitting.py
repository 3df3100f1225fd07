"""`fit` for a model with random effects."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import jax
import numpy as np

from jjm.engine.compiling.runtime import in_background
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.laplace import programs
from jjm.engine.laplace.errors import MOST_IN_COVARIANCE, Uncertainty, all_slopes, along, bound_warnings
from jjm.engine.laplace.marginal import NO_SEARCH, Marginal
from jjm.engine.laplace.pulled import marginal_of
from jjm.engine.laplace.search import MarginalSearch, waits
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
    marginal = marginal_of(model)
    search, fixed = MarginalSearch(marginal, tolerance, progress), marginal.fixed
    search.progress("compiling")
    new, held_at_first = not marginal.patterns.known(), waits(marginal, model.phase)
    if new:  # the programs compile side by side
        in_background(marginal_of(model).evaluate, model.start, NO_SEARCH)
        in_background(_compile_reports, marginal, hessian)
    if new or held_at_first:
        _check_start(marginal)
    if not held_at_first:
        first = search.evaluate(model.start[fixed])
        if not np.isfinite(first.objective + first.gradient.sum()):
            _check_start(marginal)
        if not np.isfinite(first.objective):
            _refuse_start(marginal)
    candidates = [x[fixed] for x in starts()]

    best, ends = best_of(search, candidates, model.phase, hessian)
    search.progress("standard errors" if hessian else "derived quantities")
    mode = search.modes.get(best.point.x.tobytes())
    if mode is None:
        _refuse_start(marginal)
    gradient = np.zeros(model.start.size)
    gradient[fixed] = best.point.gradient
    on_bound = np.union1d(fixed[best.on_bound], mode.random[mode.held])
    point = best.point._replace(x=mode.x, gradient=gradient, components=mode.components)
    whole = Minimum(point, best.status, on_bound, fixed[best.suspects])
    result = conclude(model, whole, hessian=hessian, evaluations=search.evaluations, ends=ends)
    if best.status == "evaluated":
        result.verdict = "Evaluated: every parameter is fixed or integrated out."
    result.warnings += bound_warnings(model, mode.x, mode)

    inner = np.delete(fixed, best.on_bound)
    covariance = best.covariance if inner.size else np.zeros((0, 0))
    result.covariance_positions = inner
    if hessian and result.converged and covariance is not None:
        uncertainty = Uncertainty(marginal, mode, inner, covariance)
        wanted = np.full(model.start.size, mode.random.size <= MOST_IN_COVARIANCE)
        result.errors = uncertainty.errors()
        result.covariance_positions, result.covariance_matrix = uncertainty.joint_covariance(wanted)
        errors = uncertainty.derived_errors(OrderedDict(result.derived_values))
        result = replace(result, derived_errors=dict(errors))
    return result


def _check_start(marginal: Marginal) -> None:
    model, problem, x = marginal.model, marginal.problem, marginal.model.start
    _, value, gradient, components = programs.hessian_products(problem, x, np.zeros((marginal.block, x.size)))
    check_start(model, Point(x, value, np.asarray(gradient), jax.device_get(components), np.nan, 0, False))


def _compile_reports(marginal: Marginal, errors: bool) -> None:
    problem, x = marginal.problem, marginal.model.start
    count = sum(np.size(each) for each in delta.describe(problem, x)[0].values())
    if all_slopes(marginal.integrated.sum(), count):
        delta.compile_ahead(problem, x, errors)
    elif errors:
        along(problem, x, np.zeros((1, x.size)), np.arange(x.size))


def _refuse_start(marginal: Marginal) -> NoReturn:
    model, end = marginal.model, marginal.search(marginal.model.start)
    if (idle := np.sort(end.random[end.hessian.diagonal() == 0])).size:
        raise InputError(
            f"the objective of '{model.name}' has no curvature in the random effects "
            f"{model.elements.listing(idle)}, so they cannot be integrated out: "
            "give them a density, or fix them"
        )
    raise InputError(
        f"the random effects of '{model.name}' have no single smooth mode at the starting values of the "
        "other parameters. Check that each has a proper density, or start from other values."
    )
