"""Arguments, progress and printing that the commands share."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jjm
from jjm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jjm.engine import Fit, Model


def unambiguous(source: str) -> str:
    """Refuse a name that is both a model and a folder of results, which may be of other data or settings."""
    if not any(os.path.isfile(Path(source, name)) for name in ("fit.nc", "posterior.nc")):
        return source
    from jjm.io.model_files.examples import find_model

    try:
        model = find_model(source)
    except InputError:
        return source
    raise InputError(
        f"'{source}' is both a model and a folder of results. "
        f"Give '{model}' for the model, or '{source}/' for the results."
    )


ModelArgument = Annotated[
    str,
    typer.Argument(
        metavar="MODEL",
        callback=unambiguous,
        help="A TOML model file, JJM's, ASAP's or SAM's files, an example's name or a fit.nc.",
    ),
]
OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write in.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Fix a parameter, or override a key of the model file."),
]
SeedOption = Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")]
DEFAULT_OUT = Path("run")


def _is_stored_fit(source: str) -> bool:
    return Path(source).suffix.lower() == ".nc" or os.path.isfile(Path(unambiguous(source), "fit.nc"))


def load_model(source: str, settings: list[str] | None) -> "Model":
    from jjm.io.load import parse_settings

    values = parse_settings(settings or ())
    if not _is_stored_fit(source):
        return jjm.load(source, set=values)
    model = jjm.open_fit(source).model
    try:
        return model.fix(values) if values else model
    except InputError as error:
        remedy = "A stored fit takes only numbers for parameters; other settings need its model file."
        raise InputError(f"{error.cause.rstrip('.')}. {remedy}", "--set") from None


def base_fit(
    source: str,
    settings: list[str] | None,
    *,
    check: Callable[["Model"], Any] | None = None,
    hessian: bool = True,
) -> "Fit":
    """The fit that an analysis starts from: a stored one as it stands, or else a new one.

    `check` sees the model first, so that bad options are refused before the wait.
    """
    if _is_stored_fit(source) and not settings:
        return jjm.open_fit(source)
    model = load_model(source, settings)
    if check:
        check(model)
    with progress(f"Fitting {model.name}") as report:
        return jjm.fit(model, hessian=hessian, progress=report)


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """A function that shows how far a task has come: on one line in a terminal, a line at a time in a log."""
    began = monotonic()
    if not sys.stderr.isatty():
        print(title, file=sys.stderr)
        yield lambda text: print(f"{monotonic() - began:7.1f} s  {text}", file=sys.stderr, flush=True)
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(title)) as status:
        yield lambda text: status.update(Text(f"{title}: {text}"))


def number(value: Any) -> str:
    """Six digits at most, with no exponent for the sizes of stocks, and a dash for a missing number."""
    if value != value:
        return "-"
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.6g}"


def print_table(table: "pd.DataFrame") -> None:
    print(table.to_string(index=False, float_format=number, na_rep="-"))


def finish(out: Path, files: str, *, converged: bool = True) -> None:
    """Say what was written, and end with status 1 if it is marked as not converged."""
    print(f"\nWrote {files} in {out}")
    if not converged:
        raise typer.Exit(1)
