"""Settings under which the official program does not compute what its control file says."""

from collections.abc import Iterator

import numpy as np

from jjm.io.model_files.catch_at_age.checks import FieldPath
from jjm.models.catch_at_age.spec import CatchAtAgeSpec

_DIFFER = "Results will differ from those of the official program, which"


def departures(spec: CatchAtAgeSpec) -> Iterator[tuple[FieldPath, str]]:
    """The fields for which a user who compares the two programs needs a warning, each with its text."""
    last_year = spec.last_year - spec.peel
    for number, stock in enumerate(spec.stocks):
        shifts = {regime.first_year for regime in stock.regimes} & set(stock.m_steps.years)
        if shifts and stock.m_steps.phase > 0:
            yield (
                ("stocks", number, "m_steps", "years"),
                f"M takes a step in {min(shifts)}, when a regime starts. "
                f"{_DIFFER} ignores all steps from then on.",
            )

    for number, index in enumerate(spec.indices):
        observed = index.years[index.years <= last_year]
        met = np.searchsorted(observed, index.q_steps.years)  # the first observation that each step reaches
        if 0 in met:
            yield (
                ("indices", number, "q_steps", "years"),
                f"a step of q has no observation before it. {_DIFFER} takes the earlier q from outside its "
                "array, and can fail.",
            )
        if index.q_steps.phase > 0 and (len(observed) in met or len(set(met)) < len(met)):
            yield (
                ("indices", number, "q_steps", "years"),
                f"a step of q has no observation of its own. {_DIFFER} applies a step that comes too late to "
                "the last observation, and keeps only one of several steps between two observations.",
            )

    for group in ("fisheries", "indices"):
        for number, fleet in enumerate(getattr(spec, group)):
            record = fleet.selectivity
            if record.phase == 0 and record.form != "double_logistic" and fleet.shares is None:
                yield (
                    (group, number, "selectivity", "phase"),
                    f"phase 0 fixes this selectivity at the given values. {_DIFFER} does so only for a "
                    "negative phase.",
                )

    by_age = [n for n, fishery in enumerate(spec.fisheries) if fishery.selectivity.form == "coefficients"]
    for number in by_age[:-1]:
        record = spec.fisheries[number].selectivity
        fixed = record.phase < 0 and spec.fisheries[number].shares is None
        if fixed and len(set(record.start[: (record.flat_after or 0) - spec.first_age + 1])) > 1:
            yield (
                ("fisheries", number, "selectivity", "start"),
                f"these fixed coefficients are used as given. {_DIFFER} loses them and selects all ages "
                "alike, except in the last fishery that has coefficients.",
            )
