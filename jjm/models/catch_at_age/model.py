"""The catch-at-age model on the engine."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from jjm.engine import Model
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Findings
from jjm.engine.definition.peeling import Rows, Rule
from jjm.errors import InputError
from jjm.models.catch_at_age import closed_loop, outputs, parameters, peel, projection, start_check
from jjm.models.catch_at_age.objective import objective
from jjm.models.catch_at_age.options import beyond_jjm
from jjm.models.catch_at_age.recruitment import all_regimes, arrange_regimes, arrange_weights
from jjm.models.catch_at_age.ridge import CatchRidge
from jjm.models.catch_at_age.selectivity import fleet_label
from jjm.models.catch_at_age.setup import Setup, arrange, looks_ahead, observations
from jjm.models.catch_at_age.spec import STEEPNESS_BOUNDS, CatchAtAgeSpec
from jjm.models.closed_loop import Future, Observer
from jjm.models.projection import Projector, number_option, whole_option

RECRUIT_DEVIATIONS = ("recruit_deviation", "next_recruit_deviation")


class CatchAtAge(Model):
    """`spec` is the specification as given, and `fitted_spec` has its own peel carried out."""

    def __init__(self, spec: CatchAtAgeSpec) -> None:
        self.spec, self.fitted_spec = spec, peel.without_peel(spec)
        if spec.random_recruitment:
            self.fitted_spec = replace(self.fitted_spec, recruitment_density="normalised")
        spec = self.fitted_spec
        setup = arrange(spec, spec.last_year)
        data, labels = observations(spec)
        leaves = parameters.leaves(spec, setup)
        coords = {dim: each for leaf in leaves.values() for dim, each in leaf.axes.items()}
        super().__init__(
            objective,
            {name: leaf.start for name, leaf in leaves.items()},
            {**data, "setup": setup},
            bounds={name: leaf.bounds for name, leaf in leaves.items()},
            phases={name: leaf.phase for name, leaf in leaves.items()},
            random=[name for name in RECRUIT_DEVIATIONS if spec.random_recruitment and name in leaves],
            derived=outputs.derived,
            details=outputs.details,
            dims={name: tuple(leaf.axes) for name, leaf in leaves.items()} | outputs.DIMS,
            coords={"age": spec.ages, "index": [], **coords},
            labels=labels,
            units=dict.fromkeys(outputs.IN_CATCH_UNITS, spec.catch_unit)
            | dict.fromkeys(outputs.RATES, "per year"),
            name=spec.name,
        )
        self.priors = parameters.priors(leaves, self.layout.positions)
        self._name_sets_by_stock()

    @property
    def setup(self) -> Setup:
        return self.data["setup"]

    def _name_sets_by_stock(self) -> None:
        """Let `M[North]` stand for the sets that stock North uses, where no other stock shares them."""
        stock_of = np.array([s for s, _ in all_regimes(self.fitted_spec)])
        for name, at in self.layout.positions.items():
            if (dim := self.dims[name][0]).endswith("_set"):
                used = getattr(self.setup.regimes, dim)
                for s, stock in enumerate(self.fitted_spec.stocks):
                    if not np.isin(used[stock_of == s], used[stock_of != s]).any():
                        self.elements.aliases[name, stock.name] = at[np.unique(used[stock_of == s])]

    def fix(self, values: Mapping[str, Any], *, keep_prior: bool = False) -> Self:
        """As for any model. Where M varies by age, the whole curve scales with the value given."""
        upper = self.upper.copy()
        if self.spec.curve in ("beverton_holt", "mean"):  # steepness may be held at 1, beyond JJM's bound
            at = self.layout.positions["steepness"]
            upper[at[upper[at] == STEEPNESS_BOUNDS[1]]] = 1.0
        other = Model.fix(self.replace(upper=upper), values, keep_prior=keep_prior)
        other = other.replace(upper=np.where(other.start > self.upper, upper, self.upper))
        for name in ("linf", "k", "first_length") * self.spec.growth_curve_weights:
            given, first = getattr(self.spec.growth_sets[0], name), self.layout.positions[f"log_{name}"][0]
            if given.phase <= 0 and not np.isclose(np.exp(other.start[first]), given.value, 1e-12, 0):
                raise InputError(
                    f"the weights of '{self.name}' come from the file's {name}, and would not follow "
                    "another value. Change it in the file, or in a variant."
                )
        mortality, at = self.setup.mortality, self.layout.positions["M"]
        scales = mortality.scales | ~(other.free | other.keeps_prior)[at]
        return other._with_setup(self.setup._replace(mortality=mortality._replace(scales=scales)))

    def with_random(self, names: Iterable[str]) -> Self:
        """As for any model. Random deviations take the normalised density, as JJM's penalties are none."""
        other = super().with_random(names)
        if not other.random[self.layout.positions["recruit_deviation"]].any():
            return other
        spec = replace(self.fitted_spec, recruitment_density="normalised")
        regimes, weights = arrange_regimes(spec, self.last_year), arrange_weights(spec, self.last_year)
        setup = self.setup._replace(regimes=regimes, recruitment=weights)
        return other._with_setup(setup).replace(fitted_spec=spec)

    def _peels_as_jjm(self, rule: Rule) -> bool:
        """A model that JJM can state takes its series rule, which reproduces its published retrospectives."""
        return rule == "series" and not beyond_jjm(self.spec)

    def kept_rows(self, years: int, rule: Rule) -> dict[str, Rows]:
        if self._peels_as_jjm(rule):
            kept = peel.series_rows(self, years)
        else:
            kept = super().kept_rows(years, rule)
            kept["catch"] = super().kept_rows(years, "calendar")["catch"]  # F is fitted up to the last year
        spec = self.fitted_spec
        leading = [fleet_label(spec, index) for index in spec.indices if looks_ahead(spec, index)]
        for name, labels in self.labels.items():  # by either rule, a survey keeps its year's lead
            within_lead = np.asarray(labels.year) <= self.last_year - years + 1
            kept[name] = np.where(np.isin(labels.source, leading), within_lead, kept[name])
        return kept

    def _shortened(self, whole: Self, years: int, rule: Rule) -> Self:
        """The model up to an earlier year: nothing after it is estimated or penalised."""
        spec = peel.with_own_mean_m(self.fitted_spec, whole.last_year, self.last_year)
        other = self._rearranged(
            peel.series_settings(spec, years, whole.last_year) if self._peels_as_jjm(rule) else spec
        )
        if not other.setup.recruitment.curve.any(axis=(0, 2)).all():
            raise InputError(
                f"cannot peel {years} years from '{self.name}': a stock would lose all its curve years"
            )
        return other

    def without_empty_sources(self, whole: Self) -> Self:
        gone = peel.observed_fleets(whole) - peel.observed_fleets(self)
        return self._rearranged(peel.without_selectivity_of(self.fitted_spec, gone)) if gone else self

    def _rearranged(self, spec: CatchAtAgeSpec) -> Self:
        """The model of a specification with the same shapes, up to its last year. What that drops is held."""
        setup = arrange(spec, self.last_year)
        setup = setup._replace(mortality=setup.mortality._replace(scales=self.setup.mortality.scales))
        other = self._with_setup(setup).replace(fitted_spec=spec)
        (phase_before, start_before), (phase, start) = self._stated(), other._stated()
        # A fixed R0 follows the catches, and what is dropped keeps no memory of a fit that saw later years.
        renewed = ~self.free & (self.start == start_before)
        other = other.replace(start=np.where(renewed, start, self.start))
        return other.hold((phase_before > 0) & (phase <= 0), start)

    def review(self, fit: Findings) -> list[str]:
        spec, warnings = self.fitted_spec, start_check.review(fit) + outputs.review(fit)
        own_parents = (
            spec.first_age == 0 and spec.curve != "mean" and self.setup.fecundity_by_year[..., 0].any()
        )
        if own_parents and spec.recruitment_density == "normalised":
            warnings.append(
                "Recruits spawn at age 0, so they add to their own parents and the recruitment density is "
                "only nearly normalised. Set the maturity of age 0 to zero to make it exact."
            )
        return warnings

    @property
    def conditions(self) -> str:
        """Which years the current reference points and the projections average."""
        return outputs.all_conditions(self.setup, self.last_year)

    def projector(
        self,
        *,
        autocorrelation: float | None = None,
        max_f: float = 5.0,
        bmsy_years: int = 10,
        biology_years: int | None = None,
        future_selectivity_years: int | None = None,
    ) -> Projector:
        """`max_f` limits the F that a catch may call for. Bmsy is the mean over the last `bmsy_years`.

        `autocorrelation` is by default the fit's, or 0. The years to average are by default the model's.
        """
        options = projection.Options(
            None if autocorrelation is None else number_option("autocorrelation", autocorrelation, -1, 1),
            number_option("max_f", max_f, 0.001, 100),
            whole_option("bmsy_years", bmsy_years, 1, 1000),
        )
        return projection.projector(self, self.fitted_spec, options, biology_years, future_selectivity_years)

    def future(self, years: int) -> Future:
        """The model with later years, for refits in a closed loop."""
        return closed_loop.future(self, years)

    def observer(self) -> Observer:
        return closed_loop.observer(self)

    def ridge(self, fit: Any) -> CatchRidge:
        """How F must move to keep the catches, which the sampler uses to take longer steps."""
        return CatchRidge.at(fit)

    def _stated(self) -> tuple[Vector, Vector]:
        """The phases and starts that the specification and the setup give."""
        leaves = parameters.leaves(self.fitted_spec, self.setup)
        phases = {name: np.broadcast_to(leaf.phase, leaf.start.shape) for name, leaf in leaves.items()}
        return self.vector(phases), self.vector({name: leaf.start for name, leaf in leaves.items()})

    def _with_setup(self, setup: Setup) -> Self:
        return self.replace(data={**self.data, "setup": setup})
