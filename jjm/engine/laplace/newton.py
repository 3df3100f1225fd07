"""The mode of the random effects, by Newton's method in a compiled loop.

A Hessian costs as much as many gradients, so each serves for further steps while those converge fast.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
    second_order: Callable[[Array], tuple[Array, Array, Array]]  # those, and the products with the seeds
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


class _Steps(NamedTuple):
    """The steps taken with one Hessian."""

    u: Array
    value: Array
    gradient: Array  # zero for what does not move
    step: Array
    length: Array  # of the next trial
    fresh: Array  # the Hessian is that at `u`
    going: Array
    status: Array


def find_mode(inner: Inner, start: Array, most_hessians: Array) -> tuple[Array, Array]:
    """Where the search ended, and whether that is stationary. With no Hessians allowed, the start counts."""

    def going(state: tuple[Array, Array, Array]) -> Array:
        _, status, count = state
        return (status == GOING) & (count < most_hessians)

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, _, count = state
        end = _with_one_hessian(inner, u)
        return end.u, end.status, count + 1

    u, status, _ = jax.lax.while_loop(going, turn, (start, jnp.asarray(GOING), jnp.asarray(0)))
    return u, (status == FOUND) | (most_hessians == 0)


def _with_one_hessian(inner: Inner, u: Array) -> _Steps:
    value, gradient, products = inner.second_order(u)
    moving = inner.moving(u, gradient)
    factor = _positive(inner.plan.matrix(products).keeping(inner.plan.to_slots(moving)))
    solved = SOLVED * jnp.maximum(inner.integrated.sum(), 1)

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
        same_bounds = jnp.all(inner.moving(u, whole_gradient) == moving)
        found = same_bounds & ((decrement < solved) | at_rounding)
        fast = first | (same_bounds & (decrement < FAST * before))
        status = jnp.where(found, FOUND, GOING)
        onward = _Steps(u, value, gradient, step, jnp.ones(()), first, fast & ~found, status)

        # A step from an older Hessian is not worth shortening.
        shorten = old.fresh & (old.length > SHORTEST)
        status = jnp.where(old.fresh & ~shorten, FAILED, GOING)
        back = old._replace(length=0.3 * old.length, going=shorten, status=status)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), onward, back)

    nothing, yes = jnp.zeros_like(u), jnp.asarray(True)
    start = _Steps(u, value, nothing, nothing, jnp.zeros(()), yes, yes, jnp.asarray(GOING))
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

    blank = jax.tree.map(lambda each: jnp.zeros(each.shape), jax.eval_shape(Blocks.factor, matrix))
    no = jnp.asarray(False)
    return jax.lax.while_loop(lambda state: ~state[3], attempt, (blank, jnp.asarray(0), no, no))[0]
