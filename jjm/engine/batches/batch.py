"""`refit`: many variants of a model, fitted together. Profiles, peels and the other diagnostics run on it."""

import os
import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from time import monotonic
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jjm.engine.batches import sizing
from jjm.engine.batches.cells import Family, Grid, are_alike, integrates, kinds_of, part_of
from jjm.engine.batches.checkpoint import Checkpoint
from jjm.engine.batches.cluster import MOST_THREADS, Lost, connect, spread, workers_of
from jjm.engine.batches.finishing import Care
from jjm.engine.batches.lanes import Reports
from jjm.engine.batches.marginal import marginal_results
from jjm.engine.batches.preconditioner import Preconditioner
from jjm.engine.batches.refit import Block, Refit
from jjm.engine.batches.walk import Patch, Walk
from jjm.engine.compiling import devices
from jjm.engine.compiling.runtime import cores
from jjm.engine.definition.layout import Indices
from jjm.engine.definition.model import Model
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.search import Progress
from jjm.engine.optimising.threads import one_blas_thread
from jjm.errors import InputError

MOST_CELLS = 100_000
SMALL = 100  # estimated elements, up to which a Hessian and a cold start in every cell cost little
LEAST_VECTORISED = 16  # on one CPU device, fewer cells do not repay another compilation
CHUNKS_IN_JOB = 16  # on a cluster: enough to repay a Hessian, and little to lose with a worker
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
    origin: ArrayLike | None = None,
    places: ArrayLike | None = None,
    errors: bool = False,
    other_starts: bool = True,
    identity: tuple[Sequence[Model], Mapping[str, Any]] | None = None,
    preconditioner: Preconditioner | None = None,
    reports: Reports = "all",
    device: str | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    thorough: bool | None = None,
) -> list[Refit]:
    """Fit every cell. One that fails is marked so, and changes no other.

    Args:
        origin: A flat vector to start from, usually the base fit's, or one for each cell [cells, elements].
            Without it each cell takes its own start.
        places: Coordinates [cells, axes] along which the optimum changes smoothly, such as a grid's.
        errors: Compute standard errors, at a Hessian a cell.
        other_starts: False keeps every cell to its one start, as a study of starts must.
        identity: The models and the settings that the cells come from, which a checkpoint is checked by.
            By default it is checked by the cells themselves.
        preconditioner: Carries a Hessian from one call to the next, on this machine. With it, cells that
            estimate slightly different elements share one too.
        reports: "losses" lets results go without expected values, and "none" without derived ones too.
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
        store, blocks = None, []
        if checkpoint is not None:
            models, design = identity or (cells, {})
            design = {**design, "number of cells": len(cells), "errors": errors, "thoroughness": thorough}
            store = Checkpoint(checkpoint, models, design)
            blocks = store.resume(cells)
        tally = _Tally(len(cells), blocks, report)
        todo = np.flatnonzero(~tally.done)
        origin, places = (None if each is None else np.asarray(each, float) for each in (origin, places))
        plan = _Plan(origin, places, errors, other_starts, thorough, reports, preconditioner, device, client)
        patches = [patch for numbers in _by_structure(cells, todo) for patch in plan.patches(cells, numbers)]
        # Other threads run the next chunks while this one saves the last.
        with closing(_solved(patches, client, report)) as arrivals:
            for patch, arrival in arrivals:
                if isinstance(arrival, Lost):  # not saved, so that resuming tries them again
                    missing = patch.numbers[~tally.done[patch.numbers]]
                    new = [Block.of(n, Refit.failed(cells[n], arrival.reason)) for n in missing]
                else:
                    new = [arrival]
                    if store is not None:
                        store.save(arrival, last=len(arrival.numbers) >= np.sum(~tally.done))
                blocks += new
                tally.add(new)
    results = dict(each for block in blocks for each in block.refits(cells))
    return [results[number] for number in range(len(cells))]


class _Plan(NamedTuple):
    """The arguments of `refit` that decide how cells are grouped and searched."""

    origin: np.ndarray | None
    places: Matrix | None
    errors: bool
    other_starts: bool
    thorough: bool | None
    reports: Reports
    preconditioner: Preconditioner | None
    device: str | None
    client: Any

    def patches(self, cells: Sequence[Model], numbers: Indices) -> Iterator[Patch]:
        """Patches of the cells with these numbers, which share a structure."""
        careful = _needs_care(cells[numbers[0]]) if self.thorough is None else self.thorough
        rivals = self.other_starts and (careful or self.origin is None)
        care = Care(self.errors, bool(self.errors or careful), rivals)
        vectorised, count, sharers = self._shape(part_of(cells, numbers))
        for part in _split(numbers, self.places, count):
            yield Patch(
                numbers=part,
                cells=part_of(cells, part),
                places=None if self.places is None else self.places[part],
                origin=self.origin if self.origin is None or self.origin.ndim == 1 else self.origin[part],
                care=care,
                reports=self.reports,
                vectorised=vectorised,
                device=self.device,
                sharers=sharers,
                preconditioner=self.preconditioner,
            )

    def _shape(self, cells: Sequence[Model]) -> tuple[bool, int, int]:
        """Whether to vectorise, the number of patches, and how many of them may share a device."""
        if self.client is None:
            here = devices.available()
            accelerated = devices.is_accelerator()
            spacious, sharers = accelerated or len(here) > 1, 1
            workers = 1 if spacious else min(cores(), MOST_THREADS)
        else:
            workers, sharers, accelerated = workers_of(self.client, self.device)
            spacious = accelerated
        # Cells that are not alike need Hessians of their own, which are then most of the work.
        carried = self.preconditioner is not None
        repays = len(cells) >= LEAST_VECTORISED and (carried or are_alike(cells))
        if len(cells) == 1 or not (spacious or repays):
            if integrates(kinds_of(cells)[0]):  # whole fits, which lend each other nothing
                return False, len(cells), sharers
            return False, 1 if carried else min(workers, len(cells)), sharers
        if self.client is None:
            return True, 1, sharers
        chunks = len(cells) / (sizing.ACCELERATOR_LANES if accelerated else sizing.CPU_LANES)
        count = -(-chunks // (CHUNKS_IN_JOB * workers)) * workers
        return True, int(min(count, max(chunks, 1))), sharers


def solve(patch: Patch) -> Iterator[Block]:
    """The patch's results, a chunk or a cell at a time. On a cluster this runs on a worker."""
    with devices.using(patch.device):
        if integrates(kinds_of(patch.cells)[0]):
            yield from marginal_results(patch)
        else:
            yield from Walk(patch, Family(patch.cells)).results()


