"""Check each path that a GPU takes against the CPU, as whole commands, and print a table to send to us."""

import argparse
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pandas as pd

OBJECTIVE, RELATIVE, MONTE_CARLO = 1e-4, 1e-4, 5.0  # limits of agreement; the last is in standard errors
DEVICES = "import jax; print(*(each.device_kind for each in jax.local_devices(backend='{}')), sep=', ')"


class Check(NamedTuple):
    arguments: list[str]
    table: str  # the file to compare
    difference: Callable[[pd.DataFrame, pd.DataFrame], float]
    limit: float
    workers: bool = False  # two Dask workers share the device


def objectives(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    return float((ours["objective"] - theirs["objective"]).abs().max(skipna=False))


def numbers(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    one, other = (each.select_dtypes("number").fillna(0).to_numpy(float) for each in (ours, theirs))
    return float(np.max(np.abs(one - other) / np.maximum(np.abs(other), 1.0)))


def means(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    """Chains magnify the last bit, so two devices agree only to within their Monte Carlo errors."""
    size = "ess_bulk" if "ess_bulk" in ours else "min_ess_bulk"
    variance = sum(each["sd"] ** 2 / each[size] for each in (ours, theirs))
    return float(((ours["mean"] - theirs["mean"]).abs() / np.sqrt(variance)).max())


def checks(options: argparse.Namespace) -> dict[str, Check]:
    model, axes = options.model, options.axes
    grid = ["profile", model, "--quick", *(f"--grid={axis}:{options.size}" for axis in axes)]
    draws = [f"--draws={options.draws}", f"--warmup={options.draws // 2}"]
    name, ends = axes[-1].split("=")
    runs = ["bayesian-sensitivity", model, f"--fix={name}={ends.replace(':', ',')}", "--no-power-scale"]
    return {
        "fit": Check(["fit", model], "series.csv", numbers, RELATIVE),
        "grid": Check(grid, "profile.csv", objectives, OBJECTIVE),
        "peels": Check(["retro", model, "--peels=2"], "retro_peels.csv", objectives, OBJECTIVE),
        "workers": Check(grid, "profile.csv", objectives, OBJECTIVE, workers=True),
        "project": Check(["project", model], "projections.csv", numbers, RELATIVE),
        "sample": Check(["sample", model, *draws], "posterior.csv", means, MONTE_CARLO),
        "sensitivity": Check([*runs, *draws], "bayesian_sensitivity.csv", means, MONTE_CARLO),
    }


def two_workers(stack: ExitStack, environment: dict[str, str]) -> str:
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=None, env=environment, **local)
    return stack.enter_context(cluster).scheduler_address


def timed(check: Check, device: str, as_gpu: bool, runs: int) -> tuple[list[float], pd.DataFrame]:
    """The seconds of each run, of which the first has an empty compile cache, and the table."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        own = dict.fromkeys(("JJM_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"), str(folder / "cache"))
        own["JJM_GPU_SHAPE"] = str(int(as_gpu))
        command = [sys.executable, "-m", "jjm", *check.arguments, f"--device={device}", f"--out={folder}"]
        if check.workers and as_gpu:
            command.append(f"--scheduler={two_workers(stack, own)}")
        seconds = []
        for _ in range(runs):
            began = perf_counter()
            run = subprocess.run(command, env=os.environ | own, capture_output=True, text=True)
            seconds.append(perf_counter() - began)
            # Chains this short need not pass their diagnostics.
            if run.returncode not in ((0, 1) if check.difference is means else (0,)):
                raise RuntimeError(f"status {run.returncode} on the {device}:\n{run.stderr[-2000:]}")
        return seconds, pd.read_csv(folder / check.table)


def compared(check: Check, options: argparse.Namespace) -> dict[str, object]:
    seconds, ours = timed(check, options.device, True, options.runs)
    cpu_seconds, theirs = timed(check, "cpu", False, options.runs)
    difference = check.difference(ours, theirs)
    return {
        "first run, s": seconds[0],
        "on the CPU": cpu_seconds[0],
        "last run, s": seconds[-1],
        "on the CPU ": cpu_seconds[-1],
        "speed-up": cpu_seconds[-1] / seconds[-1],
        "difference": difference,
        "limit": check.limit,
        "result": "agrees" if difference <= check.limit else "DIFFERS",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="jack_mackerel/1.18")
    parser.add_argument(
        "--axes", nargs="+", default=["M=0.20:0.38", "steepness=0.5:0.95"], help="of the grid"
    )
    parser.add_argument("--size", type=int, default=32, help="values along each axis")
    parser.add_argument("--draws", type=int, default=300, help="in each chain")
    parser.add_argument("--runs", type=int, choices=(1, 2), default=2, help="of each command")
    parser.add_argument("--only", nargs="+", metavar="CHECK", help="the checks to make; by default all")
    parser.add_argument("--device", default="gpu", help="`cpu` runs a GPU's programs on the CPU")
    options = parser.parse_args()
    every = checks(options)
    if unknown := set(options.only or ()) - set(every):
        parser.error(f"no check {', '.join(unknown)}; choose from {', '.join(every)}")
    found = subprocess.run(
        [sys.executable, "-c", DEVICES.format(options.device)], capture_output=True, text=True
    )
    if found.returncode:
        sys.exit(f"JAX finds no device '{options.device}':\n{found.stderr[-500:]}")

    rows = {}
    for name in options.only or every:
        print(f"{name} ...", file=sys.stderr, flush=True)
        try:
            rows[name] = compared(every[name], options)
        except ModuleNotFoundError:
            rows[name] = {"result": "skipped: needs the dask extra"}
        except (RuntimeError, OSError, ValueError) as error:
            print(f"{name} failed: {error}")
            rows[name] = {"result": "FAILED"}
    print(f"\n{found.stdout.strip()}; {os.cpu_count()} CPU cores; {platform.platform()}")
    print(f"jjm {version('jjm-jax')}, JAX {version('jax')}, Python {platform.python_version()}")
    print(f"{options.model}, {options.size ** len(options.axes):,} cells, {options.draws} draws a chain\n")
    print(pd.DataFrame(rows.values(), list(rows)).to_string(float_format="{:.3g}".format, na_rep="-"))
    sys.exit(any(row["result"] in ("DIFFERS", "FAILED") for row in rows.values()))


if __name__ == "__main__":
    main()
