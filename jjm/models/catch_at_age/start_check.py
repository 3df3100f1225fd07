"""Whether the data reject an unfished start: a likelihood-ratio test against fishing before the first year.

That fishing is data to the objective, so the fit's own programs serve. One evaluation gives the objective's
slope, which clears most fits. Only the others are fitted again.
"""

import numpy as np

from jjm.engine import Model
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Findings
from jjm.engine.optimising.search import Search
from jjm.models.catch_at_age.setup import Setup
from jjm.models.spec import Floats

REJECTING_GAIN = 5.0  # which an unfished stock exceeds about once in a thousand
SUSPICIOUS_SLOPE = 2.0  # in standard errors
YOUNG_FISHERY = 0.15  # a first catch below this share of the mean
SMALL_F = 1e-6
TRIAL_F = (0.05, 0.1, 0.2, 0.4, 0.8)  # at the most selected age
TOLERANCE = 1e-2  # of the gradient; a rough minimum only understates the gain


def review(fit: Findings) -> list[str]:
    setup: Setup = fit.model.data["setup"]
    early = setup.regimes.of_year.shape[1] - setup.fishing.shape[1]
    if setup.start != "unfished" or not early or not fit.converged or not fit.model.free.any():
        return []
    model, x, warnings = fit.model, fit.estimate, []
    catch = setup.members @ model.observed("catch").value[:, : int(setup.last) + 1]
    first_year = fit.model.coords["year"][0]
    for s, stock in enumerate(fit.model.coords["stock"]):
        # Where the data see the fishery begin, few old fish mean poor recruitment and not earlier fishing.
        if catch[s, 0] <= YOUNG_FISHERY * catch[s].mean():
            continue
        pattern, base = _first_pattern(fit, s), _objective(model, setup.early_f, x)
        slope = (base - _objective(model, SMALL_F * pattern, x)) / SMALL_F
        # Fishing thins each early cohort by the F that it has met, as a low recruitment would.
        sigma_r = np.exp(model.layout.unflatten(x)["log_sigma_r"])
        sigma_r = sigma_r[setup.regimes.recruitment_set[setup.regimes.first[s]]]
        standard_error = np.linalg.norm(np.cumsum(pattern[s])[:early]) / sigma_r
        if not slope > SUSPICIOUS_SLOPE * standard_error:
            continue
        gain, f = _gain(*_at_joint_minimum(fit, base), pattern)
        if gain > REJECTING_GAIN:
            warnings.append(
                f"The data reject an unfished start for {stock}: an F of {f:g} before {first_year} already "
                f"lowers the objective by {gain:.1f}. Early SSB, B0, M and the stock's status may be far "
                'out. In a model file, set start = "equilibrium" or "free".'
            )
    return warnings


def _at_joint_minimum(fit: Findings, objective: float) -> tuple[Model, Vector, float]:
    """The model, its minimum and objective. Random effects are searched over, with their variance held."""
    model = fit.model
    if not (model.random & model.free).any():
        return model, fit.estimate, objective
    free = model.free.copy()
    for name in {"log_sigma_r", "autocorrelation"} & set(model.layout.names):
        free[model.layout.positions[name]] = False
    model = model.replace(start=fit.estimate, free=free)
    point = Search(model.problem, TOLERANCE).descend(fit.estimate, verify=False).point
    return model, point.x, float(point.objective)


def _fished_before(model: Model, early_f: Floats) -> Model:
    return model.replace(data={**model.data, "setup": model.data["setup"]._replace(early_f=early_f)})


def _objective(model: Model, early_f: Floats, x: Vector) -> float:
    """A plain fit has compiled the search's program. A marginal one has not, and takes a smaller one."""
    model = _fished_before(model, early_f)
    if (model.random & model.free).any():
        return model.objective(x)
    return float(Search(model.problem).evaluate(x).objective)


def _first_pattern(fit: Findings, stock: int) -> Floats:
    """[S, A]: F at age in this stock's first year, with a peak of 1, and zero for the others."""
    f = fit.detail_values["f_at_age"]
    pattern = np.zeros(f[:, 0].shape)
    pattern[stock] = f[stock, 0] / f[stock, 0].max()
    return pattern


def _gain(model: Model, x: Vector, base: float, pattern: Floats) -> tuple[float, float]:
    """The fall in the objective and the F that gives it. F rises until that rejects, or stops growing."""
    best = (0.0, 0.0)
    for f in TRIAL_F:
        point = Search(_fished_before(model, f * pattern).problem, TOLERANCE).descend(x, verify=False).point
        gain = base - float(point.objective)
        if not gain > best[0]:
            break
        best, x = (gain, f), point.x
        if gain > REJECTING_GAIN:
            break
    return best
