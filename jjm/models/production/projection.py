"""The production model, a year at a time into the future."""

from typing import Any

import jax.numpy as jnp

from jjm.models.catch_driven.future import index_constants, observe
from jjm.models.catch_driven.indices import Parameters
from jjm.models.production.curves import Curve
from jjm.models.production.dynamics import Data, advance, index_fit, stock_of
from jjm.models.projection import Outcome, Start, Year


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
    return Start(fixed, stock.depletion[last + 1], stock.b0[None], stock.curve.peak * stock.b0[None])


def step(fixed: Any, depletion: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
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
