"""`Fit`: what a fit found, as pytrees, tables and labelled arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.search import VERIFIED
from jjm.engine.results import tables
from jjm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """Estimates, errors and the verdict. An error that is unavailable is NaN."""

    model: Model
    objective: float
    components: dict[str, float]
    status: (
        str  # verified: "gradient", "bound", "kink", "evaluated"; not: "singular", "stalled", "not finite"
    )
    verdict: str
    max_gradient: float
    warnings: list[str]
    estimate: Vector  # [elements], in the order of `model.elements.names`
    errors: Vector  # [elements]
    on_bound: list[str]
    confounded: list[str]
    covariance_matrix: Matrix | None
    covariance_positions: Indices  # the elements that the matrix is over
    derived_values: dict[str, Any]
    derived_errors: dict[str, Any]
    detail_values: dict[str, Any]
    pointwise: dict[str, dict[str, Any]]  # per observed entry: expected, residual and loss
    evaluations: int
    ends: list[tuple[float, str]]  # the objective and status reached from each start
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)  # 95%, by profile, on a kink

    def __post_init__(self) -> None:
        for name, mask in self.model.concentrated().items():
            self.derived_errors[name] = np.where(mask, np.nan, self.derived_errors[name])

    @property
    def converged(self) -> bool:
        """Whether this is a verified minimum. `verdict` says how it was verified, or what went wrong."""
        return self.status in VERIFIED

    @property
    def parameters(self) -> Any:
        """The estimates, as the model's pytree."""
        return self.model.layout.unflatten(self.estimate)

    @property
    def se(self) -> Any:
        """Standard errors, as the model's pytree. Fixed parameters and those on a bound have none."""
        return self.model.layout.unflatten(self.errors)

    @property
    def covariance(self) -> "pd.DataFrame":
        """The inverse Hessian, over the estimated parameters that are not on a bound."""
        import pandas as pd

        if self.covariance_matrix is None:
            raise InputError(f"this fit has no covariance, as it has no usable Hessian. {self.verdict}")
        names = [self.model.elements.names[i] for i in self.covariance_positions]
        return pd.DataFrame(self.covariance_matrix, index=names, columns=names)

    @property
    def correlation(self) -> "pd.DataFrame":
        covariance = self.covariance
        sd = np.sqrt(np.diag(covariance))
        return covariance / np.outer(sd, sd)

    @property
    def derived(self) -> "xr.Dataset":
        return tables.labelled(self.model, self.derived_values)

    @property
    def derived_se(self) -> "xr.Dataset":
        """Delta-method standard errors of `derived`."""
        return tables.labelled(self.model, self.derived_errors)

    @property
    def details(self) -> "xr.Dataset":
        """The model's arrays that have no standard errors, such as numbers at age."""
        return tables.labelled(self.model, self.detail_values)

    @property
    def parameter_table(self) -> "pd.DataFrame":
        """One row an element: parameter, estimate, se, status, its bounds, and any profile interval."""
        return tables.parameters(self)

    @property
    def series(self) -> "pd.DataFrame":
        """Derived quantities by year: quantity, stock, year, estimate, se."""
        return tables.series(self)

    @property
    def quantities(self) -> "pd.DataFrame":
        """The derived quantities that are not by year: quantity, label, estimate, se."""
        return tables.quantities(self)

    @property
    def at_age(self) -> "pd.DataFrame":
        """Numbers, F and the other arrays by year and age: quantity, stock, fleet, year, age, estimate."""
        return tables.at_age(self)

    @property
    def observations(self) -> "pd.DataFrame":
        """One row for each declared observation that counts, and each bin of a composition."""
        return tables.observations(self)

    def _headline(self) -> Mapping[str, str]:
        lines = {
            "Verdict": self.verdict,
            "Objective": f"{self.objective:.5f}",
            "Parameters": f"{self.model.free.sum()} estimated, {(~self.model.free).sum()} fixed",
        }
        if hasattr(self.model, "conditions"):  # the years behind a stock model's reference points
            lines["Conditions"] = self.model.conditions
        return lines | {f"Warning {i}": text for i, text in enumerate(self.warnings, 1)}

    def __repr__(self) -> str:
        lines = [f"Fit of {self.model.name}", *(f"{key}: {text}" for key, text in self._headline().items())]
        parts = [table.to_string(index=False, float_format="{:.6g}".format) for table in tables.digest(self)]
        return "\n\n".join(["\n".join(lines), *parts])

    def _repr_html_(self) -> str:
        lines = "".join(f"<b>{key}:</b> {escape(text)}<br>" for key, text in self._headline().items())
        parts = "".join(t.to_html(index=False, float_format="{:.6g}".format) for t in tables.digest(self))
        return f"<h4>Fit of {escape(self.model.name)}</h4><p>{lines}</p>{parts}"