def _solved(patches: list[Patch], client: Any, report: Progress) -> Generator[tuple[Patch, Block | Lost]]:
    """Results as they arrive, each with its patch."""
    threads = 1
    if client is None and patches:
        on_cpu = not devices.is_accelerator()
        # On an accelerator, one thread prepares a chunk while another's runs.
        threads = min(cores(), MOST_THREADS) if on_cpu else 2
        threads = 1 if on_cpu and len(devices.available()) > 1 else threads
        patches = [replace(patch, threads=max(threads // len(patches), 1)) for patch in patches]
    side_by_side = min(threads, len(patches))
    arrivals = spread(solve, patches, client, threads=side_by_side, report=report)
    with one_blas_thread(), closing(arrivals):
        for number, results in arrivals:
            yield patches[number], results


class _Tally:
    """Reports how many cells are done, at most once a second."""

    def __init__(self, total: int, resumed: Sequence[Block], report: Progress) -> None:
        self.done, self.failed, self.report = np.zeros(total, bool), np.zeros(total, bool), report
        self._mark(resumed)
        self.resumed, self.began, self.shown = int(self.done.sum()), monotonic(), 0.0
        report(f"resuming with {self.resumed} of {total} done" if resumed else f"0 of {total} done")

    def _mark(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            self.done[block.numbers], self.failed[block.numbers] = True, ~block.converged

    def add(self, blocks: Sequence[Block]) -> None:
        self._mark(blocks)
        done, total = int(self.done.sum()), self.done.size
        if monotonic() - self.shown < 1.0 and done < total:
            return
        self.shown = monotonic()
        text = f"{done} of {total} done"
        if self.failed.any():
            text += f", {self.failed.sum()} not converged"
        left = (self.shown - self.began) * (total - done) / max(done - self.resumed, 1)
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


def _by_structure(cells: Sequence[Model], numbers: Indices) -> Iterator[Indices]:
    """The cells that can share a compiled program."""
    if isinstance(cells, Grid):
        return iter([numbers] if numbers.size else [])
    groups: dict[object, list[int]] = {}
    for number in numbers.tolist():
        cell = cells[number]
        shapes = tuple((array.shape, array.dtype) for array in cell.problem.arrays)
        groups.setdefault((cell.problem.structure, shapes, integrates(cell)), []).append(number)
    return map(np.array, groups.values())


def _split(numbers: Indices, places: Matrix | None, count: int) -> list[Indices]:
    """Compact patches of about one size, by halving the longest side. Each is ordered from its middle out."""
    if places is None:
        return np.array_split(numbers, count)
    at = places[numbers]
    if count == 1:
        middle = at[np.linalg.norm(at - at.mean(axis=0), axis=1).argmin()]
        return [numbers[np.argsort(np.linalg.norm(at - middle, axis=1), kind="stable")]]
    ordered = numbers[np.argsort(at[:, np.ptp(at, axis=0).argmax()], kind="stable")]
    cut = len(numbers) * (count // 2) // count
    return _split(ordered[:cut], places, count // 2) + _split(ordered[cut:], places, count - count // 2)
