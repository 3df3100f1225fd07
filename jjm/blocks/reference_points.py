"""MSY, SPR targets, F0.1 and replacement yield, for any model that can say what a recruit contributes.

`f` is the model's own measure of fishing, an F or a harvest rate, from 0 to `upper`. The functions passed in
work element by element on an array of them; `jax.vmap` makes such a function from one of a single number.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.per_recruit import PerRecruit
from jjm.blocks.roots import Root, find_root

Goal = Literal["msy", "f0.1"] | float  # a number is a target SPR, such as 0.4
PerRecruitFunction = Callable[[jax.Array], PerRecruit]
RecruitsFunction = Callable[[jax.Array], jax.Array]  # from spawning biomass per recruit

GRID = np.concatenate([[0.0], np.geomspace(2e-5, 1.0, 40)])  # shares of `upper`, to bracket the highest yield


class Equilibrium(NamedTuple):
    f: jax.Array
    catch: jax.Array
    spawning_biomass: jax.Array
    biomass: jax.Array
    recruits: jax.Array
    spawning_per_recruit: jax.Array


def equilibrium(per_recruit: PerRecruitFunction, recruits: RecruitsFunction, f: jax.Array) -> Equilibrium:
    """The stock after a long time at `f`."""
    each = per_recruit(f)
    count = recruits(each.spawning_biomass)
    return Equilibrium(f, *(count * value for value in each), count, each.spawning_biomass)


def reference_points(
    per_recruit: PerRecruitFunction,
    recruits: RecruitsFunction,
    goals: Sequence[Goal],
    *,
    unfished: Any,
    upper: Any,
) -> tuple[Equilibrium, jax.Array]:
    """The equilibrium at each goal, and whether the goal is met below `upper`, from one root solve.

    `f` and all results have the shape [goals, ...], so the functions may treat each goal differently, as for
    MSY by year. `unfished` is the spawning biomass per recruit that SPR is a share of: a number, or an array
    [goals or 1, ...]. Where a goal is not met, as on a yield curve that is still rising at `upper`, the
    equilibrium is that at the end of the range. It is finite, but no reference point.
    """
    shape = (len(goals), *jnp.shape(unfished)[1:])

    def by_goal(values: Sequence[Any]) -> Any:
        return np.reshape(values, shape[:1] + (1,) * len(shape[1:]))

    is_msy, is_f01 = (by_goal([goal == name for goal in goals]) for name in ("msy", "f0.1"))
    target = by_goal([0.0 if isinstance(goal, str) else goal for goal in goals]) * unfished
    ones = jnp.ones(shape)

    @jax.jit  # traced once, however often the solver and its derivatives call it
    def with_slopes(f: jax.Array) -> tuple[tuple[Equilibrium, Any], tuple[Equilibrium, Any]]:
        def both(f: jax.Array) -> tuple[Equilibrium, jax.Array]:
            each = per_recruit(f)
            return equilibrium(lambda _: each, recruits, f), each.catch

        return jax.jvp(both, (f,), (jnp.ones_like(f),))

    tenth = 0.1 * with_slopes(0 * ones)[1][1] if is_f01.any() else 0.0

    def condition(f: jax.Array) -> jax.Array:
        (stock, _), (slope, slope_per_recruit) = with_slopes(f)
        other = jnp.where(is_f01, slope_per_recruit - tenth, stock.spawning_per_recruit - target)
        return jnp.where(is_msy, slope.catch, other)

    # With several fleets a yield curve can have more than one peak, so a grid picks the highest.
    upper, grid = jax.lax.stop_gradient(upper * ones), jnp.asarray(GRID)
    yields = jax.vmap(lambda share: equilibrium(per_recruit, recruits, share * upper).catch)(grid)
    best = jnp.argmax(jnp.where(yields > 0, yields, 0.0), axis=0)
    before, after = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, GRID.size - 1)]
    root = find_root(condition, upper * jnp.where(is_msy, before, 0.0), upper * jnp.where(is_msy, after, 1.0))
    return equilibrium(per_recruit, recruits, root.x), root.found


def replacement(later_biomass: Callable[[jax.Array], jax.Array], biomass: jax.Array, *, upper: Any) -> Root:
    """The `f` that leaves the stock at `biomass`. It is 0, and not `found`, if it falls even unfished."""
    return find_root(lambda f: later_biomass(f) - biomass, jnp.zeros_like(biomass), upper)
