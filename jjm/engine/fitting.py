"""`fit`: from a model to estimates, errors and a verdict."""

from typing import Any

import jax
import numpy as np

from jjm.engine import curvature, delta
from jjm.engine.layout import Vector
from jjm.engine.lbfgs import Point
from jjm.engine.model import Model
from jjm.engine.result import Fit
from jjm.engine.runtime import in_background
from jjm.engine.search import TOLERANCE, VERIFIED, Minimum, Progress, Search
from jjm.engine.verdict import verdict
from jjm.errors import InputError

SAME_MINIMUM = 1e-4  # starts whose objectives differ by less have found the same one


def fit(
    model: Model,
    *,
    start: Any = None,
    starts: int = 1,
    jitter: float = 0.3,
    seed: int = 0,
    hessian: bool = True,
    tolerance: float = TOLERANCE,
    progress: Progress | None = None,
) -> Fit:
    """Minimise a model's objective.

    A fit that does not converge is returned all the same, with `converged` false and the reason in `verdict`.

    Args:
        start: Parameters to start from in place of the model's own: a whole pytree, or a dict of some names.
        starts: How many starts to try. The first is the model's own and the rest are jittered.
        jitter: How far they are scattered; see `jittered`.
        hessian: False skips the last Hessian, and with it the standard errors and the check for confounding.
        tolerance: The largest gradient to accept.
        progress: Called with a line of text at each stage.
    """
    if not isinstance(model, Model):
        raise InputError(f"jjm.fit takes a model, not {model!r}: make one with jjm.Model or jjm.load")
    if starts < 1 or not tolerance > 0 or not jitter >= 0:
        raise InputError("starts and tolerance must be positive, and jitter must not be negative")
    model = (model if start is None else model.with_start(start)).snapshot()

    def candidates() -> list[Vector]:
        others = [np.where(model.free, x, model.start) for x in model.starts()] if model.free.any() else []
        return [model.start, *others, *jittered(model, model.start, starts - 1, jitter, seed)]

    if (model.random & model.free).any():
        from jjm.engine.laplace import fit_marginal  # which builds on this module

        return fit_marginal(model, candidates, hessian, tolerance, progress)
    search = Search(model.problem, tolerance, progress)
    search.progress("compiling")
    # The other programs compile on other cores while the search's own compiles and runs.
    first = in_background(search.evaluate, model.start)
    in_background(curvature.hessian, search.problem, model.start, search.free[:1])
    in_background(delta.compile_ahead, search.problem, model.start, hessian and search.free.size > 0)
    check_start(model, first.result())

    best, ends = best_of(search, candidates(), model.phase, hessian)
    search.progress("standard errors" if hessian else "derived quantities")
    return conclude(model, best, hessian=hessian, evaluations=search.evaluations, ends=ends)


def best_of(
    search: Search, candidates: list[Vector], phase: Any, hessian: bool
) -> tuple[Minimum, list[tuple[float, str]]]:
    """The best minimum from some starts, and the objective and status reached from each."""
    points = [search.approach(x, phase) for x in candidates] if search.free.size else []
    alone = len(points) == 1
    minima = [search.settle(point, verify=hessian and alone) for point in points] or [
        search.descend(candidates[0])
    ]
    best = _best(minima)
    if hessian and not alone and best.status in ("gradient", "bound") and best.covariance is None:
        best = search.settle(best.point)
    return best, [(float(m.point.objective), m.status) for m in minima]


def _best(minima: list[Minimum]) -> Minimum:
    """The lowest minimum; of those as low, a verified one. A lower unverified point is never hidden."""
    lowest = np.nanmin([m.point.objective if np.isfinite(m.point.objective) else np.inf for m in minima])
    tied = [m for m in minima if m.point.objective <= lowest + SAME_MINIMUM] or minima
    return min(tied, key=lambda m: (m.status not in VERIFIED, m.point.objective))


def check_start(model: Model, point: Point) -> None:
    """Refuse a start at which the objective or its gradient is not finite, naming the part at fault."""
    if bad := [f"'{name}' is {value}" for name, value in point.components.items() if not np.isfinite(value)]:
        raise InputError(
            f"the objective of '{model.name}' is not finite at the start: component {', '.join(bad)}"
        )
    if (at := np.flatnonzero(~np.isfinite(point.gradient) & ~model.problem.box.touches(point.x))).size:
        raise InputError(
            f"the gradient of '{model.name}' is not finite at the start, for {model.elements.listing(at)}"
        )


def reproduces(fit: Fit, model: Model) -> bool:
    """Whether a model has the fit's objective at its estimates, before random effects are integrated out."""
    integral = fit.components.get("laplace", 0.0) if (model.random & model.free).any() else 0.0
    return bool(np.isclose(model.objective(fit.estimate) + integral, fit.objective, 1e-9, 1e-7, True))


def check_current(fit: Fit) -> None:
    """Refuse to go on from a fit that lacks its function, or whose function now reads other values."""
    now = fit.model.replace()
    if now.problem.structure.captured != fit.model.problem.structure.captured and not reproduces(fit, now):
        raise InputError(
            f"a variable, a table or a function that '{now.name}' reads has changed since this fit. "
            "Fit it again, or put what changes into `data` as arrays."
        )


def jittered(model: Model, centre: Vector, count: int, sd: float, seed: int) -> Any:
    """Starts [count, elements] scattered about a centre, inside the bounds.

    An element moves by a normal draw times `sd`: in its own units while it is between 0.1 and 20 in size or
    zero, as parameters on a log scale are, and otherwise in proportion. A move is cut short of a bound.
    """
    draws = sd * np.random.default_rng(seed).standard_normal((count, centre.size))
    relative = (np.abs(centre) > 20) | ((np.abs(centre) < 0.1) & (model.lower >= 0) & (centre != 0))
    move = np.where(relative, centre * np.expm1(draws), draws)
    room = 0.95 * np.where(move > 0, model.upper - centre, centre - model.lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        move = np.where(np.isfinite(room), np.nan_to_num(room * np.tanh(move / room)), move)
    return np.where(model.free, centre + move, centre)


def conclude(
    model: Model, minimum: Minimum, *, hessian: bool, evaluations: int, ends: list[tuple[float, str]]
) -> Fit:
    """Everything that a fit reports, at the end of a search."""
    problem, point = jax.device_put(model.problem), minimum.point
    inner = np.setdiff1d(np.flatnonzero(model.free), minimum.on_bound)
    covariance = minimum.covariance if hessian and inner.size else None
    derived, details, pointwise = jax.device_get(delta.describe(problem, point.x))
    over = inner if covariance is not None else inner[:0]
    slopes = delta.jacobian(delta.derived, problem, point.x, over, values=derived)
    errors = np.full(point.x.size, np.nan)
    if covariance is not None:
        errors[inner] = np.sqrt(np.diag(covariance))
    sentence, warnings = verdict(model, minimum, ends)
    if not hessian and inner.size and minimum.status in ("gradient", "bound"):
        sentence += " Without the Hessian, confounding was not checked."
    result = Fit(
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
    if hessian and minimum.status == "kink":
        from jjm.engine.intervals import on_a_kink  # which refits, and so imports this module

        result.intervals = on_a_kink(result)
    result.warnings += model.review(result)
    return result
