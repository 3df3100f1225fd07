"""The state-space production model beside TMB: first run, repeat fit, and whether the two agree.

A first run is a new process with nothing compiled. A repeat fit builds the model, fits it and computes
standard errors, in a process that has done so before. Both programs start from the same values.
"""

import shutil
import statistics
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from benchmarks.common import Bench, timed

if TYPE_CHECKING:
    import pandas as pd

    import jjm

YEARS = (50, 500, 5000)
REPEATS = 5
FIXED = ("log_b0", "log_r", "log_q", "log_sigma", "log_sigma_process")
REPORTED = ("msy", "current_depletion")
HERE = Path(__file__).parent


def simulated(years: int) -> tuple[Any, Any]:
    """Catch and CPUE of a Schaefer stock whose harvest rate rises and falls every 40 years."""
    process, observation = np.random.RandomState(2).standard_normal((years, 2)).T  # a stream that is frozen
    rate = 0.16 * (1 - np.cos(2 * np.pi * (np.arange(years) + 1) / 40)) + 0.01
    biomass = [1000.0]
    for harvest, shock in zip(rate[:-1], process, strict=False):
        now = biomass[-1]
        biomass.append(now * (1 + 0.4 * (1 - now / 1000) - harvest) * np.exp(0.1 * shock))
    return rate * biomass, 0.01 * np.array(biomass) * np.exp(0.1 * observation)


def production(catch: Any, cpue: Any) -> "jjm.Model":
    from jjm.models.catch_driven.spec import ESTIMATED, Index
    from jjm.models.production.model import Production
    from jjm.models.production.spec import ProductionSpec

    index = Index("cpue", 1 + np.arange(catch.size), cpue)
    return Production(ProductionSpec(first_year=1, catch=catch, indices=(index,), sigma_process=ESTIMATED))


def as_tmb_reports(fit: "jjm.Fit") -> Any:
    """Estimates and errors [rows, 2], in the order of TMB's summary."""
    parts = [(fit.parameters[name], fit.se[name]) for name in (*FIXED, "log_biomass")]
    parts += [(fit.derived_values[name], fit.derived_errors[name]) for name in REPORTED]
    return np.vstack([np.column_stack([np.ravel(value), np.ravel(se)]) for value, se in parts])


def ours(years: int, repeats: int, out: str) -> None:
    import jjm

    data, seconds = simulated(years), []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        fit = jjm.fit(production(*data))
        seconds.append(time.perf_counter() - began)
    if not fit.converged:
        raise SystemExit(fit.verdict)
    if repeats:
        print("seconds", statistics.median(seconds[1:]))
        np.save(out, np.vstack([[fit.objective, np.nan], as_tmb_reports(fit)]))


def write_for_tmb(years: int, folder: Path) -> None:
    import pandas as pd

    catch, cpue = simulated(years)
    start = production(catch, cpue).parameters
    rows = [(name, value) for name in (*FIXED, "log_biomass") for value in np.ravel(start[name])]
    pd.DataFrame({"removals": catch, "cpue": cpue}).to_csv(folder / "data.csv", index=False)
    pd.DataFrame(rows, columns=["name", "value"]).to_csv(folder / "start.csv", index=False)


def _seconds(output: str) -> float:
    return float(output.rpartition("seconds")[2].split()[0])


def _check(mine: Any, table: "pd.DataFrame") -> None:
    theirs = table[["estimate", "se"]].to_numpy()
    objective, (estimates, errors) = abs(mine[0, 0] - theirs[0, 0]), np.abs(mine / theirs - 1)[1:].max(axis=0)
    print(f"  differences: objective {objective:.1e}, estimates {estimates:.1e}, errors {errors:.1e}")
    if not (objective < 1e-5 and estimates < 1e-3 and errors < 1e-3):
        raise RuntimeError("jjm and TMB disagree")


def run(bench: Bench) -> None:
    import pandas as pd

    folder, repeats, compiling = bench.folder(), 1 if bench.small else REPEATS, None
    if shutil.which("Rscript") and not timed(["Rscript", "-e", "library(TMB)"], folder, allow=(0, 1)).status:
        shutil.copy(HERE / "state_space.cpp", folder)
        compiling = timed(["Rscript", "-e", "TMB::compile('state_space.cpp')"], folder).seconds
        print(f"TMB compiles its template in {compiling:.1f} s, which each of its first runs includes.")
    else:
        print("R with TMB is not installed, so jjm is compared with nothing.")
    for years in YEARS[:1] if bench.small else YEARS:
        cache, out = bench.folder(), folder / "ours.npy"
        first = bench.python("-m", "benchmarks.laplace", years, 0, out, cache=cache)
        again = _seconds(bench.python("-m", "benchmarks.laplace", years, repeats, out, cache=cache).output)
        print(
            f"{years} years: first run {first.seconds:.1f} s, {first.megabytes:.0f} MB; repeat {again:.3f} s"
        )
        if compiling is not None:
            write_for_tmb(years, folder)
            command = ["Rscript", HERE / "state_space.R", "data.csv", "start.csv", "tmb.csv"]
            peer = compiling + timed([*command, 0], folder).seconds
            peer_again = _seconds(timed([*command, repeats], folder).output)
            print(f"  TMB: first run {peer:.1f} s; repeat {peer_again:.3f} s")
            print(f"  ours over TMB's: first run {first.seconds / peer:.2f}, repeat {again / peer_again:.2f}")
            _check(np.load(out), pd.read_csv(folder / "tmb.csv"))


if __name__ == "__main__":
    ours(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
