"""The Bmsy that a stock is judged against: its model's own, a fixed one, a base run's, or a dynamic one."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jjm.engine import Fit, Model
from jjm.errors import InputError, suggest
from jjm.models.projection import BMSY_YEARS, number_option
from jjm.models.spec import Floats


class Bmsy(NamedTuple):
    basis: Literal["own", "fixed", "base run", "dynamic"] = "own"
    values: Floats | None = None  # [stocks], where they are fixed or a base run's


def measure_of(model: Model) -> str:
    """The series that a model's Bmsy is in terms of."""
    return model.projector().measure if hasattr(model, "projector") else "ssb"


def recent_mean(bmsy: Floats, model: Model, years: int) -> Floats:
    """The mean [stocks, ...] of a Bmsy by year [stocks, years, ...] over the last that were fitted."""
    every = np.asarray(model.coords["year"])
    return bmsy[:, (every > model.last_year - years) & (every <= model.last_year)].mean(axis=1)


def _of_base_run(base: Fit, model: Model, stocks: Sequence[str]) -> Floats:
    other, name = base.model, base.model.name
    if "bmsy" not in base.derived_values:
        raise InputError(f"the base run '{name}' has no Bmsy.")
    if not base.converged:
        raise InputError(f"the base run '{name}' has not converged. To use its Bmsy, give the figure.")
    theirs, ours = (f"{measure_of(it)} in {it.units.get('bmsy') or 'no unit'}" for it in (other, model))
    both_have_units = other.units.get("bmsy") and model.units.get("bmsy")
    if measure_of(other) != measure_of(model) or (both_have_units and theirs != ours):
        raise InputError(f"the Bmsy of the base run '{name}' is {theirs}, and this model's is {ours}.")
    values = np.asarray(base.derived_values["bmsy"], dtype=float)
    values = recent_mean(values, other, BMSY_YEARS) if values.ndim == 2 else values.ravel()
    if values.size > 1 or len(stocks) > 1:
        known = list(other.coords.get("stock", ()))
        for stock in stocks:
            if stock not in known:
                raise InputError(f"the base run '{name}' has no stock '{stock}'. {suggest(stock, known)}")
        values = values[[known.index(stock) for stock in stocks]]
    if not (values > 0).all():
        raise InputError(f"the base run '{name}' lacks a Bmsy, as a yield curve has no maximum.")
    return values


def read_bmsy(value: object, model: Model, stocks: Sequence[str]) -> Bmsy:
    """From nothing, "dynamic", a number, a table by stock, or the fit or posterior of a base run."""
    base = getattr(value, "fit", value)
    if value is None:
        return Bmsy()
    if isinstance(base, Fit):
        return Bmsy("base run", _of_base_run(base, model, stocks))
    if isinstance(value, str):
        if value != "dynamic":
            raise InputError(f'must be a number, "dynamic" or the fit of a base run, not {value!r}.')
        return Bmsy("dynamic")
    if not isinstance(value, Mapping) and len(stocks) == 1:
        return Bmsy("fixed", np.array([number_option("", value, 1e-300)]))
    for key in value if isinstance(value, Mapping) else ():
        if key not in stocks:
            raise InputError(f"unknown name. {suggest(key, stocks)}", place=str(key))
    if not isinstance(value, Mapping) or len(value) < len(stocks):
        raise InputError(f"must be a table with a value for each of {', '.join(stocks)}.")
    return Bmsy("fixed", np.array([number_option(stock, value[stock], 1e-300) for stock in stocks]))
