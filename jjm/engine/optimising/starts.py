"""Several starts: scattering them, checking them, and choosing the best of their minima."""

from typing import Any

import numpy as np

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.search import VERIFIED, Minimum, Search
from jjm.errors import InputError

SAME_MINIMUM = 1e-4  # starts whose objectives differ by less have found the same one


def best_of(
    search: Search, candidates: list[Vector], phase: Any, hessian: bool
) -> tuple[Minimum, list[tuple[float, str]]]:
    """The best minimum from some starts, and the objective and status reached from each."""
    points = [search.approach(x, phase) for x in candidates] if search.free.size else []
    alone = len(points) == 1
    minima = [search.settle(point) if hessian and alone else search.unverified(point) for point in points]
    minima = minima or [search.descend(candidates[0])]
    best = lowest_of(minima)
    if hessian and not alone and best.status in ("gradient", "bound") and best.covariance is None:
        best = search.settle(best.point)
    return best, [(float(m.point.objective), m.status) for m in minima]


def lowest_of(minima: list[Minimum]) -> Minimum:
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
