"""The cells of a batch: a list of models, or a grid that makes a cell's model only if it is asked for."""

import copy
from collections.abc import Mapping, Sequence
from typing import overload

import jax
import numpy as np
from numpy.typing import ArrayLike

from jjm.engine.definition.layout import Indices, Mask, Vector
from jjm.engine.definition.model import Model
from jjm.engine.definition.problem import Problem
from jjm.engine.laplace import stand_in
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import Objective


class Grid(Sequence[Model]):
    """`model.fix` at each row of a table of values. The cells differ in nothing but their fixed values."""

    def __init__(self, model: Model, values: Mapping[str, ArrayLike], keep_prior: bool) -> None:
        self.model, self.keep_prior, self.names = model, keep_prior, list(values)
        self.values = np.column_stack([np.asarray(values[name], dtype=float) for name in self.names])
        self.first = self[0]
        # A name such as `q` may stand for `log_q`, which then takes 0 for a value of 1.
        found = [model.elements.find_value(name, 1.0) for name in self.names]
        self.axes = [(np.ravel(at), not np.any(stored)) for at, stored in found]

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, which: int) -> Model: ...
    @overload
    def __getitem__(self, which: slice) -> "Grid": ...
    def __getitem__(self, which: int | slice) -> "Model | Grid":
        if isinstance(which, slice):
            return self.part(np.arange(len(self))[which])
        row = dict(zip(self.names, self.values[which].tolist(), strict=True))
        return self.model.fix(row, keep_prior=self.keep_prior)

    def part(self, numbers: Indices) -> "Grid":
        other = copy.copy(self)
        other.values = self.values[numbers]
        return other

    def starts(self, numbers: Indices) -> Matrix:
        """Each cell's `start`, [numbers, elements]."""
        starts = np.tile(self.first.start, (len(numbers), 1))
        for (at, logged), values in zip(self.axes, self.values[numbers].T, strict=True):
            starts[:, at] = (np.log(values) if logged else values)[:, None]
        return starts

    def is_faithful(self) -> bool:
        """Whether `fix` does no more with the values than `starts` does, at each axis's ends and middle."""
        order = np.argsort(self.values, axis=0, kind="stable")
        ours = self.first.problem
        for number in np.unique(order[[0, len(self) // 2, -1]]):
            cell = self[number]
            arrays = zip(cell.problem.arrays, ours.arrays, strict=False)
            if cell.problem.structure != ours.structure or not all(_same(a, b) for a, b in arrays):
                return False
            if not np.allclose(cell.start, self.starts(np.array([number]))[0], rtol=1e-15, atol=0):
                return False
        return True


def grid_of(model: Model, values: Mapping[str, ArrayLike], *, keep_prior: bool = False) -> Sequence[Model]:
    """The cells that fix the named parameters, each at one row of `values`."""
    grid = Grid(model, values, keep_prior)
    return grid if grid.is_faithful() else list(grid)


def part_of(cells: Sequence[Model], numbers: Indices) -> Sequence[Model]:
    return cells.part(numbers) if isinstance(cells, Grid) else [cells[number] for number in numbers]


def kinds_of(cells: Sequence[Model]) -> Sequence[Model]:
    """Models that show every way in which the cells differ, apart from their starts."""
    return [cells.first] if isinstance(cells, Grid) else cells


def are_alike(cells: Sequence[Model]) -> bool:
    """Whether they all estimate the same elements."""
    kinds = kinds_of(cells)
    return all(np.array_equal(cell.free, kinds[0].free) for cell in kinds)


def integrates(model: Model) -> bool:
    return bool((model.random & model.free).any())


def plain(objective: Objective) -> Problem:
    """The problem itself, with any random effects as parameters."""
    return objective if isinstance(objective, Problem) else objective.problem


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one is other or np.array_equal(one, other, equal_nan=True)


class Family:
    """Cells of one structure, as a vectorised program takes them: one problem, and what each has instead."""

    def __init__(self, cells: Sequence[Model], near: Vector | None = None) -> None:
        """`near` is a point at which to find the pattern of any random effects' Hessian."""
        self.cells, self.kinds = cells, kinds_of(cells)
        self.problems: list[Objective] = [stand_in(cell, near) or cell.problem for cell in self.kinds]
        self.leaves = [jax.tree.leaves(problem) for problem in self.problems]
        self.differing = [
            i for i, leaf in enumerate(self.leaves[0]) if not all(_same(own[i], leaf) for own in self.leaves)
        ]
        self.free: Mask = np.any(
            [np.asarray(problem.free) for problem in self.problems], axis=0
        )  # in any cell

    @property
    def stacks(self) -> bool:
        """Whether one program can take them all. The patterns of random effects may differ in size."""
        trees = {jax.tree.structure(problem) for problem in self.problems}
        return len(trees) == 1 and len({tuple(map(np.shape, own)) for own in self.leaves}) == 1

    def problem(self, number: int) -> Objective:
        return self.problems[number if len(self.problems) > 1 else 0]

    def own_leaves(self, numbers: Indices) -> dict[int, np.ndarray]:
        """The leaves in which the problems differ, by their position, each [numbers, ...]."""
        return {i: np.stack([self.leaves[number][i] for number in numbers]) for i in self.differing}

    def stacked(self, attribute: str, numbers: Indices) -> np.ndarray:
        """An attribute of the models that has a value for each element, [numbers, elements]."""
        if not isinstance(self.cells, Grid):
            return np.stack([getattr(self.cells[number], attribute) for number in numbers])
        if attribute == "start":
            return self.cells.starts(numbers)
        shared = getattr(self.cells.first, attribute)
        return np.broadcast_to(shared, (len(numbers), shared.size))

    def inside(self, numbers: Indices, x: np.ndarray) -> Matrix:
        """Starts for these cells from estimates made elsewhere, [elements] or [numbers, elements]."""
        free, lower, upper, own = (
            self.stacked(name, numbers) for name in ("free", "lower", "upper", "start")
        )
        return np.where(free & np.isfinite(x), np.clip(x, lower, upper), own)
