"""Equilibria under recent biology and selectivity. Fishing is measured by Fbar."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks import reference_points
from jjm.blocks.per_recruit import PerRecruit, continuous_per_recruit
from jjm.blocks.reference_points import Equilibrium, Goal
from jjm.models.state_space.equations import Parameters
from jjm.models.state_space.setup import Setup

HIGHEST_F = 5.0
GOALS: dict[str, Goal] = {"f35": 0.35, "f40": 0.4, "f01": "f0.1"}


class Conditions(NamedTuple):
    """What a year is like, by age along the last axis."""

    m: jax.Array
    maturity: jax.Array
    stock_weight: jax.Array
    f_before_spawning: jax.Array
    m_before_spawning: jax.Array
    catch_weight: jax.Array
    landed_share: jax.Array
    landing_weight: jax.Array
    discard_weight: jax.Array

    def fecundity(self, f: jax.Array) -> jax.Array:
        """The SSB that one fish at the start of the year gives."""
        mortality = self.f_before_spawning * f + self.m_before_spawning * self.m
        return self.maturity * self.stock_weight * jnp.exp(-mortality)


def has_curve(setup: Setup) -> bool:
    return setup.curve in ("ricker", "beverton_holt")


def by_year(p: Parameters, setup: Setup) -> Conditions:
    return Conditions(p["M"] * setup.m_pattern, *(getattr(setup, name) for name in Conditions._fields[1:]))


class Current:
    """The stock's long-term prospects under the means of its last years."""

    def __init__(self, p: Parameters, setup: Setup) -> None:
        self.p, self.setup = p, setup
        self.conditions = Conditions(*(jnp.matmul(setup.recent.biology, each) for each in by_year(p, setup)))
        f = jnp.matmul(setup.recent.selectivity, jnp.exp(p["log_f"])) @ setup.states
        self.selectivity = f / (f @ setup.fbar)

    def per_recruit(self, fbar: jax.Array) -> PerRecruit:
        def at(fbar: jax.Array) -> PerRecruit:
            now, f = self.conditions, fbar * self.selectivity
            # Keeps Z above 0 at an age with neither M nor F.
            m = jnp.maximum(now.m, 1e-8)
            by_age = (f * now.catch_weight, now.fecundity(f), now.stock_weight)
            return continuous_per_recruit(m, f, *by_age, spawning_time=0.0, plus_group=self.setup.plus_group)

        return jax.vmap(at)(fbar)

    def recruits(self, spawning_per_recruit: jax.Array) -> jax.Array:
        """Those that replace themselves on the curve; without one, a single recruit."""
        if not has_curve(self.setup):
            return jnp.ones_like(spawning_per_recruit)
        lifetime = jnp.exp(self.p["log_alpha"]) * spawning_per_recruit
        crowding = jnp.log(lifetime) if self.setup.curve == "ricker" else lifetime - 1
        return jnp.maximum(crowding, 0.0) * jnp.exp(-self.p["log_beta"]) / spawning_per_recruit

    def at(self, fbar: jax.Array) -> Equilibrium:
        return reference_points.equilibrium(self.per_recruit, self.recruits, fbar)

    def unfished(self) -> Equilibrium:
        return Equilibrium(*(each[0] for each in self.at(jnp.zeros(1))))

    def solve(self, goals: list[Goal]) -> tuple[Equilibrium, jax.Array]:
        """The equilibrium at each goal, and whether there is one."""
        unfished = self.unfished().spawning_per_recruit
        return reference_points.reference_points(
            self.per_recruit, self.recruits, goals, unfished=unfished, upper=HIGHEST_F
        )
