"""Stock reduction, a year at a time into the future."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jjm.models.catch_driven.future import index_constants, next_deviation, observe
from jjm.models.catch_driven.indices import Parameters
from jjm.models.projection import Outcome, Start, Year
from jjm.models.stock_reduction import dynamics
from jjm.models.stock_reduction.dynamics import Data
from jjm.models.stock_reduction.outputs import series
from jjm.models.stock_reduction.yields import reference_yields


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
    numbers = stock.numbers[last + 1].at[..., 0].divide(data["strength"][last + 1][:, None])
    found = yields.found.astype(float)
    return Start(fixed, (numbers, jnp.log(data["strength"][last])), biology.b0, yields.bmsy, found, found)


def step(fixed: Any, state: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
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
    seen = jax.vmap(partial(dynamics.followed, biology, data, numbers, rate))(
        data["rows"].timing, data["follows"]
    )
    outcome = Outcome(
        values, rate * (data["fished_by"] @ values["biomass"]), observe(fixed["indices"], seen, year, data)
    )
    return (dynamics.advance(biology, numbers, rate, 1.0, data), deviation), outcome
