"""From a stock's Lowestoft tables and SAM's configuration to a state-space specification."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jjm.errors import InputError
from jjm.io.files.text import legible
from jjm.io.formats.lowestoft import folder, keys
from jjm.io.formats.lowestoft.configuration import Configuration
from jjm.io.formats.lowestoft.tables import TOTAL, read_surveys, read_table
from jjm.io.model_files.state_space import tables
from jjm.io.model_files.state_space.checks import check_spec
from jjm.io.model_files.state_space.tables import AgeTable, caution
from jjm.models.spec import Ints
from jjm.models.state_space import spec as s

CURVES: dict[int, s.Curve] = {0: "random_walk", 1: "ricker", 2: "beverton_holt", 3: "mean"}
STEPS: dict[int, s.StepCorrelation] = {0: "independent", 1: "equal", 2: "ar1"}
ERRORS: dict[str, s.ErrorCorrelation] = {"ID": "independent", "AR": "ar1", "US": "unstructured"}
TOTALS: dict[int, s.Measure] = {0: "ssb", 5: "biomass", 6: "numbers"}
# The block that stands for each key of the TOML form, by the last parts of that key.
BLOCKS = {
    ("last_age",): "maxAge",
    ("fbar_ages",): "fbarRange",
    ("numbers", "sd"): "keyVarLogN",
    ("f", "states"): "keyLogFsta",
    ("f", "sd"): "keyVarF",
    ("breaks",): "constRecBreaks",
    ("scales",): "keyScaledYears",
    ("sd",): "keyVarObs",
    ("sd_link",): "predVarObsLink",
    ("correlation",): "obsCorStruct",
    ("distance",): "keyCorObs",
    ("q",): "keyLogFpar",
    ("power",): "keyQpow",
    ("plus_group",): "maxAgePlusGroup",
}
FBAR_TAIL = 0.25  # SAM's default Fbar leaves out about this share of the catch at each end


class _Stock:
    """A stock's files. Lists by fleet have the catch first."""

    def __init__(self, home: Path, configuration: Configuration) -> None:
        self.home, self.configuration, self.paths = home, configuration, folder.find_tables(home)
        self.catch, self.surveys = read_table(self.paths["catch"]), read_surveys(self.paths["surveys"])
        self.names = ["Catch", *(survey.name for survey in self.surveys)]
        given = [self.catch, *(survey.table for survey in self.surveys)]
        self.is_total = [table.first_age == TOTAL for table in given]
        self.ages, self.whose_ages = self._ages()
        self.fleets = [
            replace(table, first_age=int(self.ages[0])) if total else table
            for table, total in zip(given, self.is_total, strict=True)
        ]
        for name, table in zip(self.names, self.fleets, strict=True):
            tables.check_fleet(table, name, self.ages, self.whose_ages)
        self.one_a_fleet = f"{len(self.fleets)} values, one for the catch and one for each survey"

    def _ages(self) -> tuple[Ints, str]:
        """The model's ages, and the file that states them."""
        weights = read_table(self.paths["stock_weight"])
        others = [read_table(self.paths[role]) for role in ("natural_mortality", "maturity")]
        # The odd one out is at fault, so the ages are those that most tables have.
        table = others[0] if np.array_equal(others[0].ages, others[1].ages) else weights
        name = Path(table.file).name
        for block, age in (("minAge", table.ages[0]), ("maxAge", table.ages[-1])):
            stated = self.configuration.number(block, age)
            if stated != age:
                cause = (
                    f"this is {stated}, but {name} has ages {s.in_words(table.ages)} ({table.ages_place})."
                )
                raise self.configuration.error(cause, block, 0)
        if len(table.ages) < 2:
            raise InputError("the model needs at least two ages.", table.file, table.ages_place)
        return table.ages, name

    def fault(self, cause: str, *key: str) -> InputError:
        """An error at the block and row that stand for a key of the TOML form."""
        block = BLOCKS.get(key) or BLOCKS.get(key[-1:], "")
        return self.configuration.error(cause, block, self.names.index(key[1]) if key[0] == "surveys" else 0)

    def read(self, roles: dict[str, tables.Quantity]) -> dict[str, AgeTable]:
        return {role: read_table(self.paths[role]) for role in roles if role in self.paths}

    def biology(self) -> s.Biology:
        for role in tables.BIOLOGY:
            if role not in self.paths:
                cause = f"there is no {folder.describe(role)}, so {tables.BIOLOGY[role].title} is 0."
                caution(InputError(cause, self.home.resolve()))
        return tables.biology(self.read(tables.BIOLOGY), self.fleets, self.ages, self.whose_ages)

    def catch_weights(self) -> dict[str, Any]:
        found = self.read(tables.OF_CATCH)
        if "landed_share" not in found and "landed_numbers" in self.paths:
            landed = read_table(self.paths["landed_numbers"])
            if not (
                np.array_equal(landed.years, self.catch.years)
                and np.array_equal(landed.ages, self.catch.ages)
            ):
                cause = f"the years or ages are not those of {self.paths['catch'].name}."
                raise InputError(cause, landed.file, landed.years_place)
            shares = np.nan_to_num(landed.values / self.catch.observations, nan=1.0)
            found["landed_share"] = replace(landed, values=shares)
        return tables.catch_weights(found, self.catch, self.ages, self.whose_ages)

    def plus_groups(self) -> list[bool]:
        reaches_oldest = [bool(table.ages[-1] == self.ages[-1]) for table in self.fleets]
        flags = self.configuration.numbers(
            "maxAgePlusGroup", [1, len(self.fleets)], f"1 or {self.one_a_fleet}"
        )
        stated = [
            self.configuration.choice("maxAgePlusGroup", flag, {0: False, 1: True}) for flag in flags or []
        ]
        catch = stated[0] if stated else reaches_oldest[0]
        plus = [catch, *(stated[1:] or [catch and reaches for reaches in reaches_oldest[1:]])]
        return [flag and not total for flag, total in zip(plus, self.is_total, strict=True)]

    def measures(self) -> list[s.Measure]:
        name = "keyBiomassTreat"
        codes = self.configuration.numbers(name, [len(self.fleets)], self.one_a_fleet) or [0] * len(
            self.fleets
        )
        measures: list[s.Measure] = []
        for fleet, code, total in zip(self.names, codes, self.is_total, strict=True):
            if not total and code > 0:
                caution(
                    self.configuration.error(f"{code} has no effect on {fleet}, which has ages.", name, 0)
                )
            measures.append(self.configuration.choice(name, code, TOTALS) if total else "numbers_at_age")
        return measures

    def f_process(self) -> dict[str, Any]:
        configuration, idle = self.configuration, [()] * len(self.surveys)
        caught = self.catch.ages[np.isfinite(self.catch.observations).any(axis=0)]
        rows = configuration.blocks["keyLogFsta"].rows if "keyLogFsta" in configuration.blocks else []
        for row in rows[1:]:
            if any(row.value(cell) >= 0 for cell in row.cells):
                cause = "several catch fleets are not supported, so only the first row can have states."
                raise configuration.error(cause, "keyLogFsta", row)
        applies = [self.ages.tolist(), *idle]
        states = keys.by_fleet(configuration, "keyLogFsta", self.ages, applies, [s.last_two_shared(caught)])
        return {
            "f_states": states[0],
            "f_sd": keys.by_fleet(configuration, "keyVarF", self.ages, applies, [s.one_for_all(self.ages)])[
                0
            ],
            "f_correlation": configuration.choice("corFlag", configuration.number("corFlag", 2), STEPS),
        }

    def n_process(self) -> dict[str, Any]:
        configuration, count = self.configuration, len(self.ages)
        curve = configuration.choice(
            "stockRecruitmentModelCode", configuration.number("stockRecruitmentModelCode", 0), CURVES
        )
        breaks = sorted(set(configuration.numbers("constRecBreaks") or []))
        if breaks and curve != "mean":
            caution(
                configuration.error("these have no effect but under recruitment code 3.", "constRecBreaks", 0)
            )
        stated = configuration.numbers("keyVarLogN", [count], f"{count} values, one an age")
        sd = (
            tuple(keys.groups_of(np.array(stated), self.ages).values())
            if stated
            else s.recruits_apart(self.ages)
        )
        return {"curve": curve, "breaks": tuple(breaks) if curve == "mean" else (), "n_sd": sd}

    def _correlations(self) -> list[s.ErrorCorrelation]:
        configuration, count = self.configuration, len(self.fleets)
        for flag in configuration.words("obsLikelihoodFlag", count, self.one_a_fleet) or []:
            configuration.choice("obsLikelihoodFlag", flag, {"LN": "lognormal"})
        if any(configuration.numbers("fixVarToWeight") or []):
            cause = "this has no effect: weights of observations are set in R, and are not supported."
            caution(configuration.error(cause, "fixVarToWeight", 0))
        codes = configuration.words("obsCorStruct", count, self.one_a_fleet) or ["ID"] * count
        stated = [configuration.choice("obsCorStruct", code, ERRORS) for code in codes]
        return [
            each if len(table.ages) > 1 else "independent"
            for each, table in zip(stated, self.fleets, strict=True)
        ]

    def errors(self) -> list[dict[str, Any]]:
        """What the catch and the surveys have in common."""
        configuration, correlations = self.configuration, self._correlations()
        own = [table.ages.tolist() for table in self.fleets]
        gaps: list[list[int]] = [
            ages[:-1] if each == "ar1" else [] for ages, each in zip(own, correlations, strict=True)
        ]
        sd = keys.by_fleet(configuration, "keyVarObs", self.ages, own, [s.one_for_all(ages) for ages in own])
        links = keys.by_fleet(configuration, "predVarObsLink", self.ages, own)
        distances = keys.by_fleet(configuration, "keyCorObs", self.ages[:-1], gaps)
        fleets = []
        for i, table in enumerate(self.fleets):
            if self.is_total[i] and links[i]:
                raise configuration.error("SAM has no link for an index of a total.", "predVarObsLink", i)
            if correlations[i] == "ar1" and not distances[i]:
                cause = f'"AR" has no effect on {self.names[i]}, which has no keys in $keyCorObs.'
                caution(configuration.error(cause, "obsCorStruct", 0))
                correlations[i] = "independent"
            fleet = {"name": self.names[i], "first_year": table.first_year, "first_age": table.first_age}
            fleet |= {"values": table.observations, "sd": sd[i], "sd_link": links[i]}
            fleets.append(fleet | {"correlation": correlations[i], "distance": distances[i]})
        return fleets

    def survey_specs(self, errors: list[dict[str, Any]], plus_groups: list[bool]) -> tuple[s.Survey, ...]:
        measures = self.measures()
        own: list[list[int]] = [[], *(table.ages.tolist() for table in self.fleets[1:])]
        q = keys.by_fleet(
            self.configuration, "keyLogFpar", self.ages, own, [s.last_two_shared(a) for a in own]
        )
        power = keys.by_fleet(self.configuration, "keyQpow", self.ages, own)
        surveys = []
        for i, survey in enumerate(self.surveys, 1):
            if power[i] and measures[i] in ("biomass", "numbers"):
                raise self.configuration.error(
                    f"SAM has no power for an index of {measures[i]}.", "keyQpow", i
                )
            timing = 0.0 if measures[i] == "ssb" else survey.timing
            settings: dict[str, Any] = {
                "measures": measures[i],
                "plus_group": plus_groups[i],
                "timing": timing,
            }
            surveys.append(s.Survey(q=q[i], power=power[i], **settings, **errors[i]))
        return tuple(surveys)

    def fbar_ages(self, catch: s.Catch) -> tuple[int, int]:
        stated = self.configuration.numbers("fbarRange", [2], "the first and the last age")
        if stated:
            return stated[0], stated[1]
        weights = np.nansum(catch.weight, axis=0)[np.isin(self.ages, catch.ages)]
        shares = np.nansum(np.log(catch.values), axis=0) * weights
        enough = [np.cumsum(each) / shares.sum() >= FBAR_TAIL for each in (shares, shares[::-1])]
        first, last = int(catch.ages[enough[0].argmax()]), int(catch.ages[::-1][enough[1].argmax()])
        cause = (
            f"Fbar is over ages {first} to {last}, chosen from the catches. State $fbarRange in model.cfg."
        )
        caution(InputError(cause, self.configuration.file.resolve()))
        return first, last


def read_stock(path: Path) -> s.StateSpaceSpec:
    """The model that a configuration states, or a folder with or without one."""
    home, file = (path, folder.find_configuration(path)) if path.is_dir() else (path.parent, path)
    stock = _Stock(home, Configuration(file, home))
    f_process, errors, plus_groups = stock.f_process(), stock.errors(), stock.plus_groups()
    scales = tuple(keys.scales(stock.configuration, stock.ages, stock.catch.ages))
    catch = s.Catch(scales=scales, **errors[0], **stock.catch_weights())
    place = home.resolve()
    name = legible((place.parent if place.name == "conf" else place).name)
    spec = s.StateSpaceSpec(
        name=name if file is None or file.stem == "model" else f"{name}/{legible(file.stem)}",
        stock=name,
        first_age=int(stock.ages[0]),
        last_age=int(stock.ages[-1]),
        plus_group=plus_groups[0],
        biology=stock.biology(),
        catch=catch,
        surveys=stock.survey_specs(errors, plus_groups),
        fbar_ages=stock.fbar_ages(catch),
        **f_process,
        **stock.n_process(),
    )
    check_spec(spec, stock.fault)
    return spec
