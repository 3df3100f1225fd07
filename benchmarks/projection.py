"""20 scenarios of 1,000 replicates of 30 years, with the delta method and all tables, once compiled."""

import time
import warnings

import numpy as np

import jjm
from benchmarks.common import Bench

TARGET_SECONDS = 2.0
EXAMPLES = ("scampi/a", "jma7/declivis", "horse_mackerel/base")


def measure(source: object, replicates: int) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jjm.InputWarning)
        fit = jjm.fit(jjm.load(source))
    projector = fit.model.projector()
    last, levels = projector.past_catch[-1], np.linspace(0.1, 2, 20)
    runs = {
        "multiples of F": {"f_multipliers": levels},
        "total catches": {"catches": levels * last.sum()},
        "catches by fleet": {"catches": [dict(zip(projector.fleets, x * last, strict=True)) for x in levels]},
    }
    index = max(projector.past_indices, key=lambda name: np.isfinite(projector.past_indices[name][-5:]).sum())
    runs["harvest rules"] = {"rules": {f"{x:g}": jjm.IndexRule(index, catch=x * last.sum()) for x in levels}}
    for title, scenarios in runs.items():
        seconds, cpu = [], []
        for _ in range(3):
            began, used = time.perf_counter(), time.process_time()
            jjm.project(fit, **scenarios, years=30, replicates=replicates)
            seconds.append(time.perf_counter() - began)
            cpu.append(time.process_time() - used)
        best = min(seconds[1:])
        print(
            f"{fit.model.name}, {title}: first call {seconds[0]:.1f} s, then {best:.2f} s "
            f"({min(cpu[1:]):.2f} CPU-s), {best / TARGET_SECONDS:.2f} of the target",
            flush=True,
        )


def run(bench: Bench) -> None:
    for source in EXAMPLES[:1] if bench.small else (*EXAMPLES, bench.case("h1_1.07")):
        measure(source, 64 if bench.small else 1000)
