"""Options, reading and writing that the survey commands share."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jjm
from jjm.cli.common import OutOption, finish
from jjm.errors import InputError, InputWarning

if TYPE_CHECKING:
    import pandas as pd

ColumnOption = Annotated[
    list[str] | None,
    typer.Option(
        "--column", metavar="WORD=HEADER", help="Your own name for a column, such as catch=green_kg."
    ),
]
FleetOption = Annotated[
    str | None, typer.Option(metavar="NAME", help="Add the column 'fleet', which a catch-at-age model needs.")
]
ReplicatesOption = Annotated[int, typer.Option(help="The number of random replicates.")]
RECORD_FORMAT = 1
_PREFIX = "simulated/"
_KINDS = {
    **dict.fromkeys(("trip", "stratum", "subarea", "set", "pot", "site", "species"), "name"),
    **dict.fromkeys(("date", "sex", "vessel", "interpolated", "minus_group", "plus_group"), "text"),
    "year": "year",
}


def pair(text: str, option: str, form: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f"'{text}' is not of the form {form}.", place=option)
    return name, value


def whole_numbers(text: str, option: str, *, wrap: int = 0) -> list[int]:
    """`5:8` or `5,7,9`. With `wrap`, a range may run over the end of a cycle, as months 11:4 do."""
    found: list[int] = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split(":")]
        if len(ends) > 2 or not all(end.isdecimal() and len(end) < 4 for end in ends):
            raise InputError(
                f"'{text}' is neither a range such as 5:8 nor a list such as 5,7,9.", place=option
            )
        first, last = int(ends[0]), int(ends[-1])
        if first > last and first > wrap:
            raise InputError(f"'{part}' runs backwards.", place=option)
        found += range(first, last + 1) if first <= last else [*range(first, wrap + 1), *range(1, last + 1)]
    return found


def with_fleet(table: "pd.DataFrame", fleet: str | None) -> "pd.DataFrame":
    return table if fleet is None else table.assign(fleet=fleet)[list(dict.fromkeys(["fleet", *table]))]


def _tidy(table: "pd.DataFrame") -> "pd.DataFrame":
    """Codes and counts were read as floats. Write 7, not 7.0."""
    floats = table.select_dtypes("float")
    whole = ((floats % 1 == 0) & (floats.abs() < 2**53) | floats.isna()).all()
    return table.astype(dict.fromkeys(whole.index[whole], "Int64"))


@dataclass
class Job:
    """One run of a command: the tables that it reads, and the files that it will write together."""

    columns: dict[str, str]
    files: dict[str, "pd.DataFrame | bytes"] = field(default_factory=dict)
    inputs: list[Path] = field(default_factory=list)

    def read(
        self,
        path: str,
        required: str,
        optional: str = "",
        *,
        extra: Mapping[str, Any] | None = None,
        spare: Sequence[str] = (),
        others: bool = False,
        shared: bool = False,
    ) -> "pd.DataFrame":
        """Read the columns that the space-separated words stand for, and `extra` ones of the given kinds.

        The `spare` ones among those may be absent.
        Where the column names are `shared` between tables, each table may use the user's name or ours.
        """
        from jjm.io.tables import Column, read_table
        from jjm.surveys.examples import simulated_file

        bundled = path.startswith(_PREFIX) and not Path(path).suffix and not Path(path).exists()
        file = simulated_file(path.removeprefix(_PREFIX)) if bundled else Path(path)
        kinds: dict[str, Any] = {
            word: _KINDS.get(word, "number") for word in f"{required} {optional}".split()
        }
        needed = [*required.split(), *(word for word in extra or () if word not in (*kinds, *spare))]
        wanted = {}
        for word, kind in (dict(extra or {}) | kinds).items():
            header = self.columns.get(word, word)
            must = word in needed if header == word else not shared
            wanted[header] = Column(header, kind, required=must, missing=True)
            if shared:  # beside the user's name, ours may head something else, such as the name of an area
                loose: Any = "auto" if kind == "number" else kind
                wanted.setdefault(word, Column(word, loose, required=False, missing=True))
        rest = Column("", "auto", missing=True) if others else None
        table = read_table(file, list(wanted.values()), others=rest)
        self.inputs.append(table.file)
        frame = table.to_frame()
        frame.attrs["file"] = str(table.file)
        return frame


@contextmanager
def job(context: typer.Context, out: Path, columns: Sequence[str] | None) -> Iterator[Job]:
    """Write the job's files, with a record of its options, inputs and warnings."""
    from jjm.io.files.atomic import check_writable, csv_text, write_files
    from jjm.io.files.text import record_inputs

    check_writable(out)
    run = Job(dict(pair(text, "--column", "WORD=HEADER") for text in columns or ()))
    try:
        with warnings.catch_warnings(record=True) as caught, record_inputs() as checksums:
            warnings.simplefilter("always", InputWarning)
            yield run
    finally:
        notes = {str(note.message): note.category for note in caught}
        for message, category in notes.items():
            warnings.warn(message, category, stacklevel=1)
    record = {"format": RECORD_FORMAT, "jjm": jjm.__version__, "options": context.params, "inputs": checksums}
    record |= {"files": list(run.files), "warnings": list(notes)}
    files = {name: it if isinstance(it, bytes) else csv_text(_tidy(it)) for name, it in run.files.items()}
    files[f"{context.info_name}.json"] = json.dumps(record, indent=2, default=str) + "\n"
    for name in files:
        if (out / name).exists() and any((out / name).samefile(path) for path in run.inputs):
            raise InputError("a result would replace this input. Choose another --out.", out / name)
    write_files(out, files)
    finish(out, ", ".join(files))


def examples(out: OutOption = Path("simulated")) -> None:
    """Copy out the simulated tables. Any command also reads them in place, as simulated/NAME."""
    from jjm.io.files.atomic import write_files
    from jjm.surveys.examples import FOLDER

    files = {path.name: path.read_bytes() for path in sorted(FOLDER.iterdir()) if path.is_file()}
    write_files(out, files, overwrite=False)
    finish(out, ", ".join(files))
