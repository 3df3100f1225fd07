"""One patch of a batch: neighbouring cells that share a preconditioner and start from one another.

The first cell is fitted alone, and its Hessian whitens the rest. Those go through `Lanes` a chunk at a time,
outwards, each from a polynomial through the cells solved near it. A cell that its chunk leaves unfinished
goes on as a single fit would, and its fresh Hessian whitens the chunks after it.

Cells that differ in what they estimate, as peels do, cannot share a preconditioner. Each is checked by a
Hessian of its own, which then whitens the next if that estimates nothing more.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jjm.engine import fitting
from jjm.engine.batches import devices
from jjm.engine.batches.lanes import Lanes
from jjm.engine.batches.refit import Refit
from jjm.engine.compiling.runtime import in_background
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.lbfgs import Point, Whitener
from jjm.engine.optimising.neighbours import extrapolate, inside, settle_quickly, whitener_from
from jjm.engine.optimising.search import VERIFIED, Minimum, Search
from jjm.engine.optimising.starts import SAME_MINIMUM, lowest_of
from jjm.engine.results.conclusion import conclude

BUDGET = 200  # evaluations in a chunk, after which a fresh Hessian is the cheaper way on
SAME = 1e-7  # converged starts whose objectives differ by less need only one check
# What one cell's numbers can raise. InputError, as for a catch that no stock could supply, is a ValueError.
CELL_ERRORS = (ValueError, ArithmeticError)


@dataclass(frozen=True)
class Patch:
    """Cells of one structure, the first of them central, and how to fit them."""

    numbers: Sequence[int]  # in the whole batch
    cells: Sequence[Model]
    places: Any  # [cells, axes], or None where no cell is nearer to one than to another
    origin: Vector | None  # where to start from; None for each cell's own start
    errors: bool
    verify: bool  # check every cell's Hessian
    rivals: bool  # also try the starts that a separate fit would
    width: int  # lanes to each device, or 0 for the single fit's program
    device: str | None


def solve(patch: Patch) -> Iterator[dict[int, Refit]]:
    """The patch's results by cell number, a few at a time."""
    with devices.using(patch.device):
        if patch.cells[0].random.any():
            yield from _separately(patch)
        else:
            yield from _Walk(patch).results()


def _separately(patch: Patch) -> Iterator[dict[int, Refit]]:
    """A marginal objective holds a solve of its own, so these cells are whole fits."""
    for number, cell in zip(patch.numbers, patch.cells, strict=True):
        warm = [] if patch.origin is None else [inside(cell, patch.origin)]
        found: list[Refit] = []
        for start in [*warm, None]:
            if found and found[0].converged and not patch.rivals:
                break
            try:
                found.append(Refit.of(fitting.fit(cell, start=start)))
            except CELL_ERRORS as error:
                found.append(Refit.failed(cell, str(error)))
        lowest = min(np.nan_to_num(each.objective, nan=np.inf) for each in found)
        tied = [each for each in found if each.objective <= lowest + SAME_MINIMUM] or found
        yield {number: max(tied, key=lambda each: each.converged)}


