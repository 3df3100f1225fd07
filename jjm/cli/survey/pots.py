"""The survey commands that read pots, lengths and otoliths."""

from typing import TYPE_CHECKING, Annotated

import typer

from jjm.cli.common import DEFAULT_OUT, OutOption, SeedOption, print_table
from jjm.cli.survey.common import (
    ColumnOption,
    FleetOption,
    Job,
    ReplicatesOption,
    job,
    whole_numbers,
    with_fleet,
)
from jjm.cli.survey.tows import term_columns

if TYPE_CHECKING:
    import pandas as pd

Pots = Annotated[str, typer.Argument(metavar="POTS", help="A row for each pot: year, stratum, set, catch.")]
Strata = Annotated[str, typer.Argument(metavar="STRATA", help="A row for each stratum: stratum, area.")]
Lengths = Annotated[str, typer.Argument(metavar="LENGTHS", help="Measured fish: year, set, length, sex.")]
Otoliths = Annotated[str, typer.Argument(metavar="OTOLITHS", help="Aged fish: year, length, sex, age.")]
Sets = Annotated[str, typer.Argument(metavar="SETS", help="A row for each set, as in catch_rate_sets.csv.")]
LengthWeightOption = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="A B", help="Weight = A × length^B, in the catch's units."),
]
LengthBinOption = Annotated[float, typer.Option(help="The width of a length class.")]
ResponseOption = Annotated[str, typer.Option(metavar="COLUMN", help="The output to explain.")]

_WORDS = {  # required, optional
    "pots": ("stratum set catch", "year pot"),
    "strata": ("stratum area", "year sites subarea"),
    "lengths": ("set length", "year stratum sex count"),
    "otoliths": ("length age", "year stratum subarea sex count"),
}


def _read(run: Job, **paths: str | None) -> dict[str, "pd.DataFrame"]:
    given = {name: path for name, path in paths.items() if path is not None}
    return {
        name: run.read(path, *_WORDS[name], others=name == "pots", shared=True)
        for name, path in given.items()
    }


