"""The ASPM on the engine."""

from typing import Any, Self

import numpy as np

from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.model import Findings
from jjm.models.aspm import closed_loop, dynamics, lengths, outputs, projection, selectivity
from jjm.models.aspm.spec import STOCK_SERIES, AspmSpec
from jjm.models.catch_driven import indices
from jjm.models.catch_driven.future import optional_sd
from jjm.models.catch_driven.leaves import M_BOUNDS, STEEPNESS_BOUNDS, Leaves, ample_b0, b0_bounds
from jjm.models.catch_driven.model import CatchDriven, listed
from jjm.models.closed_loop import Future, Observer
from jjm.models.projection import Projector, number_option

SIGMA_R_BOUNDS = (0.01, 3.0)
EXTRA_MORTALITY_BOUNDS = (0.0, 0.999)
PROJECTED_YEARS = 30


class Aspm(CatchDriven):
    """An age-structured production model. `b0` is the unfished spawning biomass, the paper's Ksp."""

    scan_step = 0.15

    def __init__(self, spec: AspmSpec) -> None:
        catch, leaves = np.array([fleet.catch for fleet in spec.fleets]), Leaves()
        years, ages = spec.first_year + np.arange(catch.shape[1]), np.arange(spec.maturity.size)
        weight, fleets = spec.growth.weight(ages, spec.catch_unit), [fleet.name for fleet in spec.fleets]
        leaves.add("M", spec.M, 0.2, M_BOUNDS, phase=3)
        leaves.add("steepness", spec.steepness, 0.75, STEEPNESS_BOUNDS, phase=3)
        size = ample_b0(catch.sum(axis=0), 0.15 * leaves.natural("M"))
        leaves.add("log_b0", spec.b0, size, b0_bounds(catch.sum(axis=0).max()))
        if spec.sigma_r is not None:
            leaves.add("log_sigma_r", spec.sigma_r, 0.5, SIGMA_R_BOUNDS, phase=3)
        leaves.add_series("recruitment_deviation", 0.0, "deviation_year", spec.deviation_years, phase=2)
        events = dict(sorted(spec.extra_mortality.items()))
        leaves.add("extra_mortality", events, 0.3, EXTRA_MORTALITY_BOUNDS, dim="mortality_year", phase=2)

        follows = np.array([[*fleets, *STOCK_SERIES].index(index.of[0]) for index in spec.indices])
        r0 = leaves.natural("log_b0") / (np.exp(-leaves.natural("M") * ages) @ (weight * spec.maturity))
        typical = np.where(follows == len(fleets) + 1, r0, 0.7 * leaves.natural("log_b0"))
        data, index_labels = indices.arrange(
            spec.indices, spec.errors, spec.first_year, leaves, typical, explicit=spec.random_deviations
        )
        compositions, labels = lengths.arrange(spec, leaves)
        data |= compositions | {
            "catch": catch,
            "weight": weight,
            "fecundity": weight * spec.maturity,
            "blocks": selectivity.arrange(spec, years, leaves),
            "follows": follows,
            "deviation_year": np.equal.outer(years, spec.deviation_years).astype(float),
            "extra_mortality_year": np.equal.outer(years, list(events)).astype(float),
            "normalised": float(spec.random_deviations or bool(spec.sigma_r and spec.sigma_r.estimate)),
            "max_exploitation": float(spec.max_exploitation),
            "shortfall_penalty": float(spec.shortfall_penalty),
        }
        coords = {"stock": [spec.stock], "fishery": fleets, "year": years, "age": ages}
        super().__init__(
            spec,
            (dynamics.objective, outputs.derived, outputs.details),
            leaves,
            data,
            labels={"index": index_labels, **labels},
            dims=outputs.DIMS,
            coords=coords | {"length": spec.length_classes, "length_set": [s.name for s in spec.lengths]},
            masses=("exploitable_biomass", "parent_ssb", "ssb_unfished"),
            random=["recruitment_deviation"] * spec.random_deviations,
        )

    def projector(
        self, *, sigma_r: float | None = None, autocorrelation: float = 0.0, future_q: str = "last"
    ) -> Projector:
        """`sigma_r` is the fit's by default. With `future_q = "first"`, a q that changed reverts."""
        settings = {
            "future_sigma": optional_sd("sigma_r", sigma_r),
            "autocorrelation": number_option("autocorrelation", autocorrelation, -1.0, 1.0),
        }
        return self._projector(
            projection.begin, projection.step, settings, normals=2, future_q=future_q, years=PROJECTED_YEARS
        )

    def future(self, years: int) -> Future:
        """The model with later years, for refits in a closed loop."""
        return closed_loop.future(self, years)

    def observer(self) -> Observer:
        return closed_loop.observer(self.spec)

    def _changed(self, method: str, arguments: dict[str, Any], **attributes: Any) -> Self:
        """The deviations' density gains its constant once they are integrated out or sigma_r is released."""
        other = super()._changed(method, arguments, **attributes)
        if other.random.any() or other._sigma_r_is_free():
            return other.replace(data={**other.data, "normalised": 1.0})
        return other

    def _sigma_r_is_free(self) -> bool:
        return bool(self.free[self.layout.positions.get("log_sigma_r", [])].any())

    def _informative_rows(self) -> Any:
        ahead = self.data["follows"][self.rows.index] == len(self.spec.fleets) + 1
        return self.spec.first_year + self.rows.year + ahead <= self.last_year

    def _uninformed(self) -> Mask:
        mask, at = super()._uninformed(), self.layout.positions
        for name in ("recruitment_deviation", "extra_mortality", "selectivity_centre", "selectivity_width"):
            if name in at:
                labels = self.coords[self.dims[name][0]]
                mask[at[name]] = [int(str(label).rpartition(",")[2]) > self.last_year for label in labels]
        if "log_length_sigma" in at:
            rows, counts = self.data["length_rows"], self.observed("lengths").weight > 0
            mask[at["log_length_sigma"]] = (rows.member @ counts) @ rows.log_length_sigma == 0
        return mask

    def unobserved(self) -> dict[str, Mask]:
        masks = super().unobserved()
        if "lengths" in self.data:
            masks["length_sigma"] = self.data["length_rows"].member @ self.observed("lengths").weight == 0
        return masks

    def _neutral(self) -> Vector:
        """A selectivity period that a peel drops keeps its start, and an extra mortality does not happen."""
        start = super()._neutral()
        start[self.layout.positions.get("extra_mortality", [])] = 0.0
        return start

    def _has_own_density(self) -> Mask:
        mask = super()._has_own_density()
        mask[self.layout.positions.get("recruitment_deviation", [])] = True
        return mask

    def review(self, fit: Findings) -> list[str]:
        warnings, limit = super().review(fit), self.spec.max_exploitation
        demand = fit.detail_values["largest_share_taken"][0, : self.data["last"] + 1]
        if (over := np.flatnonzero(demand > limit)).size:
            warnings.append(
                f"The catch of {listed(str(self.spec.first_year + y) for y in over)} needs more than "
                f"{limit:.0%} of an age class, so the penalty at max_exploitation binds. It limits how small "
                "the stock can be: b0 and its standard error reflect that setting as much as the data."
            )
        if self._sigma_r_is_free() and not self.random.any():
            warnings.append(
                "Penalised likelihood drives an estimated sigma_r towards zero. "
                "To estimate it, state recruitment.random = true or sample the posterior."
            )
        return warnings + self._review_msy(fit)
