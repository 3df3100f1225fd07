"""From a catch-at-age specification to a model file and its tables, which read back to the same one."""

from collections.abc import Iterator, Sequence
from itertools import count, groupby
from typing import Any

import numpy as np
import pandas as pd

from jjm.io.files.atomic import csv_text
from jjm.io.model_files.catch_at_age import schema
from jjm.io.model_files.catch_at_age.read import SET_KINDS
from jjm.io.model_files.catch_at_age.records import unused_selectivity
from jjm.io.model_files.source import FORMAT
from jjm.io.model_files.writing import Section, ranges, toml_text
from jjm.io.tables.columns import fold
from jjm.models.catch_at_age import spec as s

_HEADING = """\
# A catch-at-age model. Fit it with `jjm fit FILE`. Paths are relative to this file.
# A bare number is a fixed parameter. In {value, cv, phase}, the value is the start and the median of a
# lognormal prior, `prior = false` drops that, and `estimate = false` fixes it. "1984:2015" is a range.
"""


def _common(values: Any) -> Any:
    """The one value that all entries have, or None."""
    return values[0] if len(set(values)) == 1 else None


def _one_or_each(values: Sequence[float]) -> Any:
    return values if _common(values) is None else values[0]


def _phased(phase: int) -> dict[str, Any]:
    return {"phase": abs(phase), "estimate": None if phase > 0 else False}


def _parameter(it: s.Estimable) -> Any:
    if it == s.Estimable(it.value):
        return it.value
    return {"value": it.value, **({"cv": it.cv} if it.prior else {"prior": False}), **_phased(it.phase)}


def _age_range(ends: tuple[int, int] | None) -> dict[str, int] | None:
    return None if ends is None else {"first": ends[0], "last": ends[1]}


def _from_each_age(ages: np.ndarray, values: Sequence[float]) -> dict[int, float]:
    runs = groupby(zip(ages.tolist(), values, strict=False), lambda pair: pair[1])
    return dict(next(run) for _, run in runs)


def _parameters(holder: Any) -> dict[str, Any]:
    return {key: _parameter(it) for key, it in vars(holder).items() if isinstance(it, s.Estimable)}


def _walk(steps: s.Steps) -> dict[str, Any] | None:
    if not steps.years and steps.phase <= 0:
        return None
    return {"years": ranges(steps.years), "sd": _one_or_each(steps.sd), **_phased(steps.phase)}


def _labels(named: Sequence[Any]) -> list[str]:
    """Names for the tables, which ignore letter case and hold fisheries and indices side by side."""
    labels: list[str] = []
    for item in named:
        choices = (item.name if n == 1 else f"{item.name}_{n}" for n in count(1))
        labels.append(next(label for label in choices if fold(label) not in map(fold, labels)))
    return labels


