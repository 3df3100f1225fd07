"""TMB's examples beside TMB: first run, repeat fit with standard errors, and a grid of `sam`.

A first run is a new process with nothing compiled. A repeat fits the model again from its start, and
includes tracing it afresh, as TMB's includes MakeADFun. Each example runs with declared densities, and in
plain `jax.numpy`. `--tmb` is a copy of TMB's repository, and `--build` keeps its compiled examples, which
take about 45 s each.
"""

import json
import shutil
import statistics
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from benchmarks.common import Bench, timed

if TYPE_CHECKING:
    import jjm

HERE = Path(__file__).parent
NAMES = ("simple", "ar1xar1", "spatial", "sam")
REPEATS = 3
SIDE = 10  # of the grid


def _grid_seconds(fit: "jjm.Fit") -> float:
    """The second of two grids over two standard errors each way of the curve's slope and the sd of F."""
    import jjm

    steps = np.linspace(-2, 2, SIDE)
    axes = {name: fit.parameters[name] + steps * fit.se[name] for name in ("rec_loga", "logSdLogFsta")}
    for _ in range(2):
        began = time.perf_counter()
        table = jjm.profile(fit, axes)
    if not table["converged"].all():
        raise SystemExit("a cell of the grid did not converge")
    return time.perf_counter() - began


def ours(name: str, folder: str, form: str, repeats: int, began: float) -> None:
    """Print the figures of one example as JSON. `began` is when its process was started."""
    import jjm
    from tests.tmb.examples import build

    model = build(name, folder, declared=form == "declared")
    fit = jjm.fit(model)
    figures, seconds = {"first": time.time() - began, "objective": fit.objective}, []
    for _ in range(repeats):
        began = time.perf_counter()
        fit = jjm.fit(model)
        seconds.append(time.perf_counter() - began)
    if not fit.converged:
        raise SystemExit(fit.verdict)
    figures["repeat"] = statistics.median(seconds)
    if name == "sam" and form == "declared":
        figures["grid"] = _grid_seconds(fit)
    print("figures", json.dumps(figures))


def _compiled(source: Path, build: Path) -> str:
    """Compile an example unless that has been done, and say how long it took."""
    record = build / f"{source.stem}.seconds"
    if not (build / f"{source.stem}.so").exists():
        shutil.copy(source, build)
        record.write_text(f"{timed(['Rscript', '-e', f'TMB::compile({source.name!r})'], build).seconds:.0f}")
    return f"compiling took {record.read_text()} s" if record.exists() else "compiled earlier"


def theirs(bench: Bench, name: str, repeats: int) -> tuple[float, float]:
    """TMB's seconds for a repeat fit, and its objective: from this run if possible, else as recorded."""
    if bench.tmb is None:
        recorded = json.loads((bench.cases.parent / "tmb" / name / "expected.json").read_text())
        print(f"{name}: TMB's recorded {recorded['cpu_seconds_without_compiling']} s, from another machine")
        return recorded["cpu_seconds_without_compiling"], recorded["objective"]
    places = [bench.tmb / folder / f"{name}.R" for folder in ("tmb_examples", "TMB/inst/examples")]
    script = next((place for place in places if place.is_file()), None)
    if script is None:
        raise SystemExit(f"{bench.tmb} has no example {name}: pass --tmb, a copy of TMB's repository")
    build = bench.build or bench.folder()
    build.mkdir(parents=True, exist_ok=True)
    compiling = _compiled(script.with_suffix(".cpp"), build)
    output = timed(["Rscript", HERE / "tmb_examples.R", script, build, repeats], build).output
    seconds, _, objective = output.rpartition("seconds")[2].split()[:3]
    print(f"{name}: TMB's repeat {float(seconds):.3f} s; {compiling}")
    return float(seconds), float(objective)


def compare(bench: Bench, name: str, forms: tuple[str, ...], repeats: int) -> None:
    peer, objective = theirs(bench, name, repeats)
    for form in forms:
        arguments = (name, bench.cases.parent / "tmb", form, repeats, time.time())
        output = bench.python("-m", "benchmarks.tmb_examples", *arguments, cache=bench.folder()).output
        figures = json.loads(output.rpartition("figures")[2].splitlines()[0])
        first, repeat = figures["first"], figures["repeat"]
        print(f"  {form}: first run {first:.1f} s; repeat {repeat:.3f} s, {peer / repeat:.2f} times as fast")
        if "grid" in figures:
            print(
                f"  {SIDE**2} cells: {figures['grid']:.2f} s, or {figures['grid'] / repeat:.1f} of our fits"
            )
        if abs(figures["objective"] - objective) > 1e-4:
            raise RuntimeError(f"jjm and TMB disagree on {name}: {figures['objective']} and {objective}")


def run(bench: Bench) -> None:
    for name in NAMES[:1] if bench.small else NAMES:
        compare(bench, name, ("declared", "plain"), 1 if bench.small else REPEATS)


if __name__ == "__main__":
    ours(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4]), float(sys.argv[5]))
