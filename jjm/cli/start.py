"""`jjm init` and `jjm check`: the first steps with a stock of one's own."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jjm.cli.common import DEFAULT_OUT, ModelArgument, OutOption, SetOption, finish, load_model, print_table

if TYPE_CHECKING:
    import pandas as pd

    from jjm.engine import Model


def init(
    kind: Annotated[
        str,
        typer.Argument(
            metavar="KIND", help="catch_at_age, state_space, production, aspm or stock_reduction."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="The folder to write in; by default KIND.")
    ] = None,
) -> None:
    """Write a commented model file, with empty tables to fill in."""
    from jjm.io.model_files.copying import write_template

    model, *tables = write_template(kind, out)
    print(f"Wrote {model} and, beside it, {', '.join(table.name for table in tables)}.")
    print(f"Fill in the tables and edit the model file. Then run: jjm check {model}")


def _outline(model: "Model") -> list[str]:
    """The kind of model and its dimensions."""
    lines = [f"{model.name}: a model of the kind {model.spec.kind}" if model.spec else model.name]
    for dim, title in (("year", "Years"), ("age", "Ages")):
        if len(model.coords.get(dim, ())):
            lines.append(f"{title}: {model.coords[dim][0]} to {model.coords[dim][-1]}")
    for dim, title in (("stock", "Stocks"), ("fishery", "Fisheries"), ("index", "Indices")):
        if len(model.coords.get(dim, ())):
            lines.append(f"{title}: {', '.join(map(str, model.coords[dim]))}")
    return lines


def _data(model: "Model") -> "pd.DataFrame":
    from jjm.analysis.coverage import coverage

    table = coverage(model)
    composed = {labels.kind for labels in model.labels.values() if labels.bins is not None}
    table["value"] = table["value"].mask(table["kind"].isin(composed))
    figures = {"first": ("year", "min"), "last": ("year", "max"), "years": ("year", "size")}
    figures |= {"smallest": ("value", "min"), "largest": ("value", "max")}
    return table.groupby(["kind", "source"], sort=False).agg(**figures).reset_index()


def _parameters(model: "Model") -> "pd.DataFrame":
    import pandas as pd

    rows = [
        (
            name,
            (model.free & ~model.random)[at].sum(),
            (model.free & model.random)[at].sum(),
            (~model.free)[at].sum(),
        )
        for name, at in model.layout.positions.items()
    ]
    return pd.DataFrame(rows, columns=["parameter", "estimated", "random", "fixed"])


def check(source: ModelArgument, out: OutOption = DEFAULT_OUT, settings: SetOption = None) -> None:
    """Read a model's files without fitting, say what they hold, and plot the data by fleet and year."""
    from jjm.io.files.atomic import check_writable, write_files

    check_writable(out)
    model = load_model(source, settings)
    print("\n".join([*_outline(model), f"Files: {', '.join(model.inputs)}", ""]))
    print_table(_data(model))
    print()
    print_table(_parameters(model))
    print(f"\nThe files were read. Warnings: {len(model.notes) or 'none'}.")
    from jjm.report import plots

    write_files(out, {"data.png": plots.data(model)._repr_png_()})
    finish(out, "data.png")
