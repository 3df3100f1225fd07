"""`Refit`: what a batch keeps of each cell's fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jjm.engine.definition.layout import Vector
from jjm.engine.definition.model import Model
from jjm.engine.optimising.search import VERIFIED
from jjm.engine.results.result import Fit

_ARRAYS = ("derived", "derived_errors", "expected", "loss")


@dataclass(eq=False, kw_only=True)
class Refit:
    """A `Fit` without its model and covariance. A cell that gave no point at all has empty dicts."""

    status: str  # as a fit's, or "failed" where the search could not run
    objective: float = np.nan
    max_gradient: float = np.nan
    evaluations: int = 0
    warnings: list[str]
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

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Refit":
        """From `vars(refit)` after a trip through JSON."""
        arrays = {
            key: {name: np.array(value, float) for name, value in record[key].items()} for key in _ARRAYS
        }
        vectors = {key: record[key] and np.array(record[key], float) for key in ("estimate", "errors")}
        fields: dict[str, Any] = record | arrays | vectors
        return cls(**fields)
