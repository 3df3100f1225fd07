"""A million simulated tows with 20 candidate terms, from the CSV file to the index and its plots."""

import sys

from benchmarks.common import Bench

SECONDS, MEGABYTES = 60, 2000  # the targets
LEVELS = {"vessel": 150, "month": 12, "area": 25, "nation": 6, "gear": 2, "target": 5}
CURVES = {"depth": 4, "latitude": 4, "longitude": 4, "moon": 2, "speed": 2, "power": 2, "headline": 3}
CURVES |= {"wingspread": 3, "temperature": 2, "bycatch": 1, "crew": 1}
BINS = {"hour": 12, "tonnage": 10, "swell": 5}
TERMS = [
    *LEVELS,
    *(f"poly({name},{degree})" for name, degree in CURVES.items()),
    *(f"bins({name},{count})" for name, count in BINS.items()),
]


def write_tows(count: int, folder: str) -> None:
    """Every term has an effect, so selection runs to its end. A tenth of the tows are empty."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(1)
    year, truth = rng.integers(30, size=count), np.linspace(0, -1, 30)
    table, logs = {"year": 1990 + year, "hours": rng.uniform(1, 6, count).round(1)}, np.zeros(count)
    for name, levels in LEVELS.items():
        codes = rng.integers(levels, size=count)
        table[name] = (
            codes + 1 if name == "month" else np.array([f"{name[0]}{i}" for i in range(levels)])[codes]
        )
        logs += rng.normal(0, 0.2, levels)[codes]
    for name in (*CURVES, *BINS):
        values = rng.normal(size=count)
        table[name] = (100 + 10 * values).round(1)
        logs += 0.1 * values
    caught = rng.random(count) < 1 / (1 + np.exp(-2.3 - logs + logs.mean()))
    table["catch"] = (
        caught * table["hours"] * np.exp(4 + truth[year] + logs + rng.normal(size=count))
    ).round(2)
    pd.DataFrame(table).to_csv(f"{folder}/tows.csv", index=False)
    np.savetxt(f"{folder}/truth.txt", truth)


def run(bench: Bench) -> None:
    import numpy as np

    count, folder = 30_000 if bench.small else 1_000_000, bench.folder()
    # In a process of its own: a child's peak memory starts from its parent's.
    bench.python("-m", "benchmarks.cpue", count, folder, cache=folder)
    options = [word for term in TERMS for word in ("--candidate", term)]
    for zeros in ("delta", "add"):
        timing = bench.jjm(
            "survey", "cpue", folder / "tows.csv", *options, "--zeros", zeros, "--out", folder, cache=folder
        )
        verdict = "within" if timing.seconds < SECONDS and timing.megabytes < MEGABYTES else "OVER"
        logs = np.log(np.loadtxt(folder / "index.csv", delimiter=",", skiprows=1)[:, 1])
        print(
            f"{count:,} tows, {len(TERMS)} candidates, --zeros {zeros}: {timing.seconds:.1f} s, "
            f"{timing.megabytes:.0f} MB ({verdict} {SECONDS} s and {MEGABYTES} MB); "
            f"error of the log index {np.std(logs - np.loadtxt(folder / 'truth.txt')):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    write_tows(int(sys.argv[1]), sys.argv[2])
