"""What a batch keeps of its fits: a `Block` of cells while it runs, and a `Refit` for each at the end."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, overload

import numpy as np

from jjm.engine import fitting
from jjm.engine.batches.packing import Key, Packed, of_kind
from jjm.engine.definition.layout import Indices, Vector
from jjm.engine.definition.model import Model
from jjm.engine.laplace import bound_warnings
from jjm.engine.optimising.lbfgs import Point
from jjm.engine.optimising.search import VERIFIED, Minimum, Search
from jjm.engine.results.conclusion import conclude
from jjm.engine.results.result import Fit

_NUMBERS = ("objective", "max_gradient", "evaluations")
_VECTORS = ("estimate", "errors")
_ARRAYS = ("derived", "derived_errors", "expected", "loss")


@dataclass(eq=False, kw_only=True)
class Refit:
    """A `Fit` without its model and covariance. A cell that gave no point at all has empty dicts."""

    status: str  # as a fit's, or "failed" where the search could not run
    objective: float = np.nan
    max_gradient: float = np.nan
    evaluations: int = 0
    warnings: Sequence[str]
    estimate: Vector  # [elements]
    errors: Vector | None = None  # [elements], if they were asked for
    components: dict[str, float] = field(default_factory=dict)
    derived: dict[str, Any] = field(default_factory=dict)
    derived_errors: dict[str, Any] = field(default_factory=dict)
    expected: dict[str, Any] = field(default_factory=dict)  # per observed entry, rows left out included
    loss: dict[str, Any] = field(default_factory=dict)  # per observed entry, by row

    @property
    def converged(self) -> bool:
        return self.status in VERIFIED

    @classmethod
    def of(cls, fit: Fit) -> "Refit":
        has_errors = fit.covariance_matrix is not None
        return cls(
            status=fit.status,
            objective=fit.objective,
            max_gradient=fit.max_gradient,
            evaluations=int(fit.evaluations),
            warnings=[warning for warning in fit.warnings if warning not in fit.model.notes],
            estimate=fit.estimate,
            errors=fit.errors if has_errors else None,
            components=fit.components,
            derived=fit.derived_values,
            derived_errors=fit.derived_errors if has_errors else {},
            expected={name: parts["expected"] for name, parts in fit.pointwise.items()},
            loss={name: parts["loss"] for name, parts in fit.pointwise.items()},
        )

    @classmethod
    def failed(cls, model: Model, reason: str) -> "Refit":
        return cls(status="failed", warnings=[reason], estimate=np.full(model.start.size, np.nan))


class Block(NamedTuple):
    """The results of some cells, as one matrix whose columns are named after the fields of `Refit`."""

    numbers: Indices  # in the whole batch
    statuses: list[str]
    values: Packed
    warnings: list[str] | None = None  # of a lone cell. Those of a chunk's are not yet worked out

    @classmethod
    def of(cls, number: int, result: Refit) -> "Block":
        fields = vars(result)
        values: dict[Key, Any] = {(kind, ""): fields[kind] for kind in (*_NUMBERS, *_VECTORS)}
        for kind in ("components", *_ARRAYS):
            values |= {(kind, name): value for name, value in fields[kind].items()}
        rows = {key: np.asarray(value, float)[None] for key, value in values.items() if value is not None}
        return cls(np.array([number]), [result.status], Packed.of(rows), list(result.warnings))

    @property
    def converged(self) -> np.ndarray:
        return np.isin(self.statuses, VERIFIED)

    def column(self, kind: str) -> np.ndarray:
        return np.asarray(self.values.arrays()[kind, ""])

    def refits(self, cells: Sequence[Model]) -> Iterator[tuple[int, Refit]]:
        """Each cell's number and result, whose arrays are views of the matrix."""
        arrays = self.values.arrays()
        by_kind = {kind: of_kind(arrays, kind) for kind in ("components", *_ARRAYS)}
        for row, number in enumerate(self.numbers.tolist()):
            estimate = np.asarray(arrays["estimate", ""][row])
            late = partial(_warnings_at, cells, number, estimate)
            named: dict[str, Any] = {
                kind: {name: array[row, ...] for name, array in by_kind[kind].items()} for kind in _ARRAYS
            }
            result = Refit(
                status=self.statuses[row],
                objective=float(arrays["objective", ""][row]),
                max_gradient=float(arrays["max_gradient", ""][row]),
                evaluations=int(arrays["evaluations", ""][row]),
                warnings=_LateWarnings(late) if self.warnings is None else self.warnings,
                estimate=estimate,
                errors=np.asarray(arrays["errors", ""][row]) if ("errors", "") in arrays else None,
                components={name: float(array[row]) for name, array in by_kind["components"].items()},
                **named,
            )
            yield number, result


class _LateWarnings(Sequence[str]):
    """Worked out when first read, since that takes a model and a whole `Fit`, and a grid reads none."""

    def __init__(self, find: Callable[[], Sequence[str]]) -> None:
        self.find = find

    @cached_property
    def texts(self) -> Sequence[str]:
        return self.find()

    def __len__(self) -> int:
        return len(self.texts)

    @overload
    def __getitem__(self, which: int) -> str: ...
    @overload
    def __getitem__(self, which: slice) -> Sequence[str]: ...
    def __getitem__(self, which: int | slice) -> str | Sequence[str]:
        return self.texts[which]


def _warnings_at(cells: Sequence[Model], number: int, estimate: Vector) -> Sequence[str]:
    cell = cells[number]
    return accepted(cell, Search(cell.problem).evaluate(estimate)).warnings


def accepted(cell: Model, point: Point) -> Refit:
    """The result at a point that has converged under a neighbour's Hessian."""
    on_bound = np.flatnonzero(cell.free & cell.problem.box.touches(point.x))
    minimum = Minimum(point, "bound" if on_bound.size else "gradient", on_bound)
    result = conclude(cell, minimum, hessian=False, evaluations=int(point.evaluations), ends=[])
    result.warnings += bound_warnings(cell, point.x)
    return Refit.of(fitting.finish(result, intervals=False))
