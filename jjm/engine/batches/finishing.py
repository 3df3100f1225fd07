"""Cells that go on one at a time: the first of a patch, any that a chunk left unfinished, and all that are
checked by a Hessian of their own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jjm.engine import fitting
from jjm.engine.batches.refit import Refit, accepted
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.neighbours import settle_quickly
from jjm.engine.optimising.search import VERIFIED, Minimum, Search
from jjm.engine.optimising.starts import lowest_of
from jjm.engine.results.conclusion import conclude

SAME = 1e-7  # converged starts whose objectives differ by less need only one check
# What one cell's numbers can raise. InputError, as for a catch that no stock could supply, is a ValueError.
CELL_ERRORS = (ValueError, ArithmeticError)


class Care(NamedTuple):
    """How far each cell is checked."""

    errors: bool
    verify: bool  # check its Hessian
    rivals: bool  # also try the starts that a separate fit would


class Finished(NamedTuple):
    result: Refit
    search: Search | None = None  # with its last Hessian, which neighbours can use
    minimum: Minimum | None = None


def rival_starts(cell: Model, warm: bool) -> list[Vector]:
    """The starts of a separate fit, less the model's own where that is already the first."""
    if not cell.free.any():
        return []
    starts = [cell.start, *cell.starts()] if warm else cell.starts()
    return [np.where(cell.free, x, cell.start) for x in starts]


def settle(cell: Model, points: Sequence[Point], care: Care, *, warm: bool) -> Finished:
    """Take the ends of a cell's searches to minima, as a single fit would, and report the best."""
    search = Search(cell.problem)
    try:
        minima, hessians = [], {}
        for minimum in _minima(search, cell, points, care.verify, warm):
            minima.append(minimum)
            hessians[id(minimum)] = search.latest
        best, spent = lowest_of(minima), search.evaluations + int(sum(each.evaluations for each in points))
        search.latest = hessians[id(best)]
        ends = [(float(each.point.objective), each.status) for each in minima]
        result = conclude(cell, best, hessian=care.errors, evaluations=spent, ends=ends)
        return Finished(Refit.of(fitting.finish(result, intervals=care.errors)), search, best)
    except CELL_ERRORS as error:
        return Finished(Refit.failed(cell, str(error)))


def _minima(
    search: Search, cell: Model, points: Sequence[Point], verify: bool, warm: bool
) -> Iterator[Minimum]:
    if not cell.free.any():
        at = search.evaluate(cell.start)
        yield Minimum(at, "evaluated" if np.isfinite(at.objective) else "not finite")
        return
    known: list[float] = []
    for point in points:
        if not (point.converged and np.isclose(known, point.objective, 0, SAME).any()):
            minimum = search.settle(point, verify=True) if verify else settle_quickly(search, point)
            if minimum.status in VERIFIED:
                known.append(minimum.point.objective)
            yield minimum
    if warm and len(points) == 1 and not known:
        yield search.descend(cell.start, cell.phase)


def accept(cell: Model, point: Point) -> Refit:
    try:
        return accepted(cell, point)
    except CELL_ERRORS as error:
        return Refit.failed(cell, str(error))
