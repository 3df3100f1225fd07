"""`jjm sample` with default settings, as a whole process, beside one fit by the official program."""

import json

import pandas as pd

from benchmarks.common import Bench


def _report(bench: Bench, name: str, source: object, official: float | None) -> None:
    out, short = bench.folder(), ("--draws", 20, "--warmup", 20) if bench.small else ()
    timing = bench.jjm("sample", source, "--out", out, *short, cache=bench.folder(), allow=(0, 1))
    about = json.loads((out / "sampling.json").read_text("utf-8"))
    table = pd.read_csv(out / "posterior.csv")
    series = table[table["name"].str.match(r"(ssb|recruitment)\[")]
    ratio = f", {timing.seconds / official:.2f} times one official fit (aim: 0.5)" if official else ""
    print(
        f"{name}, empty cache, fit included: {timing.seconds:.0f} s{ratio}, {timing.megabytes:.0f} MB\n"
        f"  {about['chains']} chains of {about['draws']} draws, {about['gradients']:,} gradients, "
        f"{about['divergences']} divergences; {'converged' if about['converged'] else 'NOT converged'}\n"
        f"  {about['parameters']} parameters: bulk ESS from {about['min_ess_bulk']:.0f}, "
        f"tail ESS from {about['min_ess_tail']:.0f} (aim: 400), "
        f"R-hat to {about['max_rhat'] or float('nan'):.4f} (aim: 1.01)\n"
        f"  SSB and recruitment: bulk ESS from {series['ess_bulk'].min():.0f}, "
        f"R-hat to {series['rhat'].max():.4f}",
        *(f"  {warning}" for warning in about["warnings"]),
        sep="\n",
        flush=True,
    )


def run(bench: Bench) -> None:
    for name in () if bench.small else bench.official_cases:
        _report(bench, name, bench.case(name), bench.official_seconds(name))
    if not bench.brief:
        _report(bench, "ASPM, horse_mackerel/base", "horse_mackerel/base", None)
