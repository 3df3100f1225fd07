"""What the data cannot speak of: outputs that a peel leaves empty, and parameters that are their priors."""

import jax
import numpy as np

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.peeling import nudged
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.search import Search
from jjm.engine.results import delta
from jjm.engine.results.result import Fit
from jjm.engine.results.tables import dims_of


def empty_removed(fit: Fit) -> None:
    """In a peel, set to NaN what lies after its end, and what rests on a parameter that it holds."""
    model = fit.model
    if not model.peeled:
        return
    moved = {**fit.derived_values, **fit.detail_values}
    if model.held.any():
        x = nudged(fit.estimate, model.held, model.lower, model.upper)
        derived, details, _ = jax.device_get(delta.describe(model.problem, x))
        moved = {**derived, **details}
    unobserved = model.unobserved()
    for values in (fit.derived_values, fit.detail_values):
        for name, value in values.items():
            empty = ~np.isclose(moved[name], value, rtol=1e-9, atol=0) & ~np.isnan(moved[name])
            empty = empty | unobserved.get(name, False)
            dims = dims_of(model, name, value)
            if "year" in dims and "year" in model.coords:
                later = np.asarray(model.coords["year"]) > model.last_reported_year
                empty = empty | later.reshape([-1 if dim == "year" else 1 for dim in dims])
            values[name] = np.where(empty, np.nan, value)
    for name, value in fit.derived_values.items():
        fit.derived_errors[name] = np.where(np.isnan(value), np.nan, fit.derived_errors[name])


def _by_search(problem: Problem, x: Vector) -> Vector:
    """The gradient, from the program that the fit itself ran."""
    return Search(problem).evaluate(x).gradient


def unreached(fit: Fit) -> list[str]:
    """A warning that names the estimated parameters on which nothing but a prior has any bearing."""
    model = fit.model
    suspects = model.free & ~model.random
    suspects[[model.elements.names.index(name) for name in fit.confounded]] = False
    if fit.covariance_matrix is not None and not fit.on_bound:
        # Without a prior, such a parameter would have made the Hessian singular.
        with_prior = np.zeros_like(suspects)
        for term in model.priors:
            with_prior[np.asarray(term.positions)[term.counts]] = True
        suspects &= with_prior
    if not suspects.any() or not np.isfinite(fit.objective):
        return []
    gradient = None if (model.random & model.free).any() else _by_search
    idle = suspects & model.flat_at(fit.estimate, gradient)
    if idle.any():  # a cap that binds at the estimates is no proof
        idle &= model.flat_at(model.start, gradient)
    if not idle.any():
        return []
    return [
        f"The data have no bearing on {model.elements.listing(np.flatnonzero(idle))}. What is shown as "
        "estimated there is only the prior or the starting value. Fix it, or check the settings that "
        "should link it to the data."
    ]
