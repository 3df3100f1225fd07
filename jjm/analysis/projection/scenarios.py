"""Scenarios from arguments or a model file, checked and labelled by what they compute."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import register_dataclass

from jjm.analysis.projection.keys import table_of, under
from jjm.analysis.projection.rule_settings import read_rule
from jjm.errors import InputError
from jjm.models.projection import Kind, Projector, number_option

KEYS = ("f_multipliers", "fmsy_multipliers", "fbars", "catches", "rules")
HIGHEST_FBAR = 100.0


@register_dataclass
@dataclass(frozen=True)
class Interim:
    """The fishing of the first projected year, which is under way before any advice can apply."""

    kind: Kind = field(metadata={"static": True})
    target: Any


class Scenario(NamedTuple):
    label: str
    kind: Kind
    targets: Any  # [years] or [years, fleets]; for a rule, each fleet's share [fleets] of a total
    rule: Any = None  # a callable pytree
    last_limit: Any = None  # [fleets]: what a rule starts from, if that is not the last catch
    interim: Interim | None = None


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _by_year(value: Any, years: int, highest: float = np.inf) -> tuple[Any, str]:
    """Values [years], of which the last given lasts to the end, and how to write them."""
    given = [number_option("", each, 0, highest) for each in _listed(value)]
    if not 0 < len(given) <= years:
        raise InputError(
            f"a list by year needs from 1 to {years} values, the years projected, not {len(given)}."
        )
    return np.pad(given, (0, years - len(given)), mode="edge"), "/".join(f"{each:.10g}" for each in given)


def _shares(projector: Projector, among: Any = True) -> Any:
    """How the last catch that any of some fleets took was split between them."""
    past = np.asarray(projector.past_catch, dtype=float) * among
    past = past[past.sum(axis=1) > 0]
    last = past[-1] if len(past) else np.ones(len(projector.fleets)) * among
    if not last.any():
        raise InputError("this stock has no fishery.")
    return last / last.sum()


def _catch(value: Any, projector: Projector, years: int, label: str = "") -> Scenario:
    if not isinstance(value, Mapping):
        total, text = _by_year(value, years)
        return Scenario(label or f"Catch {text}", "total", np.outer(total, _shares(projector)))
    fleets, stocks = list(projector.fleets), list(projector.stocks)
    by_fleet = all(name in fleets for name in table_of(value, fleets + stocks))
    if not value or not (by_fleet or all(name in stocks for name in value)):
        raise InputError("a table of catches must name either fleets or stocks.")
    targets, texts = np.zeros((years, len(fleets))), []
    for name, given in value.items():
        with under(name):
            if name in projector.sharing:
                raise InputError(f"this stock has no catch of its own. Name a fleet: {', '.join(fleets)}.")
            catch, text = _by_year(given, years)
            among = (
                np.equal(fleets, name) if by_fleet else np.equal(projector.fleet_stock, stocks.index(name))
            )
            targets += np.outer(catch, _shares(projector, among))
        texts.append(f"{name}={text}")
    return Scenario(label or f"Catch {' + '.join(texts)}", "by_fleet" if by_fleet else "total", targets)


def _catches(value: Any, projector: Projector, years: int) -> Iterator[Scenario]:
    if not isinstance(value, Mapping):
        yield from (_catch(each, projector, years) for each in _listed(value))
        return
    for label, each in value.items():
        with under(str(label)):
            if label in (*projector.fleets, *projector.stocks):
                raise InputError(
                    "keys here label scenarios. For one scenario by fleet or stock, put the table in a list."
                )
            yield _catch(each, projector, years, str(label))


def limit_by_fleet(value: Any, projector: Projector) -> Any:
    """The last catch limit [fleets], from a total or a table by fleet or by stock."""
    return None if value is None else _catch(value, projector, 1).targets[0]


def _rules(value: Any, projector: Projector, last_limit: Any) -> Iterator[Scenario]:
    named = value.items() if isinstance(value, Mapping) else [("", each) for each in _listed(value)]
    for label, rule in named:
        with under(str(label)):
            for name, checked in read_rule(rule, str(label), projector, last_limit):
                yield Scenario(name, "total", _shares(projector), checked, last_limit)


def _multiples(value: Any, kind: Kind, of: str, years: int) -> Iterator[Scenario]:
    for each in _listed(value):
        multiple = number_option("", each, 0, 1000)
        label = "No fishing" if multiple == 0 else of if multiple == 1 else f"{multiple:.10g} x {of}"
        yield Scenario(label, kind if multiple else "f", np.full(years, multiple))


def _fbar(value: Any, projector: Projector, years: int, label: str = "") -> Scenario:
    if not projector.has_fbar:
        raise InputError("this model has no Fbar. A catch-at-age model has one if its file gives fbar_ages.")
    targets, text = _by_year(value, years, HIGHEST_FBAR)
    return Scenario(label or f"Fbar {text}", "fbar", targets)


def _fbars(value: Any, projector: Projector, years: int) -> Iterator[Scenario]:
    named = value.items() if isinstance(value, Mapping) else [("", each) for each in _listed(value)]
    for label, each in named:
        with under(str(label)):
            yield _fbar(each, projector, years, str(label))


def read_interim(value: Any, projector: Projector) -> Interim | None:
    """From a table with one of `f`, a multiple of the last year's, `fbar` and `catch`."""
    if value is None:
        return None
    if len(table_of(value, ("f", "fbar", "catch"))) != 1:
        raise InputError("must give one of f, fbar and catch.")
    ((key, given),) = value.items()
    with under(key):
        if key == "f":
            return Interim("f", np.float64(number_option("", given, 0, 1000)))
        scenario = _fbar(given, projector, 1) if key == "fbar" else _catch(given, projector, 1)
        return Interim(scenario.kind, scenario.targets[0])


def scenarios(
    given: Mapping[str, Any], projector: Projector, last_year: int, years: int, last_limit: Any = None
) -> list[Scenario]:
    found: dict[str, Scenario] = {}
    readers = (
        lambda value: _multiples(value, "f", f"F{last_year}", years),
        lambda value: _multiples(value, "fmsy", "Fmsy", years),
        lambda value: _fbars(value, projector, years),
        lambda value: _catches(value, projector, years),
        lambda value: _rules(value, projector, last_limit),
    )
    for key, read in zip(KEYS, readers, strict=True):
        with under(key):
            for scenario in list(read(given.get(key, ()))):
                if scenario.label in found and scenario.label != "No fishing":
                    raise InputError(f"two scenarios are called '{scenario.label}'.")
                found[scenario.label] = scenario
    if not found:
        raise InputError(f"there is no scenario: give at least one of {', '.join(KEYS)}.")
    return list(found.values())
