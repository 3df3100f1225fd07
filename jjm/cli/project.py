"""`jjm project`."""

import re
from typing import Annotated, Any

import typer

import jjm
from jjm.cli.batch_options import about_base
from jjm.cli.common import DEFAULT_OUT, OutOption, SetOption, base_fit, finish, progress, unambiguous
from jjm.cli.rules import LastLimitOption, RuleOption, read_rules
from jjm.errors import InputError

_FLAGS = {"f_multipliers": "--f", "fmsy_multipliers": "--fmsy", "catches": "--catch", "rules": "--rule"}
_FLAGS |= {"options": "--option", "last_limit": "--last-limit"} | {
    key: f"--{key}" for key in ("years", "replicates", "seed", "bmsy", "limit")
}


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


def _each(texts: list[str] | None, read: Any, flag: str) -> list[Any] | None:
    return [read(part, flag) for text in texts for part in text.split(",")] if texts else None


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
    catch: Annotated[
        list[str] | None,
        _option(
            "--catch", "C,...", "Fixed catches: 900, by year 900/950, by fleet or stock north=500+south=100."
        ),
    ] = None,
    rule: RuleOption = None,
    last_limit: LastLimitOption = None,
    years: Annotated[int | None, _option("--years", "N", "How many years to project.")] = None,
    replicates: Annotated[
        int | None, _option("--replicates", "N", "1000 by default; 0 gives the delta method alone.")
    ] = None,
    seed: Annotated[int | None, _option("--seed", "N", "The seed of the random numbers.")] = None,
    bmsy: Annotated[
        str | None, _option("--bmsy", "B", "Your own Bmsy; by stock, north=900+south=200.")
    ] = None,
    limit: Annotated[
        float | None, _option("--limit", "X", "The limit as a share of B0, 0.2 by default.")
    ] = None,
    option: Annotated[
        list[str] | None, _option("--option", "NAME=VALUE", "A setting of this kind of model's projections.")
    ] = None,
) -> None:
    """Project the stock under any number of scenarios, and give the risk table.

    Scenarios given as flags replace those of the model file. With none in either, they are 0, 0.75, 1 and
    1.25 times the last year's F, Fmsy, and the last year's catch.
    """
    from jjm.analysis.projection.settings import read_settings
    from jjm.io.files.atomic import check_writable, staged, write_csv
    from jjm.io.load import parse_settings
    from jjm.io.stored.fit import json_text, versions
    from jjm.io.stored.posterior import is_stored_posterior

    arguments: dict[str, Any] = {
        "f_multipliers": _each(f, _number, "--f"),
        "fmsy_multipliers": _each(fmsy, _number, "--fmsy"),
        "catches": _each(catch, _by_name, "--catch"),
        "rules": read_rules(rule),
        "last_limit": None if last_limit is None else _by_name(last_limit, "--last-limit"),
        "bmsy": None if bmsy is None else _by_name(bmsy, "--bmsy"),
        "options": parse_settings(option) if option else None,
    } | {"years": years, "replicates": replicates, "seed": seed, "limit": limit}
    check_writable(out)
    origin: jjm.Fit | jjm.Posterior
    try:
        if not is_stored_posterior(source):
            origin = base_fit(source, settings, check=lambda model: read_settings(model, arguments))
        elif settings:
            raise InputError("a posterior cannot be changed with --set: sample the changed model.", source)
        else:
            origin = jjm.open_posterior(source)
        with progress("Projecting") as report:
            result = jjm.project(origin, **arguments, progress=report)
    except InputError as error:
        key, _, rest = (error.place or "").partition(".")
        if error.file or arguments.get(key) is None:
            raise
        raise InputError(error.cause, place=f"{_FLAGS[key]} {rest}".strip()) from None

    record = {"format_version": 1, "converged": result.converged, "warnings": result.warnings}
    record |= about_base(getattr(origin, "fit", origin))
    with staged(out) as stage:
        write_csv(result.series, stage / "projections.csv")
        write_csv(result.risk, stage / "risk.csv")
        write_csv(result.performance, stage / "performance.csv")
        (stage / "projection.json").write_bytes(
            json_text(record | result.settings | {"versions": versions()}).encode()
        )
    print(result)
    finish(out, "projections.csv, risk.csv, performance.csv and projection.json", converged=result.converged)
