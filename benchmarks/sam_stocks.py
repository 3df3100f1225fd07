"""A repeat fit with standard errors of each other ICES stock, beside SAM."""

from benchmarks.common import Bench
from benchmarks.sam import RECORDED, compare, our_seconds, sams_seconds, stock_folder


def run(bench: Bench) -> None:
    cases = ["greenland_cod"] if bench.small else [case for case in RECORDED if case != "north_sea_cod"]
    for case in cases:
        folder = stock_folder(bench, case)
        if folder:
            ours, megabytes = our_seconds(bench, folder, bench.folder())
            compare(f"{case} ({megabytes:.0f} MB)", ours["fit"], sams_seconds(bench, folder)["fit"])
