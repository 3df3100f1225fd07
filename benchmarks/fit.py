"""`jjm fit` with standard errors beside the official program, each as a whole process."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import Bench, Timing
from jjm.io.formats.jjm import read_control, write_control


def _fit(bench: Bench, control: Path, cache: Path) -> tuple[Timing, dict[str, Any]]:
    out = bench.folder()
    timing = bench.jjm("fit", control, "--out", out, cache=cache)
    return timing, json.loads((out / "summary.json").read_text("utf-8"))


def _report(bench: Bench, label: str, control: Path, cache: Path, official: float | None) -> None:
    timing, summary = _fit(bench, control, cache)
    ratio = f", {official / timing.seconds:.1f}x" if official else ""
    print(
        f"{label}: {timing.seconds:.2f} s{ratio}, {timing.megabytes:.0f} MB; "
        f"{summary['estimated_parameters']} parameters, objective {summary['objective']:.5f}",
        flush=True,
    )


def with_catch_edited(spec: Any) -> Any:
    first, *others = spec.fisheries
    catch = first.catch * np.where(spec.years == spec.last_year, 1.1, 1.0)
    return replace(spec, fisheries=(replace(first, catch=catch), *others))


def with_copies(spec: Any, copies: int) -> Any:
    """Each fleet split into equal ones, which multiplies the observations. They share its selectivity."""

    def split(fleet: Any, kind: str, **own: Any) -> list[Any]:
        fixed = replace(fleet.selectivity, phase=-1, change_years=(), change_sd=())
        shared = {"shares": fleet.shares or (kind, fleet.name), "selectivity": fixed}
        others = [replace(fleet, name=f"{fleet.name}_{i}", **shared, **own) for i in range(1, copies)]
        return [replace(fleet, **own), *others]

    return replace(
        spec,
        fisheries=tuple(each for f in spec.fisheries for each in split(f, "fishery", catch=f.catch / copies)),
        indices=tuple(each for index in spec.indices for each in split(index, "index")),
    )


def run(bench: Bench) -> None:
    helps = [bench.jjm("--help", cache=bench.scratch).seconds for _ in range(5)]
    print(f"jjm --help: {np.median(helps):.2f} s (median of 5)")
    for name in ("blocks",) if bench.small else bench.official_cases:
        control, cache = bench.case(name), bench.folder()
        official, spec = bench.official_seconds(name), read_control(control)
        _report(bench, f"{name}, empty cache", control, cache, official)
        _report(bench, f"{name}, second run", control, cache, official)
        _report(
            bench,
            f"{name}, a catch edited",
            write_control(with_catch_edited(spec), bench.folder()),
            cache,
            official,
        )
    if bench.brief:
        return
    name, copies = ("blocks", 2) if bench.small else ("h1_1.07", 10)
    control, cache = (
        write_control(with_copies(read_control(bench.case(name)), copies), bench.folder()),
        bench.folder(),
    )
    for label in ("empty cache", "second run"):
        _report(bench, f"{name} with {copies} times the observations, {label}", control, cache, None)
