"""The production model, a year at a time into the future."""

from typing import Any

import jax
import jax.numpy as jnp

from jjm.models.catch_driven.future import index_constants, observe
from jjm.models.catch_driven.indices import Parameters
from jjm.models.production.curves import Curve
from jjm.models.production.dynamics import Data, Stock, advance, index_fit, stock_of
from jjm.models.projection import Outcome, Start, Year, beside_unfished, lowest_ratio


def _never_fished(stock: Stock) -> jax.Array:
    """Depletion [years + 1] from B0 on, with no catch and with the estimated process errors."""

    def year(depletion: jax.Array, error: jax.Array) -> tuple[jax.Array, jax.Array]:
        following = advance(stock.curve, depletion, 0.0, 1.0)[0] * error
        return following, following

    later = jax.lax.scan(year, jnp.ones(()), stock.depletion[1:] / stock.expected)[1]
    return jnp.concatenate([jnp.ones(1), later])


def begin(p: Parameters, data: Data) -> Start:
    stock, last, sigma = stock_of(p, data), data["last"], data["future_sigma"]
    if sigma is None:
        sigma = jnp.exp(p["log_sigma_process"]) if "log_sigma_process" in p else 0.0
    fixed = {
        "b0": stock.b0,
        "curve": jnp.array(stock.curve[1:]),
        "f": stock.taken[last] / stock.depletion[last],
        "sigma": jnp.asarray(sigma),
        "indices": index_constants(p, data, index_fit(p, data, stock)),
    }
    unfished = _never_fished(stock)
    return Start(
        fixed,
        (stock.depletion[last + 1], unfished[last + 1]),
        b0=stock.b0[None],
        bmsy=stock.curve.peak * stock.b0[None],
        fmsy=stock.curve.rate,
        lowest_ratio=lowest_ratio(stock.depletion[None], unfished[None], last),
    )


def step(fixed: Any, states: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
    return beside_unfished(_one_year, "ssb", fixed, states, year, data)


def _one_year(fixed: Any, depletion: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
    b0, curve = fixed["b0"], Curve(data["curve"], *fixed["curve"])
    if year.kind in ("f", "fmsy"):
        catch = year.target * (fixed["f"] if year.kind == "f" else curve.rate) * depletion
    else:
        catch = year.target[0] / b0
    following, taken = advance(curve, depletion, catch, data["max_exploitation"])
    following *= jnp.exp(fixed["sigma"] * year.normal[0])
    seen = b0 * (depletion + data["rows"].timing * (following - depletion))
    series = {"ssb": b0 * depletion[None], "biomass": b0 * depletion[None], "f": (taken / depletion)[None]}
    return following, Outcome(series, b0 * taken[None], observe(fixed["indices"], seen, year, data))
