"""A model's observations by source, and copies of the model with other values or weights for them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine import Fit, Model, Observed
from jjm.engine.compiling.program import program
from jjm.engine.definition.layout import Vector
from jjm.engine.definition.observations import by_row, in_form_of
from jjm.engine.definition.problem import Problem
from jjm.engine.optimising.search import Search
from jjm.engine.optimising.starts import jittered


class Source(NamedTuple):
    """One fleet's observations of one kind."""

    entry: str  # of the model's data
    kind: str
    name: str
    rows: Any  # [rows...]: true for its own rows that count
    years: Any  # [rows...], or None without labels
    bins: Any

    @property
    def title(self) -> str:
        return f"{self.kind}:{self.name}"


def sources(fit: Fit) -> Iterator[Source]:
    """The sources that count in a fit. An entry without labels is one source, of the kind "data"."""
    for entry, parts in fit.pointwise.items():
        labels, shape = fit.model.labels.get(entry), np.shape(parts["loss"])
        counts = weights(fit, entry) > 0
        if labels is None:
            yield Source(entry, "data", entry, counts, None, None)
            continue
        names, years = np.broadcast_to(labels.source, shape), np.broadcast_to(labels.year, shape)
        for name in dict.fromkeys(names[counts].tolist()):
            yield Source(entry, labels.kind, str(name), counts & (names == name), years, labels.bins)


@program(once=True)
def sample_sizes(problem: Problem, x: jax.Array) -> dict[str, jax.Array]:
    """The sample size of each row, for the compositions whose distribution has one."""
    compositions = [d for d in problem.distributions(x).values() if d.event_dims == 1 and hasattr(d, "size")]
    return {d.of: jnp.broadcast_to(d.size, d.expected.shape[:-1]) for d in compositions}


def sampled(fit: Fit, sizes: Mapping[str, Any] | None = None) -> Iterator[Source]:
    """The sources without their compositions of sample size zero, which is how a year is switched off."""
    if sizes is None:
        composed = any(np.ndim(part["expected"]) > np.ndim(part["loss"]) for part in fit.pointwise.values())
        sizes = jax.device_get(sample_sizes(fit.model.problem, fit.estimate)) if composed else {}
    for source in sources(fit):
        if (rows := source.rows & (sizes.get(source.entry, 1) > 0)).any():
            yield source._replace(rows=rows)


def weights(fit: Fit, entry: str) -> Any:
    """The weight of each row of an entry."""
    return by_row(fit.model.observed(entry).weight, np.shape(fit.pointwise[entry]["loss"]))


def with_entries(model: Model, entries: Mapping[str, Observed]) -> Model:
    """`with_observed`, but a plain array stays one."""
    return model.with_observed({name: in_form_of(model.data[name], each) for name, each in entries.items()})


def without_idle(cell: Model, base: Fit, values: Vector) -> Model:
    """Hold at `values` the parameters that only the data left out informed, such as a dropped index's q."""
    x = jittered(base.model, base.estimate, 1, 0.01, 0)[0]
    before, after = (Search(model.problem).evaluate(x).gradient for model in (base.model, cell))
    idle = cell.free & (after == 0) & (before != 0)
    held = {"free": cell.free & ~idle, "random": cell.random & ~idle}
    return cell.replace(start=np.where(idle, values, cell.start), **held) if idle.any() else cell
