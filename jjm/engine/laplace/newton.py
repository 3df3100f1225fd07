"""The mode of the random effects, by Newton's method in a compiled loop.

A Hessian costs as much as many gradients, so each serves for further steps while those converge fast.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jjm.engine.laplace.blocks import Blocks, Factor
from jjm.engine.laplace.plan import Plan
from jjm.engine.optimising.lbfgs import ROUNDING, SUFFICIENT_DECREASE

MOST_HESSIANS = 100
SOLVED = 1e-19  # the Newton decrement for each random effect. The determinant feels errors at first order.
NEARLY_SOLVED = 1e-9  # a decrement below which only rounding can stop it from falling
FAST = 0.03  # a step that leaves no more of the decrement than this needs no new Hessian after it
SHORTEST = 1e-12  # share of a step
SHIFTS = (0.0, 1e-4, 1e-2, 0.1, 0.5, 1.1, 3.0, 10.0, 1e2, 1e4, 1e8, 1e16)  # as shares of the diagonal
GOING, FOUND, FAILED = 0, 1, 2


class Inner(NamedTuple):
    """The joint objective, given the fixed effects. Vectors are over the effects."""

    value_and_gradient: Callable[[Array], tuple[Array, Array]]
    products: Callable[[Array], Array]  # of the Hessian with the plan's seeds
    plan: Plan
    integrated: Array
    lower: Array
    upper: Array

    def moving(self, u: Array, gradient: Array) -> Array:
        """The random effects that no bound stops."""
        held = ((u <= self.lower) & (gradient > 0)) | ((u >= self.upper) & (gradient < 0))
        return self.integrated & ~held

    def solve(self, factor: Factor, moving: Array, vector: Array) -> Array:
        return self.plan.from_slots(factor.solve(self.plan.to_slots(jnp.where(moving, vector, 0.0))))


class Effort(NamedTuple):
    """How far to take the search. With no Hessians allowed, the start is taken for the mode."""

    hessians: ArrayLike = np.int64(MOST_HESSIANS)
    decrement: ArrayLike = np.float64(SOLVED)  # for each random effect


class Lent(NamedTuple):
    """A factor from a nearby point, with which a search can start and may even finish."""

    factor: Factor  # of the Hessian without what is not moving
    moving: Array


class _Steps(NamedTuple):
    """The steps taken with one Hessian."""

    u: Array
    moving: Array  # at `u`
    value: Array
    gradient: Array  # zero for what the Hessian leaves out
    step: Array
    length: Array  # of the next trial
    fresh: Array  # the Hessian is that at `u`
    going: Array
    status: Array


class _Search(NamedTuple):
    u: Array
    moving: Array
    status: Array
    hessians: Array


def find_mode(inner: Inner, start: Array, effort: Effort, lent: Lent | None) -> tuple[Array, Array]:
    """Where the search ended, and whether that is stationary."""

    solved = effort.decrement * jnp.maximum(inner.integrated.sum(), 1)

    def going(search: _Search) -> Array:
        return (search.status == GOING) & (search.hessians < effort.hessians)

    def turn(search: _Search) -> _Search:
        def afresh() -> Factor:
            matrix = inner.plan.matrix(inner.products(search.u))
            return _positive(matrix.keeping(inner.plan.to_slots(search.moving)))

        if lent is None:
            fresh, factor = jnp.asarray(True), afresh()
        else:
            fresh = (search.hessians > 0) | ~jnp.isfinite(lent.factor.log_determinant)
            factor = jax.lax.cond(fresh, afresh, lambda: lent.factor)
        end = _with_one_hessian(inner, search.u, search.moving, factor, fresh, solved)
        return _Search(end.u, end.moving, end.status, search.hessians + 1)

    moving = inner.integrated if lent is None else lent.moving
    end = jax.lax.while_loop(going, turn, _Search(start, moving, jnp.asarray(GOING), jnp.asarray(0)))
    return end.u, (end.status == FOUND) | (effort.hessians == 0)


def _with_one_hessian(
    inner: Inner, u: Array, moving: Array, factor: Factor, fresh: Array, solved: ArrayLike
) -> _Steps:
    def trial(old: _Steps) -> _Steps:
        """The first turn only finds the step, so that the program holds one copy of the solve."""
        first, before = old.length == 0, -old.gradient @ old.step
        u = jnp.where(moving, jnp.clip(old.u + old.length * old.step, inner.lower, inner.upper), old.u)
        value, whole_gradient = inner.value_and_gradient(u)
        gradient = jnp.where(moving, whole_gradient, 0.0)
        step = -inner.solve(factor, moving, gradient)
        decrement = -gradient @ step

        close = before < NEARLY_SOLVED
        allowed = SUFFICIENT_DECREASE * old.gradient @ (u - old.u) + ROUNDING * jnp.abs(old.value)
        accepted = jnp.isfinite(value + decrement) & (close | (value - old.value <= allowed))
        at_rounding = ~first & old.fresh & close & (decrement > before / 2)
        now_moving = inner.moving(u, whole_gradient)
        same_bounds = jnp.all(now_moving == moving)
        found = same_bounds & ((decrement < solved) | at_rounding)
        fast = same_bounds & (first | (decrement < FAST * before))
        status = jnp.where(found, FOUND, GOING)
        onward = _Steps(
            u, now_moving, value, gradient, step, jnp.ones(()), first & fresh, fast & ~found, status
        )

        # A step from an older Hessian is not worth shortening.
        shorten = old.fresh & (old.length > SHORTEST)
        status = jnp.where(old.fresh & ~shorten, FAILED, GOING)
        back = old._replace(length=0.3 * old.length, going=shorten, status=status)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), onward, back)

    nothing, zero = jnp.zeros_like(u), jnp.zeros(())
    start = _Steps(u, moving, zero, nothing, nothing, zero, fresh, jnp.asarray(True), jnp.asarray(GOING))
    return jax.lax.while_loop(lambda steps: steps.going, trial, start)


def _positive(matrix: Blocks) -> Factor:
    """The factor of the matrix or, clear of being singular, with twice the least shift that gives it one."""
    size = jnp.abs(matrix.diagonal)
    size = jnp.where(size > 0, size, 1.0)
    finite = jnp.isfinite(size).all()

    def attempt(state: tuple[Factor, Array, Array, Array]) -> tuple[Factor, Array, Array, Array]:
        _, level, doubled, _ = state
        shift = jnp.asarray(np.array(SHIFTS))[level] * jnp.where(doubled, 2.0, 1.0)
        factor = matrix.plus_diagonal(shift * size).factor()
        works = jnp.isfinite(factor.log_determinant)
        done = doubled | ~finite | jnp.where(works, level == 0, level == len(SHIFTS) - 1)
        return factor, jnp.where(works, level, level + 1), works, done

    blank = Factor.unknown(len(matrix.own), matrix.own.shape[1], len(matrix.corner))
    no = jnp.asarray(False)
    return jax.lax.while_loop(lambda state: ~state[3], attempt, (blank, jnp.asarray(0), no, no))[0]
