"""What every plot function does alike: take a result or its folder, draw in the style, and add caveats."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar, cast

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jjm.errors import InputError, suggest
from jjm.report.estimates import interval
from jjm.report.folder import KINDS, Folder
from jjm.report.style import DARK, PALE, SETTINGS, Figure

if TYPE_CHECKING:
    import xarray as xr

    from jjm.engine import Fit

Plot = TypeVar("Plot", bound=Callable[..., Figure])
_MAKERS = {"posterior": "jjm.sample", "projection": "jjm.project", "cpue": "jjm.surveys.standardise_cpue"}
_MARKS = {"fit": "pointwise", "posterior": "sample_stats", "cpue": "year_effects"}


class NothingToDraw(InputError):
    """The result lacks what this figure shows. The report passes over such a figure."""


def styled(function: Plot) -> Plot:
    @wraps(function)
    def plot(*arguments: Any, **options: Any) -> Figure:
        with matplotlib.rc_context(SETTINGS), np.errstate(all="ignore"):
            return function(*arguments, **options)

    return cast(Plot, plot)


def taken(given: Any, kind: str, plot: str) -> Any:
    """A result of that kind, from itself or from its folder."""
    if isinstance(given, str | PathLike) and kind != "cpue":
        return Folder(given).result(kind)
    if kind in _MARKS:
        good = hasattr(given, _MARKS[kind])
    else:
        table = (
            given if isinstance(given, pd.DataFrame) else getattr(given, next(iter(KINDS[kind].tables)), 0)
        )
        good = isinstance(table, pd.DataFrame) and {*KINDS[kind].columns.split()} <= {*table.columns}
    if not good:
        maker = _MAKERS.get(kind, f"jjm.{kind}")
        raise InputError(f"jjm.plots.{plot} takes what {maker} returns, not this {type(given).__name__}")
    return given


def draws(kind: str) -> Callable[[Plot], Plot]:
    """Make a plot function of one that draws a result of this kind."""

    def decorate(function: Plot) -> Plot:
        @wraps(function)
        def plot(result: Any, /, *arguments: Any, **options: Any) -> Figure:
            result = taken(result, kind, function.__name__)
            figure = function(result, *arguments, **options)
            if caveat := _caveat(result, kind):
                figure.warn(caveat)
            return figure

        return styled(cast(Plot, plot))

    return decorate


def _caveat(result: Any, kind: str) -> str:
    if kind in ("fit", "posterior") and not result.converged:
        return f"NOT CONVERGED: do not use this {kind} for advice."
    if kind == "projection" and getattr(result, "converged", None) is False:
        return "NOT CONVERGED: the fit or posterior that this starts from did not converge."
    if kind in KINDS and any(
        each.startswith("The base fit is not") for each in getattr(result, "warnings", ())
    ):
        return "NOT CONVERGED: the base fit is not a verified minimum."
    return ""


def converged_rows(table: pd.DataFrame) -> pd.DataFrame:
    good = pd.DataFrame(table)[table["converged"].to_numpy(dtype=bool)]
    if good.empty:
        raise NothingToDraw("none of these fits converged, so there is nothing to draw")
    return good


def mention_failures(figure: Figure, table: pd.DataFrame, what: str, by: str | None = None) -> None:
    """Say how many refits are left out. `by` is the column that tells them apart, where a row is not one."""
    each = (table.drop_duplicates(by) if by else table)["converged"].astype(bool)
    if not each.all():
        figure.warn(f"Left out: {(~each).sum()} of {len(each)} {what}, which did not converge.")


def chosen(
    asked: str | Iterable[str] | None, known: Iterable[str], usual: Iterable[str], what: str
) -> list[str]:
    """The names that were asked for; or else the usual ones, or the first few of a model that has none."""
    known = list(dict.fromkeys(known))
    if not known:
        raise NothingToDraw(f"this result has no {what} to draw")
    if asked is None:
        return [name for name in usual if name in known] or known[:4]
    names = [asked] if isinstance(asked, str) else list(asked)
    for name in names or [""]:
        if name not in known:
            raise InputError(f"there is no {what} '{name}' here. {suggest(name, known)}")
    return names


def array(fit: "Fit", name: str, *dims: str) -> "xr.DataArray | None":
    """A derived quantity or a detail, if it has these dimensions. A peel's ends in its last year."""
    from jjm.engine.results.tables import labelled

    values = fit.detail_values | fit.derived_values
    if name not in values:
        return None
    found = labelled(fit.model, {name: values[name]})[name]
    if dims and found.dims != dims:
        return None
    if "year" in found.dims and any(method == "peel" for method, _ in fit.model.changes):
        return found.sel(year=slice(None, fit.model.last_year))
    return found


def needed(fit: "Fit", name: str, *dims: str) -> "xr.DataArray":
    if (found := array(fit, name, *dims)) is None:
        shape = f" by {', '.join(dims)}" * bool(dims)
        raise NothingToDraw(f"'{fit.model.name}' reports no '{name}'{shape}, which this plot needs")
    return found


def units_of(fit: Any) -> Mapping[str, str]:
    """Of a fit that is given only to label another result."""
    return {} if fit is None else taken(fit, "fit", "…(fit=)").model.units


def band(panel: Axes, rows: pd.DataFrame, name: str = "Estimate") -> None:
    """One series from its columns quantity, year, estimate and se."""
    if "se" in rows and rows["se"].notna().any():
        limits = interval(rows)
        panel.fill_between(rows["year"], *limits, color=PALE, linewidth=0, label="95% interval")
    panel.plot(rows["year"], rows["estimate"], color=DARK, label=name)
