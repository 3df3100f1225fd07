"""North Sea cod beside SAM: the command, a repeat fit, peels and residuals; and ten times the years.

A repeat loads the files, fits and computes standard errors, in a process that has done so before.
"""

import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from benchmarks.common import Bench, timed

HERE = Path(__file__).parent
REPEATS = 3
YEARS = (30, 300)
# SAM 0.12 under TMB 1.9.2, in CPU seconds, for runs where it is not installed.
RECORDED = {
    "north_sea_cod": {"fit": 4.2, "peels": 15.8, "residuals": 8.2},
    "cod_correlated": {"fit": 3.5},
    "north_sea_herring": {"fit": 6.1},
    "herring_ricker": {"fit": 8.6},
    "greenland_cod": {"fit": 2.1},
    "arctic_haddock": {"fit": 13.3},
    "mackerel": {"fit": 6.0},
}


@cache
def has_sam() -> bool:
    command = ["Rscript", "-e", "library(stockassessment)"]
    found = bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0
    if not found:
        print("SAM is not installed, so its times are recorded ones, from another run.", flush=True)
    return found


def stock_folder(bench: Bench, case: str) -> Path | None:
    folder = bench.cases.parent / "state_space" / case
    if not folder.is_dir():
        print(f"{folder} is missing, so {case} is left out.")
    return folder if folder.is_dir() else None


def seconds_in(output: str) -> dict[str, float]:
    return {name: float(value) for name, value in re.findall(r"^seconds (\w+) (\S+)", output, re.MULTILINE)}


def sams_seconds(bench: Bench, folder: Path, *, checks: bool = False) -> dict[str, float]:
    """By task. "process" is that of a fit alone from R's start, and is known only if SAM is installed."""
    if not has_sam():
        return RECORDED[folder.name]
    command = ["Rscript", HERE / "sam.R", folder]
    whole = timed(command, bench.scratch)
    output = timed([*command, "checks"], bench.scratch).output if checks else whole.output
    return seconds_in(output) | {"process": whole.seconds}


def our_seconds(bench: Bench, folder: Path, cache: Path, *tasks: str) -> tuple[dict[str, float], float]:
    """By task, with the megabytes of the process."""
    timing = bench.python("-m", "benchmarks.sam", folder, 1 if bench.small else REPEATS, *tasks, cache=cache)
    return seconds_in(timing.output), timing.megabytes


def compare(title: str, ours: float, sams: float) -> None:
    print(f"{title}: {ours:.2f} s against SAM's {sams:.1f} s, {sams / ours:.1f} times as fast", flush=True)


def _cod(bench: Bench, folder: Path) -> None:
    sams, cache = sams_seconds(bench, folder, checks=True), bench.folder()
    first, second = (
        bench.jjm("fit", folder / "model.cfg", "--out", bench.folder(), cache=cache) for _ in range(2)
    )
    print(f"first run of the command: {first.seconds:.1f} s, {first.megabytes:.0f} MB")
    beside = "whole process" if "process" in sams else "fit alone, without starting R"
    compare(f"second run, beside SAM's {beside}", second.seconds, sams.get("process", sams["fit"]))
    ours = our_seconds(bench, folder, cache, "peels", "residuals")[0]
    for task, title in {"fit": "repeat fit", "peels": "five peels", "residuals": "residuals"}.items():
        compare(title, ours[task], sams[task])


def _longer(bench: Bench) -> None:
    from tests.fixtures.state_space import sam_files, simulate, write

    times = []
    for years in YEARS[:1] if bench.small else YEARS:
        seconds, megabytes = our_seconds(
            bench, write(bench.folder(), sam_files(simulate(years))), bench.folder()
        )
        times.append(seconds["fit"])
        ratio = f", {times[-1] / times[0]:.1f} times the first" if len(times) > 1 else ""
        print(
            f"simulated stock of {years} years: repeat fit {times[-1]:.2f} s{ratio}, {megabytes:.0f} MB",
            flush=True,
        )


def run(bench: Bench) -> None:
    folder = None if bench.small else stock_folder(bench, "north_sea_cod")
    if folder:
        _cod(bench, folder)
    _longer(bench)


def _time_tasks(folder: str, repeats: int, tasks: list[str]) -> None:
    import jjm

    fit = jjm.fit(jjm.load(folder))
    if not fit.converged:
        raise SystemExit(fit.verdict)
    work: dict[str, Callable[[], object]] = {
        "fit": lambda: jjm.fit(jjm.load(folder)),
        "peels": lambda: jjm.retro(fit, 5),
        "residuals": lambda: jjm.residuals(fit),
    }
    for task in ("fit", *tasks):
        if task != "fit":
            work[task]()  # compiles
        seconds = []
        for _ in range(repeats):
            began = time.perf_counter()
            work[task]()
            seconds.append(time.perf_counter() - began)
        print("seconds", task, statistics.median(seconds), flush=True)


if __name__ == "__main__":
    _time_tasks(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
