"""What would keep a GPU waiting: a grid run in a GPU's shape on the CPU, with the host's own work counted.

Host work is the CPU time of Python's threads outside the compiled programs, from the grid to the finished
table, less the middle cell's own fit. It holds the checkpoint, and the host's part in later Hessians and
corrections.
"""

import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from time import thread_time
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jjm
from benchmarks.batch import CASE, SMALL_CASE
from benchmarks.common import Bench
from jjm.engine.batches import corrections, lanes, lenders
from jjm.engine.compiling import devices
from jjm.engine.optimising import curvature


class Meter:
    """Counts, from the first chunk on."""

    def __init__(self) -> None:
        self.counts, self.seconds = Counter[str](), list[float]()
        self.own = threading.local()

    def thread(self, run: Callable[[threading.Thread], None]) -> Callable[[threading.Thread], None]:
        def timed(thread: threading.Thread) -> None:
            self.own.counts = self.counts["waves"] > 1
            run(thread)
            if self.own.counts:
                self.seconds.append(thread_time())

        return timed

    def wave(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The first wave is the one cell that is fitted alone."""

        def counted(*arguments: Any) -> Any:
            self.counts["waves"] += 1
            if self.counts["waves"] == 2:
                self.own.counts = True
                self.seconds.append(-thread_time())
            return function(*arguments)

        return counted

    def program(self, program: Callable[..., Any]) -> Callable[..., Any]:
        """XLA may run a program on the thread that calls it, and that time is the device's."""

        def untimed(*arguments: Any) -> Any:
            began = thread_time()
            result = jax.block_until_ready(program(*arguments))
            if getattr(self.own, "counts", False):
                self.seconds.append(began - thread_time())
            return result

        return untimed

    def chunk(self, run: Callable[..., Any]) -> Callable[..., Any]:
        def counted(own: lanes.Lanes, *arguments: Any) -> Any:
            self.own.in_chunk = True
            found = run(own, *arguments)
            self.own.in_chunk = False
            evaluations = found.arrays()["evaluations", ""]
            self.counts.update(chunks=1, gradients=evaluations.sum(), turns=evaluations.max())
            self.counts["lanes"] = own.width
            return found

        return counted

    def transfer(self, function: Callable[..., Any], way: str) -> Callable[..., Any]:
        def counted(tree: Any, *more: Any) -> Any:
            self.counts[way] += len(jax.tree.leaves(tree)) if getattr(self.own, "in_chunk", False) else 0
            return function(tree, *more)

        return counted

    def calls(self, function: Callable[..., Any], name: str) -> Callable[..., Any]:
        def counted(*arguments: Any) -> Any:
            self.counts[name] += 1
            return function(*arguments)

        return counted


def run(bench: Bench) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = jjm.fit(jjm.load(SMALL_CASE if bench.small else bench.case(CASE)), hessian=False)
    rows, columns = (20, 15) if bench.small else (40, 25)
    grid = {"M": np.linspace(0.2, 0.38, rows), "steepness": np.linspace(0.5, 0.95, columns)}
    # What a process does only once, such as loading libraries, is no work for each cell.
    jjm.profile(
        fit,
        {name: values[:3] if name == "M" else values[:1] for name, values in grid.items()},
        thorough=False,
    )
    meter, cells = Meter(), rows * columns
    # Threads last only as long as a wave, so each reports its CPU time as it ends.
    wrappers: list[tuple[Any, str, Callable[..., Any]]] = [
        (threading.Thread, "run", meter.thread),
        (lenders.Lenders, "chunks", meter.wave),
        (lanes.Lanes, "run", meter.chunk),
        (lanes, "search_chunk", meter.program),
        (lanes, "report_chunk", meter.program),
        *((corrections, name, meter.program) for name in ("hessian_products", "_steps", "_gradients")),
        (curvature, "hessian_products", meter.program),
        (jax, "device_put", lambda function: meter.transfer(function, "up")),
        (jax, "device_get", lambda function: meter.transfer(function, "down")),
        (curvature, "hessian", lambda function: meter.calls(function, "hessians")),
        (lenders, "correction", lambda function: meter.calls(function, "corrections")),
    ]
    with ExitStack() as patches:
        patches.enter_context(patch.dict(os.environ, {devices.GPU_SHAPE: "1"}))
        for owner, name, wrapper in wrappers:
            patches.enter_context(patch.object(owner, name, wrapper(getattr(owner, name))))
        saved, began = bench.folder() / "checkpoint", thread_time()
        table = jjm.profile(fit, grid, thorough=False, checkpoint=saved, progress=lambda _: None)
        seconds = sum(meter.seconds) + thread_time() - began
    counts = meter.counts
    print(
        f"{fit.model.name}, {cells:,} cells ({table['converged'].sum():,} converged) "
        f"in {counts['chunks']} chunks of {counts['lanes']} lanes\n"
        f"  host work: {1000 * seconds / cells:.2f} ms a cell (aim: under 1)\n"
        f"  transfers a chunk: {counts['up'] / counts['chunks']:g} up, "
        f"{counts['down'] / counts['chunks']:g} down\n"
        f"  gradients a cell: {counts['gradients'] / cells:.1f}; "
        f"vectorised evaluations a chunk: {counts['turns'] / counts['chunks']:.0f}\n"
        f"  Hessians: {counts['hessians']}; corrections to them: {counts['corrections']}; "
        f"checkpoint: {saved.stat().st_size / cells / 1000:.0f} kB a cell"
    )
