"""Read a control file (`.ctl`), and the data file that it names, as a specification."""

import warnings
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar, get_args

from jjm.errors import InputError, InputWarning
from jjm.io.files import limits
from jjm.io.files.text import StrPath, find_file
from jjm.io.formats.jjm.data import DataFile, Fields, read_data, records
from jjm.io.formats.jjm.departures import departures
from jjm.io.formats.jjm.tokens import Count, Owner, Tokens
from jjm.io.model_files.catch_at_age.checks import FieldPath, check_spec
from jjm.models.catch_at_age.spec import (
    CatchAtAgeSpec,
    Curve,
    Estimable,
    Fishery,
    GrowthSet,
    Index,
    MortalitySet,
    RecruitmentSet,
    Regime,
    Selectivity,
    Steps,
    Stock,
)
from jjm.models.spec import Floats

CHECK_NUMBER = 123456789
CURVES = get_args(Curve)  # in the order of the file's numbers, like FORMS and KINDS
FORMS = ("coefficients", "logistic", "double_logistic")
KINDS = ("fishery", "index")
_SPLINES = 4

T = TypeVar("T")


def _whole(values: Floats, offset: int = 0) -> tuple[int, ...]:
    return tuple(int(value) + offset for value in values)


def _real(values: Floats) -> tuple[float, ...]:
    return tuple(values.tolist())


def _build(kind: Callable[..., T], **columns: list[Any]) -> list[T]:
    return [kind(**fields) for fields in records(**columns)]


def _prior(tokens: Tokens, label: str, owners: list[Owner], key: str) -> list[Estimable]:
    return _build(
        Estimable,
        value=tokens.each(label, owners, key, "value"),
        cv=tokens.each(f"CV of {label}", owners, key, "cv"),
        phase=tokens.integers(f"phase of {label}", owners, key, "phase"),
    )


def _steps(tokens: Tokens, label: str, owners: list[Owner], key: str) -> list[Steps]:
    phases = tokens.integers(f"phase of the steps in {label}", owners, key, "phase")
    counts = tokens.counts(f"number of steps in {label}", owners)
    years = tokens.lists(f"years of the steps in {label}", owners, counts, key, "years", whole=True)
    sd = tokens.lists(f"sigma of the steps in {label}", owners, counts, key, "sd")
    return _build(Steps, years=[*map(_whole, years)], sd=[*map(_real, sd)], phase=phases)


def _set_map(tokens: Tokens, key: str, regimes: list[Owner]) -> tuple[list[str], list[str], list[Owner]]:
    """Each regime's set; then the names of all sets, and the sets as owners of their fields."""
    numbers = tokens.integers(f"{key} set", regimes, key, within=(1, limits.STOCKS * limits.REGIMES))
    names = [str(number + 1) for number in range(max(numbers))]
    sets = [Owner((f"{key}_sets", number), f"{key} set {name}") for number, name in enumerate(names)]
    return [*map(str, numbers)], names, sets


def _selectivity(tokens: Tokens, fleet: Owner, ages: range) -> Selectivity:
    def field(label: str, key: str) -> tuple[str, FieldPath]:
        return f"{label} of {fleet.name}", (*fleet.path, "selectivity", key)

    number = tokens.integer(*field("selectivity form", "form"), (1, _SPLINES))
    if number == _SPLINES:
        raise tokens.refuse(
            "form 4 (splines) is not supported; the official program never finished it. "
            "Use 1 (coefficients), 2 (logistic) or 3 (double logistic)."
        )
    fields: Fields = {"form": FORMS[number - 1]}
    if fields["form"] != "logistic":
        classes = tokens.integer(*field("number of selected ages", "flat_after"), (1, len(ages)))
        fields["flat_after"] = ages[classes - 1]
    fields["phase"] = tokens.integer(*field("selectivity phase", "phase"))
    if fields["form"] == "coefficients":
        fields["curvature"] = tokens.number(*field("curvature penalty", "curvature"))
        fields["dome"] = tokens.number(*field("dome penalty", "dome"))
    changes = tokens.count(f"number of selectivity changes of {fleet.name}", (0, limits.YEARS))
    years = tokens.values(*field("selectivity change years", "change_years"), changes, whole=True)
    sd = tokens.values(*field("sigma of the selectivity changes", "change_sd"), changes)
    start = tokens.values(*field("starting selectivity", "start"), Count((len(ages), 2, 3)[number - 1]))
    return Selectivity(start=_real(start), change_years=_whole(years), change_sd=_real(sd), **fields)


