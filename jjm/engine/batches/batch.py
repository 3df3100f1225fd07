"""`refit`: many variants of a model, fitted together. Profiles, peels and the other diagnostics run on it."""

import os
import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from time import monotonic
from typing import Any, NamedTuple, TypedDict

import numpy as np

from jjm.engine.batches import devices
from jjm.engine.batches.checkpoint import Checkpoint
from jjm.engine.batches.cluster import MOST_THREADS, Lost, connect, spread
from jjm.engine.batches.refit import Refit
from jjm.engine.batches.walk import Patch, solve
from jjm.engine.compiling.runtime import cores
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import Progress
from jjm.errors import InputError

MOST_CELLS = 100_000
SMALL = 100  # estimated elements, up to which a Hessian and a cold start in every cell cost little
LEAST_VECTORISED = 16  # on one CPU device, fewer cells do not repay another compilation
CHUNKS_IN_PATCH = 8  # more would stretch one Hessian too far
QUIET_SECONDS = 10.0


class Options(TypedDict, total=False):
    """How a batch runs. Every analysis takes these; see `refit`."""

    device: str | None
    client: Any
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None
    thorough: bool | None


def refit(
    cells: Sequence[Model],
    *,
    origin: Vector | None = None,
    places: Any = None,
    errors: bool = False,
    other_starts: bool = True,
    identity: tuple[Sequence[Model], Mapping[str, Any]] | None = None,
    device: str | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    thorough: bool | None = None,
) -> list[Refit]:
    """Fit every cell. One that fails is marked so, and changes no other.

    Args:
        origin: A flat vector to start from, usually the base fit's. Without it each cell takes its own start.
        places: Coordinates [cells, axes] along which the optimum changes smoothly, such as a grid's.
        errors: Compute standard errors, at a Hessian a cell.
        other_starts: False keeps every cell to its one start, as a study of starts must.
        identity: The models and the settings that the cells come from, which a checkpoint is checked by.
            By default it is checked by the cells themselves.
        device: "cpu" or "gpu". By default, what JAX chooses.
        client: A Dask client, or the address of its scheduler.
        checkpoint: A file in which to save cells as they finish, and from which to resume.
        progress: Called with a line of text as cells finish. By default a long batch reports on stderr.
        thorough: In every cell also try the starts of a separate fit, and check the Hessian. By default,
            true for a model that has up to 100 estimated parameters or offers further starts.
    """
    check_count(len(cells), "cells", least=0)
    devices.check_device(device)
    report = progress or _when_long()
    # On a cluster, it is the workers that need the device.
    with connect(client) as client, devices.using(device if client is None else None):
        store, done = None, {}
        if checkpoint is not None:
            models, design = identity or (cells, {})
            design = {**design, "number of cells": len(cells), "errors": errors, "thoroughness": thorough}
            store = Checkpoint(checkpoint, models, design)
            done = {number: Refit.from_record(record) for number, record in store.resume().items()}
        tally = _Tally(len(cells), done, report)
        todo = [number for number in range(len(cells)) if number not in done]
        plan = _Plan(origin, places, errors, other_starts, thorough, device, client)
        patches = [patch for numbers in _by_structure(cells, todo) for patch in plan.patches(cells, numbers)]
        with closing(_solved(patches, client)) as arrivals:
            for patch, results in arrivals:
                if isinstance(results, Lost):  # not saved, so that resuming tries them again
                    results = {n: Refit.failed(cells[n], results.reason) for n in patch.numbers}
                elif store is not None:
                    store.save({n: vars(each) for n, each in results.items()})
                done |= results
                tally.add(results)
    return [done[number] for number in range(len(cells))]


class _Plan(NamedTuple):
    """The arguments of `refit` that decide how cells are grouped and searched."""

    origin: Vector | None
    places: Any
    errors: bool
    other_starts: bool
    thorough: bool | None
    device: str | None
    client: Any

    def patches(self, cells: Sequence[Model], numbers: Indices) -> Iterator[Patch]:
        """Patches of the cells with these numbers, which share a structure."""
        careful = _needs_care(cells[numbers[0]]) if self.thorough is None else self.thorough
        rivals = self.other_starts and (careful or self.origin is None)
        width, count = _shape([cells[n] for n in numbers], self.device, self.client)
        settings = (self.errors, bool(self.errors or careful), rivals, width, self.device)
        for part in _split(numbers, self.places, count):
            at = None if self.places is None else np.asarray(self.places, dtype=float)[part]
            yield Patch(part.tolist(), [cells[n] for n in part], at, self.origin, *settings)


