"""A bracketed root finder whose derivatives, of any order, come from the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

MOST_STEPS = 100
BRACKET_TOLERANCE = 1e-13  # bisection stops at a bracket this narrow, relative to the first
NEWTON_TOLERANCE = 1e-8  # a Newton step this small, relative to the root, leaves an error of about its square


class Root(NamedTuple):
    x: jax.Array  # the end of the bracket that the search ran into, with no derivative, where not `found`
    found: jax.Array  # whether it lies strictly inside the bracket


def find_root(
    function: Callable[[jax.Array], jax.Array], lower: Any, upper: Any, *, start: Any = None
) -> Root:
    """Where a function that is positive at `lower` stops being so, before `upper`.

    It solves a whole array of equations at once, so each element of `function(x)` must depend only on the
    same element of `x`. A NaN counts as not positive. Without `start` the search bisects, which is the
    cheapest to compile. With it, the search takes Newton's steps while they stay in the bracket.
    """
    lower, upper = jnp.broadcast_arrays(
        *(jax.lax.stop_gradient(jnp.asarray(x, float)) for x in (lower, upper))
    )
    resolution = BRACKET_TOLERANCE * (upper - lower)

    def solve(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
        # `below` and `above` are the nearest points tried on each side of the root.
        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, x, below, above, _ = state
            value, slope = (
                (function(x), None) if start is None else jax.jvp(function, (x,), (jnp.ones_like(x),))
            )
            below, above = jnp.where(value > 0, x, below), jnp.where(value > 0, above, x)
            left, right = jnp.maximum(below, lower), jnp.minimum(above, upper)
            after, done = (left + right) / 2, right - left <= resolution
            if slope is not None:
                newton = jnp.clip(x - value / slope, lower, upper)
                close = (jnp.abs(newton - x) <= NEWTON_TOLERANCE * jnp.abs(x)) & (slope < 0)
                after = jnp.where(close | ((below < newton) & (newton < above)), newton, after)
                done |= close
            return count + 1, after, below, above, jnp.all(done)

        first = (0, x, jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf), False)
        return jax.lax.while_loop(lambda state: (state[0] < MOST_STEPS) & ~state[-1], step, first)[1]

    def divide(linear: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(jnp.abs(slope) > 0, slope, jnp.inf)

    guess = (lower + upper) / 2 if start is None else jnp.clip(jax.lax.stop_gradient(start), lower, upper)
    x = jax.lax.custom_root(function, guess, solve, divide)
    at_lower, at_upper = x <= lower + resolution, x >= upper - resolution
    return Root(jnp.where(at_lower, lower, jnp.where(at_upper, upper, x)), ~(at_lower | at_upper))
