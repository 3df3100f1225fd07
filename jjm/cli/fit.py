"""`jjm fit`."""

import sys
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Annotated

import typer

import jjm
from jjm.cli.common import (
    DEFAULT_OUT,
    ModelArgument,
    OutOption,
    SeedOption,
    SetOption,
    finish,
    load_model,
    progress,
)

CORRECTED = b"quantity,label,year,estimate,se,corrected"  # how bias_corrected.csv starts


def fit(
    source: ModelArgument,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    hessian: Annotated[bool, typer.Option(help="Compute standard errors and check for confounding.")] = True,
    starts: Annotated[
        int, typer.Option(min=1, max=10_000, help="Try this many starts and keep the best.")
    ] = 1,
    seed: SeedOption = 0,
    start: Annotated[
        Path | None, typer.Option(metavar="FILE.par", help="Start from the estimates in a JJM .par file.")
    ] = None,
    jjm_results: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also write the .par, .std, .yld and _R.rep files of jjmR."),
    ] = None,
    bias_correct: Annotated[
        bool, typer.Option(help="Also write bias_corrected.csv: means over the random effects.")
    ] = False,
    device: Annotated[
        str | None,
        typer.Option(metavar="cpu|gpu", help="Where to run. By default the CPU, which suits one fit."),
    ] = None,
) -> None:
    """Fit a model, with standard errors."""
    alone = "jax" not in sys.modules  # this process has no other use for JAX
    from jjm.engine.compiling import devices
    from jjm.io.files.atomic import check_spares_inputs, check_writable, write_csv

    if alone and device != "gpu":
        devices.leave_gpus_alone()
    devices.available(device)
    check_writable(out)
    model = load_model(source, settings)
    check_spares_inputs(out, ("series.csv", "parameters.csv", "at_age.csv"), model.inputs.values())
    if start is not None:
        from jjm.io.formats.jjm.parameters import start_from_par

        model = start_from_par(model, start)
    if jjm_results is not None:
        from jjm.io.formats.jjm import results

        check_writable(jjm_results)
        results.check_reportable(model)
    if bias_correct and not (model.random & model.free).any():
        raise jjm.InputError(f"--bias-correct needs random effects, and '{model.name}' has none")
    # The writers' libraries load while compiled code runs, which leaves Python idle.
    Thread(target=lambda: [import_module(name) for name in ("pandas", "h5netcdf")]).start()
    with progress(f"Fitting {model.name}") as report, devices.for_one_fit(device):
        result = jjm.fit(model, hessian=hessian, starts=starts, seed=seed, progress=report)
    files = jjm.save_fit(result, out)
    print(result)
    corrected = out / "bias_corrected.csv"
    if bias_correct and result.converged:
        write_csv(jjm.bias_corrected(result), corrected)
        files.append(corrected.name)
    elif corrected.is_file() and corrected.read_bytes().startswith(CORRECTED):
        corrected.unlink()  # an earlier fit's would pass for this one's
    if jjm_results is not None:
        # jjmR finds results by the control file's name, which need not be the model's.
        name = Path(source).stem if source.lower().endswith(".ctl") else None
        with progress("Reference points and projections for jjmR"):
            written = results.write_jjm_results(result, jjm_results, name=name)
        print(f"\nWrote {', '.join(written)} in {jjm_results}")
    finish(out, ", ".join(files), converged=result.converged)