def _sharing(tokens: Tokens, fleets: list[Owner], fisheries: int) -> tuple[list[Any], list[int]]:
    """Whose selectivity each fleet takes; and the fisheries for which the file's kind was overruled."""
    kinds = tokens.integers("selectivity source (1 fishery, 2 index)", fleets, "kind", within=(1, 2))
    numbers = tokens.integers("selectivity source", fleets, "shares")
    overruled = [fleet for fleet in range(fisheries) if kinds[fleet] != 1]
    sources: list[int] = []
    for fleet, number in enumerate(numbers):
        # Like the official program, look up a fishery's source among the fisheries whatever its kind says.
        among = range(fisheries) if fleet < fisheries or kinds[fleet] == 1 else range(fisheries, len(fleets))
        if not 1 <= number <= len(among):
            cause = f"there is no {KINDS[among.start > 0]} {number}; the data file has {len(among)}."
            raise tokens.error(cause, str(tokens.place((*fleets[fleet].path, "shares"))))
        source = among[number - 1]
        sources.append(sources[source] if source < fleet else source)  # earlier fleets pass theirs on
    shares = [
        None if source == fleet else (KINDS[source >= fisheries], fleets[source].name)
        for fleet, source in enumerate(sources)
    ]
    return shares, overruled


def _recruitment(tokens: Tokens, regimes: list[Owner]) -> tuple[Fields, list[RecruitmentSet]]:
    used, names, sets = _set_map(tokens, "recruitment", regimes)
    steepness = _prior(tokens, "steepness", sets, "steepness")
    sigma_r = _prior(tokens, "sigma R", sets, "sigma_r")
    phases = tokens.integers("phase of R0", regimes, "r0_phase")
    counts = tokens.counts("number of curve years", regimes, (1, limits.YEARS))
    years = tokens.lists("curve years", regimes, counts, "curve_years", whole=True)
    columns = {"recruitment": used, "r0_phase": phases, "curve_years": [*map(_whole, years)]}
    return columns, _build(RecruitmentSet, name=names, steepness=steepness, sigma_r=sigma_r)


def _growth(tokens: Tokens, regimes: list[Owner]) -> tuple[list[str], list[GrowthSet]]:
    used, names, sets = _set_map(tokens, "growth", regimes)
    labels = {"linf": "Linf", "k": "k", "first_length": "Lo", "length_cv": "sdage"}
    priors = {key: _prior(tokens, label, sets, key) for key, label in labels.items()}
    return used, _build(GrowthSet, name=names, **priors)


def _mortality(tokens: Tokens, regimes: list[Owner], first_age: int) -> tuple[list[str], list[MortalitySet]]:
    used, names, sets = _set_map(tokens, "mortality", regimes)
    m = _prior(tokens, "M", sets, "m")
    counts = tokens.counts("number of changes in M by age", sets, (0, limits.AGES))
    classes = tokens.lists("age classes where M changes", sets, counts, "change_ages", whole=True)
    return used, _build(
        MortalitySet,
        name=names,
        m=m,
        change_ages=[_whole(row, first_age - 1) for row in classes],
        change_values=[*map(_real, tokens.lists("M by age", sets, counts, "change_values"))],
        change_phase=tokens.integers("phase of M by age", sets, "change_phase"),
    )


def _shift_years(tokens: Tokens, regimes: list[Owner], first_year: int) -> list[int]:
    later = [regime for regime in regimes if regime.path[-1] != 0]
    years = dict(zip(later, tokens.integers("shift year", later, "first_year"), strict=True))
    return [years.get(regime, first_year) for regime in regimes]


def _catchability(tokens: Tokens, indices: list[Owner]) -> list[Fields]:
    q, power = _prior(tokens, "q", indices, "q"), _prior(tokens, "the power of q", indices, "q_power")
    steps = _steps(tokens, "q", indices, "q_steps")
    first = tokens.integers("first q age", indices, "q_ages", 0)
    last = tokens.integers("last q age", indices, "q_ages", 1)
    return records(q=q, q_power=power, q_steps=steps, q_ages=[*zip(first, last, strict=True)])


