"""Kobe status: where a stock stands against Bmsy and Fmsy."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from jjm.analysis import quadrants
from jjm.analysis.bmsy import Bmsy, measure_of, read_bmsy, recent_mean
from jjm.engine import Fit, Model
from jjm.engine.laplace import covering
from jjm.engine.results import delta
from jjm.errors import InputError
from jjm.models.projection import BMSY_YEARS, whole_option
from jjm.models.spec import Floats

if TYPE_CHECKING:
    from jjm.engine.sampling.posterior import Posterior

STEP = 1e-5  # standard errors, for the slopes of the ratios
LEAST_RATIO = 1e-12  # keeps the logarithm of a year without fishing finite

Draws = Mapping[str, Floats]  # derived quantities, with an added last axis


def kobe(fit: Fit) -> pd.DataFrame:
    """For each stock and year, SSB/Bmsy and F/Fmsy with their errors, and the quadrant of the Kobe plot.

    Red is below Bmsy and above Fmsy, yellow only the first, orange only the second, and green neither.
    A year whose yield curve has no maximum has no quadrant.
    """
    names = ["ssb_over_bmsy", "f_over_fmsy"]
    if not isinstance(fit, Fit) or not all(name in fit.derived_values for name in names):
        raise InputError(f"jjm.kobe takes a fit of a model that derives {' and '.join(names)}")
    series = fit.series.query(f"year <= {fit.model.last_year}").set_index(["stock", "year"])
    table = pd.DataFrame()
    for name in names:
        rows = series[series["quantity"] == name]
        table[name], table[f"{name}_se"] = rows["estimate"], rows["se"]
    low, heavy = table[names[0]] < 1, table[names[1]] > 1
    colour = np.select(
        [table[names].isna().any(axis=1), low & heavy, low, heavy], ["", "red", "yellow", "orange"], "green"
    )
    return table.assign(quadrant=colour).reset_index()


def _stocks(model: Model) -> list[str]:
    return list(model.coords.get("stock", [""]))


def _needed(values: Draws, model: Model, bmsy: Bmsy) -> list[str]:
    """The derived quantities that the stock's ratio comes from."""
    measure = measure_of(model)
    if bmsy.basis == "dynamic":
        return [measure, f"{measure}_unfished", "bmsy_over_b0"]
    if bmsy.values is not None:
        return [measure]
    if "bmsy" in values and "year" in model.dims.get("bmsy", ()):
        return [measure, "bmsy"]
    return [f"{measure}_over_bmsy"]


def lacking(fit: Fit, bmsy: Bmsy) -> list[str]:
    """What a fit would have to derive to give the probabilities of its past status."""
    needed = [*_needed(fit.derived_values, fit.model, bmsy), "f_over_fmsy"]
    return [name for name in needed if name not in fit.derived_values]


def _ratios(values: Draws, model: Model, bmsy: Bmsy, years: int) -> Floats:
    """The stock over Bmsy and F over Fmsy, [2, stocks, years, draws]."""
    shape = (len(_stocks(model)), len(model.coords["year"]), -1)
    stock, *others = (values[name] for name in _needed(values, model, bmsy))
    if bmsy.basis == "dynamic":
        stock = stock / (others[0] * others[1][..., None, :])
    elif bmsy.values is not None:
        stock = stock.reshape(shape) / bmsy.values[:, None, None]
    elif others:
        stock = stock.reshape(shape) / recent_mean(others[0].reshape(shape), model, years)[:, None]
    return np.stack([stock.reshape(shape), values["f_over_fmsy"].reshape(shape)])


