"""`jjm retro`, `hindcast`, `jitter`, `francis`, `self-test` and `sensitivity`."""

from enum import StrEnum
from typing import Annotated, Any, Literal, cast

import typer

import jjm
from jjm.cli.batch_options import (
    DeviceOption,
    RestartOption,
    SchedulerOption,
    ThoroughOption,
    about_base,
    batch,
)
from jjm.cli.common import (
    DEFAULT_OUT,
    ModelArgument,
    OutOption,
    SeedOption,
    SetOption,
    base_fit,
    load_model,
    print_table,
    progress,
)
from jjm.errors import InputError

PeelsOption = Annotated[int, typer.Option(min=1, help="How many years to take off, one at a time.")]
ErrorsOption = Annotated[bool, typer.Option(help="Compute standard errors in every refit.")]
PRINTED_QUANTITIES = 4


class Rule(StrEnum):
    calendar = "calendar"
    series = "series"


RuleOption = Annotated[
    Rule | None,
    typer.Option(
        help="calendar cuts every series at the same date; series cuts each back from its own end, as JJM, "
        "SAM and SPiCT do. The default is series for a state-space model, and otherwise calendar."
    ),
]


def retro(
    source: ModelArgument,
    peels: PeelsOption = 5,
    rule: RuleOption = None,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    errors: ErrorsOption = False,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
    thorough: ThoroughOption = None,
) -> None:
    """Refit without the last years, and report Mohn's rho."""
    chosen = cast(Literal["calendar", "series"], rule.value) if rule else None
    with batch("retro", out, device, scheduler, restart, thorough) as run:
        fit = base_fit(source, settings, check=lambda model: model.peel(peels, chosen))
        with run.running(f"Peeling {fit.model.name}") as options:
            result = jjm.retro(fit, peels, rule=chosen, errors=errors, **options)
    print_table(result.peels.iloc[:, : 6 + PRINTED_QUANTITIES].drop(columns=["status", "max_gradient"]))
    print(f"\nMohn's rho, by the {result.rule} rule:")
    print_table(result.rho.drop(columns="rule"))
    tables = {"retro.csv": result, "mohn.csv": result.rho, "retro_peels.csv": result.peels}
    run.write(result, tables, converged=bool(result["converged"].all()), **about_base(fit), rule=result.rule)


def hindcast(
    source: ModelArgument,
    peels: PeelsOption = 5,
    horizon: Annotated[int, typer.Option(min=1, help="How many years ahead to predict.")] = 1,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
    thorough: ThoroughOption = None,
) -> None:
    """Predict the last years' observations without them, and report MASE."""
    with batch("hindcast", out, device, scheduler, restart, thorough) as run:
        fit = base_fit(
            source, settings, check=lambda model: model.peel(peels + horizon - 1, "calendar"), hessian=False
        )
        with run.running(f"Hindcasting {fit.model.name}") as options:
            result = jjm.hindcast(fit, peels, horizon=horizon, **options)
    print_table(result.mase)
    tables = {"hindcast.csv": result, "mase.csv": result.mase}
    run.write(result, tables, converged=bool(result["converged"].all()), **about_base(fit), horizon=horizon)


def jitter(
    source: ModelArgument,
    starts: Annotated[int, typer.Option(min=1, help="How many starts to try.")] = 20,
    sd: Annotated[float, typer.Option(help="How far to scatter them.")] = 0.3,
    seed: SeedOption = 0,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
    thorough: ThoroughOption = None,
) -> None:
    """Refit from scattered starts, and list the minima found."""
    with batch("jitter", out, device, scheduler, restart, thorough) as run:
        fit = base_fit(source, settings)
        with run.running(f"Jittering {fit.model.name}") as options:
            result = jjm.jitter(fit, starts, sd=sd, seed=seed, **options)
    print_table(result.iloc[:, : 5 + PRINTED_QUANTITIES].drop(columns="converged"))
    tables = {"jitter.csv": result, "jitter_starts.csv": result.starts}
    converged = bool(result.starts["converged"].all())
    run.write(result, tables, converged=converged, **about_base(fit), sd=sd, seed=seed)


