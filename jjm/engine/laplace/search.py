"""The engine's `Search`, over the fixed effects of a marginal objective."""

from typing import Any, NamedTuple

import numpy as np

from jjm.engine.definition.bounds import NUDGE, Box
from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.laplace.marginal import Marginal
from jjm.engine.laplace.mode import Mode
from jjm.engine.optimising import curvature
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import CURVATURE, ROUNDING, SUFFICIENT_DECREASE, Point, Whitener
from jjm.engine.optimising.probe import noise
from jjm.engine.optimising.search import HIDDEN, Progress, Search

BUDGETS = (10, 30, 60, 120)  # evaluations between fresh preconditioners, in the last phase
EARLY_BUDGET = 15
EARLY_GAIN = 0.5  # an earlier phase ends when its next step promises less
NO_CURVATURE = 1e-12
POLE = 1e4  # a gradient that no search would end on unless it were blocked
MOST_TRIALS = 20
LONGEST_STEP = 1.0  # of a first trial, as an inner solve far from the last is slow and may fail


class FixedEffects(NamedTuple):
    """All that `Search` asks of a problem when it does not evaluate it."""

    free: Any
    box: Box


class MarginalSearch(Search):
    """Its vectors hold the estimated fixed effects alone. Evaluations are dear, so it uses full BFGS."""

    flat = 1e-7  # the Hessian is partly by differences

    def __init__(self, marginal: Marginal, tolerance: float, progress: Progress | None) -> None:
        box = Box(*(each[marginal.fixed] for each in marginal.model.problem.box))
        problem: Any = FixedEffects(np.ones(marginal.fixed.size, dtype=bool), box)
        super().__init__(problem, tolerance, progress)
        self.marginal = marginal
        self.anchor: Mode | None = None  # where inner solves start
        self.modes: dict[bytes, Mode] = {}  # at every point that a search may end on

    def mode(self, x: Vector) -> Mode | None:
        known = self.modes.get(x.tobytes())
        if known is not None:
            return known
        whole = (self.marginal.model.start if self.anchor is None else self.anchor.x).copy()
        whole[self.marginal.fixed] = x
        self.evaluations += 1
        return self.marginal.mode(whole, self.anchor)

    def _point(self, x: Vector, mode: Mode | None, moving: Mask | bool = True) -> Point:
        """Its components stay with the mode, as only the last point's are read."""
        if mode is None:
            return Point(x, np.nan, np.full(x.size, np.nan), {}, np.nan, 1, False)
        gradient = mode.gradient[self.marginal.fixed]
        largest = np.abs(np.where(moving, self.box.project(x, gradient), 0.0)).max(initial=0.0)
        return Point(x, mode.objective, gradient, {}, largest, 1, False)

    def evaluate(self, x: Vector) -> Point:
        x = np.clip(x, self.box.lower, self.box.upper)
        mode = self.mode(x)
        if mode is not None and (self.anchor is None or mode.objective < self.anchor.objective + 10 * HIDDEN):
            self.modes[x.tobytes()] = mode
        return self._point(x, mode)

    def hessian(self, x: Vector) -> Matrix:
        if (mode := self.mode(x)) is None:
            return np.full((x.size, x.size), np.nan)
        self.anchor = mode
        return self.marginal.hessian(mode)

    def approach(self, x: Vector, phase: Any = None) -> Point:
        """Phase by phase. `phase` is over all elements, as a random effect stands still until its own.

        From a poor start the search can run into values at which the mode splits in two, and the determinant
        has a pole. It then starts again, with the random effects standing still at first.
        """
        phase = np.maximum(np.ones(self.marginal.model.start.size, dtype=int) if phase is None else phase, 1)
        point = self._in_phases(x, phase)
        if point.max_gradient < POLE or waits(self.marginal, phase):
            return point
        again = self._in_phases(x, np.where(self.marginal.integrated, max(phase.max(), 2), phase))
        better = again.converged or again.objective < point.objective or not np.isfinite(point.objective)
        return again if better else point

    def _in_phases(self, x: Vector, phase: Indices) -> Point:
        whole = self.marginal
        numbers, self.anchor = np.unique(phase[whole.model.free]), None
        for number in numbers:
            waiting, moving = whole.integrated & (phase > number), phase[whole.fixed] <= number
            if waiting.any():
                point = self._without(waiting, x, moving)
            elif number < numbers[-1]:
                point = self._phase(x, moving, (EARLY_BUDGET,), EARLY_GAIN)
            else:
                point = self._phase(x, moving, BUDGETS, 0.0)
            self.progress(f"phase {number}: objective {point.objective:.3f}")
            x = point.x
        return point

    def _without(self, waiting: Mask, x: Vector, moving: Mask) -> Point:
        """A phase in which some random effects stand still.

        Their variances then have no optimum but zero. They are known by having no curvature, and wait too.
        """
        early = MarginalSearch(self.marginal.holding(waiting), self.tolerance, None)
        early.anchor = self.anchor
        point = early.evaluate(x)
        if (mode := early.mode(x)) is not None:
            curved = np.abs(early.marginal.profile_curvature(mode)[0].diagonal()) > NO_CURVATURE
            point = early._phase(x, moving & curved, BUDGETS[:2], 0.0)
        self.anchor, self.evaluations = early.anchor, self.evaluations + early.evaluations
        return point

    def _phase(self, x: Vector, moving: Mask, budgets: tuple[int, ...], enough: float) -> Point:
        """Preconditioned by the curvature that leaves out the determinant, which is cheap."""
        point = self._point(x, mode := self.mode(x))
        if mode is None or not moving.any():
            return point
        for budget in budgets:
            matrix = _absolute(self.marginal.profile_curvature(mode)[0][np.ix_(moving, moving)])
            whitener = curvature.whiten(FixedEffects(moving, self.box), point.x, point.gradient, matrix)  # type: ignore[arg-type]
            before, (point, mode) = point, self._bfgs(point, mode, whitener, budget, self.tolerance, enough)
            if point.converged or point.objective > before.objective - noise(before):
                break
        return point

    def run(self, x: Vector, whitener: Whitener, budget: int, tolerance: float | None = None) -> Point:
        point = self._point(x, mode := self.mode(x))
        tolerance = self.tolerance if tolerance is None else tolerance
        return point if mode is None else self._bfgs(point, mode, whitener, budget, tolerance, 0.0)[0]

    def _bfgs(
        self, point: Point, mode: Mode, whitener: Whitener, budget: int, tolerance: float, enough: float
    ) -> tuple[Point, Mode]:
        """Search in the folded coordinates u, until converged or a step promises less than `enough`."""
        root = whitener.scale[:, None] * np.asarray(whitener.matrix, dtype=float)
        inverse, moving, limit = root @ root.T, whitener.scale != 0, self.evaluations + budget
        self.anchor, u = mode, self.box.unfold(point.x, NUDGE)
        gradient = point.gradient * self.box.fold(u)[1]
        while True:
            step = -inverse @ gradient
            slope = gradient @ step
            converged = bool(point.max_gradient < tolerance and -slope < tolerance**2)
            if converged or not -slope > enough or self.evaluations >= limit:
                break
            if (found := self._along(point, u, step, slope, moving)) is None:
                break
            step, point, mode, new_gradient = found
            change, gradient, u, self.anchor = new_gradient - gradient, new_gradient, u + step, mode
            if (bend := step @ change) > 0:
                mapped = inverse @ change
                cross = np.outer(step, (1 + change @ mapped / bend) * step / 2 - mapped) / bend
                inverse += cross + cross.T
        self.modes[point.x.tobytes()] = mode
        return point._replace(converged=converged), mode

    def _along(self, old: Point, u: Vector, step: Vector, slope: float, moving: Any) -> Any:
        """The line search of `lbfgs`: the step taken, its point, its mode and the gradient in u, or None."""
        length = min(1.0, LONGEST_STEP / np.max(np.abs(step) / np.maximum(1.0, np.abs(u) / 10)))
        short, long, found = 0.0, np.inf, None
        rounding = 10 * ROUNDING * max(abs(old.objective), self.marginal.integrated.sum())
        for _ in range(MOST_TRIALS):
            x, fold_slope = self.box.fold(u + length * step)
            x = np.where(moving, x, old.x)
            mode = self.mode(x) if np.isfinite(x).all() else None
            point = self._point(x, mode, moving)
            rise, gradient = point.objective - old.objective, point.gradient * fold_slope
            onward = gradient @ step
            level = rise <= rounding and onward <= -0.8 * slope
            if np.isfinite(onward) and (rise <= SUFFICIENT_DECREASE * length * slope or level):
                short, found = length, (length * step, point, mode, gradient)
                if onward >= CURVATURE * slope or np.isfinite(long):
                    break
                length *= 4
            elif short:
                break
            else:
                parabola = -0.5 * slope * length / (rise - slope * length) if rise > 0 else 0.2
                long, length = length, length * np.clip(parabola, 0.1, 0.5)
        return found


def waits(marginal: Marginal, phase: Indices) -> bool:
    """Whether some random effect stands still while fixed effects move."""
    return bool(
        marginal.fixed.size and phase[marginal.integrated].max() > max(phase[marginal.fixed].min(), 1)
    )


def _absolute(matrix: Matrix) -> Matrix:
    """With its eigenvalues made positive. Without the determinant, a variance often curves the wrong way."""
    scaled, scale = curvature.unit_diagonal(np.nan_to_num(matrix, nan=0.0, posinf=0.0, neginf=0.0))
    values, vectors = np.linalg.eigh(scaled)
    vectors /= scale[:, None]
    return (vectors * np.maximum(np.abs(values), curvature.WEAK)) @ vectors.T