def _by_delta_method(fit: Fit, ratios: Callable[[Draws], Floats]) -> tuple[Floats, dict[str, Floats]]:
    """The ratios at the estimates, and the quadrants if their logarithms are normal."""
    if fit.covariance_matrix is None:
        centre = ratios({name: np.asarray(value)[..., None] for name, value in fit.derived_values.items()})
        return centre[..., 0], dict.fromkeys(quadrants.QUADRANTS, np.full(centre.shape[1:3], np.nan))
    problem = jax.device_put(fit.model.problem)
    fit, values = covering(fit, delta.derived, problem), delta.describe(problem, fit.estimate)[0]
    covariance, at = np.asarray(fit.covariance_matrix), np.asarray(fit.covariance_positions, dtype=int)
    steps = STEP * np.sqrt(np.diag(covariance))
    moves = delta.jacobian(delta.derived, problem, fit.estimate, at, values=values) * steps
    leaves, tree = jax.tree.flatten(jax.device_get(values))
    rows = np.split(np.pad(moves, ((0, 0), (1, 0))), np.cumsum([leaf.size for leaf in leaves])[:-1])
    moved = [
        leaf[..., None] + row.reshape(*leaf.shape, at.size + 1)
        for leaf, row in zip(leaves, rows, strict=True)
    ]
    found = ratios(jax.tree.unflatten(tree, moved))
    logs = np.log(np.maximum(found, LEAST_RATIO))
    slopes = (logs[..., 1:] - logs[..., :1]) / steps
    products = np.einsum("isyp,jsyp->ijsy", slopes @ covariance, slopes)
    stock_se, f_se = (np.sqrt(np.maximum(products[i, i], 0.0)) for i in range(2))
    return found[..., 0], quadrants.normal(logs[0, ..., 0], logs[1, ..., 0], stock_se, f_se, products[0, 1])


def _by_draws(posterior: "Posterior", ratios: Callable[[Draws], Floats]) -> tuple[Floats, dict[str, Floats]]:
    """The median ratios, and the share of the draws in each quadrant."""
    data = posterior.group_data("posterior")
    arrays = {name: data[name].transpose(..., "chain", "draw").values for name in map(str, data.data_vars)}
    found = ratios({name: array.reshape(*array.shape[:-2], -1) for name, array in arrays.items()})
    median = np.ma.median(np.ma.masked_invalid(found), axis=-1).filled(np.nan)
    unknown = np.where(np.isnan(median).any(axis=0), np.nan, 0.0)
    return median, {name: share + unknown for name, share in quadrants.counted(*found).items()}


def status_table(source: "Fit | Posterior", bmsy: Bmsy, years: int = BMSY_YEARS) -> pd.DataFrame:
    """As `kobe_probabilities`, but with no rows where the model lacks what it takes."""
    fit = source if isinstance(source, Fit) else source.fit
    model, names = fit.model, [f"{measure_of(fit.model)}_over_bmsy", "f_over_fmsy"]
    if lacking(fit, bmsy):
        return pd.DataFrame(columns=["stock", "year", *names, *quadrants.QUADRANTS])

    def ratios(values: Draws) -> Floats:
        return _ratios(values, model, bmsy, years)

    centre, shares = _by_delta_method(fit, ratios) if isinstance(source, Fit) else _by_draws(source, ratios)
    columns = dict(zip(names, centre, strict=True)) | shares
    index = pd.MultiIndex.from_product([_stocks(model), model.coords["year"]], names=["stock", "year"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()
    return table[table["year"] <= model.last_year].reset_index(drop=True)


def kobe_probabilities(
    source: "Fit | Posterior", *, bmsy: object = None, bmsy_years: int = BMSY_YEARS
) -> pd.DataFrame:
    """For each stock and fitted year, the probability of each Kobe quadrant, from a fit or a posterior.

    F is compared with that year's Fmsy. A fit with no covariance gives no probabilities.

    Args:
        bmsy: A value, a dict by stock, the fit of a base run, or "dynamic". By default the model's own.
        bmsy_years: Where the model's own changes by year, its mean over this many last years is taken.
    """
    fit = getattr(source, "fit", source)
    if not isinstance(fit, Fit):
        raise InputError(f"jjm.kobe_probabilities takes a fit or a posterior, not {source!r}")
    try:
        chosen = read_bmsy(bmsy, fit.model, _stocks(fit.model))
    except InputError as error:
        raise InputError(error.cause, place=f"bmsy.{error.place or ''}".rstrip(".")) from None
    missing = lacking(fit, chosen)
    if missing:
        raise InputError(f"'{fit.model.name}' does not derive {' or '.join(missing)}, which this takes.")
    return status_table(source, chosen, whole_option("bmsy_years", bmsy_years, 1, 1000))
