"""The `jjm` command. Commands parse, call the library and print; each imports the library only when run."""

import gc
import io
import os
import sys
import traceback
import warnings
from contextlib import suppress
from pkgutil import resolve_name
from typing import Annotated, Any

import typer

import jjm
from jjm.cli import official
from jjm.errors import InputError, InputWarning

BAD_INPUT, CRASHED, INTERRUPTED = 2, 3, 130  # exit statuses; 1 means that a fit did not converge

# A function is a command, and a Typer object a group of them.
COMMANDS = {
    "init": "jjm.cli.start:init",
    "check": "jjm.cli.start:check",
    "fit": "jjm.cli.fit:fit",
    "assess": "jjm.cli.assess:assess",
    "profile": "jjm.cli.profile:profile",
    "interval": "jjm.cli.profile:interval",
    "retro": "jjm.cli.diagnostics:retro",
    "residuals": "jjm.cli.residuals:residuals",
    "hindcast": "jjm.cli.diagnostics:hindcast",
    "jitter": "jjm.cli.diagnostics:jitter",
    "francis": "jjm.cli.diagnostics:francis",
    "self-test": "jjm.cli.diagnostics:self_test",
    "sensitivity": "jjm.cli.diagnostics:sensitivity",
    "sample": "jjm.cli.sample:sample",
    "bayesian-sensitivity": "jjm.cli.sample:bayesian_sensitivity",
    "project": "jjm.cli.project:project",
    "closed-loop": "jjm.cli.closed_loop:closed_loop",
    "report": "jjm.cli.report:report",
    "examples": "jjm.cli.files:examples",
    "convert": "jjm.cli.files:convert",
    "survey": "jjm.cli.survey:app",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(jjm.__version__)
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fisheries stock assessment on JAX.

    jjm also takes the official JJM program's command line: jjm -nox -ind MODEL.ctl.

    Exit status: 0 done; 1 ran but did not converge, with results written and marked; 2 bad input;
    3 an unexpected failure.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name, home in COMMANDS.items():
        command = resolve_name(home)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Always ends in `SystemExit`."""
    arguments = sys.argv[1:] if arguments is None else arguments
    show = warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, InputWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show(message, category, *place)

    with warnings.catch_warnings():
        warnings.showwarning = show_plainly  # type: ignore[assignment]
        try:
            if official.is_official(arguments):
                sys.exit(official.run(arguments))
            build_app()(arguments, prog_name="jjm")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
        except SystemExit as stop:
            # Typer and Rich exit with 1 when the output is closed or the input ends.
            if stop.code == 1 and isinstance(stop.__context__, OSError | typer.Abort):
                sys.exit(CRASHED)
            raise
        except Exception:
            with suppress(OSError):
                traceback.print_exc()
                print("jjm failed unexpectedly. Please report this, with the lines above.", file=sys.stderr)
            sys.exit(CRASHED)


def compile_for_small_loops() -> None:
    """Unrolling our short loops doubles the compile time and gains little.

    XLA's switch is for the whole process and slows other JAX code, so the library leaves it alone.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    names_a_file = bool(flags) and not flags.startswith(("--", " "))
    if "xla_backend_extra_options" not in flags and not names_a_file:
        options = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_optimize_for_size"
        os.environ["XLA_FLAGS"] = f"{flags} {options}".strip()


def console() -> None:
    """`main` as a process of its own, where no Python code but ours runs."""
    os.environ["JJM_SAVED_PROGRAMS"] = str(os.getpid())
    compile_for_small_loops()
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # source locations slow down lowering
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")  # idle BLAS threads would spin on XLA's cores
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a log on Windows, say, cannot hold every character
            stream.reconfigure(errors="backslashreplace")
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(500_000, 20, 20)
    try:
        main()
    finally:
        gc.freeze()
