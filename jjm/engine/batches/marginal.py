"""A patch of models with random effects. Its chunks minimise the marginal objective, and a cell that goes on
alone gets a whole fit."""

from collections.abc import Iterator

import numpy as np

from jjm.engine import fitting
from jjm.engine.batches import finishing
from jjm.engine.batches.cells import Family, are_alike
from jjm.engine.batches.finishing import CELL_ERRORS
from jjm.engine.batches.lenders import Lender
from jjm.engine.batches.preconditioner import Preconditioner
from jjm.engine.batches.refit import Block, Refit
from jjm.engine.batches.walk import Patch, Solved, Walk
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.curvature import Matrix, unit_diagonal
from jjm.engine.optimising.lbfgs import Point, Whitener
from jjm.engine.optimising.neighbours import inside
from jjm.engine.optimising.starts import SAME_MINIMUM
from jjm.engine.results.result import Fit


def marginal_results(patch: Patch) -> Iterator[Block]:
    origins = None if patch.origin is None else np.atleast_2d(patch.origin)
    if patch.vectorised:
        family = Family(patch.cells, None if origins is None else inside(patch.cells[0], origins[0]))
        if family.stacks and family.free.any():
            yield from _MarginalWalk(patch, family).results()
            return
    for i, cell in enumerate(patch.cells):
        start = None if origins is None else inside(cell, origins[i % len(origins)])
        yield Block.of(patch.numbers[i], _whole_fit(cell, start, patch.care.rivals)[0])


def _whole_fit(cell: Model, start: Vector | None, rivals: bool) -> tuple[Refit, Fit | None]:
    """`fit` from a warm start, and from the cell's own if that fails or rivals are wanted."""
    found: list[tuple[Refit, Fit | None]] = []
    for x in [None] if start is None else [start, None]:
        if found and found[0][0].converged and not rivals:
            break
        try:
            fit = fitting.fit(cell, start=x)
            found.append((Refit.of(fit), fit))
        except CELL_ERRORS as error:
            found.append((Refit.failed(cell, str(error)), None))
    lowest = min(np.nan_to_num(result.objective, nan=np.inf) for result, _ in found)
    tied = [each for each in found if each[0].objective <= lowest + SAME_MINIMUM] or found
    return max(tied, key=lambda each: each[0].converged)


class _MarginalWalk(Walk):
    budget = 60  # an evaluation holds a search of its own

    def __init__(self, patch: Patch, family: Family) -> None:
        super().__init__(patch, family)
        self.shares_hessians = True
        self.care = self.care._replace(verify=self.care.verify or not are_alike(patch.cells))

    def _borrow_hessian(self) -> None:
        """The first cell's fit supplies it."""

    def _near_starts(self, cells: Indices) -> tuple[Matrix, Indices]:
        return self._starts(cells), np.zeros(cells.size, dtype=int)

    def _unwhitened(self, cells: Indices) -> Iterator[Solved]:
        for i, start in zip(cells.tolist(), self._starts(cells), strict=True):
            yield self._fitted(i, start if self.warm else None, lend=True)

    def _one_by_one(self, cells: Indices, points: list[Point], *, whitened: bool) -> Iterator[Solved]:
        for i, point in zip(cells.tolist(), points, strict=True):
            cell = self.patch.cells[i]
            if point.converged and not (self.care.verify or self.care.rivals):
                yield Solved(np.array([i]), Block.of(self.patch.numbers[i], finishing.accept(cell, point)))
            elif np.isfinite(point.objective):
                yield self._fitted(i, inside(cell, point.x), lend=not point.converged)
            else:
                yield from self._unwhitened(np.array([i]))

    def _fitted(self, cell: int, start: Vector | None, *, lend: bool) -> Solved:
        result, fit = _whole_fit(self.patch.cells[cell], start, self.care.rivals)
        whitener = self._whitener(fit) if lend and fit is not None else None
        lender = whitener and Lender(cell, Preconditioner(), whitener, self.lanes)
        return Solved(np.array([cell]), Block.of(self.patch.numbers[cell], result), lender)

    def _whitener(self, fit: Fit) -> Whitener | None:
        """From the covariance of the fixed effects. One that has none, as on a bound, takes small steps."""
        if fit.covariance_matrix is None:
            return None
        at = np.flatnonzero(self.family.free)
        covariance = np.diag(np.asarray(fit.model.problem.box.margin)[at] ** 2)
        _, ours, theirs = np.intersect1d(at, fit.covariance_positions, return_indices=True)
        covariance[np.ix_(ours, ours)] = fit.covariance_matrix[np.ix_(theirs, theirs)]
        correlation, inverse_sd = unit_diagonal(covariance)
        scale = np.zeros(self.family.free.size)
        scale[at] = 1 / inverse_sd
        try:
            return Whitener(scale, np.linalg.cholesky(correlation), np.True_, at)
        except np.linalg.LinAlgError:
            return None
