"""One patch of a batch: cells of one structure that share preconditioners and start from one another.

The middle cell is fitted alone, and its Hessian whitens the rest. Those go in waves, from coarse to fine.
A wave's chunks depend only on earlier waves, so they run side by side and the results do not depend on
timing. A cell that its chunk leaves unfinished goes on as a single fit would, and its fresh Hessian whitens
the later cells that lie nearest to it. One that was only slow lends them a correction.

Cells that differ in what they estimate, as peels do, cannot share a preconditioner. Each is checked by a
Hessian of its own, which then whitens the next if that estimates nothing more.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jjm.engine.batches import finishing, sizing
from jjm.engine.batches.cells import Family, are_alike, plain
from jjm.engine.batches.cluster import spread
from jjm.engine.batches.finishing import CELL_ERRORS, Care, Finished
from jjm.engine.batches.lanes import Guide, Lanes, Reports, Searches, points_of
from jjm.engine.batches.lenders import Chunk, Lender, Lenders, Slow
from jjm.engine.batches.packing import Packed
from jjm.engine.batches.preconditioner import Preconditioner
from jjm.engine.batches.prediction import coarse_to_fine
from jjm.engine.batches.refit import Block, Refit
from jjm.engine.compiling import devices
from jjm.engine.definition.layout import Indices
from jjm.engine.definition.model import Model
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.neighbours import SMOOTH, whitener_from

FIRST_WAVE = 16  # cells: few, as each may turn out to need a Hessian
LONGEST_WAVE = 64  # chunks


@dataclass(frozen=True)
class Patch:
    """Cells of one structure, from the middle out, and how to fit them."""

    numbers: Indices  # in the whole batch
    cells: Sequence[Model]
    places: Matrix | None  # [cells, axes], or None where no cell is nearer to one than to another
    origin: np.ndarray | None  # [elements] or [cells, elements]; None for each cell's own start
    care: Care
    reports: Reports
    vectorised: bool  # or else by the single fit's program
    device: str | None
    threads: int = 1  # for its chunks
    sharers: int = 1  # how many patches may be on its device at once
    preconditioner: Preconditioner | None = None


class Solved(NamedTuple):
    """Results, and what later waves learn from them."""

    cells: Indices  # in the patch
    block: Block
    lender: Lender | None = None


class Walk:
    budget = 200  # evaluations in a chunk, after which a fresh Hessian is the cheaper way on

    def __init__(self, patch: Patch, family: Family) -> None:
        self.patch, self.care, self.family = patch, patch.care, family
        used = devices.available() if patch.vectorised else devices.available()[:1]
        width = 1
        if patch.vectorised:
            each = -(-len(patch.cells) // len(used))
            width = len(used) * sizing.lanes_for(self.family.problem(0), each, used[0], patch.sharers)
        self.warm = patch.origin is not None
        self.places = patch.places if patch.origin is not None and patch.origin.ndim == 1 else None
        self.lanes = Lanes(self.family, self.places, width, used)
        self.shares_hessians = are_alike(patch.cells) or patch.preconditioner is not None
        self.anchors = self.lanes.no_anchors
        self.placed_anchors = self.lanes.plain.anchors
        self.lenders = Lenders(self.lanes)
        self.previous: Finished | None = None  # among cells that do not share Hessians

    def results(self) -> Iterator[Block]:
        count, spent = len(self.patch.cells), 0.0
        waiting = np.arange(count) if self.places is None else coarse_to_fine(self.places)
        if self.lanes.width > 1 and count > 2:
            self.lanes.compile_ahead(self._chunk_reports())
        self._borrow_hessian()
        while waiting.size:
            size = self._wave_size(count - waiting.size)
            wave, waiting = waiting[:size], waiting[size:]
            arrived: list[Solved] = []
            chunks = self._chunks(wave)
            with closing(spread(self._solve, chunks, threads=self.patch.threads)) as arrivals:
                for _, solved in arrivals:
                    arrived.append(solved)
                    spent += np.sum(solved.block.column("evaluations"))
                    yield solved.block
            self._learn(sorted(arrived, key=lambda each: each.cells[0]), waiting)
        if self.patch.preconditioner is not None and self.lenders.all:
            self.patch.preconditioner.take(self.lenders.all[-1].hessian)
            self.patch.preconditioner.note(spent, count)

    # Between waves

    def _borrow_hessian(self) -> None:
        """Cells that have warm starts of their own need no cell to go first."""
        origin, carried = self.patch.origin, self.patch.preconditioner
        if origin is None or not self.shares_hessians or not self.family.free.any():
            return
        if origin.ndim == 2 or carried is not None:
            start = self._starts(np.zeros(1, dtype=int))[0]
            if np.isfinite(self.patch.cells[0].objective(start)):
                self.lenders.add([self._lender(0, carried or Preconditioner(), start)])

    def _lender(self, cell: int, hessian: Preconditioner, x: np.ndarray) -> Lender:
        problem = dataclasses.replace(plain(self.family.problem(cell)), free=self.family.free)
        return Lender(cell, hessian, hessian.whitener(problem, x), self.lanes)

    def _wave_size(self, done: int) -> int:
        width, threads = self.lanes.width, self.patch.threads
        if width == 1 or (self.shares_hessians and not self.lenders.all and not done):
            return 1
        if done <= 1:
            return max(FIRST_WAVE, min(width, FIRST_WAVE) * threads)
        learning = self.anchors is not None and not self.anchors.full
        chunks = min(done // (2 * width), LONGEST_WAVE) if learning else LONGEST_WAVE
        size = width * threads * max(chunks // threads, 1)
        # Idle lanes on a wide device cost less than cells that start far from all that is solved.
        return min(size, 2 * done) if learning else size

    def _chunks(self, wave: Indices) -> Iterator[Chunk]:
        gaps = np.zeros(wave.size)
        if self.places is not None and self.anchors is not None and self.anchors.filled:
            gaps = self.anchors.gaps(self.places[wave])
        return self.lenders.chunks(wave, gaps)

    def _learn(self, wave: list[Solved], waiting: Indices) -> None:
        self.lenders.add([each.lender for each in wave if each.lender])
        # What one cell's Hessian shows to be irregular, its neighbours' gradients would not show.
        if any({"singular", "kink"} & set(each.block.statuses) for each in wave):
            self.care = self.care._replace(verify=True)
        if self.places is None or self.anchors is None or self.anchors.full:
            return
        good = np.concatenate([each.block.converged for each in wave])
        cells = np.concatenate([each.cells for each in wave])[good]
        estimates, spent = (
            np.concatenate([each.block.column(kind) for each in wave])[good]
            for kind in ("estimate", "evaluations")
        )
        self.anchors = self.anchors.with_more(self.places[cells], estimates)
        self.placed_anchors = self.lanes.placed(self.anchors)
        if self.lenders.all and self.lanes.width > 1:
            self.lenders.places = self.places * self.anchors.paces(
                np.asarray(self.lenders.all[0].guide.whitener.scale)
            )
            self.lenders.correct(list(map(Slow, spent, cells.tolist(), estimates)), waiting)

    # One chunk, in a thread of its own

    def _chunk_reports(self) -> Reports | None:
        """What a chunk reports of its cells, if any can be finished there."""
        if self.care.verify or self.care.rivals or self.lanes.width == 1 or not self.shares_hessians:
            return None
        if self.patch.reports != "none" and any(cell.peeled for cell in self.family.kinds):
            return None  # what a peel leaves empty is worked out on the host
        return self.patch.reports

    def _starts(self, cells: Indices) -> Matrix:
        origin = self.patch.origin
        if origin is None:
            return self.family.stacked("start", cells)
        return self.family.inside(cells, origin if origin.ndim == 1 else origin[cells])

    def _near_starts(self, cells: Indices) -> tuple[Matrix, Indices]:
        """Starts at which a neighbour's Hessian is of use, and the evaluations that it took to reach them."""
        if self.warm:
            return self._starts(cells), np.zeros(cells.size, dtype=int)
        points = self.lanes.approach(cells, self._starts(cells), phased=True)
        return np.array([point.x for point in points]), np.array([point.evaluations for point in points])

    def _solve(self, chunk: Chunk) -> Iterator[Solved]:
        cells, guide, corrections = chunk
        if guide is None:
            yield from self._unwhitened(cells)
            return
        starts, earlier = self._near_starts(cells)
        reports = self._chunk_reports()
        searches = Searches(cells, starts, self.budget, corrections=corrections)
        found = self.lanes.run(searches, guide._replace(anchors=self.placed_anchors), reports)
        arrays = found.arrays()
        if earlier.any():
            found = Packed.of(arrays | {("evaluations", ""): arrays["evaluations", ""] + earlier})
        done = np.asarray(arrays["converged", ""]) & (reports is not None)
        if done.any():
            statuses = np.where(arrays["on_bound", ""][done], "bound", "gradient").tolist()
            values = found.rows(done).without(("gradient", "converged", "on_bound"))
            yield Solved(cells[done], Block(self.patch.numbers[cells[done]], statuses, values))
        yield from self._one_by_one(cells[~done], points_of(found.rows(~done)), whitened=True)

    def _unwhitened(self, cells: Indices) -> Iterator[Solved]:
        return self._one_by_one(cells, self._approach(cells), whitened=False)

    def _approach(self, cells: Indices) -> list[Point]:
        search, minimum = (self.previous.search, self.previous.minimum) if self.previous else (None, None)
        if search and minimum and cells.size == 1 and self.warm:
            whitener = whitener_from(search, minimum, plain(self.family.problem(cells[0])))
            if whitener is not None:
                searches = Searches(cells, self.family.inside(cells, minimum.point.x), self.budget)
                return points_of(
                    self.lanes.run(searches, Guide(self.lanes.prepared(whitener), *self.lanes.plain[1:]))
                )
        return self.lanes.approach(cells, self._starts(cells), not self.warm, self.placed_anchors)

    def _one_by_one(self, cells: Indices, points: list[Point], *, whitened: bool) -> Iterator[Solved]:
        models = {i: self.patch.cells[i] for i in cells.tolist()}
        refused, rivals = self._rivals(models)
        fresh: Lender | None = None
        for (i, cell), point in zip(models.items(), points, strict=True):
            if fresh is not None and np.isfinite(point.objective) and not point.converged:
                searches = Searches(np.array([i]), point.x[None], self.budget)
                (onward,) = points_of(self.lanes.run(searches, fresh.guide))
                point, whitened = onward._replace(evaluations=point.evaluations + onward.evaluations), True
            lender = None
            if i in refused:
                result = refused[i]
            elif whitened and point.converged and not (self.care.verify or rivals[i]):
                result = finishing.accept(cell, point)
            else:
                finished = finishing.settle(cell, [point, *rivals[i]], self.care, warm=self.warm)
                result = finished.result
                if not self.shares_hessians:
                    self.previous = finished
                elif len(self.patch.cells) > 1 and not (whitened and point.converged):
                    lender = self._lender_from(i, finished)
                    fresh = lender or fresh
            yield Solved(np.array([i]), Block.of(self.patch.numbers[i], result), lender)

    def _lender_from(self, cell: int, finished: Finished) -> Lender | None:
        search, minimum = finished.search, finished.minimum
        if search is None or minimum is None or search.latest is None or minimum.status not in SMOOTH:
            return None
        where, matrix = search.latest
        return self._lender(cell, Preconditioner(search.mask, matrix), where.x)

    def _rivals(self, models: dict[int, Model]) -> tuple[dict[int, Refit], dict[int, list[Point]]]:
        """The cells that a separate fit would refuse, and where its starts lead for the rest."""
        refused, which, starts = {}, [], []
        for i, cell in models.items() if self.care.rivals else ():
            try:
                own = finishing.rival_starts(cell, self.warm)
            except CELL_ERRORS as error:
                refused[i] = Refit.failed(cell, str(error))
                continue
            which += [i] * len(own)
            starts += own
        points = self.lanes.approach(np.array(which), np.array(starts), phased=True)
        return refused, {i: [p for j, p in zip(which, points, strict=True) if j == i] for i in models}
