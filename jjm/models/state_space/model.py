"""The state-space model on the engine."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from jjm.engine import Model
from jjm.engine.definition import peeling
from jjm.engine.definition.model import Findings
from jjm.errors import InputError
from jjm.models.closed_loop import Future, Observer
from jjm.models.projection import Projector, number_option, whole_option
from jjm.models.state_space import closed_loop, outputs, parameters, projection
from jjm.models.state_space.equations import objective
from jjm.models.state_space.reference_points import HIGHEST_F
from jjm.models.state_space.setup import CATCH, Arrangement, Setup, catch_tables, mean_m, recent
from jjm.models.state_space.spec import StateSpaceSpec


class StateSpace(Model):
    """The model of the R package SAM (Nielsen and Berg 2014)."""

    spec: StateSpaceSpec
    peel_rule = "series"
    first_states = (0.0, 10.0)  # as SAM has them for residuals

    def __init__(self, spec: StateSpaceSpec) -> None:
        self.spec = spec
        arranged = Arrangement(spec)
        leaves = parameters.leaves(arranged)
        coords = {"stock": [spec.stock], "fishery": [spec.catch.name], "year": spec.years, "age": spec.ages}
        super().__init__(
            objective,
            {name: leaf.start for name, leaf in leaves.items()},
            {**arranged.observed, "setup": arranged.setup},
            fixed=["M"],
            bounds={name: ends for name, ends in parameters.BOUNDS.items() if name in leaves},
            random=["log_n", "log_f"],
            derived=outputs.derived,
            details=outputs.details,
            dims={name: leaf.dims for name, leaf in leaves.items()} | outputs.DIMS,
            coords=coords | {dim: labels for dim, labels in arranged.coords.items() if labels},
            labels=arranged.labels,
            units=dict.fromkeys(outputs.IN_CATCH_UNITS, spec.catch_unit)
            | dict.fromkeys(outputs.RATES, "per year"),
            name=spec.name,
        )
        self._take_settings()

    def _take_settings(self) -> None:
        """A parameter that is given a start is estimated, even M."""
        for table, values in (("start", self.spec.start), ("fixed", self.spec.fixed)):
            for name, value in values.items():
                try:
                    at, given = self.elements.find_value(name, value)
                    self.start[at], self.free[at] = given, table == "start"
                    self._check_inside(self.start, at, "value")
                except InputError as error:
                    raise InputError(error.cause, place=f"{table}.{name}") from None
        self.phase = np.maximum(self.phase, self.free)

    @property
    def setup(self) -> Setup:
        return self.data["setup"]

    @property
    def last_full_year(self) -> int:
        """The last year with a catch."""
        counted = self.spec.catch.years[self.observed(CATCH).weight.any(axis=1)]
        return int(counted.max(initial=self.spec.years[0]))

    def kept_rows(self, years: int, rule: peeling.Rule) -> dict[str, peeling.Rows]:
        """As in SAM, a series ends with its table, even if the last rows are missing."""
        if rule != "series":
            return super().kept_rows(years, rule)
        return {
            name: each.year <= each.year.max() - self.peeled - years for name, each in self.labels.items()
        }

    def _shortened(self, whole: Self, years: int, rule: peeling.Rule) -> Self:
        """Later states stay, since with no observations their density integrates to one."""
        spec, last = self.spec, self.last_full_year
        if not self.observed(CATCH).weight.any():
            raise InputError(f"cannot peel {years} years from '{self.name}': no catch would be left")
        setup = self.setup._replace(
            **catch_tables(spec, last),
            has_catch=self.setup.has_catch * (spec.years <= last),
            recent=recent(spec, last, spec.biology_years, spec.selectivity_years),
        )
        if "M" in {*spec.fixed, *spec.start}:  # a stated M is the mean of the years that are left
            setup = setup._replace(m_pattern=spec.biology.natural_mortality / mean_m(spec, self.last_year))
        unseen = np.zeros(self.start.size, dtype=bool)
        if spec.breaks:
            unseen[self.layout.positions["log_mean_recruitment"][1:]] = (
                np.array(spec.breaks) >= self.last_year
            )
        return self.replace(data={**self.data, "setup": setup}).hold(unseen)

    def future(self, years: int) -> Future:
        """The model with later years, for refits in a closed loop."""
        return closed_loop.future(self, years)

    def observer(self) -> Observer:
        return closed_loop.observer(self)

    def review(self, fit: Findings) -> list[str]:
        return outputs.review(fit)

    def projector(
        self,
        *,
        recruitment_years: str | Sequence[int] | None = None,
        biology_years: int | None = None,
        selectivity_years: int | None = None,
        max_f: float = HIGHEST_F,
    ) -> Projector:
        """Recruits follow the model, or have the median and spread of `recruitment_years`.

        Biology and selectivity are means over the last years with a catch. `max_f` limits the Fbar that a
        catch may call for.
        """
        spec, last = self.spec, self.last_full_year
        given = {"biology_years": biology_years, "selectivity_years": selectivity_years}
        counts = [
            getattr(spec, name) if count is None else whole_option(name, count, 1, last - spec.years[0] + 1)
            for name, count in given.items()
        ]
        typical: list[int] = []
        if recruitment_years is not None:
            typical = projection.years_of_recruitment(
                recruitment_years, spec.years[spec.years <= self.last_year]
            )
        (value, weight), fleet = self.observed(CATCH), self.setup.catch
        numbers = np.zeros_like(self.setup.catch_weight)
        numbers[slice(*fleet.rows)] = np.where(weight > 0, value, 0.0) @ fleet.ages.T
        return projection.projector(
            spec,
            self.setup._replace(recent=recent(spec, last, *counts)),
            np.sum(numbers * self.setup.catch_weight, axis=1),
            last_catch_year=last,
            last_year=self.last_year,
            recruitment_years=typical,
            highest_f=number_option("max_f", max_f, 0.001, 100),
        )
