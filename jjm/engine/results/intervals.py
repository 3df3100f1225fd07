"""Profile-likelihood intervals: how far a quantity can move before the best fit is worse by ½χ².

A parameter is fixed at trial values and the rest refitted. A derived quantity is pulled towards a trial value
by a quadratic penalty. It never quite gets there, but where it stops is exactly a point of its profile.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import register_dataclass

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.definition.priors import PriorTerm
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.lbfgs import Whitener
from jjm.engine.optimising.neighbours import inside, settle_quickly, whitener_from
from jjm.engine.optimising.search import VERIFIED, Progress, Search
from jjm.engine.results import delta
from jjm.engine.results.result import Fit
from jjm.errors import InputError

FEW = 6  # estimated elements, up to which a fit on a kink gets its intervals unasked
CHEAP = 100  # and up to which a limit is also checked from the starts of a separate fit
STIFFNESS = 10.0  # of the pull on a derived quantity: its width is the quantity's error over this
ACCURACY = 1e-4  # of a limit, as a share of its distance from the estimate
MOST_STEPS = 40
PULL = "pull towards a trial value"


class Limit(NamedTuple):
    value: float
    status: str  # "found", "bound", "open", "edge" (the objective jumps or ends), "lower minimum" or "failed"


class _Trial(NamedTuple):
    value: float  # of the quantity
    excess: float  # of the objective over the fit's; infinite where it is not finite
    x: Vector
    verified: bool


@register_dataclass
@dataclass(frozen=True)
class _Pull:
    """A prior on one derived value."""

    problem: Problem
    position: Any
    target: Any
    width: Any
    name: str = field(metadata={"static": True})

    def log_prob(self, x: jax.Array) -> jax.Array:
        value = self.problem.derived(x)[self.name].ravel()[self.position]
        return -0.5 * ((value - self.target) / self.width) ** 2


def rise_for(level: float) -> float:
    """½χ² with one degree of freedom."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"the level of an interval must lie between 0 and 1, such as 0.95, not {level!r}")
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2