def francis(
    source: ModelArgument,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="SERIES", help="Reweight only these: a fleet, a kind, or KIND:FLEET."),
    ] = None,
    cap: Annotated[float | None, typer.Option(help="The largest weight to give.")] = None,
    tolerance: Annotated[
        float, typer.Option(help="Stop when no weight changes by more than this share.")
    ] = 0.01,
    iterations: Annotated[int, typer.Option(min=0, help="The most refits.")] = 30,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Reweight compositions by Francis's method TA1.8, and fit with the settled weights."""
    with batch("francis", out, device, scheduler) as run:
        fit = base_fit(source, settings)
        with progress(f"Reweighting {fit.model.name}") as report:
            result = jjm.francis(
                fit,
                only=only or None,
                cap=cap,
                tolerance=tolerance,
                iterations=iterations,
                device=device,
                client=run.options["client"],
                progress=report,
            )
    print_table(result.weights)
    # The reweighted fit has a folder of its own, so that it cannot take the place of the base fit.
    jjm.save_fit(result.fit, out / "reweighted")
    print(f"\nThe fit with these weights is in {out / 'reweighted'}")
    converged = result.fit.converged and (result.settled or not iterations)
    run.write(result, {"francis.csv": result}, converged=converged, **about_base(fit), settled=result.settled)


def self_test(
    source: ModelArgument,
    replicates: Annotated[int, typer.Option(min=2, help="How many data sets to simulate.")] = 100,
    seed: SeedOption = 0,
    level: Annotated[
        float, typer.Option(help="The level of the intervals whose coverage is reported.")
    ] = 0.95,
    errors: ErrorsOption = True,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
    thorough: ThoroughOption = None,
) -> None:
    """Simulate data from a fit, refit, and report bias and coverage."""
    with batch("self_test", out, device, scheduler, restart, thorough) as run:
        fit = base_fit(source, settings, hessian=False)
        with run.running(f"Self-testing {fit.model.name}") as options:
            result = jjm.self_test(fit, replicates, seed=seed, level=level, errors=errors, **options)
    latest = result[result["year"].isna() | (result["year"] == fit.model.last_year)]
    short = latest[latest.groupby("quantity")["truth"].transform("size") <= 3]
    print_table(short.astype({"year": "string"}).fillna({"year": ""}).drop(columns=["bias", "mean"]))
    tables = {"self_test.csv": result, "self_test_runs.csv": result.runs}
    converged = bool(result.runs["converged"].all())
    run.write(result, tables, converged=converged, **about_base(fit), seed=seed, level=level)


def sensitivity(
    source: ModelArgument,
    others: Annotated[
        list[str] | None, typer.Argument(metavar="[OTHER]...", help="Models to compare it with.")
    ] = None,
    drop: Annotated[
        list[str] | None,
        typer.Option(metavar="SOURCE", help="Add a run without a fleet, a kind, or KIND:FLEET."),
    ] = None,
    drop_each: Annotated[
        bool, typer.Option("--drop-each", help="Add a run without each source of data.")
    ] = False,
    alone: Annotated[
        list[str] | None, typer.Option(metavar="INDEX", help="Add a run in which this is the only index.")
    ] = None,
    alone_each: Annotated[
        bool, typer.Option("--alone-each", help="Add a run for each index, in which it is the only one.")
    ] = False,
    errors: ErrorsOption = True,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
) -> None:
    """Compare a model with others, or with itself on less of its data. --set applies to every model."""
    if not (others or drop or drop_each or alone or alone_each):
        raise InputError(
            "name other models to compare with, or give --drop, --drop-each, --alone or --alone-each.",
            "the command line",
        )
    if (drop and drop_each) or (alone and alone_each):
        flag = "--drop" if drop and drop_each else "--alone"
        raise InputError(f"give either {flag} or {flag}-each.", "the command line")
    less: dict[str, Any] = {"drop": drop_each or drop or False, "alone": alone_each or alone or False}
    with batch("sensitivity", out, device, scheduler, restart) as run:
        models = [load_model(other, settings) for other in others or ()]
        fit = base_fit(source, settings, hessian=errors)
        with run.running(f"Comparing with {fit.model.name}") as options:
            result = jjm.sensitivity(fit, models, **less, errors=errors, **options)
    print_table(
        result[["run", "objective", "converged", "parameters", *result.quantities[:PRINTED_QUANTITIES]]]
    )
    run.write(
        result,
        {"sensitivity.csv": result, "sensitivity_series.csv": result.series},
        converged=bool(result["converged"].all()),
        **about_base(fit),
        components=result.components,
        quantities=result.quantities,
    )