class _Walk:
    def __init__(self, patch: Patch) -> None:
        self.patch, self.cells = patch, patch.cells
        used = devices.available() if patch.width else devices.available()[:1]
        self.lanes = Lanes([cell.problem for cell in self.cells], max(patch.width, 1) * len(used), used)
        self.alike = all(np.array_equal(cell.free, self.cells[0].free) for cell in self.cells)
        self.verify = patch.verify
        self.whitener: Whitener | None = None
        self.solved: dict[int, Vector] = {}
        self.previous: tuple[Search, Minimum] | None = None  # among cells that are not alike

    def results(self) -> Iterator[dict[int, Refit]]:
        waiting = list(range(len(self.cells)))
        if self.alike and len(waiting) > 2 and self.lanes.width > 1:  # compile while the first cell is fitted
            in_background(self.lanes.run, [0, 0], [self.cells[0].start] * 2, self.lanes.plain, 1)
        while waiting:
            count = 1 if self.alike and not self.solved else self.lanes.width
            chunk, waiting = waiting[:count], waiting[count:]
            refused, rivals = self._rivals(chunk)
            for i, point in zip(chunk, self._search(chunk), strict=True):
                try:
                    result = refused.get(i) or self._finish(i, point, rivals[i])
                except CELL_ERRORS as error:
                    result = Refit.failed(self.cells[i], str(error))
                yield {self.patch.numbers[i]: result}

    def _start(self, i: int) -> Vector:
        cell, places, origin = self.cells[i], self.patch.places, self.patch.origin
        if origin is None:
            return cell.start
        if places is None or not self.solved:
            return inside(cell, origin)
        known = np.array(list(self.solved.values()))
        x = extrapolate(places[list(self.solved)], known, places[i])
        nearest = known[np.linalg.norm(places[list(self.solved)] - places[i], axis=1).argmin()]
        return inside(cell, np.where((x > cell.lower) & (x < cell.upper), x, nearest))

    def _search(self, chunk: list[int]) -> list[Point]:
        starts, cold = [self._start(i) for i in chunk], self.patch.origin is None
        if self.whitener is not None and not cold:
            return self.lanes.run(chunk, starts, self.whitener, BUDGET)
        if self.previous and len(chunk) == 1 and not cold:
            cell, (search, minimum) = self.cells[chunk[0]], self.previous
            if whitener := whitener_from(search, minimum, cell.problem):
                return self.lanes.run(chunk, [inside(cell, minimum.point.x)], whitener, BUDGET)
        points = self.lanes.approach(chunk, starts, [self.cells[i].phase if cold else 1 for i in chunk])
        if self.whitener is None:
            return points
        onward = self.lanes.run(chunk, [point.x for point in points], self.whitener, BUDGET)
        return [
            b._replace(evaluations=a.evaluations + b.evaluations) for a, b in zip(points, onward, strict=True)
        ]

    def _rivals(self, chunk: list[int]) -> tuple[dict[int, Refit], dict[int, list[Point]]]:
        """The cells that a separate fit would refuse, and where its starts lead for the rest."""
        refused, which, starts = {}, [], []
        for i in chunk if self.patch.rivals else ():
            cell = self.cells[i]
            try:
                own = (
                    [cell.start] * (self.patch.origin is not None) + cell.starts() if cell.free.any() else []
                )
            except CELL_ERRORS as error:
                refused[i] = Refit.failed(cell, str(error))
                continue
            which += [i] * len(own)
            starts += [np.where(cell.free, x, cell.start) for x in own]
        points = self.lanes.approach(which, starts, [self.cells[i].phase for i in which]) if which else []
        return refused, {i: [p for j, p in zip(which, points, strict=True) if j == i] for i in chunk}

    def _finish(self, i: int, point: Point, rivals: list[Point]) -> Refit:
        cell, spent = self.cells[i], int(sum(each.evaluations for each in [point, *rivals]))
        if self.whitener is not None and point.converged and not (self.verify or rivals):
            on_bound = np.flatnonzero(cell.free & cell.problem.box.touches(point.x))
            minima = [Minimum(point, "bound" if on_bound.size else "gradient", on_bound)]
        else:
            search = Search(cell.problem)
            minima = self._settle(search, cell, [point, *rivals])
            spent += search.evaluations
            self.previous = None if self.alike else (search, lowest_of(minima))
        best = lowest_of(minima)
        if best.status in VERIFIED:
            self.solved[i] = best.point.x
        # What one cell's Hessian shows to be irregular, its neighbours' gradients would not show.
        self.verify |= best.status in ("singular", "kink")
        ends = [(float(each.point.objective), each.status) for each in minima]
        result = conclude(cell, best, hessian=self.patch.errors, evaluations=spent, ends=ends)
        return Refit.of(fitting.finish(result, intervals=self.patch.errors))

    def _settle(self, search: Search, cell: Model, points: list[Point]) -> list[Minimum]:
        if not cell.free.any():
            at = search.evaluate(cell.start)
            return [Minimum(at, "evaluated" if np.isfinite(at.objective) else "not finite")]
        minima: list[Minimum] = []
        for point in points:
            known = [each.point.objective for each in minima if each.status in VERIFIED]
            if not (point.converged and np.isclose(known, point.objective, 0, SAME).any()):
                minima.append(
                    search.settle(point, verify=True) if self.verify else settle_quickly(search, point)
                )
                if self.alike and len(minima) == 1 and len(self.cells) > 1:
                    self.whitener = whitener_from(search, minima[0], cell.problem) or self.whitener
        warm_only = self.patch.origin is not None and len(points) == 1
        if warm_only and minima[0].status not in VERIFIED:
            minima.append(search.descend(cell.start, cell.phase))
        return minima
