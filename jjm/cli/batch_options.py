"""The options, the checkpoint and the output that commands for batches share."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jjm.cli.common import finish, progress

if TYPE_CHECKING:
    import pandas as pd

    from jjm.engine.batches.batch import Options

DeviceOption = Annotated[
    str | None,
    typer.Option("--device", metavar="cpu|gpu", help="Where to run. By default, a GPU if there is one."),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
]
RestartOption = Annotated[
    bool, typer.Option("--restart", help="Discard what an interrupted run has saved, and begin again.")
]
ThoroughOption = Annotated[
    bool | None,
    typer.Option(
        "--thorough/--quick",
        help="Also fit every cell from cold, and check its Hessian. The default for small models.",
        show_default=False,
    ),
]


def on_device(device: str | None) -> AbstractContextManager[None]:
    """Run on the device that a flag names. Without one, fits take the CPU and the rest what JAX chooses."""
    from jjm.engine.compiling import devices

    return nullcontext() if device is None else devices.using(device)


class Batch:
    """One command's run. Its checkpoint lies in the output folder until the results have been written."""

    def __init__(self, name: str, out: Path, restart: bool, options: "Options") -> None:
        self.name, self.out, self.restart, self.options = name, out, restart, options
        self.checkpoint, self.former = (out / f"{name}.checkpoint.{ending}" for ending in ("bin", "jsonl"))

    @contextmanager
    def running(self, title: str) -> Iterator["Options"]:
        """The options to pass to the analysis."""
        for path in (self.checkpoint, self.former) if self.restart else ():
            with suppress(OSError):  # opening it will say what is wrong
                path.unlink()
        if os.path.exists(self.former):  # of a batch that was begun in format 1
            self.checkpoint = self.former
        try:
            with progress(title) as report:
                yield {**self.options, "checkpoint": self.checkpoint, "progress": report}
        except KeyboardInterrupt:
            print("\nInterrupted. The same command resumes from what has been saved.", file=sys.stderr)
            raise typer.Exit(130) from None

    def write(
        self, result: Any, tables: Mapping[str, "pd.DataFrame"], *, converged: bool, **about: Any
    ) -> None:
        """Write the tables, and NAME.json with the warnings and `about`. Then end the command."""
        from jjm.io.files.atomic import staged, write_csv
        from jjm.io.stored.fit import json_text, versions

        about = {"format_version": 1, **about, "converged": converged, "warnings": result.warnings}
        with staged(self.out) as stage:
            for name, table in tables.items():
                write_csv(table, stage / name)
            (stage / f"{self.name}.json").write_bytes(json_text(about | {"versions": versions()}).encode())
            files = sorted(path.name for path in stage.iterdir())
        self.checkpoint.unlink(missing_ok=True)
        for warning in result.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
        finish(self.out, ", ".join(files), converged=converged)


@contextmanager
def batch(
    name: str,
    out: Path,
    device: str | None,
    scheduler: str | None,
    restart: bool = False,
    thorough: bool | None = None,
) -> Iterator[Batch]:
    """Check the folder, the device and the scheduler before any fitting."""
    from jjm.engine.batches.cluster import connect
    from jjm.engine.compiling import devices
    from jjm.io.files.atomic import check_writable

    check_writable(out)
    devices.check_device(device)
    with on_device(device if scheduler is None else None), connect(scheduler) as client:
        yield Batch(name, out, restart, {"device": device, "client": client, "thorough": thorough})


def about_base(fit: Any) -> dict[str, Any]:
    return {"model": fit.model.name, "base_objective": fit.objective, "inputs": dict(fit.model.inputs)}
