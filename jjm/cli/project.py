"""`jjm project`."""

import os
import re
from typing import Annotated, Any

import typer

import jjm
from jjm.cli.batch_options import DeviceOption, about_base
from jjm.cli.common import DEFAULT_OUT, OutOption, SetOption, base_fit, finish, progress, unambiguous
from jjm.cli.rules import LastLimitOption, RuleOption, read_rules
from jjm.errors import InputError

_FLAGS = {"f_multipliers": "--f", "fmsy_multipliers": "--fmsy", "catches": "--catch", "rules": "--rule"}
_FLAGS |= {
    "fbars": "--fbar",
    "options": "--option",
    "last_limit": "--last-limit",
    "risk_years": "--risk-years",
}
_FLAGS |= {key: f"--{key}" for key in ("interim", "years", "replicates", "seed", "bmsy", "limit")}
_FILES = {
    "projections.csv": "series",
    "risk.csv": "risk",
    "performance.csv": "performance",
    "kobe.csv": "kobe",
    "kobe_matrix.csv": "kobe_matrix",
    "status.csv": "status",
}
MOST_IN_RANGE = 1_000


def _number(text: str, flag: str) -> float:
    try:
        if not re.match(r"\s*0\d", text):  # the end of 1,000
            return float(text)
    except ValueError:
        pass
    cause = f"'{text}' is not a number. Commas part scenarios, so write 1500.5 and not 1,500.5 or 1500,5."
    raise InputError(cause, place=flag)


def _by_year(text: str, flag: str) -> Any:
    values = [_number(part, flag) for part in text.split("/")]
    return values if len(values) > 1 else values[0]


def _by_name(text: str, flag: str) -> Any:
    """`900`, `900/950`, or `north=500+south=100/120`."""
    if "=" not in text:
        return _by_year(text, flag)
    pairs = [part.rpartition("=") for part in re.split(r"(?<=[\d.])\s*\+", text)]
    table = {name.strip(): _by_year(value, flag) for name, _, value in pairs}
    if len(table) < len(pairs):
        raise InputError(f"'{text}' names something twice.", place=flag)
    return table


def _expanded(text: str, flag: str) -> list[str]:
    """`800:1200:200` as 800, 1000 and 1200. Anything else stands for itself."""
    if ":" not in text or "=" in text:
        return [text]
    numbers = [_number(part, flag) for part in text.split(":")]
    if (
        len(numbers) != 3
        or not numbers[2] > 0
        or not 0 <= (numbers[1] - numbers[0]) / numbers[2] < MOST_IN_RANGE
    ):
        cause = f"'{text}' is no range FIRST:LAST:STEP that rises in at most {MOST_IN_RANGE:,} steps."
        raise InputError(cause, place=flag)
    first, last, step = numbers
    return [f"{first + n * step:.12g}" for n in range(int((last - first) / step + 1e-9) + 1)]


def _each(texts: list[str] | None, read: Any, flag: str) -> list[Any] | None:
    if not texts:
        return None
    return [read(one, flag) for text in texts for part in text.split(",") for one in _expanded(part, flag)]


def _year(text: str, flag: str) -> float | int:
    number = _number(text, flag)
    return int(number) if number.is_integer() else number


def _interim(text: str | None) -> dict[str, Any] | None:
    if text is None:
        return None
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"write f=X, fbar=X or catch=X, not '{text}'.", place="--interim")
    return {key.strip(): _by_name(value, "--interim")}


