"""Whether a state-space specification makes sense. Faults are placed by the keys of its TOML form."""

from collections import Counter
from collections.abc import Callable, Collection

import numpy as np

from jjm.errors import InputError
from jjm.io.model_files.state_space.tables import caution
from jjm.models.state_space.spec import Fleet, Groups, StateSpaceSpec, Survey, grouped, in_words

Fault = Callable[..., InputError]  # of a cause and the parts of a key
FEWEST_YEARS = 3


def check_spec(spec: StateSpaceSpec, fault: Fault) -> None:
    ages = spec.ages.tolist()
    if len(ages) < 2:
        raise fault("the model needs at least two ages.", "last_age")
    if len(spec.years) < FEWEST_YEARS:
        raise fault(f"the model needs at least {FEWEST_YEARS} years.", "catch")
    first, last = spec.fbar_ages
    if not ages[0] <= first <= last <= ages[-1]:
        raise fault(f"ages {first} to {last} are not a range within {in_words(ages)}.", "fbar_ages")
    _check_groups(spec.n_sd, ages, ages, fault, "numbers", "sd")
    _check_f(spec, fault)
    _check_recruitment(spec, fault)
    _check_errors(spec.catch, spec.fitted_ages(spec.catch), fault, "catch")
    _check_scales(spec, fault)
    for survey in spec.surveys:
        _check_errors(survey, survey.ages.tolist(), fault, "surveys", survey.name)
        _check_survey(spec, survey, fault)


def _check_groups(
    groups: Groups, known: Collection[int], needed: Collection[int], fault: Fault, *key: str
) -> None:
    counts = Counter(age for group in groups for age in group.ages)
    for age, count in counts.items():
        if age not in known:
            raise fault(f"age {age} is not among those here, which are {in_words(known) or 'none'}.", *key)
        if count > 1:
            raise fault(f"age {age} is in two groups.", *key)
    lacking = [age for age in needed if age not in counts]
    if lacking:
        raise fault(f"age {in_words(lacking)} needs a parameter here, and has none.", *key)


def _check_f(spec: StateSpaceSpec, fault: Fault) -> None:
    ages, fished = spec.ages.tolist(), grouped(spec.f_states)
    _check_groups(spec.f_states, ages, (), fault, "f", "states")
    caught = spec.catch.ages[np.isfinite(spec.catch.values).any(axis=0)]
    if not any(age in fished for age in caught):
        raise fault("no age that is caught has an F.", "f", "states")
    for state in spec.f_states:
        if not np.isin(state.ages, caught).any():
            cause = f"age {in_words(state.ages)} has an F of its own, but no catch to estimate it from."
            caution(fault(cause, "f", "states"))
    if not any(spec.fbar_ages[0] <= age <= spec.fbar_ages[1] for age in fished):
        raise fault("none of these ages has an F.", "fbar_ages")
    first_ages = [min(state.ages) for state in spec.f_states]
    _check_groups(spec.f_sd, ages, sorted(first_ages), fault, "f", "sd")
    for group in spec.f_sd:
        if not np.isin(group.ages, first_ages).any():
            cause = f"that of age {in_words(group.ages)} is unused: a state takes the sd of its first age."
            caution(fault(cause, "f", "sd"))


def _check_recruitment(spec: StateSpaceSpec, fault: Fault) -> None:
    if spec.breaks and spec.curve != "mean":
        raise fault("only mean recruitment has breaks.", "recruitment", "breaks")
    # The first year's recruits have no density, so they are in no period.
    ends = [spec.years[0], *spec.breaks, spec.years[-1]]
    if (np.diff(ends) <= 0).any():
        cause = f"breaks must rise, from {ends[0] + 1} to {ends[-1] - 1}, so that each period has a year."
        raise fault(cause, "recruitment", "breaks")


def _check_errors(fleet: Fleet, fitted: list[int], fault: Fault, *key: str) -> None:
    ages = fleet.ages.tolist()
    _check_groups(fleet.sd, ages, fitted, fault, *key, "sd")
    _check_groups(fleet.sd_link, ages, (), fault, *key, "sd_link")
    if fleet.distance and fleet.correlation != "ar1":
        raise fault('only the correlation "ar1" has distances.', *key, "distance")
    if fleet.correlation != "independent" and len(fitted) < 2:
        raise fault("a correlation between ages needs at least two ages.", *key, "correlation")
    if fleet.correlation == "ar1":
        _check_groups(fleet.distance, ages[:-1], fitted[:-1], fault, *key, "distance")


def _check_scales(spec: StateSpaceSpec, fault: Fault) -> None:
    catch = spec.catch
    cells = Counter((year, age) for scale in catch.scales for year in scale.years for age in scale.ages)
    for (year, age), count in cells.items():
        if year not in catch.years or age not in catch.ages:
            raise fault(f"there is no catch of age {age} in {year} to scale.", "catch", "scales")
        if count > 1:
            raise fault(f"the catch of age {age} in {year} is scaled twice.", "catch", "scales")


def _check_survey(spec: StateSpaceSpec, survey: Survey, fault: Fault) -> None:
    key, ages = ("surveys", survey.name), survey.ages.tolist()
    if survey.name == spec.catch.name:
        raise fault("a survey cannot have the name of the catch.", *key)
    _check_groups(survey.q, ages, (), fault, *key, "q")
    _check_groups(survey.power, ages, (), fault, *key, "power")
    if survey.measures != "numbers_at_age":
        if survey.plus_group:
            raise fault("an index of a total has no plus group.", *key, "plus_group")
    elif ages[-1] == spec.last_age and survey.plus_group != spec.plus_group:
        cause = f"{survey.name} reaches the oldest age, so it has a plus group exactly if the catch has."
        raise fault(cause, *key, "plus_group")
