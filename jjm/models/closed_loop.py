"""What a model offers to be refitted in a closed loop, and to simulate more than indices for one.

To be refitted, a model has a method `future(self, years) -> Future`, beside its `projector`. To simulate
compositions, or catches with error, it has `observer(self) -> Observer`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jjm.engine import Distribution, Model
from jjm.engine.definition.layout import Vector
from jjm.models.projection import Outcome
from jjm.models.spec import Floats, Ints

RECENT = 5  # observations, whose median sets the size or the spacing of future ones


@dataclass(frozen=True, kw_only=True)
class Future:
    """A model with later years, which `peel` masks so that every year's refit has the same shapes."""

    # Built anew from a longer specification. Every series that has rows gets one for each later year, with
    # any values, after its own. The loop copies the settings and the real observations into it.
    model: Model
    # Puts the catches [later years so far, fleets] into a peel of it, and suits a starting point to them.
    with_catch: Callable[[Any, Floats, Vector], tuple[Model, Vector]]
    walks: Sequence[str] = ()  # parameters whose new elements start from those of the year before
    index_names: Mapping[str, str] = field(default_factory=dict)  # the projector's, where labels differ


class Observer(NamedTuple):
    """The distributions of one year's observations, apart from the indices that a projector's step gives."""

    # (p, fixed, outcome, data, settings) to distributions by entry, each with one row for each of its sources
    function: Callable[[Any, Any, Outcome, Any, Any], Mapping[str, Distribution]]
    settings: Any  # a pytree of arrays
    sources: Mapping[str, Sequence[str]]  # by entry, named as in its labels


def years_to_add(observed: Ints, last_year: int, count: int) -> Ints:
    """The later years in which a series gets a row: none if it is empty, and none that it already has."""
    later = last_year + 1 + np.arange(count)
    return later[later > observed.max()] if observed.size else later[:0]


def typical(values: ArrayLike) -> float:
    """The median of the last few that are positive. The very last is often of a part of a year."""
    values = np.asarray(values, dtype=float)
    return float(np.median(values[values > 0][-RECENT:])) if (values > 0).any() else 0.0


def repeat_last(values: Floats, count: int) -> Floats:
    """With the last row so many times more."""
    return np.concatenate([values, np.repeat(values[-1:], count, axis=0)])
