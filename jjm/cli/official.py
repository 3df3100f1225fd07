"""The official program's command line, as jjmR issues it: `jjm -nox -ind MODEL.ctl -iprint 100`."""

import math
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jjm
from jjm.cli.common import progress
from jjm.errors import InputError, suggest

if TYPE_CHECKING:
    from jjm.models.catch_at_age.model import CatchAtAge

_SOURCE = "command line"
# Each flag's value, if it takes one.
_FLAGS: dict[str, type | None] = {
    "-ind": str,
    "-ainp": str,
    "-binp": str,
    "-nohess": None,
    "-est": None,
    "-piner": float,
    "-tac": float,
    "-fut_sel": int,
    "-msy_sel": int,
    "-maxfn": int,
    # These steer only ADMB's display, phases, memory, and how it keeps its Hessian between runs.
    **dict.fromkeys(("-nox", "-sdonly", "-hbf"), None),
    **dict.fromkeys(("-iprint", "-phase", "-ams", "-cbs", "-gbs", "-mno", "-mdl"), int),
}
_ELSEWHERE = {
    "-mcmc": "Use 'jjm sample MODEL'.",
    "-mceval": "Use 'jjm sample MODEL'.",
}


def is_official(arguments: list[str]) -> bool:
    """Whether the arguments start with one of ADMB's flags, which have a single dash."""
    return bool(arguments) and re.fullmatch(r"-[a-zA-Z]\w+", arguments[0]) is not None


def _value(flag: str, kind: type, word: str | None) -> Any:
    if word is None or word in _FLAGS:
        raise InputError("a value must follow this flag.", _SOURCE, flag)
    if kind is str:
        return word
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    least = {"-piner": -math.inf, "-msy_sel": 1}.get(flag, 0)
    if not math.isfinite(number) or number < least or (kind is int and not number.is_integer()):
        wanted = ("a whole number" if kind is int else "a number") + (f", {least} or more" * (least >= 0))
        raise InputError(f"this flag takes {wanted}, not '{word}'.", _SOURCE, flag)
    return kind(number)


def parse(arguments: list[str]) -> dict[str, Any]:
    """The flags and their values. The stock and regime that may follow `-piner X` are under "regime"."""
    flags: dict[str, Any] = {}
    rest = list(arguments)
    while rest:
        flag = rest.pop(0)
        if flag not in _FLAGS:
            raise InputError(
                f"jjm has no such flag. {_ELSEWHERE.get(flag) or suggest(flag, _FLAGS)}", _SOURCE, flag
            )
        kind = _FLAGS[flag]
        value = True if kind is None else _value(flag, kind, rest.pop(0) if rest else None)
        if flags.setdefault(flag, value) != value:
            raise InputError("this flag is given twice, with different values.", _SOURCE, flag)
        if flag == "-piner" and len(rest) >= 2 and rest[0].isdecimal() and rest[1].isdecimal():
            flags["regime"] = int(rest.pop(0)), int(rest.pop(0))
        if flag == "-hbf" and rest[:1] in (["0"], ["1"]):
            rest.pop(0)
    if "-ainp" in flags and "-binp" in flags:
        raise InputError("give one file to start from: -ainp or -binp, not both.", _SOURCE)
    if "-ind" not in flags:
        raise InputError("name the control file: -ind MODEL.ctl.", _SOURCE)
    return flags


def _with_mean_recruitment(model: "CatchAtAge", value: float, stock: int, regime: int) -> "CatchAtAge":
    stocks = model.fitted_spec.stocks
    if not (1 <= stock <= len(stocks) and 1 <= regime <= len(stocks[stock - 1].regimes)):
        raise InputError(f"the model has no regime {regime} of stock {stock}.", _SOURCE, "-piner")
    number = sum(len(earlier.regimes) for earlier in stocks[: stock - 1]) + regime - 1
    start, at = model.start.copy(), model.layout.positions
    start[at["log_r0"][number]] = value  # as in the official program, where a fixed R0 so follows the mean
    return model.replace(start=start).fix({model.elements.names[at["mean_log_recruits"][number]]: value})


def _model(flags: dict[str, Any]) -> "CatchAtAge":
    from jjm.io.files.text import find_file
    from jjm.io.load import read_source

    source = read_source(find_file(flags["-ind"], file=_SOURCE, place="-ind"))
    if source.spec.kind != "catch_at_age":
        raise InputError("this is not a catch-at-age model. Use 'jjm fit'.", source.path)

    from jjm.io.formats.jjm.parameters import start_from_par
    from jjm.io.formats.jjm.results import check_reportable
    from jjm.models.catch_at_age.model import CatchAtAge

    keys = {"-fut_sel": "future_selectivity_years", "-msy_sel": "msy_selectivity_years"}
    earlier_years = len(source.spec.years) - source.spec.peel - 1
    for flag in keys:
        if flags.get(flag, 0) > earlier_years:
            raise InputError(f"the model has only {earlier_years} years before its last.", _SOURCE, flag)
    spec = replace(source.spec, **{key: flags[flag] for flag, key in keys.items() if flag in flags})
    model = CatchAtAge(spec).replace(inputs=source.inputs, notes=source.notes)
    check_reportable(model)
    for flag in flags.keys() & {"-ainp", "-binp"}:
        model = start_from_par(
            model, find_file(flags[flag], file=_SOURCE, place=flag), binary=flag == "-binp"
        )
    if "-piner" in flags:
        model = _with_mean_recruitment(model, flags["-piner"], *flags.get("regime", (1, 1)))
    if flags.get("-maxfn") == 0 and model.random.any():  # the joint objective, with every prior still counted
        model = model.replace(free=model.free & False, keeps_prior=model.free)
    return model


def _executable(arguments: list[str]) -> str:
    """The name under which the command was called, which ADMB gives to its output files."""
    name = Path(sys.argv[0]).stem.removesuffix("-script")  # as some installers name it on Windows
    is_command = sys.argv[1:] == arguments and re.fullmatch(r"[^\W_][\w.-]*", name)
    return name if is_command else "jjm"


def run(arguments: list[str]) -> int:
    """Fit, write the official program's files in the working folder, and return the exit status."""
    from jjm.io.files.atomic import check_writable

    flags = parse(arguments)
    check_writable(Path())
    model = _model(flags)

    from jjm.analysis.evaluation import evaluate
    from jjm.io.formats.jjm.quantities import DEFAULT_CATCH
    from jjm.io.formats.jjm.results import write_run

    with progress(f"Fitting {model.name}") as report:
        estimate = evaluate if flags.get("-maxfn") == 0 else jjm.fit
        result = estimate(model, hessian=not flags.keys() & {"-nohess", "-est"}, progress=report)
        report("reference points and projections")
        written = write_run(
            result, Path(), stem=_executable(arguments), catch=flags.get("-tac", DEFAULT_CATCH)
        )
    print(f"{result}\n\nWrote {', '.join(written)}")
    return 0 if result.converged else 1