def _long(value: str, array: np.ndarray, axes: dict[str, Any], **constant: Any) -> pd.DataFrame:
    grid = dict(zip(axes, (axis.ravel() for axis in np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    return pd.DataFrame({**constant, **grid, value: array.ravel()})


class _Writer:
    def __init__(self, spec: s.CatchAtAgeSpec) -> None:
        self.spec = spec
        self.frames: dict[str, list[pd.DataFrame]] = {}
        self.weights: dict[bytes, str] = {}

    def add(self, table: str, frame: pd.DataFrame) -> None:
        self.frames.setdefault(table, []).append(frame)

    def sets(self) -> Iterator[Section]:
        for kind in SET_KINDS[:2]:
            for it in getattr(self.spec, f"{kind}_sets"):
                yield (kind, it.name), _parameters(it)
        for it in self.spec.mortality_sets:
            values = dict(zip(it.change_ages, it.change_values, strict=True))
            by_age = {"from_age": values, "phase": abs(it.change_phase), "estimate": it.change_phase > 0}
            plain = not values and it.change_phase <= 0
            entries = {"M": _parameter(it.m), "by_age": None if plain else by_age}
            if it.table_mean is not None:
                as_given = it.m == s.Estimable(it.table_mean)
                entries |= {"M": None if as_given else entries["M"], "from_table": True}
            yield ("mortality", it.name), entries

    def blocks(self) -> Iterator[Section]:
        ages = self.spec.ages
        for block in self.spec.selectivity_blocks:
            entries: dict[str, Any] = {"form": block.form}
            if block.form == "logistic":
                entries |= dict(zip(("age_50", "width"), map(_parameter, block.values), strict=True))
            else:
                by_age = dict(zip(ages.tolist(), block.values, strict=False))
                estimated = {age: it for age, it in by_age.items() if it.phase > 0}
                entries |= {
                    "start": _from_each_age(ages, [it.value for it in block.values]),
                    "fixed_ages": ranges([age for age in by_age if age not in estimated]),
                    "flat_after": max(by_age) if len(by_age) < len(ages) else None,
                    "cv": {age: it.cv for age, it in estimated.items() if it.prior} or None,
                    "phase": max((it.phase for it in estimated.values()), default=None),
                }
            yield ("selectivity_blocks", block.name), entries

    def asap(self) -> Iterator[Section]:
        if (terms := self.spec.asap) is not None:
            first_f = {
                f.name: _parameter(it) for f, it in zip(self.spec.fisheries, terms.first_f, strict=False)
            }
            tables = {"sigma_r_factors": dict(terms.sigma_r_factors) or None, "first_f": first_f or None}
            yield ("asap",), vars(terms) | tables | {"first_numbers": terms.first_numbers or None}

    def biology(self, stock: s.Stock, label: str) -> None:
        spec, fields = self.spec, ("weight", "maturity", "spawning_weight", "m_table")
        given = [getattr(each, field) for each in spec.stocks for field in fields]
        changing = any(values is not None and values.ndim > 1 for values in given)
        axes = {"year": spec.years, "age": spec.ages} if changing else {"age": spec.ages}
        columns = {
            column: (spec.by_year(values) if changing else values).ravel()
            for column, values in zip((*fields[:-1], "M"), (getattr(stock, it) for it in fields), strict=True)
            if values is not None
        }
        self.add("biology", _long("weight", columns["weight"], axes, stock=label).assign(**columns))

    def stock(self, stock: s.Stock, label: str) -> Iterator[Section]:
        self.biology(stock, label)
        for number, regime in enumerate(stock.regimes):
            entries = {kind: getattr(regime, kind) for kind in SET_KINDS}
            entries |= {"curve_years": ranges(regime.curve_years), "r0": _phased(regime.r0_phase)}
            if number:
                yield ("stocks", stock.name, "regimes", str(regime.first_year)), entries
            else:
                own = {"label": None if label == stock.name else label, "m_steps": _walk(stock.m_steps)}
                if self.spec.start == "equilibrium":
                    own["initial_f"] = _parameter(stock.initial_f)
                yield ("stocks", stock.name), entries | own

    def selectivity(self, record: s.Selectivity) -> dict[str, Any]:
        if record.form == "blocks":
            return {
                "blocks": dict(zip((self.spec.first_year, *record.change_years), record.blocks, strict=True))
            }
        entries = {"form": record.form, **_phased(record.phase), "flat_after": record.flat_after}
        entries["independent"] = record.independent or None
        if record.form == "coefficients":
            entries |= {"start": _from_each_age(self.spec.ages, record.start)}
            entries |= {"curvature": record.curvature, "dome": record.dome}
        else:
            entries |= dict(zip(schema.START_KEYS[record.form], record.start, strict=True))
        if record.change_years:
            entries |= {
                "change_years": ranges(record.change_years),
                "change_sd": None if record.independent else _one_or_each(record.change_sd),
            }
        return entries

    def observations(self, fleet: s.Fleet, label: str) -> dict[str, Any]:
        if isinstance(fleet, s.Fishery):
            rows = _long("catch", fleet.catch, {"year": self.spec.years}, fleet=label)
            self.add("catch", rows.assign(cv=fleet.catch_cv))
            return {}
        assert isinstance(fleet, s.Index)
        rows = _long("index", fleet.values, {"year": fleet.years}, fleet=label).assign(se=fleet.se)
        # An index without observations still needs a row, to show that its name is no slip.
        self.add(
            "index",
            rows
            if len(rows)
            else pd.DataFrame({"fleet": [label], "year": self.spec.first_year, "index": np.nan}),
        )
        usual_q_ages = fleet.age_range or (self.spec.first_age, self.spec.last_age)
        return {
            "month": fleet.month,
            "unit": fleet.unit,
            "ages": _age_range(fleet.age_range),
            **_parameters(fleet),
            "q_steps": _walk(fleet.q_steps),
            "q_ages": None if fleet.q_ages == usual_q_ages else _age_range(fleet.q_ages),
        }

    def weights_of(self, fleet: s.Fleet, label: str) -> str | None:
        """Adds a fleet's weights to their table, unless it needs none or another fleet has the same."""
        if isinstance(fleet, s.Index) and fleet.unit == "numbers":
            return None
        owner = self.weights.setdefault(fleet.weight.tobytes(), label)
        if owner != label:
            return owner
        axes = {"year": self.spec.first_year + np.arange(len(fleet.weight)), "age": self.spec.ages}
        self.add("weights", _long("weight", fleet.weight, axes, fleet=label))
        return None

    def fleet(self, fleet: s.Fleet, label: str) -> Iterator[Section]:
        spec, key = self.spec, ("fisheries" if isinstance(fleet, s.Fishery) else "indices", fleet.name)
        entries: dict[str, Any] = {"stock": fleet.stock, "label": None if label == fleet.name else label}
        entries |= self.observations(fleet, label)
        entries["weights_of"] = self.weights_of(fleet, label)
        entries["emphasis"] = None if fleet.emphasis == 1 else fleet.emphasis
        for by, classes, rows in (
            ("age", spec.ages, fleet.ages),
            ("length", spec.length_bins, fleet.lengths),
        ):
            if len(rows.years):
                frame = _long("value", rows.values, {"year": rows.years, by: classes}, fleet=label)
                self.add(f"{by}s", frame.assign(sample_size=np.repeat(rows.sample_size, len(classes))))
        if fleet.shares:
            kind, name = fleet.shares
            alone = sum(other.name == name for other in spec.fleets) == 1
            entries["selectivity_of"] = (
                name if alone else f"{'fisheries' if kind == 'fishery' else 'indices'}.{name}"
            )
        yield key, entries
        if not fleet.shares or fleet.selectivity != unused_selectivity(spec.ages):
            yield (*key, "selectivity"), self.selectivity(fleet.selectivity)


def model_files(spec: s.CatchAtAgeSpec, stem: str) -> dict[str, str]:
    """The names and contents of `stem`.toml and its tables, which go under data/`stem`/."""
    writer = _Writer(spec)
    sections = list(writer.sets())
    for stock, label in zip(spec.stocks, _labels(spec.stocks), strict=True):
        sections += writer.stock(stock, label)
    for fleet, label in zip(spec.fleets, _labels(spec.fleets), strict=True):
        sections += writer.fleet(fleet, label)
    sections += [*writer.blocks(), *writer.asap()]
    if spec.use_ageing_error or not np.array_equal(spec.ageing_error, np.eye(len(spec.ages))):
        axes = {"observed_age": spec.ages, "true_age": spec.ages}
        writer.add("ageing_error", _long("probability", spec.ageing_error, axes))
    paths = {name: f"data/{stem}/{name}.csv" for name in writer.frames}
    top = {"format": FORMAT, "kind": spec.kind, **{key: getattr(spec, key) for key in schema.SETTINGS}}
    top["length_bins"] = ranges(spec.length_bins.tolist())
    top["fbar_ages"] = _age_range(spec.fbar_ages)
    text = toml_text(_HEADING, [((), top), (("tables",), paths), *sections])
    tables = {paths[name]: csv_text(pd.concat(frames)) for name, frames in writer.frames.items()}
    return {f"{stem}.toml": text, **tables}