def _bmsy(text: str | None) -> Any:
    """A figure, figures by stock, "dynamic", or the fit of a base run, which is made if it is not stored."""
    if text is None or text == "dynamic":
        return text
    if not os.path.exists(text) and ("=" in text or re.fullmatch(r"[-+\d.,/ eE]*", text)):
        return _by_name(text, "--bmsy")
    from jjm.io.stored.posterior import is_stored_posterior

    try:
        if is_stored_posterior(unambiguous(text)):
            return jjm.open_posterior(text).fit
        return base_fit(text, None, hessian=False)
    except InputError as error:
        cause = f'this takes a number, "dynamic" or a base run. As a base run: {error}'
        raise InputError(cause, place="--bmsy") from None


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def project(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            callback=unambiguous,
            help="A model file, a control file, an example's name, a fit.nc or a posterior.nc.",
        ),
    ],
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    f: Annotated[
        list[str] | None, _option("--f", "X,...", "Multiples of the last year's F; 0 is no fishing.")
    ] = None,
    fmsy: Annotated[list[str] | None, _option("--fmsy", "X,...", "Multiples of Fmsy.")] = None,
    fbar: Annotated[
        list[str] | None, _option("--fbar", "X,...", "Values of Fbar: 0.3, or by year 0.4/0.3.")
    ] = None,
    catch: Annotated[
        list[str] | None,
        _option(
            "--catch",
            "C,...",
            "Fixed catches: 900, 600:1200:200, by year 900/950, by fleet or stock north=500+south=100.",
        ),
    ] = None,
    rule: RuleOption = None,
    last_limit: LastLimitOption = None,
    years: Annotated[int | None, _option("--years", "N", "How many years to project.")] = None,
    risk_years: Annotated[
        list[str] | None, _option("--risk-years", "YEAR,...", "The years of the risk table.")
    ] = None,
    interim: Annotated[
        str | None,
        _option("--interim", "KEY=X", "The first year of every scenario: f=1, fbar=0.3 or catch=900."),
    ] = None,
    replicates: Annotated[
        int | None, _option("--replicates", "N", "1000 by default; 0 gives the delta method alone.")
    ] = None,
    seed: Annotated[int | None, _option("--seed", "N", "The seed of the random numbers.")] = None,
    bmsy: Annotated[
        str | None, _option("--bmsy", "B", "A value (by stock, north=900+south=200), a base run, or dynamic.")
    ] = None,
    limit: Annotated[
        float | None, _option("--limit", "X", "The limit as a share of B0, 0.2 by default.")
    ] = None,
    option: Annotated[
        list[str] | None, _option("--option", "NAME=VALUE", "A setting of this kind of model's projections.")
    ] = None,
    device: DeviceOption = None,
) -> None:
    """Project the stock under any number of scenarios, and give the risk table.

    Scenarios given as flags replace those of the model file. With none in either, they are 0, 0.75, 1 and
    1.25 times the last year's F, Fmsy, and the last year's catch.
    """
    from jjm.analysis.projection.settings import read_settings
    from jjm.engine.compiling import devices
    from jjm.io.files.atomic import check_writable, staged, write_csv
    from jjm.io.load import parse_settings
    from jjm.io.stored.fit import json_text, versions
    from jjm.io.stored.posterior import is_stored_posterior

    arguments: dict[str, Any] = {
        "f_multipliers": _each(f, _number, "--f"),
        "fmsy_multipliers": _each(fmsy, _number, "--fmsy"),
        "fbars": _each(fbar, _by_year, "--fbar"),
        "interim": _interim(interim),
        "risk_years": _each(risk_years, _year, "--risk-years"),
        "catches": _each(catch, _by_name, "--catch"),
        "rules": read_rules(rule),
        "last_limit": None if last_limit is None else _by_name(last_limit, "--last-limit"),
        "options": parse_settings(option) if option else None,
    } | {"years": years, "replicates": replicates, "seed": seed, "limit": limit}
    devices.available(device)
    check_writable(out)
    arguments["bmsy"] = _bmsy(bmsy)
    origin: jjm.Fit | jjm.Posterior
    try:
        if not is_stored_posterior(source):
            origin = base_fit(source, settings, check=lambda model: read_settings(model, arguments))
        elif settings:
            raise InputError("a posterior cannot be changed with --set: sample the changed model.", source)
        else:
            origin = jjm.open_posterior(source)
        with progress("Projecting") as report:
            result = jjm.project(origin, **arguments, device=device, progress=report)
            report("status in the fitted years")
            tables = {name: getattr(result, table) for name, table in _FILES.items()}
    except InputError as error:
        key, _, rest = (error.place or "").partition(".")
        if error.file or arguments.get(key) is None:
            raise
        raise InputError(error.cause, place=f"{_FLAGS[key]} {rest}".strip()) from None

    record = {"format_version": 1, "converged": result.converged, "warnings": result.warnings}
    record |= about_base(getattr(origin, "fit", origin))
    with staged(out) as stage:
        for name, table in tables.items():
            write_csv(table, stage / name)
        (stage / "projection.json").write_bytes(
            json_text(record | result.settings | {"versions": versions()}).encode()
        )
    print(result)
    finish(out, f"{', '.join(_FILES)} and projection.json", converged=result.converged)
