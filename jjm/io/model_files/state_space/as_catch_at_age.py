"""A state-space model's data as a catch-at-age model, so that one stock can be run through both."""

import warnings
from collections.abc import Iterator

import numpy as np

from jjm.errors import InputWarning
from jjm.io.model_files.catch_at_age.checks import check_spec
from jjm.io.model_files.catch_at_age.read import NO_GROWTH
from jjm.models.catch_at_age import spec as s
from jjm.models.spec import Floats, Ints
from jjm.models.state_space.spec import StateSpaceSpec, Survey, in_words

# What the state-space model estimates, and the catch-at-age model has to be told.
CATCH_CV, INDEX_CV, SAMPLE_SIZE, SIGMA_R, SELECTIVITY_SD = 0.1, 0.4, 100.0, 0.6, 0.2
GUESSED_CATCH_CV = 1.0
STEEPNESS = 0.8  # a start
SET = "main"


def _caution(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


def _no_compositions(classes: int) -> s.Compositions:
    return s.Compositions(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, classes)))


class _Restatement:
    def __init__(self, spec: StateSpaceSpec) -> None:
        self.spec = spec
        fitted = np.isin(spec.catch.ages, spec.fitted_ages(spec.catch))
        numbers = np.zeros((len(spec.years), len(spec.ages)))
        cells = np.ix_(np.isin(spec.years, spec.catch.years), np.isin(spec.ages, spec.catch.ages[fitted]))
        numbers[cells] = np.nan_to_num(spec.catch.values[:, fitted])
        caught = np.flatnonzero(numbers.any(axis=1))
        self.rows = slice(caught[0], caught[-1] + 1)
        self.ahead = slice(caught[0], caught[-1] + 2)  # a survey may see the year after
        self.years, self.numbers = spec.years[self.rows], numbers[self.rows]

        # It has one date of spawning. With that of F, the rest of M goes into the weight.
        biology = spec.biology
        self.spawning = float(f"{np.average(biology.f_before_spawning, weights=biology.maturity):.12g}")
        later = (biology.m_before_spawning - self.spawning) * biology.natural_mortality
        self.spawning_weight = biology.stock_weight * np.exp(-later)

    def stock(self) -> s.Stock:
        biology, first = self.spec.biology, int(self.years[0])
        regime = s.Regime(first, SET, NO_GROWTH.name, SET, tuple(self.years.tolist()), r0_phase=1)
        differs = not np.array_equal(self.spawning_weight, biology.stock_weight)
        return s.Stock(
            self.spec.stock,
            (regime,),
            biology.stock_weight[self.rows],
            biology.maturity[self.rows],
            spawning_weight=self.spawning_weight[self.rows] if differs else None,
            m_table=biology.natural_mortality[self.rows],
        )

    def fishery(self) -> s.Fishery:
        spec, sampled = self.spec, self.numbers.any(axis=1)
        weight = spec.catch.every_year("weight", self.years, self.years[-1])
        total = np.sum(self.numbers * weight, axis=1)
        total[~sampled] = np.interp(self.years[~sampled], self.years[sampled], total[sampled])
        if not sampled.all():
            gaps = in_words(self.years[~sampled])
            _caution(
                f"the catch of {gaps} is missing, so it is interpolated, with a CV of {GUESSED_CATCH_CV:g}."
            )
        changes = tuple(self.years[sampled][1:].tolist())
        flat_after = max(min(state.ages) for state in spec.f_states)
        start = (1.0,) * len(spec.ages)
        return s.Fishery(
            name=spec.catch.name,
            stock=spec.stock,
            weight=weight,
            ages=s.Compositions(
                self.years[sampled], np.full(sampled.sum(), SAMPLE_SIZE), self.numbers[sampled]
            ),
            lengths=_no_compositions(0),
            selectivity=s.Selectivity(
                "coefficients", start, 2, flat_after, changes, (SELECTIVITY_SD,) * len(changes)
            ),
            catch=total,
            catch_cv=np.where(sampled, CATCH_CV, GUESSED_CATCH_CV),
        )

    def indices(self, survey: Survey) -> Iterator[s.Index]:
        """One for each age, so that a gap at one age leaves the others as they are."""
        spec = self.spec
        inside = np.isin(survey.years, spec.years[self.ahead])
        if not inside.all():
            _caution(f"{survey.name} of {in_words(survey.years[~inside])} is left out: it has no catches.")
        for age, values in zip(survey.ages.tolist(), survey.values.T, strict=True):
            seen = inside & np.isfinite(values)
            if not seen.any():
                continue
            if survey.measures == "numbers_at_age":
                oldest = spec.last_age if survey.plus_group and age == survey.ages[-1] else age
                yield self._index(
                    survey, f"{survey.name} age {age}", (age, oldest), survey.years[seen], values[seen]
                )
            else:
                yield self._index(survey, survey.name, None, survey.years[seen], values[seen])

    def _index(
        self, survey: Survey, name: str, ages: tuple[int, int] | None, years: Ints, values: Floats
    ) -> s.Index:
        spec, biology = self.spec, self.spec.biology
        of_ssb = survey.measures == "ssb"
        weights = {"ssb": biology.maturity * self.spawning_weight, "biomass": biology.stock_weight}
        weight = weights.get(survey.measures, np.ones_like(biology.stock_weight))
        return s.Index(
            name=name,
            stock=spec.stock,
            weight=weight[self.ahead if years[-1] > self.years[-1] else self.rows],
            ages=_no_compositions(len(spec.ages)),
            lengths=_no_compositions(0),
            selectivity=s.Selectivity("coefficients", (1.0,) * len(spec.ages), -1, spec.last_age),
            years=years,
            values=values,
            se=INDEX_CV * values,
            month=1 + 12 * (self.spawning if of_ssb else survey.timing),
            q=s.Estimable(1.0, phase=1, prior=False),
            q_power=s.Estimable(1.0),
            q_steps=s.Steps(),
            q_ages=ages or (spec.first_age, spec.last_age),
            unit="weight" if survey.measures in weights else "numbers",
            age_range=ages,
        )

    def differences(self) -> list[str]:
        """What the state-space model states and the other is not given."""
        spec, mature = self.spec, self.spec.biology.maturity > 0
        stated = {
            "the scaling of catches": bool(spec.catch.scales),
            "the powers of indices": any(survey.power for survey in spec.surveys),
            "the sharing of q between ages": any(
                len(q.ages) > 1 for survey in spec.surveys for q in survey.q
            ),
            "any q held at 1": any(sum(len(q.ages) for q in it.q) < len(it.ages) for it in spec.surveys),
            "the correlation of errors": any(fleet.correlation != "independent" for fleet in spec.fleets),
            "the periods of recruitment": bool(spec.breaks),
            "the lack of a plus group": not spec.plus_group,
            "the changes in the share of F before spawning": np.ptp(spec.biology.f_before_spawning[mature])
            > 0,
            "fixed and starting values": bool(spec.fixed or spec.start),
        }
        return [what for what, is_stated in stated.items() if is_stated]


