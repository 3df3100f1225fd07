"""Whole processes: the M × steepness grid beside the official program, ten peels, and large grids."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from os import cpu_count
from pathlib import Path
from time import perf_counter

import pandas as pd

import jjm
from benchmarks.common import Bench, Timing
from jjm.io.formats.jjm import read_control, read_par, write_control

CASE = "h1_1.07"
SMALL_CASE = Path(__file__).parents[1] / "tests/io/formats/jjm/small.ctl"
AGREEMENT = 1e-4  # between a cell's objective and a separate fit's
RECORDED_CELL_SECONDS = 65.0  # the official program with -nohess, on one core of a 2-core AMD EPYC
OFFICIAL_CELLS = [(0.20, 0.5), (0.38, 0.95), (0.26, 0.8), (0.32, 0.6)]


def run(bench: Bench) -> None:
    control, cache = SMALL_CASE if bench.small else bench.case(CASE), bench.folder()
    cold, table = _grid(bench, control, cache, 10, 10)
    warm, _ = _grid(bench, control, cache, 10, 10)
    a_cell = _official_seconds_a_cell(bench, control, table)
    official = len(table) * a_cell
    print(f"official program, scaled to {len(table)} cells on {cpu_count()} cores: {official:.0f} s")
    for title, timing in (("empty cache", cold), ("second run", warm)):
        print(f"grid, {title}: {timing.seconds:.1f} s, {official / timing.seconds:.0f}x faster (aim: 100x)")

    peels = 2 if bench.small else 10
    fit = bench.jjm("fit", control, "--out", bench.folder(), cache=bench.folder())
    retro = bench.jjm("retro", control, "--peels", peels, "--out", bench.folder(), cache=bench.folder())
    print(
        f"empty cache: one fit {fit.seconds:.1f} s; that fit and {peels} peels {retro.seconds:.1f} s, "
        f"{retro.seconds / fit.seconds:.2f}x as long (aim: under 2x)"
    )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = jjm.load(control)
    for rows, columns in [(12, 10)] if bench.small else [(40, 25), (100, 100)]:
        large, cells = _grid(bench, control, cache, rows, columns)
        print(
            f"{rows} × {columns} grid, second run: {large.seconds:.1f} s, "
            f"{1000 * large.seconds / len(cells):.1f} ms a cell, "
            f"{len(cells) * a_cell / large.seconds:,.0f}x faster (aim: 1,500x; goal: 3,000x), "
            f"{large.megabytes:.0f} MB (aim: under 2,048)"
        )
        _compare_with_separate_fits(model, cells.iloc[[0, columns - 1, len(cells) // 3, -columns, -1]])


def _compare_with_separate_fits(model: jjm.Model, cells: pd.DataFrame) -> None:
    differences = [
        jjm.fit(model.fix({"M": m, "steepness": h}), hessian=False).objective - objective
        for m, h, objective in cells[["M", "steepness", "objective"]].to_numpy()
    ]
    largest = max(map(abs, differences))
    print(f"  all converged; the corners and an inner cell are within {largest:.1e} of separate fits")
    if not largest < AGREEMENT:
        raise RuntimeError(f"a cell differs from a separate fit by more than {AGREEMENT}")


def _grid(bench: Bench, control: Path, cache: Path, rows: int, columns: int) -> tuple[Timing, pd.DataFrame]:
    """Any cell that does not converge ends the command with status 1, and so the benchmark."""
    out, axes = bench.folder(), ["--grid", f"M=0.20:0.38:{rows}", "--grid", f"steepness=0.5:0.95:{columns}"]
    timing = bench.jjm("profile", control, *axes, "--quick", "--out", out, cache=cache)
    return timing, pd.read_csv(out / "profile.csv")


def _official_seconds_a_cell(bench: Bench, control: Path, ours: pd.DataFrame) -> float:
    """Elapsed time a cell with every core busy, from a few cells, which are also compared with ours."""
    cores = cpu_count() or 1
    if not bench.jjms:
        print(
            f"No official executable (--jjms): taking a recorded {RECORDED_CELL_SECONDS:.0f} s a cell a core."
        )
        return RECORDED_CELL_SECONDS / cores
    cells = [OFFICIAL_CELLS[i % len(OFFICIAL_CELLS)] for i in range(cores * -(-len(OFFICIAL_CELLS) // cores))]
    controls = [_official_control(control, *cell, bench.folder()) for cell in cells]
    began = perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        timings = list(pool.map(lambda path: bench.official(path, "-nohess"), controls))
    print(f"official program: {len(cells)} cells, {cores} at a time, in {perf_counter() - began:.0f} s")
    for (m, h), path, timing in zip(cells, controls, timings, strict=True):
        theirs = read_par(next(path.parent.glob("*.par"))).objective
        same = ours.loc[(ours["M"] == m) & (ours["steepness"] == h), "objective"].item()
        print(f"  M {m}, steepness {h}: {timing.seconds:.1f} s, objective {theirs:.5f}; ours {same:.5f}")
    return sum(timing.seconds for timing in timings) / len(cells) / cores


def _official_control(control: Path, m: float, steepness: float, folder: Path) -> Path:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        spec = read_control(control)
        mortality = [replace(s, m=replace(s.m, value=m, phase=-1)) for s in spec.mortality_sets]
        curves = [
            replace(s, steepness=replace(s.steepness, value=steepness, phase=-1))
            for s in spec.recruitment_sets
        ]
        return write_control(
            replace(spec, mortality_sets=tuple(mortality), recruitment_sets=tuple(curves)), folder
        )
