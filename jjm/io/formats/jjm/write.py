"""Write a specification as a control file and a data file.

jjmR reads a data file line by line, so the layout of lines here is the one that it expects.
"""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jjm.errors import InputError, InputWarning
from jjm.io.files.atomic import safe_name, write_files
from jjm.io.files.text import StrPath
from jjm.io.formats.jjm.control import CHECK_NUMBER, CURVES, FORMS, KINDS
from jjm.io.formats.jjm.departures import departures
from jjm.models.catch_at_age.options import beyond_jjm
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Estimable, Fleet, Selectivity, Steps

# Settings that the official program takes on its command line, with their defaults there.
_FLAGS = {"msy_selectivity_years": ("-msy_sel", 15), "future_selectivity_years": ("-fut_sel", 0)}


def token(name: str) -> str:
    """A name as a single token that both programs and jjmR read."""
    return re.sub(r"""[\s%#$"'\\]+""", "_", name.strip()) or "_"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def _field(label: str, *rows: Iterable[Any]) -> str:
    lines = (" ".join(map(_text, row)) for row in rows)
    return "\n".join([f"# {label}", *filter(None, lines)]) + "\n"


def _column(label: str, values: Iterable[Any]) -> str:
    return _field(label, *([value] for value in values))


def _names(kind: str, items: Sequence[Any]) -> str:
    names = [token(item.name) for item in items]
    if len(set(names)) < len(names):
        raise InputError(f"two {kind} have the same name once spaces and % are replaced: {', '.join(names)}.")
    return _column(f"Number of {kind}", [len(names)]) + _column("Their names", ["%".join(names)])


def _samples(kind: str, fleets: Sequence[Fleet]) -> list[str]:
    """The compositions and the weights of the fisheries, or of the indices."""
    both = {"age": [fleet.ages for fleet in fleets], "length": [fleet.lengths for fleet in fleets]}.items()
    return [
        *(_column(f"{kind}: number of {noun} years", (len(it.years) for it in its)) for noun, its in both),
        *(_field(f"{kind}: {noun} years", *(it.years for it in its)) for noun, its in both),
        *(_field(f"{kind}: {noun} sample sizes", *(it.sample_size for it in its)) for noun, its in both),
        *(
            _field(f"{token(fleet.name)}: {noun} compositions", *it.values)
            for noun, its in both
            for fleet, it in zip(fleets, its, strict=True)
            if len(it.years)
        ),
        *(_field(f"{token(fleet.name)}: weights by year and age", *fleet.weight) for fleet in fleets),
    ]


def _data_text(spec: CatchAtAgeSpec) -> str:
    # Neither the official program nor jjmR can do without length bins, used or not.
    bins = spec.length_bins if len(spec.length_bins) else np.array([1.0, 2.0])
    fields = [
        _column("First and last year", [spec.first_year, spec.last_year]),
        _column("First and last age", [spec.first_age, spec.last_age]),
        _column("Number of length bins", [len(bins)]),
        _field("Their centres", bins),
        _names("fisheries", spec.fisheries),
        _field("Catch", *(fishery.catch for fishery in spec.fisheries)),
        _field("CV of the catch", *(fishery.catch_cv for fishery in spec.fisheries)),
        *_samples("Fisheries", spec.fisheries),
        _names("indices", spec.indices),
        _column("Number of observations", (len(index.years) for index in spec.indices)),
        _field("Years", *(index.years for index in spec.indices)),
        _column("Month", (index.month for index in spec.indices)),
        _field("Values", *(index.values for index in spec.indices)),
        _field("Standard errors", *(index.se for index in spec.indices)),
        *_samples("Indices", spec.indices),
        _column("Spawning month", [spec.spawning_month]),
        _field("Ageing error: a row for each observed age", *spec.ageing_error),
    ]
    return "".join(fields)


def _prior(label: str, owners: Sequence[Any], key: str) -> str:
    priors: list[Estimable] = [getattr(owner, key) for owner in owners]
    return _field(
        f"{label}: value, CV, phase", *zip(*((it.value, it.cv, it.phase) for it in priors), strict=True)
    )


def _steps(label: str, walks: Sequence[Steps]) -> str:
    return (
        _field(
            f"Steps of {label}: phase, number", [it.phase for it in walks], [len(it.years) for it in walks]
        )
        + _field("Their years", *(it.years for it in walks))
        + _field("Their sigma", *(it.sd for it in walks))
    )


def _selectivity(name: str, record: Selectivity, first_age: int) -> str:
    head: dict[str, float] = {"form": FORMS.index(record.form) + 1}
    if record.form != "logistic":
        head["selected ages"] = (record.flat_after or 0) - first_age + 1
    head["phase"] = record.phase
    if record.form == "coefficients":
        head |= {"curvature": record.curvature, "dome": record.dome}
    head["changes"] = len(record.change_years)
    changes = _field("Change years and their sigma", record.change_years, record.change_sd)
    return (
        _field(f"Selectivity of {token(name)}: {', '.join(head)}", head.values())
        + (changes if record.change_years else "")
        + _field("Starting values", record.start)
    )


