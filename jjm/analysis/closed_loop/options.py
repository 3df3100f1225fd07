"""A closed loop's settings, checked against its two models before anything is fitted or simulated."""

from collections.abc import Mapping
from inspect import signature
from typing import Any, NamedTuple

from jjm.analysis.closed_loop.operating import FleetMap
from jjm.analysis.projection.keys import under
from jjm.analysis.projection.run import project
from jjm.analysis.projection.settings import Settings, read_settings
from jjm.engine import Model
from jjm.errors import InputError
from jjm.models.projection import number_option, whole_option

MOST_REPLICATES = 100_000


class Checked(NamedTuple):
    assessed: Settings  # with the rules as its only scenarios
    operating: Settings
    fleets: FleetMap
    lag: int
    implementation_error: float


def _settings(model: Model, given: Mapping[str, Any]) -> Settings:
    """As `project` reads them, so that a model file's [projection] table serves both."""
    unset = dict.fromkeys(signature(project).parameters.keys() - {"fit", "progress"})
    return read_settings(model, unset | dict(given))


def check(model: Model, operating: Model, arguments: Mapping[str, Any]) -> Checked:
    """The operating model takes all `options`, and the assessment those that it has too."""
    shared = {key: arguments[key] for key in ("rules", "last_limit", "years", "seed", "bmsy", "limit")}
    shared["replicates"] = whole_option("replicates", arguments["replicates"], 1, MOST_REPLICATES)
    options = arguments["options"]
    if operating is not model and isinstance(options, Mapping) and hasattr(model, "projector"):
        options = {key: options[key] for key in options if key in signature(model.projector).parameters}
    assessed = _settings(model, shared | {"options": options})
    assessed = assessed._replace(scenarios=[each for each in assessed.scenarios if each.rule is not None])
    if not assessed.scenarios:
        raise InputError("there is no catch rule to test: give one, or state it under [projection.rules].")

    truth = assessed
    if operating is not model:
        same = {"years": assessed.years, "replicates": assessed.replicates, "f_multipliers": [0]}
        truth = _settings(operating, same | {"options": arguments["options"]})
    with under("operating"):
        if truth.last_year != assessed.last_year:
            raise InputError(
                f"its catches end in {truth.last_year}, and the assessment's in {assessed.last_year}."
            )
        fleets = FleetMap.between(assessed.projector, truth.projector)
    lag = whole_option("lag", arguments["lag"], 0, assessed.years - 1)
    error = number_option("implementation_error", arguments["implementation_error"], 0, 2)
    return Checked(assessed, truth, fleets, lag, error)
