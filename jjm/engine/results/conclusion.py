"""From the end of a search to a `Fit`."""

import jax
import numpy as np

from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import Minimum
from jjm.engine.results import delta
from jjm.engine.results.result import Fit
from jjm.engine.results.verdict import verdict


def conclude(
    model: Model, minimum: Minimum, *, hessian: bool, evaluations: int, ends: list[tuple[float, str]]
) -> Fit:
    """Everything that a fit reports, at the end of a search."""
    problem, point = model.problem, minimum.point
    inner = np.setdiff1d(np.flatnonzero(model.free), minimum.on_bound)
    covariance = minimum.covariance if hessian and inner.size else None
    if covariance is not None:  # the slopes take many calls
        problem = jax.device_put(problem)
    derived, details, pointwise = jax.device_get(delta.describe(problem, point.x))
    over = inner if covariance is not None else inner[:0]
    slopes = delta.jacobian(delta.derived, problem, point.x, over, values=derived)
    errors = np.full(point.x.size, np.nan)
    if covariance is not None:
        errors[inner] = np.sqrt(np.diag(covariance))
    sentence, warnings = verdict(model, minimum, ends)
    if not hessian and inner.size and minimum.status in ("gradient", "bound"):
        sentence += " Without the Hessian, confounding was not checked."
    return Fit(
        model=model,
        objective=float(point.objective),
        components={name: float(value) for name, value in point.components.items()},
        status=minimum.status,
        verdict=sentence,
        max_gradient=float(point.max_gradient),
        warnings=[*warnings, *model.notes],
        estimate=np.array(point.x),
        errors=errors,
        on_bound=[model.elements.names[i] for i in minimum.on_bound],
        confounded=[model.elements.names[i] for i in minimum.suspects]
        if minimum.status == "singular"
        else [],
        covariance_matrix=covariance,
        covariance_positions=inner,
        derived_values=dict(derived),
        derived_errors=dict(delta.standard_errors(derived, slopes, covariance)),
        detail_values=dict(details),
        pointwise=dict(pointwise),
        evaluations=evaluations,
        ends=ends,
    )
