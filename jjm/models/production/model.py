"""The production model on the engine."""

from typing import Any

import numpy as np

from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.model import Findings
from jjm.models.catch_driven import closed_loop, indices
from jjm.models.catch_driven.future import optional_sd
from jjm.models.catch_driven.leaves import SIGMA_BOUNDS, Leaves, ample_b0, b0_bounds
from jjm.models.catch_driven.model import BY_YEAR, CatchDriven
from jjm.models.closed_loop import Future
from jjm.models.production import dynamics, projection
from jjm.models.production.spec import SHAPED, ProductionSpec
from jjm.models.projection import Projector

R_BOUNDS = (1e-3, 3.0)
P_BOUNDS = (0.05, 0.95)
DEPLETION_BOUNDS = (0.01, 2.0)
SCANNED_R = (0.03, 0.1, 0.2, 0.4, 0.8)
SCANNED_DEPLETION = (0.25, 0.5, 0.8)
DIMS = {"r": ("stock",), "current_surplus_production": ("stock",), "surplus_production": BY_YEAR}


class Production(CatchDriven):
    """A biomass dynamic model. Its series run to the start of the year after the last catch."""

    scan_step = 0.12

    def __init__(self, spec: ProductionSpec) -> None:
        years, leaves = spec.first_year + np.arange(spec.catch.size + 1), Leaves()
        state_space = spec.sigma_process is not None
        leaves.add("log_r", spec.r, 0.3, R_BOUNDS)
        leaves.add("initial_depletion", spec.initial_depletion, 0.8, DEPLETION_BOUNDS, phase=2)
        if spec.curve in SHAPED:
            leaves.add("p", spec.p, 0.4, P_BOUNDS, phase=2)
        size = ample_b0(spec.catch, leaves.natural("log_r") / 6, leaves.natural("initial_depletion"))
        leaves.add("log_b0", spec.b0, size, b0_bounds(spec.catch.max()))
        biomass = leaves.natural("log_b0") * leaves.natural("initial_depletion") * _trend(spec, years)
        typical = [
            biomass[index.years - spec.first_year].mean() if index.years.size else 1.0
            for index in spec.indices
        ]
        data, labels = indices.arrange(
            spec.indices, spec.errors, spec.first_year, leaves, np.array(typical), explicit=state_space
        )
        if spec.sigma_process is not None:
            leaves.add("log_sigma_process", spec.sigma_process, 0.1, SIGMA_BOUNDS, phase=2)
            leaves.add_series("log_biomass", np.log(biomass[1:]), "later_year", years[1:])
        data |= {"catch": spec.catch[None], "curve": spec.curve}
        if spec.r_is == "intrinsic":
            data["intrinsic_r"] = True
        data |= {key: float(getattr(spec, key)) for key in ("max_exploitation", "shortfall_penalty")}
        super().__init__(
            spec,
            (dynamics.objective, dynamics.derived, dynamics.details),
            leaves,
            data,
            labels={"index": labels},
            dims=DIMS,
            coords={"stock": [spec.stock], "fishery": ["catch"], "year": years},
            masses=("current_surplus_production", "surplus_production"),
            random=["log_biomass"] * state_space,
        )

    def projector(self, *, sigma_process: float | None = None, future_q: str = "last") -> Projector:
        """`sigma_process` is the sd of ln biomass about each prediction: by default the fit's, or 0."""
        settings = {"future_sigma": optional_sd("sigma_process", sigma_process)}
        return self._projector(projection.begin, projection.step, settings, normals=1, future_q=future_q)

    @property
    def last_reported_year(self) -> int:
        return self.last_catch_year + 1

    def _uninformed(self) -> Mask:
        mask = super()._uninformed()
        if "log_biomass" in self.layout.positions:
            mask[self.layout.positions["log_biomass"][self.data["last"] + 1 :]] = True
        return mask

    def future(self, years: int) -> Future:
        """The model with later years, for refits in a closed loop."""
        catch = closed_loop.later_zeros(self.spec.catch, years)
        return closed_loop.future(self, years, ["log_biomass"], catch=catch)

    def _scan_lines(self, x: Vector) -> Any:
        lines = x[None]
        for name, scanned in (("log_r", np.log(SCANNED_R)), ("initial_depletion", SCANNED_DEPLETION)):
            if self.free[at := self.layout.positions[name]]:
                values = np.unique(np.clip(scanned, self.lower[at], self.upper[at]))
                lines = np.repeat(lines, values.size, axis=0)
                lines[:, at] = np.resize(values, len(lines))
        return lines

    def _has_own_density(self) -> Any:
        mask = super()._has_own_density()
        mask[self.layout.positions.get("log_biomass", [])] = True
        return mask

    def review(self, fit: Findings) -> list[str]:
        warnings = super().review(fit)
        if fit.derived_values["depletion"][0, : self.data["last"] + 2].min() > 0.98:
            warnings.append(
                "The catches hardly dent the fitted stock, so the indices set no upper limit on b0 or MSY."
            )
        return warnings


def _trend(spec: ProductionSpec, years: np.ndarray) -> np.ndarray:
    """A rough course of depletion: the longest index, flattened to stay above a half."""
    index = max(spec.indices, key=lambda index: index.years.size)
    level = np.interp(years, index.years, index.values)
    return 0.5 + 0.5 * level / level.max()
