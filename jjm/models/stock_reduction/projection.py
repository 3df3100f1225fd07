"""Stock reduction, a year at a time into the future."""

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp

from jjm.engine import Fit
from jjm.models.catch_driven.future import index_constants, next_deviation, observe
from jjm.models.catch_driven.indices import Parameters
from jjm.models.projection import Outcome, Projector, Start, Year, beside_unfished, lowest_ratio
from jjm.models.stock_reduction import dynamics
from jjm.models.stock_reduction.dynamics import Data
from jjm.models.stock_reduction.outputs import series
from jjm.models.stock_reduction.yields import reference_yields


@dataclass(frozen=True, eq=False, kw_only=True)
class SpeciesProjector(Projector):
    """Species may share a fishery, which `fleet_stock` cannot say: it names only the first of them."""

    @property
    def sharing(self) -> list[str]:
        """The species that have no catch of their own."""
        fished_by = self.data["fished_by"]
        return list(compress(self.stocks, fished_by.sum(axis=1) @ fished_by > 1))

    def last_catch(self, fit: Fit) -> Any:
        """Each species' part of the last year's catch."""
        fished_by, biomass = self.data["fished_by"], fit.derived_values["biomass"][:, self.data["last"]]
        return biomass * ((self.past_catch[-1] / (fished_by @ biomass)) @ fished_by)


def begin(p: Parameters, data: Data) -> Start:
    stock, last = dynamics.population(p, data), data["last"]
    biology, yields = stock.biology, reference_yields(stock.biology, data)
    fixed = {
        "biology": biology,
        "f": stock.exploitation[last],
        # A fishery on several species is held to the least productive.
        "fmsy": jnp.min(jnp.where(data["fished_by"] > 0, yields.exploitation_msy[None], 1.0), axis=1),
        "indices": index_constants(p, data, dynamics.index_fit(p, data, stock)),
    }
    unfished = dynamics.population(p, {**data, "catch": 0 * data["catch"]})

    def state(stock: dynamics.Population) -> tuple[jax.Array, jax.Array]:
        numbers = stock.numbers[last + 1].at[..., 0].divide(data["strength"][last + 1][:, None])
        return numbers, jnp.log(data["strength"][last])

    biomass, unfished_biomass = (dynamics.recruited_biomass(it.numbers, data).T for it in (stock, unfished))
    found = yields.found.astype(float)
    return Start(
        fixed,
        (state(stock), state(unfished)),
        b0=biology.b0,
        bmsy=yields.bmsy,
        has_bmsy=found,
        has_fmsy=found,
        fmsy=yields.exploitation_msy,
        lowest_ratio=lowest_ratio(biomass, unfished_biomass, last),
    )


def step(fixed: Any, states: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
    return beside_unfished(_one_year, "biomass", fixed, states, year, data)


def _one_year(fixed: Any, state: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
    (numbers, deviation), biology = state, fixed["biology"]
    process = data["future_sigma"], data["autocorrelation"]
    deviation = next_deviation(deviation, *process, year.normal[: deviation.size])
    numbers = numbers.at[..., 0].multiply(jnp.exp(deviation)[:, None])
    if year.kind in ("f", "fmsy"):
        wanted = year.target * fixed[year.kind]
    else:
        wanted = dynamics.exploitation_for(year.target, biology, numbers, data)
    rate = jnp.minimum(wanted, data["max_exploitation"])
    values = series(numbers, rate, data)
    missed = (wanted - rate) @ data["fished_by"] * (year.kind not in ("f", "fmsy"))
    values["catch"] = values["f"] * values["biomass"]
    values["shortfall"] = missed * (values["biomass"] + dynamics.LEAST_SHARE * biology.b0)
    seen = jax.vmap(partial(dynamics.followed, biology, data, numbers, rate))(
        data["rows"].timing, data["follows"]
    )
    outcome = Outcome(
        values, rate * (data["fished_by"] @ values["biomass"]), observe(fixed["indices"], seen, year, data)
    )
    return (dynamics.advance(biology, numbers, rate, 1.0, data), deviation), outcome
