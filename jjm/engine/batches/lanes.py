"""Many searches as one compiled, vectorised program, sharded over devices.

The searches share one preconditioner, so that its dense products are matrix products, and share all the
data in which their problems do not differ.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.lbfgs import Point, Whitener, minimise
from jjm.engine.optimising.search import TOLERANCE

AXIS = "lanes"


class Lane(NamedTuple):
    """What one search has to itself. In a chunk, every leaf has a leading axis of lanes."""

    arrays: tuple[Any, ...]  # None where the problems agree
    free: Any
    box: Any
    start: Any
    scale: Any


@program(static_argnums=(0,))
def minimise_many(mesh: Mesh | None, common: Problem, chunk: Lane, whitener: Whitener, budget: Any) -> Point:
    """`minimise` for each lane. Every device loops over its own lanes and never waits for another."""

    def one(common: Problem, lane: Lane, whitener: Whitener, budget: Any) -> Point:
        arrays = tuple(a if own is None else own for a, own in zip(common.arrays, lane.arrays, strict=True))
        problem = Problem(arrays, lane.free, lane.box, common.structure)
        return minimise.function(problem, lane.start, whitener._replace(scale=lane.scale), TOLERANCE, budget)

    many = jax.vmap(one, (None, 0, None, None))
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        specs = (whole, split, whole, whole)
        many = jax.shard_map(many, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return many(common, chunk, whitener, budget)


class Lanes:
    """Runs searches of problems that have one structure, `width` at a time.

    A width of 1 takes the single fit's program, so that a few cells compile nothing new.
    """

    def __init__(self, problems: Sequence[Problem], width: int, devices: Sequence[Any]) -> None:
        self.problems, self.width = problems, width
        self.mesh = Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None
        first = problems[0]
        self.differs = [
            any(p.arrays[i] is not a and not np.array_equal(p.arrays[i], a, equal_nan=True) for p in problems)
            for i, a in enumerate(first.arrays)
        ]
        arrays = tuple(None if own else a for a, own in zip(first.arrays, self.differs, strict=True))
        self.common = self._placed(dataclasses.replace(first, arrays=arrays, free=None, box=None))  # type: ignore[arg-type]
        self.plain = Whitener.diagonal(np.ones(np.size(first.free)))

    def _placed(self, tree: Any, *axes: str) -> Any:
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes)))

    def arguments(
        self, which: Sequence[int], starts: Any, scales: Any, whitener: Whitener, budget: int
    ) -> tuple[Any, ...]:
        """What `minimise_many` takes for one chunk. Spare lanes repeat the first."""
        lanes = []
        for i, start, scale in zip(which, starts, scales, strict=True):
            problem = self.problems[i]
            arrays = tuple(a if own else None for a, own in zip(problem.arrays, self.differs, strict=True))
            lanes.append(Lane(arrays, problem.free, problem.box, start, scale))
        lanes += lanes[:1] * (self.width - len(lanes))
        chunk = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)
        return self.mesh, self.common, self._placed(chunk, AXIS), self._placed(whitener), np.int64(budget)

    def run(
        self,
        which: Sequence[int],
        starts: Sequence[Vector],
        whitener: Whitener,
        budget: int,
        scales: Any = None,
    ) -> list[Point]:
        """Search the problems numbered `which`, each for at most `budget` evaluations."""
        scales = [whitener.scale] * len(which) if scales is None else scales
        points = []
        for begin in range(0, len(which), self.width):
            part = slice(begin, begin + self.width)
            if len(which[part]) == 1 and self.mesh is None:
                problem, own = (
                    jax.device_put(self.problems[which[begin]]),
                    whitener._replace(scale=scales[begin]),
                )
                alone = minimise(problem, starts[begin], own, np.float64(TOLERANCE), np.int64(budget))
                points.append(jax.device_get(alone))
                continue
            arguments = self.arguments(which[part], starts[part], scales[part], whitener, budget)
            leaves, tree = jax.tree.flatten(jax.device_get(minimise_many(*arguments)))
            points += [jax.tree.unflatten(tree, [a[i] for a in leaves]) for i in range(len(which[part]))]
        return points

    def approach(self, which: Sequence[int], starts: Sequence[Vector], phases: Any) -> list[Point]:
        """`Search.approach` for each lane. `phases` is [lanes, elements] or [lanes]."""
        free = np.array([self.problems[i].free for i in which])
        phases = np.where(free, np.maximum(np.reshape(phases, (len(which), -1)), 1), 0)
        scales = np.maximum(1.0, np.abs(starts) / 10)
        numbers, spent = np.unique(phases[free]) if free.any() else [1], np.zeros(len(which), dtype=int)
        for number in numbers:
            budget = max(100, free.sum(axis=1).max() // 2) if number == numbers[-1] else 100
            points = self.run(which, starts, self.plain, budget, scales * (phases <= number))
            starts = [point.x for point in points]
            spent += [point.evaluations for point in points]
        return [point._replace(evaluations=count) for point, count in zip(points, spent, strict=True)]
