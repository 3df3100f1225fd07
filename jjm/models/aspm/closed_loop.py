"""The ASPM in a closed loop: its later years, and their length compositions."""

from dataclasses import replace
from typing import Any

import numpy as np

from jjm.engine import Distribution
from jjm.models.aspm import dynamics
from jjm.models.aspm.lengths import RootNormal, fit_lengths
from jjm.models.aspm.spec import AspmSpec, Lengths
from jjm.models.catch_driven import closed_loop
from jjm.models.catch_driven.indices import Parameters
from jjm.models.catch_driven.model import CatchDriven
from jjm.models.closed_loop import Future, Observer, repeat_last, years_to_add
from jjm.models.projection import Outcome
from jjm.models.spec import Ints


def future(model: CatchDriven, years: int) -> Future:
    """A model that estimates recruitment deviations goes on doing so."""
    spec: AspmSpec = model.spec

    def lengths(given: Lengths) -> Lengths:
        added = years_to_add(given.years, model.last_catch_year, years)
        proportions = repeat_last(given.proportions, added.size)
        return replace(given, years=np.append(given.years, added), proportions=proportions)

    deviations = np.asarray(spec.deviation_years, dtype=int)
    return closed_loop.future(
        model,
        years,
        fleets=tuple(replace(f, catch=closed_loop.later_zeros(f.catch, years)) for f in spec.fleets),
        lengths=tuple(map(lengths, spec.lengths)),
        deviation_years=np.append(deviations, years_to_add(deviations, model.last_catch_year, years)),
    )


def _observe(
    p: Parameters, fixed: Any, outcome: Outcome, data: dynamics.Data, fleets: Ints
) -> dict[str, Distribution]:
    if "lengths" not in data:
        return {}
    past = dynamics.population(p, data)
    sigma = fit_lengths(p, data, past.selectivity.numbers * past.numbers[:, None])[1]
    caught = (fixed["selectivity"].numbers * outcome.at_age[None])[fleets] @ data["length_rows"].key
    return {"lengths": RootNormal("lengths", caught / caught.sum(axis=1, keepdims=True), sigma)}


def observer(spec: AspmSpec) -> Observer:
    fleets = [fleet.name for fleet in spec.fleets]
    of_set = np.array([fleets.index(each.fleet) for each in spec.lengths], dtype=int)
    sources = {"lengths": [each.name for each in spec.lengths]} if spec.lengths else {}
    return Observer(_observe, of_set, sources)
