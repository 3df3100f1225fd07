"""A leapfrog step that is divided where the posterior is stiffer than the step size allows for.

A weakly informed parameter is often free until it matters to the data, or until the stock would collapse, and
there meets a steep wall. One step size for everywhere either diverges at such walls or crawls between them.
This is the deterministic form of the within-orbit adaptation of Bou-Rabee, Carpenter, Kleppe and Liu (2025).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

TOLERANCE = 2.0  # of the change of energy over one step
HALVINGS = 10  # a wall too steep for these still gives a divergence


class Phase(NamedTuple):
    z: Any  # [free]
    momentum: Any  # [free]
    potential: Any
    gradient: Any  # [free]

    @property
    def energy(self) -> jax.Array:
        return self.potential + self.momentum @ self.momentum / 2


class Step(NamedTuple):
    end: Phase
    halvings: Any
    gradients: Any  # evaluated for it, those of the trials included
    reversible: Any  # if not, the path must stop short of it


def _choose(condition: Any, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def divided_step(potential: Callable[[jax.Array], Any], start: Phase, size: jax.Array) -> Step:
    """Cover `size` in the fewest of 1, 2, 4, … leapfrog steps that keep the energy within the tolerance.

    The step is reversible if the way back would be divided alike, which is checked by trying it with fewer.
    Both searches are one loop, so that the program holds one copy of the model.
    """

    def trial(carried: tuple[Step, Any, Any, Any]) -> tuple[Step, Any, Any, Any]:
        step, halvings, returning, idle = carried  # under `vmap`, a chain that is done runs on with the rest
        origin, count = _choose(returning, step.end, start), jnp.where(idle, 0, 1 << halvings)
        length = jnp.where(returning, -size, size) / count

        def leapfrog(carried: tuple[Any, Phase]) -> tuple[Any, Phase]:
            done, point = carried
            momentum = point.momentum - length / 2 * point.gradient
            z = point.z + length * momentum
            value, gradient = potential(z)
            return done + 1, Phase(z, momentum - length / 2 * gradient, value, gradient)

        # A path through a point of no density is refused, whatever lies beyond it.
        made, end = jax.lax.while_loop(
            lambda c: (c[0] < count) & jnp.isfinite(c[1].potential), leapfrog, (zero, origin)
        )
        within = jnp.abs(end.energy - origin.energy) <= TOLERANCE
        end, used = _choose(returning, (step.end, step.halvings), (end, halvings))
        step = Step(end, used, step.gradients + made, ~(returning & within))
        found = returning | within | (halvings == HALVINGS)
        done = (found & (halvings == 0)) | ~step.reversible | (found & ~jnp.isfinite(end.energy))
        return step, jnp.where(found, halvings - 1, halvings + 1), found, done

    zero, no = jnp.zeros((), int), jnp.array(False)
    return jax.lax.while_loop(lambda c: ~c[3], trial, (Step(start, zero, zero, ~no), zero, no, no))[0]
