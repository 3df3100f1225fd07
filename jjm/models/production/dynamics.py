"""The production model's equations: its objective, and what a fit reports."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks.likelihoods import Normal
from jjm.models.catch_driven.indices import IndexFit, Parameters, distribution, fit_indices
from jjm.models.catch_driven.model import CURVE
from jjm.models.production.curves import Curve, curve_of

LEAST_SHARE = 1e-12  # keeps a collapsed stock's logarithm finite

Data = Mapping[str, Any]


class Stock(NamedTuple):
    """Biomass and catch are shares of `b0`, so that units cannot matter."""

    b0: jax.Array
    curve: Curve
    depletion: jax.Array  # [years + 1], at the start of each year and after the last
    expected: jax.Array  # [years], next year's depletion before any process error
    taken: jax.Array  # [years]


def advance(curve: Curve, depletion: Any, catch: Any, cap: Any) -> tuple[jax.Array, jax.Array]:
    """Next year's depletion, and the catch taken: at most `cap` of the biomass and its surplus."""
    available = jnp.maximum(depletion + curve.surplus(depletion), LEAST_SHARE * depletion)
    taken = jnp.minimum(catch, cap * available)
    return jnp.maximum(available - taken, LEAST_SHARE), taken


def stock_of(p: Parameters, data: Data) -> Stock:
    curve = curve_of(data["curve"], p, intrinsic=data.get("intrinsic_r", False))
    b0, first = jnp.exp(p["log_b0"]), p["initial_depletion"][None]
    catch, cap = data["catch"][0] / b0, data["max_exploitation"]
    if "log_biomass" in p:
        depletion = jnp.concatenate([first, jnp.exp(p["log_biomass"] - p["log_b0"])])
        return Stock(b0, curve, depletion, *advance(curve, depletion[:-1], catch, cap))

    def year(depletion: jax.Array, catch: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        following, taken = advance(curve, depletion, catch, cap)
        return following, (following, taken)

    later, taken = jax.lax.scan(year, first[0], catch)[1]
    return Stock(b0, curve, jnp.concatenate([first, later]), later, taken)


def index_fit(p: Parameters, data: Data, stock: Stock) -> IndexFit:
    rows = data["rows"]
    timing, following = rows.timing[rows.index], jnp.minimum(rows.year + 1, stock.taken.size)
    depletion = (1 - timing) * stock.depletion[rows.year] + timing * stock.depletion[following]
    return fit_indices(p, data, stock.b0 * depletion)


def objective(p: Parameters, data: Data) -> dict[str, Any]:
    stock = stock_of(p, data)
    terms: dict[str, Any] = {"index": distribution(data["rows"].errors, index_fit(p, data, stock))}
    fished = jnp.arange(stock.taken.size) <= data["last"]
    if "log_biomass" in p:
        predicted = p["log_b0"] + jnp.log(stock.expected)
        terms["process"] = Normal("log_biomass", predicted, jnp.exp(p["log_sigma_process"])).where(fished)
    catch = data["catch"][0] / stock.b0
    counts = (catch > 0) & fished
    missed = jnp.log(jnp.where(counts, catch, 1.0) / jnp.where(counts, stock.taken, 1.0))
    return terms | {"catch_penalty": data["shortfall_penalty"] * missed**2}


def _with_next_year(values: jax.Array, value: float, data: Data) -> jax.Array:
    """A series of the years of catch as [1, years + 1], with `value` after the last that counts."""
    later = jnp.arange(values.size + 1) > data["last"]
    return jnp.where(later, value, jnp.append(values, 0.0))[None]


def derived(p: Parameters, data: Data) -> dict[str, Any]:
    stock = stock_of(p, data)
    b0, curve, depletion, fit = stock.b0, stock.curve, stock.depletion[None], index_fit(p, data, stock)
    rate, current = stock.taken / stock.depletion[:-1], stock.depletion[data["last"] + 1]
    by_stock = {
        "b0": b0,
        "r": jnp.exp(p["log_r"]),
        "msy": curve.peak * curve.rate * b0,
        "bmsy": curve.peak * b0,
        "fmsy": curve.rate,
        "current_biomass": b0 * current,
        "current_depletion": current,
        "current_surplus_production": b0 * curve.surplus(current),
    }
    return {
        "ssb": b0 * depletion,
        "biomass": b0 * depletion,
        "f": _with_next_year(rate, jnp.nan, data),
        "depletion": depletion,
        "ssb_over_bmsy": depletion / curve.peak,
        "f_over_fmsy": _with_next_year(rate / curve.rate, jnp.nan, data),
        **{name: value[None] for name, value in by_stock.items()},
        "q": fit.q,
        "sigma": fit.sigma,
    }


def details(p: Parameters, data: Data) -> dict[str, Any]:
    stock = stock_of(p, data)
    depletion = 1 - 0.995 * CURVE[None]
    surplus = jnp.maximum(stock.curve.surplus(depletion), 0.0)
    return {
        "equilibrium_f": surplus / depletion,
        "equilibrium_yield": stock.b0 * surplus,
        "equilibrium_ssb": stock.b0 * depletion,
        "surplus_production": stock.b0 * stock.curve.surplus(stock.depletion)[None],
        "catch": _with_next_year(stock.b0 * stock.taken, jnp.nan, data),
        "catch_shortfall": _with_next_year(stock.b0 * (data["catch"][0] / stock.b0 - stock.taken), 0.0, data),
    }
