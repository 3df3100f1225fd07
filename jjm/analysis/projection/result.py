"""`Projection`, and its tables from the paths of each scenario."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jjm.analysis import quadrants
from jjm.analysis.projection.paths import Margins, Paths
from jjm.engine import Fit
from jjm.errors import InputError
from jjm.models.projection import Projector

if TYPE_CHECKING:
    import xarray as xr

TAILS = (0.025, 0.975)
PERFORMANCE = ["mean_catch", "catch_variability", "p_below_limit", "p_shortfall", "final_depletion"]
PERFORMANCE += ["final_depletion_lower", "final_depletion_upper"]


class Summary(NamedTuple):
    """One scenario by one method."""

    scenario: str
    method: str
    series: dict[str, Any]  # by quantity: estimate, se, lower and upper [4, years, stocks or fleets]
    bmsy: Any  # [stocks]; a dynamic one is that of the first year
    probabilities: dict[str, Any]  # each [years, stocks]: those of `risk.KOBE` that the model can give
    shortfall: Any  # [stocks]: over all years, on average
    p_shortfall: Any  # [stocks]


def delta_summary(
    scenario: str, values: Paths, errors: Paths, margins: Margins, measure: str, bmsy: Any
) -> Summary:
    """The official program's intervals, and jjmR's probability: a normal one, with Bmsy taken as known."""
    series = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, value in values.items():
            width = np.exp(2 * np.sqrt(np.log1p(np.where(value > 0, errors[name] / value, 0.0) ** 2)))
            series[name] = np.stack([value, errors[name], value / width, value * width])
    above, se = values[f"{measure}_over_bmsy"] - 1, np.sqrt(margins.stock_variance)
    chances = {"p_above_bmsy": ndtr(quadrants.standardised(above, se))}
    if "f_over_fmsy" in values:
        heavy, f_se = values["f_over_fmsy"] - 1, errors["f_over_fmsy"]
        chances |= quadrants.normal(above, heavy, se, f_se, margins.covariance)
    if "blim" in values:
        blim = np.maximum(values["blim"], np.finfo(float).tiny ** 0.5)
        margin, blim_se = values[measure] / blim - 1, np.sqrt(margins.blim_variance) / blim
        chances["p_below_blim"] = ndtr(-quadrants.standardised(margin, blim_se))
    bmsy = values["bmsy"][0] if "bmsy" in values else bmsy
    return Summary(scenario, "delta", series, bmsy, chances, values["shortfall"].sum(axis=0), np.nan * bmsy)


def _quantiles(values: Any) -> Any:
    """The median and the tails over the last axis. Sorting is faster than `np.quantile`'s partitions."""
    ordered, at = np.sort(values, axis=-1), np.array([0.5, *TAILS]) * (values.shape[-1] - 1)
    below, above = ordered[..., np.floor(at).astype(int)], ordered[..., np.ceil(at).astype(int)]
    return np.moveaxis(below + (above - below) * (at % 1), -1, 0)


def simulated_summary(scenario: str, paths: Paths, measure: str, bmsy: Any) -> Summary:
    """Each replicate is compared with its own Bmsy [stocks, replicates]."""
    series = {name: np.insert(_quantiles(each), 1, each.std(axis=-1), axis=0) for name, each in paths.items()}
    ratio, short = paths[f"{measure}_over_bmsy"], paths["shortfall"].sum(axis=0)
    chances = {"p_above_bmsy": np.mean(ratio >= 1, axis=-1)}
    if "f_over_fmsy" in paths:
        chances |= quadrants.counted(ratio, paths["f_over_fmsy"])
    if "blim" in paths:
        below = paths[measure] <= (1 - quadrants.ROUNDING) * paths["blim"]  # a stock that is gone is below
        chances["p_below_blim"] = below.mean(axis=-1)
    bmsy = np.nanmedian(paths["bmsy"][0] if "bmsy" in paths else bmsy, axis=-1)
    return Summary(scenario, "simulated", series, bmsy, chances, short.mean(-1), (short > 0).mean(-1))


def _series_columns(summary: Summary, projector: Projector, years: Any) -> Iterator[dict[str, Any]]:
    stocks = np.array(projector.stocks, dtype=object)
    for name, values in summary.series.items():
        by_fleet = name == "fleet_catch"
        stock = stocks[np.asarray(projector.fleet_stock, dtype=int)] if by_fleet else stocks
        if by_fleet:
            stock[np.isin(stock, projector.sharing)] = ""
        fleet = np.array(projector.fleets if by_fleet else [""] * stocks.size, dtype=object)
        labels = {"scenario": summary.scenario, "method": summary.method, "quantity": name}
        yield (
            {key: np.full(stock.size * years.size, label, dtype=object) for key, label in labels.items()}
            | {
                "stock": stock.repeat(years.size),
                "fleet": fleet.repeat(years.size),
                "year": np.tile(years, stock.size),
            }
            | dict(
                zip(("estimate", "se", "lower", "upper"), values.swapaxes(1, 2).reshape(4, -1), strict=True)
            )
        )


