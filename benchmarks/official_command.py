"""The command that jjmR issues: a fit with standard errors, projections and all the official result files."""

from pathlib import Path

from benchmarks.common import Bench

CASE = "h1_1.07"
SMALL = Path(__file__).parents[1] / "tests" / "io" / "formats" / "jjm" / "small.ctl"


def run(bench: Bench) -> None:
    official = None if bench.small else bench.official_seconds(CASE)
    flags = (SMALL, "-maxfn", 0, "-nohess") if bench.small else (bench.case(CASE), "-iprint", 100)
    cache = bench.folder()
    for label in ("empty compile cache", "second run"):
        timing = bench.jjm("-nox", "-ind", *flags, cache=cache)
        ratio = f", {official / timing.seconds:.1f} times the official speed" if official else ""
        print(f"jjm -nox -ind, {label}: {timing.seconds:.1f} s, {timing.megabytes:.0f} MB{ratio}", flush=True)
