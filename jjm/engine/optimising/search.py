"""One start taken to a verified minimum: phases, preconditioned rounds, and the checks at the end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising import curvature
from jjm.engine.optimising.curvature import Inverse, Matrix
from jjm.engine.optimising.lbfgs import Point, Whitener, minimise
from jjm.engine.optimising.probe import MOST_ELEMENTS, best_along, noise, probe

TOLERANCE = 1e-5  # of the largest gradient
ROUNDS = 30  # each costs a Hessian; a regular problem takes two or three
LARGE = 200  # free elements, above which a Hessian costs more than a whole search without one
BALANCED_BUDGETS = (60, 120)  # evaluations before the step sizes are balanced afresh
POLISH_BUDGET = 40  # evaluations
FLAT = 1e-11  # an eigenvalue of the unit-diagonal Hessian that rounding cannot tell from zero
HIDDEN = 1e-6  # a change of the objective that the rounding of large terms can hide
VERIFIED = ("gradient", "bound", "kink", "evaluated")

Progress = Callable[[str], None]


def _nowhere() -> Indices:
    return np.zeros(0, dtype=int)


@dataclass(frozen=True)
class Minimum:
    """The end of a search and how far it can be trusted. Index arrays are positions in the whole vector."""

    point: Point
    status: str  # one of VERIFIED, or "singular", "stalled" or "not finite"
    on_bound: Indices = field(default_factory=_nowhere)
    suspects: Indices = field(default_factory=_nowhere)  # confounded if singular, else still drifting
    covariance: Matrix | None = None  # over the free elements that are not on a bound


@dataclass(frozen=True)
class Round:
    """Where `Search.settle` stands between two Hessians."""

    point: Point
    stuck: bool = False  # the last run gained nothing, so the point is examined whatever its gradient
    weakest: float | None = None  # a doubtfully small eigenvalue, which the next Hessian must confirm


@dataclass(frozen=True)
class Step:
    """The run of L-BFGS that follows an examination."""

    start: Point
    escaped: bool = False  # `start` is a lower point, found beside a saddle or a kink
    polish: bool = False  # drive the gradient down to rounding, to see whether `weakest` stays put
    weakest: float | None = None


class Search:
    """The searches of one problem."""

    flat = FLAT

    def __init__(
        self, problem: Problem, tolerance: float = TOLERANCE, progress: Progress | None = None
    ) -> None:
        self.problem, self.box = jax.device_put(problem), jax.tree.map(np.asarray, problem.box)
        self.mask = np.asarray(problem.free)
        self.free = np.flatnonzero(self.mask)
        self.tolerance, self.progress = tolerance, progress or (lambda _: None)
        self.plain = Whitener.diagonal(self.mask.astype(float))
        self.evaluations = 0
        self.latest: tuple[Point, Matrix] | None = None  # Hessian, which also serves neighbouring problems

    def run(self, x: Vector, whitener: Whitener, budget: int, tolerance: float | None = None) -> Point:
        tolerance = self.tolerance if tolerance is None else tolerance
        point = jax.device_get(minimise(self.problem, x, whitener, np.float64(tolerance), np.int64(budget)))
        self.evaluations += int(point.evaluations)
        return point

    def evaluate(self, x: Vector) -> Point:
        return self.run(np.where(self.mask, np.clip(x, self.box.lower, self.box.upper), x), self.plain, 1)

    def hessian(self, x: Vector) -> Matrix:
        return curvature.hessian(self.problem, x, self.free)

    def approach(self, x: Vector, phase: Any = None) -> Point:
        """Plain L-BFGS, phase by phase. It comes first, as a Hessian costs an evaluation per element."""
        phase = np.where(self.mask, 1 if phase is None else np.maximum(phase, 1), 0)
        scale = np.maximum(1.0, np.abs(x) / 10)
        phases = np.unique(phase[self.free])
        for number in phases:
            if number == phases[-1] and self.free.size > LARGE:
                point = self._balanced(x, scale * self.mask)
            else:
                point = self.run(x, self.plain._replace(scale=scale * (phase <= number)), 100)
            self.progress(f"phase {number}: objective {point.objective:.3f}")
            x = point.x
        return point

    def _balanced(self, x: Vector, scale: Vector) -> Point:
        """L-BFGS with step sizes balanced along the way, which often leaves a Hessian only the checking."""
        for budget in BALANCED_BUDGETS:
            point = self.run(x, self.plain._replace(scale=scale), budget)
            if point.converged or not np.isfinite(point.objective):
                return point
            x, scale = point.x, curvature.balanced_scale(self.problem, point.x, scale)
        return self.run(x, self.plain._replace(scale=scale), max(600, self.free.size // 2))

    def descend(self, x: Vector, phase: Any = None, *, verify: bool = True) -> Minimum:
        """The minimum from one start. Without `verify` it stops at a small gradient, with no last Hessian."""
        if not self.free.size:
            return Minimum(self.evaluate(x), "evaluated")
        return self.settle(self.approach(x, phase), verify=verify)

    def settle(self, point: Point, *, verify: bool = True) -> Minimum:
        """Rounds of L-BFGS, each whitened by a fresh Hessian, until the point passes its checks."""
        if not np.isfinite(point.objective):
            return Minimum(point, "not finite")
        state = Round(point)
        for _ in range(ROUNDS):
            point = state.point
            self.progress(f"Hessian at objective {point.objective:.5f}, gradient {point.max_gradient:.1e}")
            matrix = self.hessian(point.x)
            self.latest = (point, matrix)
            outcome = self._examine(state, matrix)
            if isinstance(outcome, Minimum):
                return outcome
            state, converged = self._advance(outcome, point, matrix)
            if converged and not verify:
                on_bound = self.free[self._on_bound(state.point, matrix)]
                return Minimum(state.point, "bound" if on_bound.size else "gradient", on_bound)
        return self._stalled(state.point)

    def unverified(self, point: Point) -> Minimum:
        """`settle` without the last Hessian. A large problem that has converged already needs none at all."""
        if not (point.converged and self.free.size > LARGE):
            return self.settle(point, verify=False)
        on_bound = self.free[self.box.touches(point.x)[self.free]]
        return Minimum(point, "bound" if on_bound.size else "gradient", on_bound)

    def _examine(self, state: Round, matrix: Matrix) -> Minimum | Step:
        """A verdict on the point, or the run that must come before one."""
        point = state.point
        level = point.max_gradient < self.tolerance
        if not (level or state.stuck):
            return Step(point, weakest=state.weakest)
        held = self._on_bound(point, matrix)
        inverse = curvature.invert(matrix[np.ix_(~held, ~held)] if held.any() else matrix)
        weakest = None if inverse.smallest >= curvature.WEAK else inverse.smallest
        regular = self._is_regular(inverse, state.weakest)
        if regular:
            minimum = self._by_newton(point, inverse, held)
            if minimum is not None:
                return minimum
        if weakest is not None and state.weakest is None:
            return Step(point, polish=True, weakest=weakest)
        if not regular and (level or _only_rounding_left(point, inverse, self.free[~held])):
            return self._saddle_or_singular(point, inverse, held)
        if state.stuck:
            return self._kink_or_stall(point, held)
        return Step(point, weakest=weakest)

    def _is_regular(self, inverse: Inverse, weakest_before: float | None) -> bool:
        """Whether the Hessian is positive definite beyond doubt.

        On a ridge the smallest eigenvalue is as large as the gradient left over, so a small one is believed
        only if it stays put when the gradient is driven down to rounding.
        """
        if inverse.covariance is None or not inverse.smallest > self.flat:
            return False
        if inverse.smallest >= curvature.WEAK:
            return True
        return weakest_before is not None and 0.5 < weakest_before / max(inverse.smallest, FLAT) < 2

    def _saddle_or_singular(self, point: Point, inverse: Inverse, held: Mask) -> Minimum | Step:
        inner = self.free[~held]
        lower = self._off_the_flat(point, inverse, inner)
        if lower is None:
            return Minimum(point, "singular", self.free[held], inner[_confounded(inverse)])
        return Step(lower, escaped=True)

    def _kink_or_stall(self, point: Point, held: Mask) -> Minimum | Step:
        """Where the gradient says nothing useful, look at the objective on every side."""
        if self.free.size > MOST_ELEMENTS:
            return self._stalled(point)
        lower, walled, level = probe(self.evaluate, point, self.free, self.free[held])
        if lower is not None:
            return Step(lower, escaped=True)
        if walled:
            return Minimum(point, "stalled", self.free[held], level)
        return Minimum(point, "singular" if level.size else "kink", self.free[held], level)

    def _advance(self, step: Step, at: Point, matrix: Matrix) -> tuple[Round, bool]:
        """Run L-BFGS, whitened by the Hessian `matrix` from `at`. Also says whether that run converged."""
        before, whitener = step.start, curvature.whiten(self.problem, at.x, at.gradient, matrix)
        if step.polish:
            after = self.run(before.x, whitener, POLISH_BUDGET, tolerance=0.0)
        else:
            after = self.run(before.x, whitener, max(200, self.free.size // 4))
        point = after if after.objective <= before.objective + noise(before) else before
        no_gain = bool(point.objective > before.objective - noise(before))
        return Round(point, no_gain or step.escaped, step.weakest), bool(after.converged)

    def _stalled(self, point: Point) -> Minimum:
        return Minimum(point, "stalled", self.free[self.box.touches(point.x)[self.free]])

    def _on_bound(self, point: Point, matrix: Matrix) -> Mask:
        """Which free elements lie on a bound, or nearer to one than any data could tell."""
        curved = np.sqrt(np.abs(np.nan_to_num(np.diag(matrix)))) * self.box.margin[self.free]
        within = np.zeros(point.x.size)
        within[self.free] = np.maximum(1e-3 / np.maximum(curved, 1.0), 1e-8)
        return self.box.touches(point.x, within)[self.free]

    def _by_newton(self, point: Point, inverse: Inverse, held: Mask) -> Minimum | None:
        """The minimum here or a few Newton steps on, where rounding hides the descent from a line search."""
        inner, ceiling = self.free[~held], point.objective + HIDDEN
        assert inverse.covariance is not None
        for _ in range(3):
            if minimum := self._by_gradient(point, inverse, held):
                return minimum
            step = np.zeros(point.x.size)
            step[inner] = inverse.covariance @ point.gradient[inner]
            if not step[inner] @ point.gradient[inner] < HIDDEN:
                break
            if not (point := self.evaluate(point.x - step)).objective < ceiling:
                break
        return None

    def _by_gradient(self, point: Point, inverse: Inverse, held: Mask) -> Minimum | None:
        """The minimum, if a Newton step promises no gain. That test has no units, unlike the gradient's."""
        inner, on_bound = self.free[~held], self.free[held]
        assert inverse.covariance is not None
        step = inverse.covariance @ point.gradient[inner]
        gain = step @ point.gradient[inner]
        pulled_off = np.abs(self.box.project(point.x, point.gradient)[on_bound]) >= self.tolerance
        # In tiny units rounding keeps the gradient above any tolerance, while the step vanishes.
        at_rounding = np.all(
            np.abs(step) <= 1e-9 * np.sqrt(np.diag(inverse.covariance)) + 1e-13 * np.abs(point.x[inner])
        )
        if (
            pulled_off.any()
            or gain > 100 * self.tolerance**2
            or not (point.max_gradient < self.tolerance or at_rounding)
        ):
            return None
        drifting = inner[np.abs(step) > 0.01 * np.maximum(np.abs(point.x[inner]), 1.0)]
        return Minimum(
            point, "bound" if on_bound.size else "gradient", on_bound, drifting, inverse.covariance
        )

    def _off_the_flat(self, point: Point, inverse: Inverse, inner: Indices) -> Point | None:
        """A lower point along the weakest directions, as there is beside a saddle."""
        ways = np.zeros((min(inverse.values.size, 5), point.x.size))
        ways[:, inner] = inverse.vectors.T[: len(ways)] * inverse.scale
        lengths = (1.0, -1.0, 0.1, -0.1, 1e-3, -1e-3)
        return best_along(self.evaluate, point, (length * way for way in ways for length in lengths))


def _only_rounding_left(point: Point, inverse: Inverse, inner: Indices) -> bool:
    """In large units, rounding keeps the gradient on a ridge above the tolerance, as at a kink."""
    gains = np.square(point.gradient[inner] * inverse.scale)
    return bool(inner.size and gains.max() < min(noise(point), HIDDEN))


def _confounded(inverse: Inverse) -> Indices:
    """The elements that take part in the flat directions, the most involved first."""
    flat = inverse.values <= max(100 * abs(inverse.smallest), FLAT)
    share = np.linalg.norm(inverse.vectors[:, flat], axis=1)
    order = np.argsort(-share.round(6), kind="stable")
    return order[share[order] > 0.05 * share.max(initial=0.0)]
