"""What the analyses that refit a model have in common: the table that they return, and its columns."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jjm.engine import Fit, Model
from jjm.engine.batches.refit import Refit
from jjm.engine.fitting import check_current
from jjm.engine.results.tables import dims_of
from jjm.errors import InputError

MOST_IN_HEADLINE = 12  # values of one quantity; a longer one would swamp a table
SAME_OBJECTIVE = 1e-3


class BatchTable(pd.DataFrame):
    """A data frame with `warnings`, and further results as attributes. A part of it is a plain data frame."""

    _metadata: ClassVar[list[str]] = ["warnings"]
    _printed: ClassVar[tuple[str, ...]] = ()  # attributes that are printed below the table
    warnings: list[str]

    def __init_subclass__(cls) -> None:
        cls._metadata = [*cls._metadata, *cls.__annotations__]  # pandas takes other names for columns

    @classmethod
    def of(cls, table: pd.DataFrame, **attributes: Any) -> Self:
        result = cls(table)
        for name, value in attributes.items():
            setattr(result, name, value)
        return result

    def _below(self) -> list[pd.DataFrame]:
        return [table for name in self._printed if len(table := getattr(self, name, ()))]

    def __repr__(self) -> str:
        warnings = [f"Warning: {text}" for text in getattr(self, "warnings", ())]
        return "\n\n".join([super().__repr__(), *map(repr, self._below()), *warnings])

    def _repr_html_(self) -> str:
        tables = "".join(table._repr_html_() or "" for table in [pd.DataFrame(self), *self._below()])
        return tables + "".join(f"<p><b>Warning:</b> {escape(w)}</p>" for w in getattr(self, "warnings", ()))


def check_fit(fit: Any, function: str) -> list[str]:
    """Refuse what is no fit, and give the warning that one that did not converge needs."""
    if not isinstance(fit, Fit):
        raise InputError(f"jjm.{function} takes a fit, such as jjm.fit(model), not a {type(fit).__name__}")
    check_current(fit)
    return [] if fit.converged else [f"The base fit is not a verified minimum. {fit.verdict}"]


def failures(results: Sequence[Refit], names: Iterable[Any], what: str) -> list[str]:
    """A warning that names the refits that did not converge."""
    failed = [(name, each) for name, each in zip(names, results, strict=True) if not each.converged]
    if not failed:
        return []
    named = "; ".join(f"{name} ({each.status})" for name, each in failed[:8]) + "; …" * (len(failed) > 8)
    reason = next((f" Of {name}: {each.warnings[0]}" for name, each in failed if each.warnings), "")
    return [
        f"{len(failed)} of {len(results)} {what} did not converge, and are marked and left out of summaries: "
        f"{named}.{reason}"
    ]


def outcome(result: Refit) -> dict[str, Any]:
    return {
        "objective": result.objective,
        "converged": result.converged,
        "status": result.status,
        "max_gradient": result.max_gradient,
    }


def side_by_side(parts: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """Tables as one, and the columns of each part. A name already taken gets its part's name added."""
    columns: dict[str, Any] = {}
    names: dict[str, list[str]] = {part: [] for part in parts}
    for part, table in parts.items():
        for name, values in table.items():
            names[part].append(f"{name} ({part})" if name in columns else str(name))
            columns[names[part][-1]] = values.to_numpy()
    return pd.DataFrame(columns), names


class Quantities:
    """A model's derived values laid end to end, and `rows`, which says what each is.

    Its columns: quantity, label (all but the year), year, position within the quantity, and name.
    """

    def __init__(self, model: Model, derived: Mapping[str, Any]) -> None:
        self.model, self.sizes = model, {name: np.size(value) for name, value in derived.items()}
        rows = []
        for quantity, value in derived.items():
            dims, shape = dims_of(model, quantity, value), np.shape(value)
            axes = [model.coords.get(dim, range(size)) for dim, size in zip(dims, shape, strict=True)]
            several = any(size > 1 for dim, size in zip(dims, shape, strict=True) if dim != "year")
            for position, labels in enumerate(product(*axes)):
                label = ",".join(str(each) for dim, each in zip(dims, labels, strict=True) if dim != "year")
                year = labels[dims.index("year")] if "year" in dims else None
                rows.append(
                    (quantity, label, year, position, f"{quantity}[{label}]" if several else quantity)
                )
        self.rows = pd.DataFrame(rows, columns=["quantity", "label", "year", "position", "name"])
        self.rows["year"] = pd.to_numeric(self.rows["year"]).convert_dtypes()

    def flat(self, values: Mapping[str, Any]) -> Any:
        """The values in the order of `rows`; NaN where a refit has none."""
        parts = [
            np.ravel(values[name]) if name in values else np.full(size, np.nan)
            for name, size in self.sizes.items()
        ]
        return np.concatenate([np.zeros(0), *parts])

    def until(self, last_year: int | None = None) -> Any:
        """Which rows are by year, up to a year. By default, all but the years that a peel has dropped."""
        if last_year is None and any(method == "peel" for method, _ in self.model.changes):
            last_year = self.model.last_year
        within = self.rows["year"] <= (np.inf if last_year is None else last_year)
        return within.fillna(False).to_numpy(dtype=bool)

    def headline(self, values: Sequence[Mapping[str, Any]], last_year: int | None = None) -> pd.DataFrame:
        """A row for each set of values: every series' last year, and the quantities that have no year."""
        years = self.rows["year"]
        if last_year is None and years.notna().any():
            last_year = self.model.last_year if "year" in self.model.coords else years.max()
        rows = (
            self.rows[years.isna() | (years == last_year).fillna(False)]
            if last_year is not None
            else self.rows
        )
        rows = rows[rows.groupby("quantity")["name"].transform("size") <= MOST_IN_HEADLINE]
        at = rows.index.to_numpy()
        table = np.reshape([self.flat(each)[at] for each in values], (len(values), len(rows)))
        return pd.DataFrame(table, columns=list(rows["name"]))

    def series(self, result: Refit, last_year: int | None = None) -> pd.DataFrame:
        """As a fit's `series`: quantity, stock, year, estimate, se."""
        table = self.rows[["quantity", "label", "year"]].rename(columns={"label": "stock"})
        table = table.assign(estimate=self.flat(result.derived), se=self.flat(result.derived_errors))
        return table[self.until(last_year)]
