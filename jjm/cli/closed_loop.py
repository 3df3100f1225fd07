"""`jjm closed-loop`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import jjm
from jjm.cli.batch_options import DeviceOption, RestartOption, SchedulerOption, about_base, batch
from jjm.cli.common import DEFAULT_OUT, OutOption, SetOption, base_fit, print_table, unambiguous
from jjm.cli.project import _bmsy, _by_name, _option
from jjm.cli.rules import LastLimitOption, RuleOption, read_rules
from jjm.errors import InputError

_SAME_NAME = ("operating", "years", "replicates", "lag", "sampling", "seed", "bmsy", "limit")
_FLAGS = {key: f"--{key.replace('_', '-')}" for key in (*_SAME_NAME, "last_limit", "implementation_error")}
_FLAGS |= {"rules": "--rule", "options": "--option"}
_NOT_PRINTED = ["final_depletion_lower", "final_depletion_upper", "p_shortfall", "refits"]


def _origin(source: str, settings: list[str] | None, check: Any) -> "jjm.Fit | jjm.Posterior":
    from jjm.io.stored.posterior import is_stored_posterior

    if not is_stored_posterior(source):
        return base_fit(source, settings, check=check)
    if settings:
        raise InputError("a posterior cannot be changed with --set: sample the changed model.", source)
    return jjm.open_posterior(source)


def _discard(folder: Path) -> None:
    """Only the checkpoints go, in case the folder holds anything else."""
    with suppress(OSError):  # opening one will say what is wrong
        for path in folder.glob("rule-*.checkpoint"):
            path.unlink()
        folder.rmdir()


def closed_loop(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            callback=unambiguous,
            help="The assessment: a model file, a control file, an example, a fit.nc or a posterior.nc.",
        ),
    ],
    rule: RuleOption = None,
    last_limit: LastLimitOption = None,
    operating: Annotated[
        str | None, _option("--operating", "MODEL", "The model, fit or posterior that stands for the truth.")
    ] = None,
    years: Annotated[int | None, _option("--years", "N", "How many years to simulate.")] = None,
    replicates: Annotated[int, typer.Option(metavar="N", help="How many futures to simulate.")] = 50,
    lag: Annotated[int, typer.Option(metavar="N", help="Years by which the data are late.")] = 0,
    implementation_error: Annotated[
        float, typer.Option(metavar="SD", help="The sd of the log of the catch over the limit.")
    ] = 0.0,
    sampling: Annotated[
        list[str] | None,
        _option("--sampling", "SERIES=N", "Collect a series every N years; 0 ends it."),
    ] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Observe everything without error.")] = False,
    seed: Annotated[int | None, _option("--seed", "N", "The seed of the random numbers.")] = None,
    bmsy: Annotated[str | None, _option("--bmsy", "B", "As for `jjm project`.")] = None,
    limit: Annotated[
        float | None, _option("--limit", "X", "The limit as a share of B0, 0.2 by default.")
    ] = None,
    option: Annotated[
        list[str] | None, _option("--option", "NAME=VALUE", "A setting of the operating model's projections.")
    ] = None,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    thorough: Annotated[
        bool, typer.Option("--thorough", help="Also start every refit from cold, and check its Hessian.")
    ] = False,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
) -> None:
    """Test catch rules on a simulated stock, refitting the model to each year's new data.

    Rules given as flags replace those of the model file. --set applies to the assessment, and not to a model
    named by --operating. A run that was killed resumes when the same command is given again.
    """
    from jjm.analysis.closed_loop.options import check
    from jjm.io.load import parse_settings

    arguments: dict[str, Any] = {
        "rules": read_rules(rule),
        "last_limit": None if last_limit is None else _by_name(last_limit, "--last-limit"),
        "bmsy": _bmsy(bmsy),
        "options": parse_settings(option) if option else None,
        "sampling": parse_settings(sampling) if sampling else None,
        "implementation_error": implementation_error,
    } | {"years": years, "replicates": replicates, "lag": lag, "seed": seed, "limit": limit}
    saved = out / "closed_loop.checkpoints"
    with batch("closed_loop", out, device, scheduler, thorough=thorough) as run:
        try:
            truth = None if operating is None else _origin(unambiguous(operating), None, None)
            other = None if truth is None else getattr(truth, "fit", truth).model
            origin = _origin(source, settings, lambda model: check(model, other or model, arguments))
            if restart:
                _discard(saved)
            with run.running("Closing the loop") as options:
                options["checkpoint"] = saved
                result = jjm.closed_loop(origin, operating=truth, exact=exact, **arguments, **options)
        except InputError as error:
            key, _, rest = (error.place or "").partition(".")
            if error.file or (arguments | {"operating": operating}).get(key) is None:
                raise
            raise InputError(error.cause, place=f"{_FLAGS[key]} {rest}".strip()) from None

    print_table(result.drop(columns=_NOT_PRINTED).dropna(axis="columns", how="all").round(3))
    tables = {
        "closed_loop.csv": result,
        "closed_loop_series.csv": result.series,
        "closed_loop_refits.csv": result.runs,
        "closed_loop_sampling.csv": result.sampling,
    }
    about = about_base(getattr(origin, "fit", origin)) | result.settings
    try:
        run.write(result, tables, converged=result.converged, **about)
    except typer.Exit:  # written, and marked as not converged
        _discard(saved)
        raise
    _discard(saved)