def as_catch_at_age(spec: StateSpaceSpec) -> s.CatchAtAgeSpec:
    """The same data and biology, with a warning that lists what had to be assumed."""
    restated = _Restatement(spec)
    stock = restated.stock()
    curve: s.Curve = "mean"
    steepness = s.Estimable(STEEPNESS)
    if spec.curve == "ricker" or spec.curve == "beverton_holt":
        curve, steepness = spec.curve, s.Estimable(STEEPNESS, phase=3, prior=False)
    mean_m = float(spec.biology.natural_mortality[restated.rows].mean())
    result = s.CatchAtAgeSpec(
        name=f"{spec.name} as catch at age",
        first_year=int(restated.years[0]),
        last_year=int(restated.years[-1]),
        first_age=spec.first_age,
        last_age=spec.last_age,
        length_bins=np.zeros(0),
        spawning_month=1 + 12 * restated.spawning,
        ageing_error=np.eye(len(spec.ages)),
        use_ageing_error=False,
        curve=curve,
        stocks=(stock,),
        recruitment_sets=(s.RecruitmentSet(SET, steepness, s.Estimable(SIGMA_R)),),
        growth_sets=(NO_GROWTH,),
        mortality_sets=(s.MortalitySet(SET, s.Estimable(mean_m), table_mean=mean_m),),
        fisheries=(restated.fishery(),),
        indices=tuple(index for survey in spec.surveys for index in restated.indices(survey)),
        recruitment_density="normalised",
        catch_unit=spec.catch_unit,
        start="free",
        fbar_ages=spec.fbar_ages,
        biology_years=spec.biology_years,
    )
    check_spec(result, general=True)
    differences = restated.differences()
    lost = f" It leaves out {', '.join(differences)}." if differences else ""
    _caution(
        "the catch-at-age model has to be told its variances, so review these: "
        f"a CV of {CATCH_CV:g} for the catch and {INDEX_CV:g} for each index, "
        f"a sample size of {SAMPLE_SIZE:g}, σR = {SIGMA_R:g}, "
        f"and an sd of {SELECTIVITY_SD:g} for yearly changes in selectivity. "
        f"An age missing from a year's catch is 0.{lost}"
    )
    return result
