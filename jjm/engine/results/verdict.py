"""The verdict on a search, in words that say what to do next."""

import numpy as np

from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import VERIFIED, Minimum


def verdict(model: Model, minimum: Minimum, ends: list[tuple[float, str]]) -> tuple[str, list[str]]:
    """One sentence on convergence, and warnings. `ends` has the objective and status of every start."""
    point, listing = minimum.point, model.elements.listing
    gradient = f"the largest gradient is {point.max_gradient:.1e}"
    steepest = listing(np.argsort(-np.abs(model.problem.box.project(point.x, point.gradient)))[:1])
    sentence = {
        "evaluated": "Evaluated: every parameter is fixed.",
        "gradient": f"Converged: {gradient}.",
        "bound": f"Converged on a bound: no descent within the bounds, and otherwise {gradient}.",
        "kink": "Converged on a kink: the objective rises on every side.",
        "singular": f"Not a unique minimum: the Hessian is singular, and {gradient}.",
        "stalled": f"Not converged: {gradient}, for {steepest}.",
        "not finite": "Not converged: the objective is not finite.",
    }[minimum.status]
    warnings = []
    if minimum.status == "singular":
        named = listing(minimum.suspects, 20) or "some parameters"
        warnings.append(
            f"The Hessian is singular, so standard errors are unavailable. These are confounded or have no "
            f"effect on the objective: {named}. Fix one of them or give it a prior."
        )
    elif minimum.status == "kink":
        warnings.append(
            "The minimum is on a kink, where Hessian standard errors do not apply: use a profile."
        )
    elif minimum.status not in VERIFIED:
        warnings.append(
            f"{sentence} The estimates are where the search stopped, and standard errors are unavailable. "
            "Try more starts, bounds that keep the objective finite, or fewer parameters."
        )
    elif minimum.suspects.size:
        warnings.append(
            f"The objective levels off without a finite optimum for {listing(minimum.suspects)}: "
            "the estimate and its standard error mean little. Bound it, fix it or give it a prior."
        )
    if minimum.on_bound.size:
        places = [
            f"{model.elements.names[i]} ({'lower' if x - low < high - x else 'upper'}, {x:.6g})"
            for i in minimum.on_bound[:20]
            for x, low, high in [(point.x[i], model.lower[i], model.upper[i])]
        ]
        more = f" and {minimum.on_bound.size - 20} more" if minimum.on_bound.size > 20 else ""
        warnings.append(
            f"On a bound: {', '.join(places)}{more}. These have no standard error, "
            "and the other errors treat them as known."
        )
    others = sorted(
        {round(value, 3) for value, status in ends if status in VERIFIED and value > point.objective + 2e-3}
    )
    if close := [value for value in others if value < point.objective + 10]:
        warnings.append(
            f"Starts also ended in other minima: {', '.join(map(str, close[:5]))}. The lowest is reported."
        )
    return sentence, warnings