def _fleet_map(spec: CatchAtAgeSpec) -> str:
    stocks = [stock.name for stock in spec.stocks]
    groups = dict(zip(KINDS, (spec.fisheries, spec.indices), strict=True))
    columns = []
    for own_kind, fleets in groups.items():
        for fleet in fleets:
            kind, name = fleet.shares or (own_kind, fleet.name)
            number = [other.name for other in groups[kind]].index(name)
            columns.append((stocks.index(fleet.stock) + 1, KINDS.index(kind) + 1, number + 1))
    label = "Each fleet's stock; the source of its selectivity (1 fishery, 2 index); that one's number"
    return _field(label, *zip(*columns, strict=True))


def _control_text(spec: CatchAtAgeSpec, data_file: str) -> str:
    regimes = [regime for stock in spec.stocks for regime in stock.regimes]

    def set_map(key: str) -> tuple[str, Sequence[Any]]:
        sets = getattr(spec, f"{key}_sets")
        numbers = [[it.name for it in sets].index(getattr(regime, key)) + 1 for regime in regimes]
        return _field(f"Each regime's {key} set", numbers), sets[: max(numbers)]

    (recruitment_map, recruitment), (growth_map, growth) = set_map("recruitment"), set_map("growth")
    mortality_map, mortality = set_map("mortality")
    fields = [
        _column("Data file", [data_file]),
        _column("Model name", [token(spec.name)]),
        _names("stocks", spec.stocks),
        _fleet_map(spec),
        _field("Regimes of each stock", [len(stock.regimes) for stock in spec.stocks]),
        _column(
            "Curve: 1 Ricker, 2 Beverton-Holt, 3 mean, 4 Ricker by ln(5h)", [CURVES.index(spec.curve) + 1]
        ),
        _column("Use ageing error", [spec.use_ageing_error]),
        _column("Peel", [spec.peel]),
        recruitment_map,
        _prior("Steepness", recruitment, "steepness"),
        _prior("Sigma R", recruitment, "sigma_r"),
        _field("Phase of R0", [regime.r0_phase for regime in regimes]),
        _field("Number of curve years", [len(regime.curve_years) for regime in regimes]),
        _field("Curve years", *(regime.curve_years for regime in regimes)),
        _field("Shift years", [regime.first_year for stock in spec.stocks for regime in stock.regimes[1:]]),
        growth_map,
        _prior("Linf", growth, "linf"),
        _prior("k", growth, "k"),
        _prior("Length of the first age", growth, "first_length"),
        _prior("CV of length", growth, "length_cv"),
        mortality_map,
        _prior("M", mortality, "m"),
        _field("Number of changes in M by age", [len(it.change_ages) for it in mortality]),
        _field(
            "Their age classes", *([age - spec.first_age + 1 for age in it.change_ages] for it in mortality)
        ),
        _field("Their M", *(it.change_values for it in mortality)),
        _field("Their phase", [it.change_phase for it in mortality]),
        _steps("M", [stock.m_steps for stock in spec.stocks]),
        _prior("q", spec.indices, "q"),
        _prior("Power of q", spec.indices, "q_power"),
        _steps("q", [index.q_steps for index in spec.indices]),
        _field("First and last q age", *zip(*(index.q_ages for index in spec.indices), strict=True)),
        _column("Weights from the growth curve", [spec.growth_curve_weights]),
        _column("Projection years", [spec.projection_years]),
        *(_selectivity(fleet.name, fleet.selectivity, spec.first_age) for fleet in spec.fleets),
        _field("Population weights", *(stock.weight for stock in spec.stocks)),
        _field("Maturity", *(stock.maturity for stock in spec.stocks)),
        _column("Check number", [CHECK_NUMBER]),
    ]
    return "".join(fields)


def _caveats(spec: CatchAtAgeSpec) -> list[str]:
    notes = [note for _, note in departures(spec)]
    for key, (flag, default) in _FLAGS.items():
        if (value := getattr(spec, key)) != default:
            notes.append(f"a control file has no field for {key}; run it with '{flag} {value}'.")
    if not spec.indices or not all(len(index.years) for index in spec.indices):
        notes.append(
            "the official program needs an index, and an observation of each; only jjm runs these files."
        )
    if not spec.projection_years:
        notes.append("the official program needs a projection year to finish a fit.")
    if not re.search("[a-z]", "".join(stock.name for stock in spec.stocks)):
        notes.append(
            "jjmR takes a control file for an older format unless a stock's name has a small letter."
        )
    return notes


def write_control(
    spec: CatchAtAgeSpec, folder: StrPath, *, name: str | None = None, overwrite: bool = False
) -> Path:
    """Write NAME.ctl and NAME.dat into `folder`, with every digit kept, and return the control file's path.

    NAME is by default the model's. Sets lose their names, and spaces in other names become underscores.
    """
    lost = beyond_jjm(spec)
    if spec.recruitment_density != "jjm" or spec.random_recruitment:
        lost.append("the normalised recruitment density")
    if lost:
        raise InputError(f"a control file cannot state {', '.join(lost)}. Keep this model as a TOML file.")
    for fishery in spec.fisheries:
        if fishery.shares is not None and fishery.shares[0] == "index":
            raise InputError(
                f"in a control file, the fishery {fishery.name} cannot take an index's selectivity."
            )
    stem = safe_name(name or spec.name)
    files = {f"{stem}.ctl": _control_text(spec, f"{stem}.dat"), f"{stem}.dat": _data_text(spec)}
    write_files(folder, files, overwrite=overwrite)
    for note in _caveats(spec):
        warnings.warn(f"{stem}.ctl: {note}", InputWarning, stacklevel=2)
    return Path(folder, f"{stem}.ctl")
