"""The catch-driven models: whole processes, projections, and the ASPM beside TMB."""

import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.common import Bench, timed

FIT_SECONDS, PROJECTION_SECONDS = 3.0, 2.0  # the targets
ASPM = "horse_mackerel/base"
EXAMPLES = ("scampi/a", "jma7/declivis", ASPM)
HERE = Path(__file__).parent


def _verdict(seconds: float, target: float) -> str:
    return f"{seconds:.2f} s ({'within' if seconds < target else 'OVER'} {target:g} s)"


def _result(output: str) -> list[float]:
    return [float(word) for word in output.rpartition("RESULT")[2].splitlines()[0].split()]


def _has_tmb() -> bool:
    command = ["Rscript", "-e", "library(TMB)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True).returncode


def run(bench: Bench) -> None:
    for example in EXAMPLES[-1:] if bench.small else EXAMPLES:
        cache = bench.folder()
        first, second = (bench.jjm("fit", example, "--out", bench.folder(), cache=cache) for _ in range(2))
        print(
            f"jjm fit {example}: first run {first.seconds:.1f} s, "
            f"second {_verdict(second.seconds, FIT_SECONDS)}, {second.megabytes:.0f} MB",
            flush=True,
        )
    folder, replicates = bench.folder(), 20 if bench.small else 1000
    inside = bench.python("-m", "benchmarks.small_models", folder, replicates, cache=cache)
    refit, objective, projection = _result(inside.output)
    print(f"{ASPM}, 20 scenarios of {replicates:,} × 30 years: {_verdict(projection, PROJECTION_SECONDS)}")
    if not _has_tmb():
        print("R with TMB is not installed, so the ASPM is compared with nothing.")
        return
    for ending in ("cpp", "R"):
        shutil.copy(HERE / f"aspm_tmb.{ending}", folder)
    with (folder / "inputs.R").open("a") as file:
        file.write(f'flags <- "{"-O0" if bench.small else "-O2"}"\n')
    runs = [timed(["Rscript", "aspm_tmb.R", fits], folder) for fits in (1, 1, 3)]
    peer_refit, peer_objective, gradient = _result(runs[-1].output)
    print(
        f"ASPM objective: jjm {objective:.5f}, TMB {peer_objective:.5f} (its largest gradient {gradient:.0e})"
    )
    for label, ours, theirs in (
        ("first run, compiling", first.seconds, runs[0].seconds),
        ("second run, whole process", second.seconds, runs[1].seconds),
        ("repeat fit in one process", refit, peer_refit),
    ):
        print(
            f"ASPM {label}: jjm {ours:.2f} s, TMB {theirs:.2f} s; jjm takes {ours / theirs:.2f} times as long"
        )


def _r_list(values: dict[str, Any]) -> str:
    import numpy as np

    def literal(value: Any) -> str:
        array = np.asarray(value, float)
        vector = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
        return f"matrix({vector}, {len(array)})" if array.ndim == 2 else vector

    return "list(\n" + ",\n".join(f"{name} = {literal(value)}" for name, value in values.items()) + ")"


def _tmb_inputs(model: Any) -> str:
    """The model's data, start and bounds as R source."""
    import numpy as np

    data, p, at = model.data, model.parameters, model.layout.positions
    rows, lengths = data["rows"], data["length_rows"]
    given = data["blocks"]._asdict() | {key: data[key] for key in ("weight", "fecundity", "follows")}
    given |= {
        "landings": data["catch"],
        "deviation_year": data["deviation_year"].argmax(axis=0),
        "index": data["index"].value,
        "index_variance": rows.known_variance,
        "index_source": rows.index,
        "index_year": rows.year,
        "proportions": data["lengths"].value,
        "length_weight": data["lengths"].weight,
        "bin_key": lengths.key,
        **{f"length_{key}": getattr(lengths, key) for key in ("source", "year", "fleet")},
        "M": p["M"],
        "h": p["steepness"],
        "sigma_r": np.exp(p["log_sigma_r"]),
        "q_autumn": np.exp(p["log_q"][0]),
        "sigma_floor": rows.sigma_floor[2],
        "limit": data["max_exploitation"],
        "penalty": data["shortfall_penalty"],
    }
    free = {
        "log_b0": at["log_b0"],
        "log_q_spring": at["log_q"][1],
        "sigma_add": at["sigma_add"],
        "centre": at["selectivity_centre"],
        "width": at["selectivity_width"],
        "deviation": at["recruitment_deviation"],
    }
    parameters, lower, upper = (
        _r_list({name: vector[where] for name, where in free.items()})
        for vector in (model.start, model.lower, model.upper)
    )
    bounds = f"lower <- unlist({lower})\nupper <- unlist({upper})"
    return f"inf <- Inf\ndata <- {_r_list(given)}\nparameters <- {parameters}\n{bounds}\n"


def _in_one_process(folder: Path, replicates: int) -> None:
    """The last of three fits and of two projections, each with all that it reports."""
    import jjm

    model = jjm.load(ASPM)
    (folder / "inputs.R").write_text(_tmb_inputs(model))
    for _ in range(3):
        began = time.perf_counter()
        fit = jjm.fit(model)
        refit = time.perf_counter() - began
    catches = [{"pelagic": 5000, "demersal": 5000, "midwater": 2000 * n} for n in range(20)]
    for _ in range(2):
        began = time.perf_counter()
        len(jjm.project(fit, catches=catches, years=30, replicates=replicates).performance)
        projection = time.perf_counter() - began
    print("RESULT", refit, fit.objective, projection)


if __name__ == "__main__":
    _in_one_process(Path(sys.argv[1]), int(sys.argv[2]))
