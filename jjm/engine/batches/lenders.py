"""The cells whose Hessians whiten the others, and which of them serves a cell best."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jjm.engine.batches.cells import plain
from jjm.engine.batches.corrections import ROOM, Corrections, correction
from jjm.engine.batches.lanes import Guide, Lanes
from jjm.engine.batches.preconditioner import Preconditioner
from jjm.engine.compiling.runtime import on_all_cores
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import Whitener

MOST_LENDERS = 8
BRISK = 15  # evaluations that a cell needs from a fair start, under a Hessian from close by
SAVED_SHARE = 0.25  # of what a slow cell took beyond that: later cells near it have better starts
CORRECTION_COST = 120  # evaluations
APART = 0.5  # of its distance from the nearest older one, between two corrections that are made together


class Lender:
    """A cell's whitener, and corrections to it for cells further off."""

    def __init__(self, cell: int, hessian: Preconditioner, whitener: Whitener, lanes: Lanes) -> None:
        self.hessian = hessian
        self.cells = [cell]  # one for each row of the corrections, of which the first is none
        self.guide = lanes.plain._replace(whitener=lanes.prepared(whitener))


class Slow(NamedTuple):
    evaluations: float
    cell: int
    estimate: Vector


class Chunk(NamedTuple):
    cells: Indices
    guide: Guide | None
    corrections: Indices | None = None  # each cell's row of the guide's


class Lenders:
    def __init__(self, lanes: Lanes) -> None:
        self.lanes, self.all = lanes, list[Lender]()
        self.places = lanes.places  # a walk stretches each axis by how fast the estimates move along it

    def add(self, more: Sequence[Lender]) -> None:
        """The first, from the middle, always stays."""
        lenders = [*self.all, *more]
        self.all = lenders[:1] + lenders[1:][1 - MOST_LENDERS :]

    def _distances(self, cells: Sequence[int] | Indices, others: Sequence[int]) -> Matrix:
        assert self.places is not None
        return np.linalg.norm(self.places[cells][:, None] - self.places[others][None], axis=2)

    def _nearest(self, cells: Sequence[int] | Indices) -> tuple[Indices, Vector]:
        """Which lender has a Hessian or a correction nearest to each cell, and how far off that is."""
        distances = np.column_stack([self._distances(cells, each.cells).min(axis=1) for each in self.all])
        return distances.argmin(axis=1), distances.min(axis=1)

    def chunks(self, wave: Indices, gaps: Vector) -> Iterator[Chunk]:
        """Cells that should take about as long go together. `gaps` says how rough each one's start is."""
        parts = [slice(begin, begin + self.lanes.width) for begin in range(0, wave.size, self.lanes.width)]
        if self.places is None or not self.all:
            yield from (Chunk(wave[part], self.all[-1].guide if self.all else None) for part in parts)
            return
        nearest = self._nearest(wave)[0]
        order = np.lexsort((-gaps, nearest))
        for part in parts:
            cells, lender = wave[order[part]], self.all[int(np.median(nearest[order[part]]))]
            yield Chunk(cells, lender.guide, self._distances(cells, lender.cells).argmin(axis=1))

    def correct(self, slow: Sequence[Slow], waiting: Indices) -> None:
        """Make a correction at each slow cell near which enough cells wait to repay it."""
        if self.lanes.plain.corrections is None or not self.all or not waiting.size:
            return
        chosen: list[tuple[Lender, Slow]] = []
        gaps = self._nearest(waiting)[1]
        for each in sorted(slow, key=lambda each: -each.evaluations)[:ROOM]:
            (number,), (far,) = self._nearest([each.cell])
            lender, own = self.all[number], self._distances(waiting, [each.cell])[:, 0]
            saved = SAVED_SHARE * (each.evaluations - BRISK) * np.sum(own < gaps)
            together = self._distances([each.cell], [other.cell for _, other in chosen])
            taken = len(lender.cells) + sum(other is lender for other, _ in chosen)
            if saved > CORRECTION_COST and taken < ROOM and np.all(together > APART * far):
                chosen.append((lender, each))
                gaps = np.minimum(gaps, own)
        if chosen:
            self._make(chosen)

    def _make(self, chosen: list[tuple[Lender, Slow]]) -> None:
        def one(pair: tuple[Lender, Slow]) -> tuple[Matrix, Vector]:
            lender, slow = pair
            return correction(
                plain(self.lanes.family.problem(slow.cell)), slow.estimate, lender.guide.whitener
            )

        tables: dict[Lender, Corrections] = {}
        for (lender, slow), (directions, gains) in zip(chosen, on_all_cores(one, chosen), strict=True):
            if lender not in tables:
                tables[lender] = Corrections(*map(np.array, lender.guide.corrections or ()))
            row = len(lender.cells)
            tables[lender].directions[row], tables[lender].gains[row] = directions, gains
            lender.cells.append(slow.cell)
        for lender, table in tables.items():
            lender.guide = lender.guide._replace(corrections=self.lanes.placed(table))
