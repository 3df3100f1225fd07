"""The survey commands that read tows."""

from collections.abc import Sequence
from io import BytesIO
from typing import Annotated

import typer

from jjm.cli.common import DEFAULT_OUT, OutOption, SeedOption, print_table
from jjm.cli.survey.common import ColumnOption, FleetOption, job, pair, whole_numbers, with_fleet
from jjm.errors import InputError

Tows = Annotated[str, typer.Argument(metavar="TOWS", help="A CSV or xlsx table with a row for each tow.")]
PerOption = Annotated[str, typer.Option(metavar="UNIT", help="Catch per hour, distance or tow.")]
RangeOption = Annotated[
    list[str] | None,
    typer.Option(
        "--range", metavar="COLUMN=LOW:HIGH", help="Drop tows outside these limits; one may be blank."
    ),
]
YearStartOption = Annotated[int, typer.Option(metavar="MONTH", help="The first month of the fishing year.")]
_EFFORT_COLUMNS = {"hour": ("hours", ""), "distance": ("", "distance speed hours")}


def _ranges(texts: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    found: dict[str, tuple[float | None, float | None]] = {}
    for text in texts or ():
        column, limits = pair(text, "--range", "COLUMN=LOW:HIGH")
        if column in found:
            raise InputError(f"'{column}' has two ranges. Give one, as LOW:HIGH.", place="--range")
        try:
            low, high = (float(limit) if limit.strip() else None for limit in limits.split(":"))
        except ValueError:
            raise InputError(f"'{text}' is not of the form COLUMN=LOW:HIGH.", place="--range") from None
        found[column] = low, high
    return found


def term_columns(terms: Sequence[str]) -> dict[str, str]:
    """The columns that terms use, and how to read each."""
    from jjm.surveys.formulas import parse_terms

    recipes = parse_terms(terms)
    return {r.column: "auto" for r in recipes} | {r.column: "number" for r in recipes if r.kind != "factor"}


def _either_way(terms: Sequence[str]) -> list[str]:
    """`vessel:month` is an interaction, unless a column has that header. So neither reading is required."""
    joint = [term.strip() for term in terms if ":" in term or "*" in term]
    return [name for term in joint for name in (term, *term_columns([term]))]


def cpue(
    context: typer.Context,
    tows: Tows,
    terms: Annotated[
        list[str] | None,
        typer.Option(
            "--term",
            metavar="TERM",
            help="A term to fit always: vessel, 'poly(log(depth),3)', 'cut(hour,6,18)' or vessel:month.",
        ),
    ] = None,
    candidates: Annotated[
        list[str] | None, typer.Option("--candidate", metavar="TERM", help="A term that selection may add.")
    ] = None,
    stop: Annotated[str, typer.Option(metavar="RULE", help="aic, vignaux or taylor.")] = "aic",
    per: PerOption = "hour",
    zeros: Annotated[str, typer.Option(metavar="RULE", help="delta, replace, add or drop.")] = "delta",
    zero_catch: Annotated[
        float, typer.Option(help="What --zeros replace puts in, in the catch's units.")
    ] = 1.0,
    ranges: RangeOption = None,
    months: Annotated[str | None, typer.Option(metavar="11:4", help="Use this season alone.")] = None,
    year_start: YearStartOption = 1,
    base_year: Annotated[
        int | None, typer.Option(help="The year whose index is 1; by default the first.")
    ] = None,
    fleet: FleetOption = None,
    plots: Annotated[bool, typer.Option(help="Draw the index, residual and influence plots.")] = True,
    residuals: Annotated[bool, typer.Option("--residuals", help="Write every tow's residual.")] = False,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Standardise catch per unit effort into a yearly index."""
    from jjm.surveys import standardise_cpue

    limits, season = _ranges(ranges), None if months is None else whole_numbers(months, "--months", wrap=12)
    written = [*(terms or ()), *(candidates or ())]
    spare = _either_way(written)
    extra = dict.fromkeys(spare, "auto") | term_columns(written) | dict.fromkeys(limits, "number")
    with job(context, out, column) as run:
        needed, optional = _EFFORT_COLUMNS.get(per, ("", ""))
        optional += " year date" + " month" * bool(season or year_start > 1 or "month" in extra)
        table = run.read(
            tows, f"catch {needed}", " ".join([optional, *run.columns]), extra=extra, spare=spare
        )
        result = standardise_cpue(
            table,
            terms=terms or (),
            candidates=candidates or (),
            stop=stop,
            per=per,
            zeros=zeros,
            zero_catch=zero_catch,
            ranges=limits,
            months=season,
            year_start=year_start,
            base_year=base_year,
            columns=run.columns,
        )
        run.files["index.csv"] = with_fleet(result.index, fleet)
        for name in (
            "year_effects",
            "steps",
            "coefficients",
            "influence",
            "dropped",
            *["residuals"] * residuals,
        ):
            run.files[f"cpue_{name}.csv"] = getattr(result, name)
        if plots:
            from jjm.report import plots as draw

            for name, plot in (
                ("index", draw.cpue_index),
                ("residuals", draw.cpue_residuals),
                ("influence", draw.cpue_influence),
            ):
                plot(result).savefig(image := BytesIO(), format="png", dpi=120)
                run.files[f"cpue_{name}.png"] = image.getvalue()
        print_table(result.steps[result.steps["outcome"] != "passed over"].drop(columns=["ss", "f"]))
        print(f"\n{result}")


def crowding(
    context: typer.Context,
    tows: Tows,
    means: Annotated[
        list[str] | None, typer.Option("--mean", metavar="COLUMN", help="A further column to average.")
    ] = None,
    per: PerOption = "hour",
    cell: Annotated[
        float | None, typer.Option(metavar="DEGREES", help="Use squares of latitude and longitude as areas.")
    ] = None,
    ranges: RangeOption = None,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Tabulate catch rates by the number of vessels in an area on a day."""
    from jjm.surveys import crowding_table

    limits = _ranges(ranges)
    extra = dict.fromkeys([*(means or ()), *limits], "number")
    extra |= {"area": "text"} if cell is None else {"latitude": "number", "longitude": "number"}
    with job(context, out, column) as run:
        needed, optional = _EFFORT_COLUMNS.get(per, ("", ""))
        optional = " ".join([optional, *(word for word in run.columns if word not in extra)])
        table = run.read(tows, f"date vessel catch {needed}", optional, extra=extra)
        result = crowding_table(
            table, means=means or (), per=per, cell=cell, ranges=limits, columns=run.columns
        )
        run.files["crowding.csv"] = result
        print_table(result)


def proportions(
    context: typer.Context,
    tows: Tows,
    species: Annotated[
        list[str], typer.Option(metavar="COLUMN", help="A species' column of sample weights; give each.")
    ],
    by: Annotated[str, typer.Option(metavar="PERIOD", help="month, quarter or year.")] = "quarter",
    year_start: YearStartOption = 1,
    landings: Annotated[
        str | None,
        typer.Option(metavar="TABLE", help="The fishery's catch, for the finite-population correction."),
    ] = None,
    bootstrap: Annotated[int, typer.Option(metavar="N", help="Also bootstrap trips and tows N times.")] = 0,
    seed: SeedOption = 0,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Estimate species proportions from observers' samples."""
    from jjm.surveys import species_proportions

    with job(context, out, column) as run:
        when = "date year quarter month"
        result = species_proportions(
            run.read(tows, "trip catch", when, extra=dict.fromkeys(species, "number"), shared=True),
            species,
            by=by,
            year_start=year_start,
            landings=None if landings is None else run.read(landings, "catch", when, shared=True),
            bootstrap=bootstrap,
            seed=seed,
            columns=run.columns,
        )
        run.files["proportions.csv"] = result
        print_table(result)


def split(
    context: typer.Context,
    table: Annotated[str, typer.Argument(metavar="TABLE", help="A catch history, tows or an index.")],
    shares: Annotated[str, typer.Argument(metavar="PROPORTIONS", help="Species proportions by period.")],
    species: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A species, or several as A+B; by default each.")
    ] = None,
    extend: Annotated[
        bool, typer.Option("--extend", help="Give earlier and later periods the nearest proportions.")
    ] = False,
    fleet: FleetOption = None,
    column: ColumnOption = None,
    out: OutOption = DEFAULT_OUT,
) -> None:
    """Split a catch history, tows or an index by species."""
    from jjm.io.files.atomic import safe_name
    from jjm.surveys import split_by_species

    with job(context, out, column) as run:
        when = "date year quarter month"
        parts = split_by_species(
            run.read(table, "", f"{when} catch index cv", others=True, shared=True),
            run.read(shares, "", f"{when} species proportion cv interpolated", others=True, shared=True),
            species=species,
            extend=extend,
            columns=run.columns,
        )
        if len({safe_name(name).casefold() for name in parts}) < len(parts):
            raise InputError("two species would share a file name. Rename one.", shares)
        for name, part in parts.items():
            run.files[f"species_{safe_name(name)}.csv"] = with_fleet(part, fleet)