def _read_settings(tokens: Tokens, data: DataFile) -> tuple[CatchAtAgeSpec, list[int]]:
    """All that follows the data file's name, in the order of the file."""
    ages = range(data.model["first_age"], data.model["last_age"] + 1)
    fisheries = [Owner(("fisheries", n), fleet["name"]) for n, fleet in enumerate(data.fisheries)]
    indices = [Owner(("indices", n), fleet["name"]) for n, fleet in enumerate(data.indices)]
    fleets = fisheries + indices

    model: Fields = {"name": tokens.word("model name", ("name",))}
    count = tokens.count("number of stocks", (1, limits.STOCKS), ("stocks",))
    stocks = tokens.names("names of the stocks", count, "stocks")
    homes = tokens.integers("stock", fleets, "stock", within=(1, len(stocks)))
    shares, overruled = _sharing(tokens, fleets, len(fisheries))
    spans = tokens.integers("number of regimes", stocks, "regimes", within=(1, limits.REGIMES))
    regimes = [
        Owner((*stock.path, "regimes", n), f"regime {n + 1} of {stock.name}")
        for stock, span in zip(stocks, spans, strict=True)
        for n in range(span)
    ]
    model["curve"] = CURVES[tokens.integer("stock-recruit curve type", ("curve",), (1, len(CURVES))) - 1]
    model["use_ageing_error"] = bool(tokens.integer("ageing-error flag", ("use_ageing_error",)))
    model["peel"] = tokens.integer("peel", ("peel",))
    by_regime, recruitment_sets = _recruitment(tokens, regimes)
    by_regime["first_year"] = _shift_years(tokens, regimes, data.model["first_year"])
    by_regime["growth"], growth_sets = _growth(tokens, regimes)
    by_regime["mortality"], mortality_sets = _mortality(tokens, regimes, ages.start)
    m_steps = _steps(tokens, "M", stocks, "m_steps")
    catchability = _catchability(tokens, indices)
    model["growth_curve_weights"] = bool(
        tokens.integer("growth-curve weights flag", ("growth_curve_weights",))
    )
    model["projection_years"] = tokens.integer("projection years", ("projection_years",))
    selectivities = [_selectivity(tokens, fleet, ages) for fleet in fleets]
    weight = tokens.lists("population weights", stocks, [Count(len(ages))] * len(stocks), "weight")
    maturity = tokens.lists("maturity", stocks, [Count(len(ages))] * len(stocks), "maturity")
    if (check := tokens.number("check number")) != CHECK_NUMBER:
        raise tokens.refuse(f"{check:.10g} is not {CHECK_NUMBER}, so a value above is missing or surplus.")

    all_regimes = iter(_build(Regime, **by_regime))
    shared = records(
        stock=[stocks[home - 1].name for home in homes], selectivity=selectivities, shares=shares
    )
    spec = CatchAtAgeSpec(
        **data.model,
        **model,
        stocks=tuple(
            Stock(stock.name, tuple(islice(all_regimes, spans[n])), weight[n], maturity[n], m_steps[n])
            for n, stock in enumerate(stocks)
        ),
        recruitment_sets=tuple(recruitment_sets),
        growth_sets=tuple(growth_sets),
        mortality_sets=tuple(mortality_sets),
        fisheries=tuple(Fishery(**fields, **shared[n]) for n, fields in enumerate(data.fisheries)),
        indices=tuple(
            Index(**fields, **shared[len(fisheries) + n], **catchability[n])
            for n, fields in enumerate(data.indices)
        ),
    )
    return spec, overruled


def read_control(path: StrPath) -> CatchAtAgeSpec:
    """Read and check a control file and its data file, which lies beside it or in `../input`.

    The peel is recorded, not applied. Bad input raises an `InputError` with the file, line and field.
    """
    control = Tokens(Path(path))
    name = control.word("data file", ("data",))
    folder = control.file.parent
    found = find_file(name, folder, folder / ".." / "input", file=path, place=control.place(("data",)))
    data = Tokens(found)
    spec, overruled = _read_settings(control, read_data(data))

    def locate(field: FieldPath) -> tuple[Path, str | None]:
        return (data.file, place) if (place := data.place(field)) else (control.file, control.place(field))

    try:
        check_spec(spec, locate)
    except InputError as error:
        raise control.reconsider(data.reconsider(error)) from None
    ignored = "a fishery cannot take an index's selectivity; as in the official program, 2 is read as 1."
    for field, note in [*((("fisheries", n, "kind"), ignored) for n in overruled), *departures(spec)]:
        warnings.warn(str(InputError(note, *locate(field))), InputWarning, stacklevel=2)
    return spec
