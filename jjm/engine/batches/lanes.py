"""A chunk of cells on a device: starts, searches and reports as vectorised programs, sharded over devices.

A chunk goes up as one matrix and comes back as one. Its searches share one preconditioner, so that the dense
products are matrix products, and share all the data in which their problems do not differ.
"""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jjm.engine.batches.cells import Family, plain
from jjm.engine.batches.corrections import Corrections
from jjm.engine.batches.packing import Array, Key, Packed, of_kind
from jjm.engine.batches.prediction import Anchors, predict
from jjm.engine.compiling.program import program
from jjm.engine.compiling.runtime import in_background
from jjm.engine.definition.bounds import Box
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.curvature import Matrix
from jjm.engine.optimising.lbfgs import Objective, Point, Whitener, minimise
from jjm.engine.optimising.search import LARGE, TOLERANCE, Search
from jjm.engine.results import delta

AXIS, LANE = "devices", "lane"

T = TypeVar("T")
Lane = Mapping[Key, Array]  # one cell's part of a chunk
Reports = Literal["all", "losses", "none"]  # "losses" leaves out expected values; "none", all but components


class Guide(NamedTuple):
    """What a chunk's searches take from solved cells. It stays on the device from chunk to chunk."""

    whitener: Whitener
    anchors: Anchors | None  # None where the cells have no places
    corrections: Corrections | None  # to the whitener. None where a whole Hessian costs little more


