"""The marginal objective f(θ, û) + ½ ln |H| − ½ n ln 2π, where û minimises f and H is the Hessian there."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.definition.model import Model
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.engine.laplace import programs
from jjm.engine.laplace.banded import Banded, Colouring, Factor
from jjm.engine.laplace.sparsity import AGREEMENT, probe_vector, symmetric_pattern
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import ROUNDING, SUFFICIENT_DECREASE

COMPONENT = "laplace"
MOST_STEPS = 200  # of Newton's method, rejected ones included
SOLVED = 1e-19  # the Newton decrement for each random effect. The determinant feels errors at first order.
NEARLY_SOLVED = 1e-9  # a decrement below which only rounding can stop it from falling
SHIFTS = (1e-4, 1e-2, 0.1, 0.5, 1.1, 3.0, 10.0, 1e2, 1e4, 1e8, 1e16)  # as shares of the diagonal
FEW_EFFECTS = 200  # up to which wide blocks of vectors cost little, and dense patterns are common


class Joint(NamedTuple):
    """The joint objective at a point."""

    x: Vector  # [elements]
    objective: float
    gradient: Vector  # [elements]
    components: Any
    hessian: Banded  # over the random effects
    probed: Vector  # the true Hessian's product with the probe


class Mode(NamedTuple):
    """The most probable random effects, given the fixed ones."""

    joint: Joint
    factor: Factor
    held: Mask  # the random effects that a bound stops
    moving: Factor  # of the Hessian without those

    def solve(self, right: Any) -> Any:
        """How far the mode moves back when its gradient changes by a vector, or by each of some columns."""
        return self.moving.solve((right.T * ~self.held).T)


class Marginal:
    """A model with its random effects integrated out. `random` lists them in the order of their Hessian."""

    def __init__(self, model: Model) -> None:
        self.model, self.problem = model, jax.device_put(model.problem)
        self.fixed = np.flatnonzero(model.free & ~model.random)
        self.effects = np.flatnonzero(model.free & model.random)
        self.block = 16 if self.effects.size <= FEW_EFFECTS else 4
        self.probe = probe_vector(self.effects.size, np.random.default_rng(1))
        self.pattern: Any = None
        self.blank = np.zeros((self.block, model.start.size))

    @cached_property
    def hessian_products(self) -> Callable[..., Any]:
        compiled = programs.hessian_products.prepared(self.problem, self.model.start, self.blank)
        return partial(compiled, self.problem)

    @cached_property
    def trace_gradient(self) -> Callable[..., Any]:
        compiled = programs.trace_gradient.prepared(self.problem, self.model.start, self.blank, self.blank)
        return partial(compiled, self.problem)

    def blocks(self, vectors: Matrix, positions: Any) -> Any:
        """Vectors over some positions, as whole blocks [blocks, block, elements]."""
        whole = np.zeros((-(-len(vectors) // self.block) * self.block, self.model.start.size))
        whole[: len(vectors), positions] = vectors
        return whole.reshape(-1, self.block, whole.shape[1])

    def products(self, x: Vector, vectors: Matrix, positions: Any) -> Matrix:
        """The joint Hessian's products [vectors, elements] with vectors over some positions."""
        each = [np.asarray(self.hessian_products(x, b)[0]) for b in self.blocks(vectors, positions)]
        return np.concatenate(each)[: len(vectors)]

    def find_pattern(self, x: Vector) -> None:
        """Look beside a point, as at round numbers entries vanish by chance."""
        model = self.model
        reach = np.minimum(
            0.02 * np.where(x != 0, np.minimum(np.abs(x), 1.0), 1.0), model.upper - model.lower
        )
        move = reach * probe_vector(x.size, np.random.default_rng(2)) / 4
        move = np.where((x + move < model.lower) | (x + move > model.upper), -move, move)
        beside = np.where(model.free, x + move, x)
        self.widen(beside if np.isfinite(self.products(beside, self.probe[None], self.effects)).all() else x)

    def widen(self, x: Vector) -> bool:
        """Add the Hessian's entries at a point to the pattern, and say whether any was new."""
        at = self.effects
        found = symmetric_pattern(lambda vectors: self.products(x, vectors, at)[:, at], at.size)
        return self.include(found)

    def include(self, pattern: Any) -> bool:
        """Make room for more entries. If any is new, the order changes, and earlier modes no longer serve."""
        before, self.pattern = self.pattern, pattern if self.pattern is None else self.pattern + pattern
        if before is not None and before.nnz == self.pattern.nnz:
            return False
        self.colouring = Colouring(self.pattern)
        self.random: Indices = self.effects[self.colouring.order]
        self.lower, self.upper = self.model.lower[self.random], self.model.upper[self.random]
        vectors = self.colouring.vectors()
        vectors = np.vstack([vectors, self.probe]) if self.colouring.length else vectors
        self.seeds = [jax.device_put(block) for block in self.blocks(vectors, self.random)]
        return True

    def joint(self, x: Vector) -> Joint:
        results = [self.hessian_products(x, block) for block in self.seeds]
        count, (_, value, gradient, components) = self.colouring.count, results[0]
        products = np.concatenate([np.asarray(each[0]) for each in results])[: count + 1].take(self.random, 1)
        hessian = self.colouring.matrix(products[:count])
        return Joint(x, float(np.asarray(value)), np.asarray(gradient), components, hessian, products[-1])

    def _fits_pattern(self, joint: Joint) -> bool:
        """An entry outside the pattern shows in the product with a random vector."""
        if not self.colouring.length:
            return True
        scale = Banded(*map(np.abs, joint.hessian)).times(np.abs(self.probe))
        return not (np.abs(joint.hessian.times(self.probe) - joint.probed) > 10 * AGREEMENT * scale).any()

    def mode(self, x: Vector) -> Mode | None:
        """The mode from the random effects in `x`, or None if there is none. Each one tests the pattern."""
        if self.pattern is None:
            self.find_pattern(x)
        with np.errstate(all="ignore"):
            while True:
                joint, mode = self._newton(self.joint(x))
                if self._fits_pattern(joint) or not self.widen(joint.x):
                    return mode
                self.find_pattern(joint.x)

    def _newton(self, joint: Joint) -> tuple[Joint, Mode | None]:
        """Projected Newton steps, shifted where the Hessian is not positive definite."""
        steps, previous = 0, np.inf
        while steps < MOST_STEPS and np.isfinite(joint.objective):
            u, gradient = joint.x[self.random], joint.gradient[self.random]
            held = ((u <= self.lower) & (gradient > 0)) | ((u >= self.upper) & (gradient < 0))
            gradient = np.where(held, 0.0, gradient)
            moving, shift = _positive(joint.hessian.holding(held))
            if moving is None or not np.isfinite(gradient).all():
                break
            step = -moving.solve(gradient)
            decrement = -gradient @ step
            close = decrement < NEARLY_SOLVED
            if decrement < SOLVED * u.size or (close and decrement > previous / 2):
                factor = None if shift else joint.hessian.factor() if held.any() else moving
                return joint, None if factor is None else Mode(joint, factor, held, moving)
            previous = decrement
            for length in 0.3 ** np.arange(25):
                x, steps = joint.x.copy(), steps + 1
                x[self.random] = np.clip(u + length * step, self.lower, self.upper)
                trial = self.joint(x)
                allowed = SUFFICIENT_DECREASE * gradient @ (x[self.random] - u) + ROUNDING * abs(
                    joint.objective
                )
                if np.isfinite(trial.objective) and (close or trial.objective - joint.objective <= allowed):
                    break
            else:
                break
            joint = trial
        return joint, None

    def correction(self, mode: Mode) -> float:
        """What the integral adds to the joint objective."""
        return mode.factor.log_determinant / 2 - self.random.size * HALF_LOG_TWO_PI

    def gradient(self, mode: Mode, *, joint: bool = True) -> Vector:
        """Of the marginal objective, or without `joint` of the correction alone, over the fixed effects.

        That of ln |H| is the trace of H⁻¹ times the slope of H, which needs H⁻¹ only where H has entries.
        """
        x = mode.joint.x
        weights = self.blocks(self.colouring.weights(mode.factor.inverse()) / 2, self.random)
        slope = mode.joint.gradient * joint
        for vectors, each in zip(self.seeds, weights, strict=False):
            slope = slope + np.asarray(self.trace_gradient(x, vectors, each))
        through_mode = self.products(x, mode.solve(slope[self.random])[None], self.random)[0]
        return (slope - through_mode)[self.fixed]

    def profile_curvature(self, mode: Mode) -> tuple[Matrix, Matrix]:
        """The Hessian of f(θ, û(θ)), and the slopes [random, fixed] of û."""
        if not self.fixed.size:
            return np.zeros((0, 0)), np.zeros((self.random.size, 0))
        rows = self.products(mode.joint.x, np.eye(self.fixed.size), self.fixed)
        slopes = -mode.solve(rows[:, self.random].T)
        return rows[:, self.fixed] + rows[:, self.random] @ slopes, slopes

    def hessian(self, mode: Mode, central: bool, each: Callable[..., Any] = map) -> Matrix:
        """Of the marginal objective. Only the correction's part is by differences, of its exact gradient.

        Those follow the mode's tangent, so they need no inner solve and have none of its noise.
        """
        (matrix, slopes), x = self.profile_curvature(mode), mode.joint.x
        with np.errstate(divide="ignore"):
            scale = np.fmin(np.abs(matrix.diagonal()) ** -0.5, np.maximum(np.abs(x[self.fixed]), 1.0))
        here = self.gradient(mode, joint=False)

        def beside(i: int, step: float) -> Vector:
            moved = x.copy()
            moved[self.fixed[i]] += step
            moved[self.random] += step * slopes[:, i]
            joint = self.joint(moved)
            factor = joint.hessian.factor()
            moving = joint.hessian.holding(mode.held).factor() if mode.held.any() else factor
            if factor is None or moving is None:
                return np.full(here.size, np.nan)
            return self.gradient(Mode(joint, factor, mode.held, moving), joint=False)

        def row(i: int) -> Vector:
            at, step = self.fixed[i], 1e-4 * scale[i]
            above, below = self.model.upper[at] - x[at], x[at] - self.model.lower[at]
            if central and min(above, below) > step:
                return (beside(i, step) - beside(i, -step)) / (2 * step)
            step *= 0.01 if above > below else -0.01
            return (beside(i, step) - here) / step

        matrix = matrix + np.array(list(each(row, range(self.fixed.size))))
        return (matrix + matrix.T) / 2


def _positive(matrix: Banded) -> tuple[Factor | None, float]:
    """The factor of the matrix with the least shift that gives it one."""
    if (factor := matrix.factor()) is not None:
        return factor, 0.0
    size = np.abs(matrix.diagonal)
    size = np.where(size > 0, size, 1.0)
    for shift in SHIFTS:
        if matrix.plus_diagonal(shift * size).factor() is not None:
            return matrix.plus_diagonal(2 * shift * size).factor(), shift  # clear of being singular
    return None, np.inf
