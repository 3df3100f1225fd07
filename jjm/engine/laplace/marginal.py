"""The marginal objective on the host: the mode at a point, and the curvature over the fixed effects."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np

from jjm.engine.compiling.runtime import on_all_cores
from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.definition.model import Model
from jjm.engine.definition.problem import Problem
from jjm.engine.laplace import objective, programs
from jjm.engine.laplace.blocks import Factor
from jjm.engine.laplace.mode import Mode
from jjm.engine.laplace.newton import Effort, Lent
from jjm.engine.laplace.objective import Evaluation, StandIn
from jjm.engine.laplace.patterns import Patterns
from jjm.engine.laplace.plan import Sparsity
from jjm.engine.optimising.curvature import COLUMNS, Matrix, inverse_root, unit_diagonal

STEP = 1e-5  # of a difference, in conditional standard deviations
CLEAR = 1e-3  # an eigenvalue of the unit-diagonal Hessian that a one-sided difference cannot have made
MANY = 200  # fixed effects, above which a second side would cost too much, so the step is shorter instead
WORTH_THREADS = 1000  # entries of the products, below which a thread costs more than an evaluation
FULL, NO_SEARCH = Effort(), Effort(hessians=np.int64(0))


def stand_in(model: Model, x: Vector | None = None) -> StandIn | None:
    """What a compiled search takes in place of the model's problem, or None without random effects.

    The Hessian's pattern is looked for at `x`, unless it is known from a model of the same structure.
    """
    if not (model.free & model.random).any():
        return None
    patterns = Patterns(model)
    return _stand_in(model, patterns, patterns.first(model.start if x is None else x))


def _stand_in(model: Model, patterns: Patterns, sparsity: Sparsity) -> StandIn:
    at = patterns.effects
    bounded = bool(np.isfinite(model.lower[at]).any() or np.isfinite(model.upper[at]).any())
    fixed, integrated = model.free & ~model.random, model.free & model.random
    return StandIn(model.problem, fixed, integrated, sparsity.plan, patterns.leaves, bounded)


class _Compiled(NamedTuple):
    """The program for one pattern, and its arguments on the device."""

    program: Callable[..., Evaluation]
    stand_in: StandIn
    nothing_lent: Lent


class Marginal:
    """A model with its random effects integrated out. `fixed` lists the estimated fixed effects."""

    integral = True  # false leaves the joint objective at the mode, with no correction

    def __init__(self, model: Model) -> None:
        self.model, self.problem, self.patterns = model, jax.device_put(model.problem), Patterns(model)
        self.fixed, self.integrated = np.flatnonzero(model.free & ~model.random), model.free & model.random
        self.block = int(np.clip(model.start.size - self.patterns.effects.size, 1, COLUMNS))
        self._sparsity: Sparsity | None = None
        self._ready: _Compiled | None = None
        self._products: Callable[..., tuple[jax.Array, ...]] | None = None
        self._curvature: tuple[Mode, tuple[Matrix, Matrix]] | None = None

    @property
    def sparsity(self) -> Sparsity:
        assert self._sparsity is not None, "the pattern is found with the first mode"
        return self._sparsity

    def holding(self, held: Mask) -> Self:
        """With some random effects standing still, and not integrated."""
        other = copy.copy(self)
        other.integrated, other._ready = self.integrated & ~held, None
        return other

    def use(self, problem: Problem) -> None:
        """Go on with other arrays of the same structure, such as other weights on the observations."""
        self.problem, self._ready = jax.device_put(problem), None

    def _compiled(self, x: Vector) -> _Compiled:
        if self._ready is None:
            if self._sparsity is None:
                self._sparsity = self.patterns.first(x)
            plain, moving = (
                _stand_in(self.model, self.patterns, self._sparsity),
                self.integrated[self.patterns.effects],
            )
            plan, free, integrated, moving = jax.device_put((plain.plan, plain.free, self.integrated, moving))
            placed = StandIn(self.problem, free, integrated, plan, plain.leaves, plain.bounded, self.integral)
            own, _, _, corner = map(np.shape, plain.plan.source)
            nothing = Lent(Factor.unknown(own[0], own[1], corner[0]), moving)
            self._ready = _Compiled(objective.evaluate.prepared(placed, x, FULL, nothing), placed, nothing)
        return self._ready

    def evaluate(self, x: Vector, effort: Effort = FULL, near: Mode | None = None) -> Evaluation:
        compiled = self._compiled(x)
        lent = near.lends if near is not None and near.source is compiled else compiled.nothing_lent
        return compiled.program(compiled.stand_in, x, effort, lent)

    def search(self, x: Vector, near: Mode | None = None, effort: Effort = FULL) -> Mode:
        """Where the search from the random effects in `x` ends. The objective is NaN if that is no mode."""
        while True:
            found = self.evaluate(x, effort, near)
            wider = (
                self.patterns.wider(self.sparsity, np.asarray(found.x)) if np.asarray(found.missed) else None
            )
            if wider is None:
                return Mode(found, self.sparsity, self.patterns.effects, self.integrated, self._ready)
            self._sparsity, self._ready = wider, None

    def mode(self, x: Vector, near: Mode | None = None, effort: Effort = FULL) -> Mode | None:
        """The mode from the random effects in `x`, or None. One that is `near` lends its Hessian at first."""
        mode = self.search(x, near, effort)
        return mode if np.isfinite(mode.objective) else None

    def products(self, x: Vector, vectors: Matrix, positions: Indices) -> Matrix:
        """The joint Hessian's products [vectors, elements] with vectors over some positions."""
        blocks = programs.in_blocks(vectors, positions, x.size, self.block)
        self._products = self._products or programs.hessian_products.prepared(self.problem, x, blocks[0])
        program = self._products
        each = on_all_cores(lambda block: np.asarray(program(self.problem, x, block)[0]), blocks)
        return np.concatenate(each)[: len(vectors)]

    def profile_curvature(self, mode: Mode) -> tuple[Matrix, Matrix]:
        """The Hessian of f(θ, û(θ)), and the slopes [random, fixed] of û."""
        if not self.fixed.size:
            return np.zeros((0, 0)), np.zeros((mode.random.size, 0))
        if self._curvature is None or self._curvature[0] is not mode:
            rows = self.products(mode.x, np.eye(self.fixed.size), self.fixed)
            slopes = -mode.solve(rows[:, mode.random].T)
            self._curvature = mode, (rows[:, self.fixed] + rows[:, mode.random] @ slopes, slopes)
        return self._curvature[1]

    def correction_gradient(self, x: Vector) -> Vector:
        """Of what the integral adds, over the fixed effects. `x` holds the mode."""
        return np.asarray(self.evaluate(x, NO_SEARCH).gradient)[self.fixed]

    def hessian(self, mode: Mode, profile: Matrix | None = None) -> Matrix:
        """Of the marginal objective. Only the correction's part is by differences, of its exact gradient.

        Those follow the mode's tangent, so they need no inner solve and have none of its noise. They are
        one-sided, unless the result is so near to singular that their error could matter. `profile` replaces
        the part that is exact.
        """
        (own, slopes), x, fixed = self.profile_curvature(mode), mode.x, self.fixed
        profile = own if profile is None else profile
        with np.errstate(divide="ignore"):
            scale = np.fmin(np.abs(own.diagonal()) ** -0.5, np.maximum(np.abs(x[fixed]), 1.0))
        above, below = self.model.upper[fixed] - x[fixed], x[fixed] - self.model.lower[fixed]
        length = scale * (STEP if fixed.size <= MANY else STEP / 10)
        steps, here = np.where(above >= below, length, -length), self.correction_gradient(x)

        def differences(steps: Vector) -> Matrix:
            def row(i: int) -> Vector:
                moved = x.copy()
                moved[fixed[i]] += steps[i]
                moved[mode.random] += steps[i] * slopes[:, i]
                return (self.correction_gradient(moved) - here) / steps[i]

            each = on_all_cores if np.size(self.sparsity.plan.target) > WORTH_THREADS else map
            rows = np.array(list(each(row, range(fixed.size))))
            return (rows + rows.T) / 2

        matrix = (profile + profile.T) / 2 + (one_side := differences(steps))
        if fixed.size > MANY or inverse_root(unit_diagonal(matrix)[0], -CLEAR) is not None:
            return matrix
        other_side = differences(np.where(np.minimum(above, below) > length, -steps, steps))
        return matrix + (other_side - one_side) / 2
