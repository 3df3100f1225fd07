"""`Posterior`: ArviZ's own container, with the fit that the draws came from and a verdict on them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from html import escape
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jjm.engine.results.result import Fit
from jjm.engine.results.tables import DIGEST_ROWS
from jjm.engine.sampling import diagnostics
from jjm.engine.sampling.diagnostics import arviz
from jjm.engine.sampling.groups import SAMPLE, variables
from jjm.errors import InputError

IS_TREE = not arviz.__version__.startswith("0.")
WIDER = 10  # a posterior this many times wider than the standard error deserves a remark

_Container: Any = xr.DataTree if IS_TREE else arviz.InferenceData


@dataclass
class Origin:
    fit: Fit
    settings: dict[str, Any]  # of the run
    table: pd.DataFrame | None = None
    sizes: tuple[int, ...] = ()  # the chains and draws that the table is of

    def __deepcopy__(self, _: Any) -> "Origin":
        return replace(self, table=None)  # ArviZ copies in order to select


def estimated_positions(fit: Fit) -> np.ndarray:
    """Where each of the parameters' `columns` is in the fit's vector. A shared one comes several times."""
    places = fit.model.layout.places
    return places[fit.model.free[places]]


def columns(fit: Fit, data: xr.Dataset) -> tuple[Any, list[str], list[str]]:
    """The estimated elements, then the derived values: draws [chain, draw, columns], names and kinds."""
    model, blocks, names, kinds = fit.model, [], list[str](), list[str]()
    for (kind, name), variable in variables(fit).items():
        array = data[variable].transpose(*SAMPLE, ...)
        flat = array.values.reshape(*array.shape[:2], -1)
        labels = [",".join(map(str, each)) for each in product(*(array[d].values for d in array.dims[2:]))]
        keep = model.free[model.layout.positions[name].ravel()] if kind == "parameter" else True
        keep = np.broadcast_to(keep, len(labels))
        blocks.append(flat[..., keep])
        names += [f"{variable}[{each}]" if each else variable for each in np.array(labels, object)[keep]]
        kinds += [kind] * keep.sum()
    return np.concatenate(blocks, axis=-1), names, kinds


class Posterior(_Container):
    """Draws from a posterior: an `InferenceData` under ArviZ 0.23, and a `DataTree` under ArviZ 1."""

    __slots__ = ("_origin",)

    @property
    def origin(self) -> Origin:
        """The fit and the settings that these draws came from."""
        if (origin := getattr(self, "_origin", None)) is None:
            raise InputError(
                "this is derived from a posterior and has lost its fit: use the posterior itself"
            )
        return origin

    def group_data(self, name: str) -> xr.Dataset:
        """One group as a data set, under either version of ArviZ."""
        return self[name].to_dataset() if IS_TREE else self[name]

    def _datasets(self) -> dict[str, xr.Dataset]:
        return {name: self.group_data(name) for name in (self.children if IS_TREE else self.groups())}

    @property
    def fit(self) -> Fit:
        """The fit that the chains started from."""
        return self.origin.fit

    @property
    def draws(self) -> Any:
        """The whole parameter vector [chain, draw, elements], as `fit.estimate` has it."""
        fit, data = self.fit, self.group_data("posterior")
        whole = np.tile(fit.estimate, (data.sizes["chain"], data.sizes["draw"], 1))
        for (kind, name), variable in variables(fit).items():
            if kind == "parameter":
                whole[..., fit.model.layout.positions[name]] = data[variable].transpose(*SAMPLE, ...).values
        return whole

    @property
    def table(self) -> pd.DataFrame:
        """Mean, sd, quantiles, effective sample sizes and R-hat of each estimated or derived value."""
        origin, data = self.origin, self.group_data("posterior")
        sizes = tuple(data.sizes[dim] for dim in SAMPLE)
        if origin.table is None or origin.sizes != sizes:
            origin.table, origin.sizes = diagnostics.summarise(*columns(origin.fit, data)), sizes
        return origin.table.copy()

    def _faults(self) -> list[str]:
        diverging = self.group_data("sample_stats")["diverging"].values
        return diagnostics.faults(self.table, diverging, self.origin.settings.get("diverged_at", {}))

    @property
    def converged(self) -> bool:
        """Whether R-hat and the effective sample sizes pass, and no transition diverged."""
        return not self._faults()

    @property
    def warnings(self) -> list[str]:
        """Why the posterior has not converged, and any other caveats."""
        fit, found = self.fit, self._faults()
        at = estimated_positions(fit)
        if (wide := at[self.table["sd"].to_numpy()[: at.size] > WIDER * fit.errors[at]]).size:
            found.append(
                f"The posterior is over {WIDER} times wider than the fit's standard error for "
                f"{fit.model.elements.listing(wide)}. Bounds or priors may decide the result, not the data."
            )
        if not fit.converged:
            found.append(f"The chains started from a fit that is not a verified minimum. {fit.verdict}")
        return [*found, *fit.model.notes]

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The content of `sampling.json`. The headline figures are over all estimated parameters."""
        table, stats, settings = self.table, self.group_data("sample_stats"), self.origin.settings
        own, derived = table[table["kind"] == "parameter"], table[table["kind"] == "derived"]
        return {
            "model": self.fit.model.name,
            "converged": self.converged,
            "max_rhat": float(own["rhat"].max(skipna=False)),
            "min_ess_bulk": float(own["ess_bulk"].fillna(0).min()),
            "min_ess_tail": float(own["ess_tail"].fillna(0).min()),
            "divergences": int(stats["diverging"].sum()),
            "max_rhat_derived": float(derived["rhat"].max()),
            "min_ess_bulk_derived": float(derived["ess_bulk"].min()),
            "warnings": self.warnings,
            "parameters": len(own),
            "chains": stats.sizes["chain"],
            "draws": stats.sizes["draw"],
            "at_max_depth": int((stats["tree_depth"] >= settings["max_depth"]).sum()),
            **settings,
        }

    def _digest(self) -> tuple[list[str], pd.DataFrame]:
        """A few lines, and the rows of the table for the small parameters and for the last year."""
        about, table, model = self.diagnostics, self.table, self.fit.model
        lines = [
            f"Posterior of {model.name}: {about['chains']} chains of {about['draws']} draws",
            f"{'Converged' if about['converged'] else 'Not converged'}: "
            f"R-hat is at most {about['max_rhat']:.3f} "
            f"and bulk ESS at least {about['min_ess_bulk']:.0f}, with {about['divergences']} divergences.",
            *(f"Warning: {text}" for text in about["warnings"]),
        ]
        if len(table) > DIGEST_ROWS:
            sizes = table.groupby(table["name"].str.partition("[")[0])["name"].transform("size")
            short = sizes <= np.where(table["kind"] == "parameter", 8, 3)
            year = model.last_year if "year" in model.coords else None
            table = table[short | ((table["kind"] == "derived") & table["name"].str.endswith(f",{year}]"))]
        return lines, table.drop(columns=["kind", "ess_tail"]).head(2 * DIGEST_ROWS)

    def _is_whole(self) -> bool:
        return hasattr(self, "_origin") and "sample_stats" in self and "chain" in self["posterior"].dims

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        lines, table = self._digest()
        text = table.round({"ess_bulk": 0, "rhat": 3}).to_string(index=False, float_format="{:.5g}".format)
        return "\n".join([*lines, "", text, "", f"Groups: {', '.join(self._datasets())}"])

    __str__ = __repr__

    def _repr_html_(self) -> str:
        if not self._is_whole():
            return super()._repr_html_()
        (title, *lines), table = self._digest()
        rows = table.to_html(index=False, float_format="{:.5g}".format)
        return f"<h4>{escape(title)}</h4><p>{'<br>'.join(map(escape, lines))}</p>{rows}"

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not hasattr(self, "_origin"):
            return super().__reduce_ex__(protocol)
        return assemble, (self._datasets(), self._origin)

    # A DataTree builds its copies afresh, so these hand the fit on.

    def _passed_on(self, other: Any) -> Any:
        if isinstance(other, Posterior) and hasattr(self, "_origin"):
            other._origin = copy.deepcopy(self._origin)
        return other

    def copy(self, **options: Any) -> Any:
        return self._passed_on(super().copy(**options))

    def sel(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_on(super().sel(*arguments, **options))

    def isel(self, *arguments: Any, **options: Any) -> Any:
        return self._passed_on(super().isel(*arguments, **options))


def assemble(groups: Mapping[str, xr.Dataset], origin: Origin) -> Posterior:
    if IS_TREE:
        result = Posterior(children={name: xr.DataTree(data) for name, data in groups.items()})
    else:
        result = Posterior(**groups)
    result._origin = origin
    return result