def _over_lanes(mesh: Mesh | None, one: Callable[[T, Lane], Lane], shared: T, *chunks: Packed) -> Packed:
    """Every device loops over its own lanes and never waits for another."""

    def many(shared: T, chunks: Sequence[Packed]) -> Packed:
        lanes = {key: array for chunk in chunks for key, array in chunk.arrays().items()}
        return Packed.of(jax.vmap(lambda lane: OrderedDict(one(shared, lane)), axis_name=LANE)(lanes))

    if mesh is None:
        return many(shared, chunks)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(many, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    return sharded(shared, chunks)


def _own_problem(common: Objective, lane: Lane) -> Objective:
    leaves, tree = jax.tree.flatten(common)
    own = of_kind(lane, "leaf")
    return jax.tree.unflatten(tree, [own.get(str(i), leaf) for i, leaf in enumerate(leaves)])


@program(once=True)
def _start(free: Array, box: Box, anchors: Anchors, scale: Array, place: Array, given: Array) -> Array:
    """The predicted start, or the one given while there are no anchors."""

    def predicted() -> jax.Array:
        x, nearest = predict(anchors, place, scale)
        within = (x > box.lower) & (x < box.upper)
        return jnp.where(free, jnp.where(within, x, nearest), given)

    return jax.lax.cond(anchors.filled > 0, predicted, lambda: given)


def _as_lane(point: Point) -> dict[Key, Array]:
    fields = {"estimate" if name == "x" else name: value for name, value in point._asdict().items()}
    components = {("components", name): value for name, value in fields.pop("components").items()}
    return {(kind, ""): value for kind, value in fields.items()} | components


def points_of(found: Packed) -> list[Point]:
    """Each row's search, for cells that go on one at a time."""
    points = []
    arrays = found.arrays()
    for row in range(len(found.matrix)):
        lane = {key: array[row] for key, array in arrays.items()}
        fields = {name: lane[name, ""] for name in Point._fields if (name, "") in lane}
        points.append(Point(x=lane["estimate", ""], components=of_kind(lane, "components"), **fields))
    return points


@program(static_argnums=(0,))
def search_chunk(mesh: Mesh | None, common: Objective, guide: Guide, chunk: Packed) -> Packed:
    """Each lane's start, and `minimise` from it."""

    def one(shared: tuple[Objective, Guide], lane: Lane) -> Lane:
        problem, (whitener, anchors, corrections) = _own_problem(shared[0], lane), shared[1]
        start = lane["start", ""]
        if anchors is not None:
            start = _start.function(
                plain(problem).free, problem.box, anchors, whitener.scale, lane["place", ""], start
            )
        whitener = whitener._replace(scale=whitener.scale * lane["scale", ""])
        if corrections is not None:
            whitener = whitener._replace(
                correction=tuple(each[lane["correction", ""]] for each in corrections)
            )
        return _as_lane(minimise.function(problem, start, whitener, TOLERANCE, lane["budget", ""], LANE))

    return _over_lanes(mesh, one, (common, guide), chunk)


@program(static_argnums=(0, 1))
def report_chunk(
    mesh: Mesh | None, reports: Reports, common: Objective, chunk: Packed, found: Packed
) -> Packed:
    """`found`, with what the model says at each lane's estimates."""

    def one(common: Objective, lane: Lane) -> Lane:
        problem, x = plain(_own_problem(common, lane)), lane["estimate", ""]
        said = {(column.kind, column.name): lane[column.kind, column.name] for column in found.columns}
        said["on_bound", ""] = jnp.any(problem.free & problem.box.touches(x))
        if reports == "none":
            return said
        derived, _, pointwise = delta.describe(problem, x)
        said |= {("derived", name): value for name, value in derived.items()}
        for kind in ("expected", "loss") if reports == "all" else ("loss",):
            said |= {(kind, name): parts[kind] for name, parts in pointwise.items()}
        return said

    return _over_lanes(mesh, one, common, chunk, found)


class Searches(NamedTuple):
    """Some searches to make. Each array has a row for each."""

    cells: Indices  # numbers in the family
    starts: Matrix  # a guide that has anchors overrides the estimated elements
    budget: int  # evaluations
    scales: Matrix | None = None  # multiply the whitener's
    corrections: Indices | None = None  # rows of the guide's


class Lanes:
    """Runs a family's searches `width` at a time.

    A lone search takes the single fit's program, so that a few cells compile next to nothing.
    """

    def __init__(
        self, family: Family, places: Matrix | None, width: int, devices: Sequence[jax.Device]
    ) -> None:
        self.family, self.places, self.width = family, places, width
        self.mesh = Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None
        self.common = self.placed(family.problem(0))
        self.no_anchors = None if places is None else Anchors.none(places.shape[1], family.free.size)
        scale, at = np.ones(family.free.size), np.flatnonzero(family.free)
        corrections = None
        if isinstance(family.problem(0), Problem):
            whitener = Whitener.diagonal(scale)
            if places is not None and width > 1 and at.size > LARGE:
                corrections = Corrections.none(scale.size)
        else:  # the random effects, which are most of the elements, take no part in the search
            whitener = Whitener(scale, np.eye(at.size), np.True_, at)
        self.plain = Guide(self.prepared(whitener), *self.placed((self.no_anchors, corrections)))

    def placed(self, tree: T, *axes: str) -> T:
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec(*axes)))

    def prepared(self, whitener: Whitener) -> Whitener:
        """On the device, in the form that these lanes' program takes."""
        return self.placed(
            whitener.in_panels() if self.width > 1 and whitener.positions is None else whitener
        )

    def chunk(self, searches: Searches) -> Packed:
        """Up to `width` searches, on the device. Spare lanes repeat the first, for one evaluation."""
        used = np.arange(self.width) < len(searches.cells)
        rows = np.where(used, np.arange(self.width), 0)
        cells, starts = searches.cells[rows], searches.starts[rows]
        arrays: dict[Key, Array] = {
            ("start", ""): starts,
            ("scale", ""): np.ones_like(starts) if searches.scales is None else searches.scales[rows],
            ("budget", ""): np.where(used, searches.budget, 1),
        }
        if self.places is not None:
            arrays["place", ""] = self.places[cells]
            arrays["correction", ""] = (
                0 * rows if searches.corrections is None else searches.corrections[rows]
            )
        arrays |= {("leaf", str(i)): leaf for i, leaf in self.family.own_leaves(cells).items()}
        return self.placed(Packed.of(arrays), AXIS)

    def run(self, searches: Searches, guide: Guide, reports: Reports | None = None) -> Packed:
        """Where one chunk's searches end, a row for each, and any `reports` there."""
        if self.width == 1:
            return self._alone(searches, guide)
        chunk = self.chunk(searches)
        found = search_chunk(self.mesh, self.common, guide, chunk)
        if reports is not None:
            found = report_chunk(self.mesh, reports, self.common, chunk, found)
        return jax.device_get(found).rows(slice(len(searches.cells)))

    def _start_alone(self, cell: int, given: Vector, guide: Guide) -> Vector:
        if self.places is None or guide.anchors is None or not np.asarray(guide.anchors.filled):
            return given
        problem, scale = plain(self.family.problem(cell)), guide.whitener.scale
        return np.asarray(_start(problem.free, problem.box, guide.anchors, scale, self.places[cell], given))

    def _alone(self, searches: Searches, guide: Guide) -> Packed:
        (cell,), whitener = searches.cells, guide.whitener
        problem = jax.device_put(self.family.problem(cell))
        start = self._start_alone(cell, searches.starts[0], guide)
        if searches.scales is not None:
            whitener = whitener._replace(scale=np.asarray(whitener.scale) * searches.scales[0])
        point = minimise(problem, start, whitener, np.float64(TOLERANCE), np.int64(searches.budget))
        return Packed.of({key: value[None] for key, value in _as_lane(jax.device_get(point)).items()})

    def compile_ahead(self, reports: Reports | None) -> None:
        """Begin on the programs in other threads, while this one fits a first cell."""
        first = np.zeros(1, dtype=int)
        chunk = self.chunk(Searches(first, self.family.stacked("start", first), 1))

        def both() -> None:
            found = search_chunk(self.mesh, self.common, self.plain, chunk)
            if reports is not None:
                report_chunk(self.mesh, reports, self.common, chunk, found)

        in_background(both)

    def approach(
        self, cells: Indices, starts: Matrix, phased: bool, anchors: Anchors | None = None
    ) -> list[Point]:
        """`Search.approach` for any number of searches. Any `anchors` override the starts."""
        points = []
        for begin in range(0, len(cells), self.width):
            part = slice(begin, begin + self.width)
            points += self._approach(cells[part], starts[part], phased, anchors or self.plain.anchors)
        return points

    def _approach(self, cells: Indices, starts: Matrix, phased: bool, anchors: Anchors | None) -> list[Point]:
        free = np.array([self.family.problem(cell).free for cell in cells])
        phases = np.where(free, np.maximum(self.family.stacked("phase", cells), 1) if phased else 1, 0)
        if len(cells) == 1 and free.any():
            search = Search(plain(self.family.problem(cells[0])))
            start = self._start_alone(cells[0], starts[0], self.plain._replace(anchors=anchors))
            return [search.approach(start, phases[0])._replace(evaluations=search.evaluations)]
        scales = np.maximum(1.0, np.abs(starts) / 10)
        numbers, spent = np.unique(phases[free]) if free.any() else [1], np.zeros(len(cells), dtype=int)
        guide = self.plain._replace(anchors=anchors)
        for number in numbers:
            budget = max(100, free.sum(axis=1).max() // 2) if number == numbers[-1] else 100
            points = points_of(self.run(Searches(cells, starts, budget, scales * (phases <= number)), guide))
            starts, guide = np.array([point.x for point in points]), self.plain
            spent += [point.evaluations for point in points]
        return [point._replace(evaluations=count) for point, count in zip(points, spent, strict=True)]