def series_table(summaries: list[Summary], projector: Projector, years: Any) -> pd.DataFrame:
    parts = [part for summary in summaries for part in _series_columns(summary, projector, years)]
    return pd.DataFrame({key: np.concatenate([part[key] for part in parts]) for key in parts[0]})


def performance_table(
    paths: dict[str, Paths], projector: Projector, fit: Fit, b0: Any, limit: float
) -> pd.DataFrame:
    """`b0` is each replicate's [stocks, replicates]."""
    rows, last = [], projector.last_catch(fit)
    for scenario, path in paths.items():
        catch, depletion = path["catch"], np.nan_to_num(path[projector.measure] / b0)
        changes = np.abs(np.diff(catch, axis=0, prepend=np.broadcast_to(last[:, None], catch[:1].shape))).sum(
            axis=0
        )
        total = catch.sum(axis=0)
        columns = [
            catch.mean(axis=(0, 2)),
            np.median(np.divide(changes, total, out=np.zeros_like(total), where=total > 0), axis=-1),
            np.mean(depletion.min(axis=0) < limit, axis=-1),
            np.mean(path["shortfall"].any(axis=0), axis=-1),
            *_quantiles(depletion[-1]),
        ]
        rows += [(scenario, *row) for row in zip(projector.stocks, *columns, strict=True)]
    return pd.DataFrame(rows, columns=["scenario", "stock", *PERFORMANCE])


@dataclass(eq=False, repr=False, kw_only=True)
class Projection:
    """What `jjm.project` found. `method` in its tables is "delta" or "simulated"."""

    series: pd.DataFrame  # scenario, method, quantity, stock, fleet, year, estimate, se, lower, upper
    risk: pd.DataFrame  # a row for each scenario, method and stock
    performance: pd.DataFrame  # a row for each simulated scenario and stock
    kobe: pd.DataFrame  # probabilities of status for each scenario, method, stock and year
    kobe_matrix: pd.DataFrame  # some of them again, with a row for each catch and a column for each year
    warnings: list[str]
    converged: bool  # whether the fit, or the posterior, that it starts from did
    settings: dict[str, Any]
    _paths: dict[str, Paths]
    _coords: dict[str, Any]
    _status: Callable[[], pd.DataFrame]

    @cached_property
    def status(self) -> pd.DataFrame:
        """The probability of each Kobe quadrant in the fitted years, against the same Bmsy."""
        return self._status()

    @cached_property
    def replicates(self) -> "xr.Dataset":
        """Every simulated path, for statistics of your own."""
        import xarray as xr

        if not self._paths:
            raise InputError("this projection has no replicates.")
        variables = {
            name: (
                ("scenario", "year", "fleet" if name == "fleet_catch" else "stock", "replicate"),
                np.stack([paths[name] for paths in self._paths.values()]),
            )
            for name in next(iter(self._paths.values()))
        }
        return xr.Dataset(variables, {"scenario": list(self._paths), **self._coords})

    def _headline(self) -> list[str]:
        years = self._coords["year"]
        title = f"Projection of {self.settings['model']}, {years[0]} to {years[-1]}"
        lines = [title, self.settings["conditions"]] if self.settings["conditions"] else [title]
        return [*lines, *(f"Warning: {text}" for text in self.warnings)]

    def _tables(self) -> list[pd.DataFrame]:
        """As printed: without the stock where there is one, and with digits that mean something."""
        dropped = ["stock"] if len(self._coords["stock"]) == 1 else []
        # Of the risks of falling below Blim, the last year's will do on a screen.
        risk = self.risk.drop(columns=self.risk.filter(like="p_below_blim").columns[:-1])
        tables = [table.drop(columns=dropped) for table in (risk, self.performance) if len(table)]
        return [
            table.round({name: 3 for name in table if name.startswith(("p_", "final_"))}) for table in tables
        ]

    def __repr__(self) -> str:
        tables = [table.to_string(index=False, float_format=_number, na_rep="-") for table in self._tables()]
        return "\n\n".join(["\n".join(self._headline()), *tables])

    def _repr_html_(self) -> str:
        title, *lines = map(escape, self._headline())
        tables = "".join(
            table.to_html(index=False, float_format=_number, na_rep="-") for table in self._tables()
        )
        return f"<h4>{title}</h4><p>{'<br>'.join(lines)}</p>{tables}"


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{round(value, 9):.4g}"