def _solved(patches: list[Patch], client: Any) -> Generator[tuple[Patch, dict[int, Refit] | Lost]]:
    """Results as they arrive, each with its patch."""
    on_cpu = devices.available()[0].platform == "cpu"
    threads = min(cores(), MOST_THREADS, len(patches)) if on_cpu else 1
    with _own_core_each(threads), closing(spread(solve, patches, client, threads=threads)) as arrivals:  # type: ignore[type-var]
        for number, results in arrivals:
            yield patches[number], results


class _Tally:
    """Reports how many cells are done, at most once a second."""

    def __init__(self, total: int, resumed: Mapping[int, Refit], report: Progress) -> None:
        self.total, self.resumed, self.done, self.report = total, len(resumed), len(resumed), report
        self.failures = sum(not each.converged for each in resumed.values())
        self.began, self.shown = monotonic(), 0.0
        report(f"resuming with {self.done} of {total} done" if resumed else f"0 of {total} done")

    def add(self, results: Mapping[int, Refit]) -> None:
        self.done += len(results)
        self.failures += sum(not each.converged for each in results.values())
        if monotonic() - self.shown < 1.0 and self.done < self.total:
            return
        self.shown = monotonic()
        text = f"{self.done} of {self.total} done"
        if self.failures:
            text += f", {self.failures} not converged"
        left = (self.shown - self.began) * (self.total - self.done) / (self.done - self.resumed)
        if left >= 1:
            text += f", about {left:.0f} s left"
        self.report(text)


def check_count(count: Any, what: str, *, least: int = 1) -> int:
    """A number of refits, or of years, as the user gave it."""
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not least <= count <= MOST_CELLS:
        raise InputError(
            f"the number of {what} must be a whole number from {least} to {MOST_CELLS:,}, not {count!r}"
        )
    return int(count)


def _needs_care(model: Model) -> bool:
    """Whether a model is small, or says that it has several minima."""
    try:
        return bool(model.free.sum() <= SMALL or model.starts())
    except InputError:  # from `starts`, about this one cell
        return True


def _when_long() -> Progress:
    last = monotonic()

    def report(text: str) -> None:
        nonlocal last
        if monotonic() - last >= QUIET_SECONDS:
            last = monotonic()
            print(f"jjm: {text}", file=sys.stderr, flush=True)

    return report


def _own_core_each(threads: int) -> Any:
    """With a patch on every core, LAPACK's own threads would only spin and wait."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas") if threads > 1 else nullcontext()


def _by_structure(cells: Sequence[Model], numbers: list[int]) -> Iterator[Indices]:
    """The cells that can share a compiled program."""
    groups: dict[Any, list[int]] = {}
    for number in numbers:
        cell = cells[number]
        shapes = tuple((array.shape, array.dtype) for array in cell.problem.arrays)
        groups.setdefault((cell.problem.structure, shapes, bool(cell.random.any())), []).append(number)
    return map(np.array, groups.values())


def _shape(cells: Sequence[Model], device: str | None, client: Any) -> tuple[int, int]:
    """The lanes to each device, 0 for the single fit's program, and the number of patches."""
    if client is None:
        here = devices.available()
        accelerated, sharing = here[0].platform != "cpu", len(here)
        workers = 1 if accelerated or sharing > 1 else min(cores(), MOST_THREADS)
    else:
        accelerated, sharing, workers = device == "gpu", 1, max(sum(client.nthreads().values()), 1)
    alike = all(np.array_equal(cell.free, cells[0].free) for cell in cells)
    if cells[0].random.any():
        return 0, len(cells)
    # Cells that are not alike need Hessians of their own, which are then most of the work.
    if len(cells) == 1 or (not accelerated and sharing == 1 and (len(cells) < LEAST_VECTORISED or not alike)):
        return 0, min(workers, len(cells))
    memory = None if client else (here[0].memory_stats() or {}).get("bytes_limit")
    width = devices.lanes_for(cells[0].problem, -(-len(cells) // sharing), accelerated, memory)
    chunks = len(cells) / (width * sharing)
    count = -(-chunks // (CHUNKS_IN_PATCH * workers)) * workers
    return width, int(min(count, max(chunks, 1)))


def _split(numbers: Indices, places: Any, count: int) -> list[Indices]:
    """Compact patches of about one size, by halving the longest side. Each is ordered from its middle out."""
    if places is None:
        return np.array_split(numbers, count)
    at = np.asarray(places, dtype=float)[numbers]
    if count == 1:
        middle = at[np.linalg.norm(at - at.mean(axis=0), axis=1).argmin()]
        return [numbers[np.argsort(np.linalg.norm(at - middle, axis=1), kind="stable")]]
    ordered = numbers[np.argsort(at[:, np.ptp(at, axis=0).argmax()], kind="stable")]
    cut = len(numbers) * (count // 2) // count
    return _split(ordered[:cut], places, count // 2) + _split(ordered[cut:], places, count - count // 2)
