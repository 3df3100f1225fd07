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
STEP, NEAR_ZERO = 1e-5, 1e-12  # shares of `f`, for the slopes there and at the origin
HIGHEST_REPLACEMENT_F = 10.0
REPLACEMENT_GRID = np.array([0.0, *(0.05 * 2.0 ** np.arange(8)), HIGHEST_REPLACEMENT_F])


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
    catch, spawning_biomass, biomass = (count * value for value in each)
    return Equilibrium(f, catch, spawning_biomass, biomass, count, each.spawning_biomass)


def reference_f(
    per_recruit: PerRecruitFunction,
    recruits: RecruitsFunction,
    goals: Sequence[Goal],
    *,
    unfished: Any,
    upper: Any,
) -> Root:
    """The `f` that meets each goal, from one root solve.

    `f` has the shape [goals, ...], so the functions may treat each goal differently, as for MSY by year.
    `unfished` is the spawning biomass per recruit that SPR is a share of: a number, or an array
    [goals or 1, ...]. A goal that is not met, as on a yield curve still rising at `upper`, is not `found`.
    """
    shape = (len(goals), *jnp.shape(unfished)[1:])

    def by_goal(values: Sequence[Any]) -> Any:
        return np.reshape(values, shape[:1] + (1,) * len(shape[1:]))

    is_msy, is_f01 = (by_goal([goal == name for goal in goals]) for name in ("msy", "f0.1"))
    target = by_goal([0.0 if isinstance(goal, str) else goal for goal in goals]) * unfished
    # Slopes are central differences, good to about 1e-10: exact ones would treble the compiled program.
    probes = np.reshape([1 - STEP, 1 + STEP, NEAR_ZERO][: 2 + int(is_f01.any())], (-1,) + (1,) * len(shape))

    @jax.jit  # traced once, however often the solver and its derivatives call it
    def condition(f: jax.Array) -> jax.Array:
        each = jax.vmap(per_recruit)(probes * f[None])
        yields = each.catch * jax.vmap(recruits)(each.spawning_biomass)
        above_spr = (each.spawning_biomass[0] + each.spawning_biomass[1]) / 2 - target
        above_tenth = each.catch[1] - each.catch[0] - each.catch[-1] * (0.1 * 2 * STEP / NEAR_ZERO)
        return jnp.where(is_msy, yields[1] - yields[0], jnp.where(is_f01, above_tenth, above_spr))

    # With several fleets a yield curve can have more than one peak, so a grid picks the highest.
    upper, grid = jax.lax.stop_gradient(upper * jnp.ones(shape)), jnp.asarray(GRID)
    yields = jax.vmap(lambda share: equilibrium(per_recruit, recruits, share * upper).catch)(grid)
    best = jnp.argmax(jnp.where(yields > 0, yields, 0.0), axis=0)
    before, after = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, GRID.size - 1)]
    return find_root(condition, upper * jnp.where(is_msy, before, 0.0), upper * jnp.where(is_msy, after, 1.0))


def reference_points(
    per_recruit: PerRecruitFunction,
    recruits: RecruitsFunction,
    goals: Sequence[Goal],
    *,
    unfished: Any,
    upper: Any,
) -> tuple[Equilibrium, jax.Array]:
    """The equilibrium at each `reference_f`, and whether it was found. It is finite even if not."""
    root = reference_f(per_recruit, recruits, goals, unfished=unfished, upper=upper)
    return equilibrium(per_recruit, recruits, root.x), root.found


def replacement(later_biomass: Callable[[jax.Array], jax.Array], biomass: jax.Array, *, upper: Any) -> Root:
    """The `f` that leaves the stock at `biomass`. It is 0, and not `found`, if it falls even unfished."""
    return find_root(lambda f: later_biomass(f) - biomass, jnp.zeros_like(biomass), upper)


def lowest_replacement(growth: Callable[[jax.Array], jax.Array], shape: tuple[int, ...]) -> Root:
    """The lowest F at which a stock stops growing from one year to the next, with F held in both.

    A very high F can empty the first year as much as the second, so a grid brackets the first root.
    """
    grid = jnp.asarray(REPLACEMENT_GRID)
    growing = jax.vmap(lambda f: growth(jnp.full(shape, f)))(grid) > 0
    end = jnp.where(growing.all(axis=0), grid.size - 1, jnp.maximum(jnp.argmin(growing, axis=0), 1))
    return find_root(growth, grid[end - 1], grid[end])