class Profiler:
    """The profile of one element of the parameters, or with `name` of one element of a derived quantity."""

    def __init__(
        self,
        fit: Fit,
        refit: Callable[..., Fit],
        position: int,
        name: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.fit, self.model, self.position, self.name = fit, fit.model, position, name
        self.refit = refit  # `jjm.fit`, which a model with random effects needs for each trial
        self.progress = progress or (lambda _: None)
        values, errors = (
            (fit.derived_values[name], fit.derived_errors[name]) if name else (fit.estimate, fit.errors)
        )
        self.centre, error = float(np.ravel(values)[position]), float(np.ravel(errors)[position])
        self.scale = error if error > 0 else 0.01 * (abs(self.centre) or 1.0)
        self.whitener: Whitener | None = None

    def interval(self, level: float = 0.95) -> tuple[Limit, Limit]:
        rise = self.model.profile_rise(self.fit.objective, rise_for(level))
        model, at = self.model, self.position
        lower, upper = (-np.inf, np.inf) if self.name else (float(model.lower[at]), float(model.upper[at]))
        return self._limit(-1, lower, rise), self._limit(1, upper, rise)

    def _limit(self, side: int, bound: float, rise: float) -> Limit:
        """Search by quick refits, which can only lie too high, and believe a limit once a full one agrees."""
        within = (self.centre, _Trial(self.centre, 0.0, self.fit.estimate, True))
        for _ in range(5):
            at, quick, status = self._crossing(within, side, bound, rise)
            if status not in ("found", "edge"):
                return Limit(quick.value if self.name and status == "bound" else at, status)
            full = self._trial(at, quick.x, fully=True)
            if full.excess < 0.99 * min(quick.excess, rise):
                within = (at, full)
            elif status == "edge" or full.verified:
                return Limit(full.value if np.isfinite(full.value) else at, status)
            else:
                break
        return Limit(np.nan, "failed")

    def _crossing(
        self, within: tuple[float, _Trial], side: int, bound: float, rise: float
    ) -> tuple[float, _Trial, str]:
        """Step outwards until the rise is passed, then close in on it."""
        from scipy.optimize import brentq

        trials, near = dict([within]), within[0]

        @cache
        def gap(at: float) -> float:
            """Nearly linear in `at`, as the square root of a profile is."""
            if at not in trials:
                usable = [t for t in trials if trials[t].excess < 4 * rise]
                trials[at] = self._trial(at, trials[min(usable, key=lambda t: abs(t - at))].x)
            return float(np.sqrt(np.clip(trials[at].excess / rise, 0.0, 100.0)) - 1)

        distance = max(1.5 * abs(near - self.centre), 2 * self.scale)
        for _ in range(MOST_STEPS):
            far = side * min(side * self.centre + distance, side * bound)
            if gap(far) >= 0:
                break
            trial, before = trials[far], trials[near]
            if trial.excess < -0.01 * rise:
                return np.nan, trial, "lower minimum"
            if far == bound or (self.name and abs(trial.value - before.value) < 1e-3 * abs(far - near)):
                return far, trial, "bound"
            if (
                np.isinf(bound)
                and distance > 50 * self.scale
                and abs(trial.excess - before.excess) < 1e-5 * rise
            ):
                return bound, trial, "open"
            near, distance = far, distance * float(np.clip(1.1 / max(gap(far) + 1, 0.1), 1.2, 4.0))
        else:
            return bound, trials[near], "open" if np.isinf(bound) else "bound"
        for accuracy in (ACCURACY, ACCURACY**2.5):  # the second for a wall close to the estimate
            at = brentq(
                lambda t: 0.0 if abs(gap(t)) < ACCURACY else gap(t), near, far, xtol=accuracy * distance
            )
            if abs(gap(at)) < 10 * ACCURACY:
                return at, trials[at], "found"
        at = min((t for t in trials if gap(t) >= 0), key=lambda t: abs(t - at))
        return at, trials[at], "edge"

    def _cell(self, at: float) -> Model:
        model = self.model
        if self.name is None:
            chosen = np.arange(model.start.size) == self.position
            masks = {"free": model.free & ~chosen, "keeps_prior": model.keeps_prior | chosen}
            return model.replace(start=np.where(chosen, at, model.start), **masks)
        pull = _Pull(model.problem, np.int64(self.position), at, self.scale / STIFFNESS, self.name)
        term = PriorTerm(np.arange(model.start.size), pull, np.ones(model.start.size, dtype=bool), PULL)
        return model.replace(priors=(*model.priors, term))

    def _trial(self, at: float, x: Vector, *, fully: bool = False) -> _Trial:
        cell = self._cell(at)
        x, objective, components, status = self._minimum(cell, inside(cell, x), fully)
        pulled = float(components.get(PULL, 0.0))
        excess = objective - pulled - self.fit.objective
        value = at
        if self.name:
            value = float(np.ravel(delta.describe(self.model.problem, x)[0][self.name])[self.position])
        self.progress(f"at {value:.6g} the objective is higher by {excess:.4f}")
        return _Trial(value, excess if np.isfinite(excess) else np.inf, x, status in (*VERIFIED, "singular"))

    def _minimum(self, cell: Model, x: Vector, fully: bool) -> tuple[Vector, float, Any, str]:
        if cell.random.any():
            try:
                whole = self.refit(cell, start=x, hessian=False)
            except InputError:  # not finite at the start
                return x, np.inf, {}, "not finite"
            return whole.estimate, whole.objective, whole.components, whole.status
        search, cheap = Search(cell.problem), cell.free.sum() <= CHEAP
        if not cell.free.any():
            point, status = search.evaluate(x), "evaluated"
        elif cheap and fully:
            try:
                others = [cell.start, *cell.starts()]
            except InputError:  # the model holds these values to be impossible
                others = []
            points = [search.approach(x), *(search.approach(inside(cell, o), cell.phase) for o in others)]
            lowest = min(points, key=lambda each: np.nan_to_num(each.objective, nan=np.inf))
            minimum = search.settle(lowest)
            point, status = minimum.point, minimum.status
        else:
            point = search.run(x, self.whitener, 200) if self.whitener else search.approach(x)
            status = "gradient" if point.converged else "stalled"
            if not point.converged and (self.fit.status != "kink" or not cheap):
                minimum = settle_quickly(search, point)
                point, status = minimum.point, minimum.status
                self.whitener = whitener_from(search, minimum, cell.problem) or self.whitener
        return point.x, float(point.objective), point.components, status


def on_a_kink(fit: Fit, refit: Callable[..., Fit]) -> dict[str, tuple[float, float]]:
    """95% intervals for a fit that has no standard errors, if it has few enough parameters."""
    free = np.flatnonzero(fit.model.free & ~fit.model.random)
    if fit.model.free.sum() > FEW:
        return {}
    limits = {fit.model.elements.names[i]: Profiler(fit, refit, int(i)).interval() for i in free}
    return {name: (lower.value, upper.value) for name, (lower, upper) in limits.items()}
