"""Stock reduction on the engine."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Findings
from jjm.engine.definition.peeling import Rule
from jjm.models.catch_driven import closed_loop, indices
from jjm.models.catch_driven.leaves import M_BOUNDS, STEEPNESS_BOUNDS, Leaves, ample_b0, b0_bounds
from jjm.models.catch_driven.model import CatchDriven
from jjm.models.closed_loop import Future
from jjm.models.projection import Projector, number_option
from jjm.models.stock_reduction import dynamics, outputs, projection
from jjm.models.stock_reduction.spec import StockReductionSpec


class StockReduction(CatchDriven):
    """Stock reduction. `b0` and `biomass` are recruited biomass, and `ssb` is that of mature females."""

    scan_step = 0.02  # the cap leaves narrow dips

    def __init__(self, spec: StockReductionSpec) -> None:
        species, leaves = spec.species, Leaves()
        names, ages = [each.name for each in species], 1.0 + np.arange(species[0].maturity.size)
        fished_by = np.array([[each.fishery == name for each in species] for name in spec.fisheries], float)
        catch = (
            fished_by / fished_by.sum(axis=1, keepdims=True)
        ).T @ spec.catch  # a shared catch, split evenly

        def add(name: str, start: Any, bounds: tuple[Any, Any], phase: int) -> None:
            settings = {each.name: getattr(each, name.removeprefix("log_")) for each in species}
            leaves.add(name, settings, start, bounds, dim="stock", phase=phase)

        add("M", 0.2, M_BOUNDS, 2)
        add("steepness", 0.75, STEEPNESS_BOUNDS, 2)
        sizes = [ample_b0(own, 0.25 * m) for own, m in zip(catch, leaves.natural("M"), strict=True)]
        add("log_b0", sizes, b0_bounds(catch.max(axis=1)), 1)
        follows = np.array([np.isin(names, index.of or names) for index in spec.indices], float)
        typical = 0.7 * follows @ leaves.natural("log_b0")
        data, labels = indices.arrange(spec.indices, spec.errors, spec.first_year, leaves, typical)
        weight = np.array([[sex.weight(ages, spec.catch_unit) for sex in each.growth] for each in species])
        data |= {
            "catch": spec.catch,
            "fished_by": fished_by,
            "follows": follows,
            "weight": weight,
            "fecundity": weight[:, 0] * [each.maturity for each in species],
            "vulnerability": np.array([each.vulnerability for each in species]),
            "relative_m": np.array([[[1.0], [each.male_relative_m]] for each in species]),
            "strength": np.array([np.append(each.year_class_strength, 1.0) for each in species]).T,
            "reference_f": np.array([each.reference_f or 0.0 for each in species]),
            "plus_group": spec.plus_group,
            "max_exploitation": float(spec.max_exploitation),
            "shortfall_penalty": float(spec.shortfall_penalty) or None,
        }
        coords = {
            "fishery": list(spec.fisheries),
            "year": spec.first_year + np.arange(spec.catch.shape[1]),
            "age": ages.astype(int),
            "sex": ["female", "male"],
            "fishing_mortality": outputs.F_VALUES,
        }
        functions = (dynamics.objective, outputs.derived, outputs.details)
        super().__init__(
            spec,
            functions,
            leaves,
            data,
            labels={"index": labels},
            dims=outputs.DIMS,
            coords=coords,
            masses=outputs.MASSES,
        )

    def projector(
        self, *, sigma_r: float = 0.0, autocorrelation: float = 0.0, future_q: str = "last"
    ) -> Projector:
        """`sigma_r` is the sd of the log of future year-class strengths, which the fit says nothing of."""
        settings = {
            "future_sigma": number_option("sigma_r", sigma_r, 0.0, 5.0),
            "autocorrelation": number_option("autocorrelation", autocorrelation, -1.0, 1.0),
        }
        projector = self._projector(
            projection.begin,
            projection.step,
            settings,
            normals=len(self.spec.species),
            future_q=future_q,
            measure="biomass",
            fleet_stock=self.data["fished_by"].argmax(axis=1),
        )
        return projection.SpeciesProjector(**vars(projector))

    def _shortened(self, whole: Self, years: int, rule: Rule) -> Self:
        """The strength of the year class after the last catch is not known yet."""
        other = super()._shortened(whole, years, rule)
        strength = self.data["strength"].copy()
        strength[other.data["last"] + 1 :] = 1.0
        return other.replace(data={**other.data, "strength": strength})

    def _largest_catch(self) -> Vector:
        fished_by = self.data["fished_by"]
        return ((fished_by / fished_by.sum(axis=1, keepdims=True)).T @ self.data["catch"]).max(axis=1)

    def future(self, years: int) -> Future:
        """The model with later years of average year classes, for refits in a closed loop."""
        species = tuple(
            replace(each, year_class_strength=np.append(each.year_class_strength, np.ones(years)))
            for each in self.spec.species
        )
        catch = closed_loop.later_zeros(self.spec.catch, years)
        return closed_loop.future(self, years, catch=catch, species=species)

    def _own_catch(self, stock: int) -> Any:
        return self.data["fished_by"][:, stock] @ self.data["catch"]

    def review(self, fit: Findings) -> list[str]:
        return super().review(fit) + self._review_msy(fit)