def catch_rates(
    context: typer.Context,
    pots: Pots,
    strata: Strata,
    lengths: Annotated[str | None, typer.Option(metavar="TABLE", help="The measured fish.")] = None,
    recruited_length: Annotated[
        float | None, typer.Option(help="Also give the catch rate of fish this long or longer.")
    ] = None,
    length_weight: LengthWeightOption = None,
    cv: Annotated[
        str, typer.Option(metavar="METHOD", help="set, pot, bootstrap or finite-bootstrap.")
    ] = "set",
    replicates: ReplicatesOption = 1000,
    seed: SeedOption = 0,
    fleet: FleetOption = None,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Stratified catch per pot, as a yearly index."""
    from jjm.surveys import pot_catch_rates

    with job(context, out, column) as run:
        result = pot_catch_rates(
            **_read(run, pots=pots, strata=strata, lengths=lengths),
            recruited_length=recruited_length,
            length_weight=length_weight,
            cv=cv,
            replicates=replicates,
            seed=seed,
            columns=run.columns,
        )
        run.files["index.csv"] = with_fleet(result.index, fleet)
        if result.recruited is not None:
            run.files["recruited_index.csv"] = with_fleet(result.recruited, fleet)
        run.files |= {"catch_rate_strata.csv": result.strata, "catch_rate_sets.csv": result.sets}
        print(result)


def lengths(
    context: typer.Context,
    pots: Pots,
    strata: Strata,
    measured: Lengths,
    length_weight: LengthWeightOption = None,
    length_bin: LengthBinOption = 1,
    fleet: FleetOption = None,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Length frequencies, scaled by stratum."""
    from jjm.surveys import length_frequency

    with job(context, out, column) as run:
        tables = _read(run, pots=pots, strata=strata, lengths=measured)
        result = length_frequency(
            **tables, length_weight=length_weight, length_bin=length_bin, columns=run.columns
        )
        run.files["length_frequency.csv"] = with_fleet(result, fleet)


def ages(
    context: typer.Context,
    pots: Pots,
    strata: Strata,
    measured: Lengths,
    otoliths: Otoliths,
    by_subarea: Annotated[bool, typer.Option("--by-subarea", help="Make keys for each subarea.")] = False,
    span: Annotated[
        str | None, typer.Option("--ages", metavar="FIRST:LAST", help="Group into a model's ages.")
    ] = None,
    length_weight: LengthWeightOption = None,
    length_bin: LengthBinOption = 1,
    replicates: ReplicatesOption = 300,
    seed: SeedOption = 0,
    fleet: FleetOption = None,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Age-length keys, age frequencies and their mean-weighted CV."""
    from jjm.surveys import age_frequency

    wanted = [] if span is None else whole_numbers(span, "--ages")
    with job(context, out, column) as run:
        result = age_frequency(
            **_read(run, pots=pots, strata=strata, lengths=measured, otoliths=otoliths),
            by_subarea=by_subarea,
            ages=(wanted[0], wanted[-1]) if wanted else None,
            length_weight=length_weight,
            length_bin=length_bin,
            replicates=replicates,
            seed=seed,
            columns=run.columns,
        )
        run.files["age_frequency.csv"] = with_fleet(result.ages, fleet)
        run.files |= {"age_by_sex.csv": result.by_sex, "age_precision.csv": result.precision}
        run.files |= {"age_length_keys.csv": result.keys, "filled_lengths.csv": result.filled}
        print_table(result.precision)


def mortality(
    context: typer.Context,
    frequency: Annotated[str, typer.Argument(metavar="AGES", help="An age frequency: year, age, value.")],
    recruitment_ages: Annotated[
        str, typer.Option(metavar="5:8", help="The ages of full recruitment to try.")
    ],
    method: Annotated[str, typer.Option(metavar="NAME", help="ml, chapman-robson or regression.")] = "ml",
    sample_size: Annotated[
        float | None, typer.Option(help="The effective sample size, in place of the table's.")
    ] = None,
    replicates: ReplicatesOption = 1000,
    seed: SeedOption = 0,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Total mortality, Z, with simulated intervals."""
    from jjm.surveys import total_mortality

    with job(context, out, column) as run:
        result = total_mortality(
            run.read(frequency, "age value", "year sample_size minus_group plus_group"),
            whole_numbers(recruitment_ages, "--recruitment-ages"),
            method=method,
            sample_size=sample_size,
            replicates=replicates,
            seed=seed,
            columns=run.columns,
        )
        run.files["mortality.csv"] = result
        print_table(result.round(3))


def compare_keys(
    context: typer.Context,
    otoliths: Otoliths,
    by: Annotated[str, typer.Option(metavar="COLUMN", help="sex, subarea or any other column.")] = "sex",
    groups: Annotated[
        tuple[str, str] | None, typer.Option(metavar="FIRST SECOND", help="The two values to compare.")
    ] = None,
    strata: Annotated[str | None, typer.Option(metavar="TABLE", help="Each stratum's subarea.")] = None,
    length_bin: LengthBinOption = 1,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Compare mean age at length between sexes or subareas."""
    from jjm import surveys

    with job(context, out, column) as run:
        result = surveys.compare_keys(
            run.read(otoliths, *_WORDS["otoliths"], extra={by: "name"}, shared=True),
            by=by,
            groups=groups,
            strata=None if strata is None else run.read(strata, "stratum subarea", shared=True),
            length_bin=length_bin,
            columns=run.columns,
        )
        run.files["key_comparison.csv"] = result
        print_table(result[result["length"] == "all"])


def variance_explained(
    context: typer.Context,
    sets: Sets,
    predictors: Annotated[
        list[str],
        typer.Option("--predictor", metavar="TERM", help="site, 'poly(wind)' or 'relative(depth)'."),
    ],
    response: ResponseOption = "catch_rate",
    transform: Annotated[str, typer.Option(metavar="NAME", help="log, logit or none.")] = "log",
    screen: Annotated[bool, typer.Option(help="Let AIC choose among the predictors in each fit.")] = True,
    zero: Annotated[float, typer.Option(help="What a zero becomes before its log is taken.")] = 0.01,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Leave-one-out percent variance explained by site, depth or weather."""
    from jjm import surveys

    with job(context, out, column) as run:
        extra = term_columns(predictors) | {response: "number"}
        result = surveys.variance_explained(
            run.read(sets, "stratum", " ".join(["year", *run.columns]), extra=extra),
            predictors,
            response=response,
            transform=transform,
            screen=screen,
            zero=zero,
            columns=run.columns,
        )
        run.files["variance_explained.csv"] = result
        print_table(result)


def rank_test(
    context: typer.Context,
    sets: Sets,
    response: ResponseOption = "catch_rate",
    replicates: ReplicatesOption = 1999,
    seed: SeedOption = 0,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Test whether sites keep their rank from one survey to another."""
    from jjm.surveys import site_rank_test

    with job(context, out, column) as run:
        table = run.read(sets, "year stratum site", extra={response: "number"})
        result = site_rank_test(
            table, response=response, replicates=replicates, seed=seed, columns=run.columns
        )
        run.files["rank_test.csv"] = result
        print_table(result)
