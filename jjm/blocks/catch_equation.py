"""The F with which each of several fleets takes its catch. One that needs more than a limit falls short."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

NEWTON_STEPS = 25  # after these come plain ones, which are slow but always converge
MOST_STEPS = 2_000
TOLERANCE = 1e-11


def _eliminate(matrix: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Solve by Gauss–Jordan, and say whether every pivot was positive.

    LAPACK would be called once for each of many tiny systems, while this runs across all of them at once.
    """
    rows = jnp.arange(len(vector))

    def column(i: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        table, positive = state
        row = table[i] / table[i, i]
        cleared = jnp.where((rows == i)[:, None], row[None], table - table[:, i, None] * row[None])
        return cleared, positive & (table[i, i] > 0)

    table, positive = jax.lax.fori_loop(0, len(vector), column, (jnp.column_stack([matrix, vector]), True))
    return table[:, -1], positive


def f_by_fleet(catch: jax.Array, exploitable: Callable[[jax.Array], jax.Array], highest: Any) -> jax.Array:
    """Each fleet's F for its catch, where fleets compete: a fleet catches F times `exploitable(F)`."""

    def needed(f: jax.Array) -> jax.Array:
        biomass = exploitable(f)
        enough = catch < highest * biomass
        return jnp.where(enough, catch / jnp.where(enough, biomass, 1.0), highest * (catch > 0))

    def solve(gap: Callable[[jax.Array], jax.Array], f: jax.Array) -> jax.Array:
        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, f, _ = state
            plain, linear = jax.linearize(gap, f)
            newton, stable = _eliminate(-jax.vmap(linear, out_axes=1)(jnp.eye(len(f))), plain)
            # Where more F only calls for more still, no solution lies near: hurry towards the limit.
            move = jnp.where(count < NEWTON_STEPS, jnp.where(stable, newton, 4 * plain), plain)
            return count + 1, jnp.clip(f + move, 0.0, highest), jnp.any(jnp.abs(plain) > TOLERANCE * f)

        return jax.lax.while_loop(lambda state: state[2] & (state[0] < MOST_STEPS), step, (0, f, True))[1]

    def divide(linear: Callable[[jax.Array], jax.Array], change: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(change), change)

    return jax.lax.custom_root(lambda f: needed(f) - f, jnp.zeros_like(catch), solve, divide)
