"""The control file's own peel, which shortens the specification before a model is built."""

from dataclasses import replace
from typing import Any

from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Compositions, Fleet, Steps, Stock


def without_peel(spec: CatchAtAgeSpec) -> CatchAtAgeSpec:
    """The same model with its peel carried out.

    Each list of years loses at most `peel` last entries, as long as they lie in or after the new last year.
    A series that ended early can so lose a year that it should keep. That is the official program's rule;
    `Model.peel` drops exactly what lies after the new last year.
    """
    if not spec.peel:
        return spec
    last = spec.last_year - spec.peel
    years = slice(last - spec.first_year + 1)

    def kept(listed: Any) -> slice:
        return slice(len(listed) - min(spec.peel, sum(year >= last for year in listed)))

    def compositions(given: Compositions) -> Compositions:
        rows = kept(given.years)
        return Compositions(given.years[rows], given.sample_size[rows], given.values[rows])

    def steps(given: Steps) -> Steps:
        count = sum(year <= last for year in given.years)
        return replace(given, years=given.years[:count], sd=given.sd[:count])

    def fleet(given: Fleet, **own: Any) -> Any:
        record, changes = given.selectivity, kept(given.selectivity.change_years)
        record = replace(
            record, change_years=record.change_years[changes], change_sd=record.change_sd[changes]
        )
        shorter = {"ages": compositions(given.ages), "lengths": compositions(given.lengths)}
        return replace(given, weight=given.weight[years], selectivity=record, **shorter, **own)  # type: ignore[arg-type]

    def stock(given: Stock) -> Stock:
        *earlier, final = given.regimes
        final = replace(final, curve_years=final.curve_years[: -spec.peel])
        return replace(given, regimes=(*earlier, final), m_steps=steps(given.m_steps))

    return replace(
        spec,
        peel=0,
        last_year=last,
        stocks=tuple(map(stock, spec.stocks)),
        fisheries=tuple(fleet(f, catch=f.catch[years], catch_cv=f.catch_cv[years]) for f in spec.fisheries),
        indices=tuple(
            fleet(i, years=i.years[rows], values=i.values[rows], se=i.se[rows], q_steps=steps(i.q_steps))
            for i in spec.indices
            for rows in [kept(i.years)]
        ),
    )
