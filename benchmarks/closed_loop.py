"""Whole processes: 50 replicates of 10 years, each with a refit, beside 500 fits of the official program."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path
from time import perf_counter

import pandas as pd

from benchmarks.common import Bench

CASE, LAST_LIMIT = "h1_1.06", 1674.975
SMALL_MODEL = "scampi/a"
RECORDED_FIT_SECONDS = 65.0  # the official program with -nohess on h1_1.07, on one core of a 2-core AMD EPYC
RULE = ("--rule", "annex_k:priority=ceiling")


def run(bench: Bench) -> None:
    size = (2, 2) if bench.small else (50, 10)
    _loop(bench, SMALL_MODEL, size, "--last-limit", 100)
    if bench.small:
        return
    seconds, refits = _loop(
        bench, _case(bench), size, "--last-limit", LAST_LIMIT, "--option", "autocorrelation=0.68"
    )
    official = refits * _official_seconds_a_fit(bench)
    print(
        f"official program, scaled to {refits} fits on {cpu_count()} cores: {official:.0f} s; "
        f"{official / seconds:.0f}x faster (aim: 100x, in under 4,096 MB)"
    )


def _case(bench: Bench) -> Path:
    """The control file of September 2026 in a folder of its own. Those files lie beside `--cases`."""
    cases, folder = bench.cases.parent / "sprfmo_2026", bench.folder()
    if not (cases / "config" / f"{CASE}.ctl").is_file():
        raise SystemExit(f"{cases} is missing, or has no config/{CASE}.ctl")
    for path in (cases / "config" / f"{CASE}.ctl", *(cases / "input").glob("*.dat")):
        shutil.copyfile(path, folder / path.name)
    return folder / f"{CASE}.ctl"


def _loop(bench: Bench, model: str | Path, size: tuple[int, int], *flags: object) -> tuple[float, int]:
    """The seconds and the refits of one command, from an empty cache and with its first fit."""
    out, sizes = bench.folder(), ("--replicates", size[0], "--years", size[1])
    timing = bench.jjm("closed-loop", model, *RULE, *sizes, *flags, "--out", out, cache=bench.folder())
    refits = pd.read_csv(out / "closed_loop_refits.csv")
    print(
        f"{getattr(model, 'stem', model)}: {len(refits)} refits, {(~refits['converged']).sum()} failed, "
        f"{refits['evaluations'].mean():.0f} evaluations each; {timing.seconds:.1f} s from an empty cache, "
        f"{1000 * timing.seconds / len(refits):.0f} ms a refit, {timing.megabytes:.0f} MB",
        flush=True,
    )
    return timing.seconds, len(refits)


def _official_seconds_a_fit(bench: Bench) -> float:
    """Elapsed time a fit, from one on every core at once. The loop's models are longer than this one."""
    cores = cpu_count() or 1
    if not bench.jjms:
        print(
            f"No official executable (--jjms): taking a recorded {RECORDED_FIT_SECONDS:.0f} s a fit a core."
        )
        return RECORDED_FIT_SECONDS / cores
    controls, began = [_case(bench) for _ in range(cores)], perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        timings = list(pool.map(lambda control: bench.official(control, "-nohess"), controls))
    print(f"official program: {cores} fits at once, in {perf_counter() - began:.0f} s")
    return sum(timing.seconds for timing in timings) / cores**2
