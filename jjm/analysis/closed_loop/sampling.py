"""Which series of data go on into the future, and how often each is collected."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jjm.analysis.projection.keys import under
from jjm.engine import Model
from jjm.errors import InputError, suggest
from jjm.models.closed_loop import typical
from jjm.models.projection import Projector, whole_option

GRACE = 2  # years by which a series may be overdue without being taken to have ended

Key = tuple[str, str]  # a kind of data, and the fleet or index that it is from


class Series(NamedTuple):
    last_seen: int
    every: int  # years between observations; 0 if it has ended

    def due(self, years: NDArray[np.int_]) -> NDArray[np.bool_]:
        """Which of the future years have a new observation. One that is overdue comes at once."""
        if not self.every:
            return np.zeros(years.size, dtype=bool)
        first = max(self.last_seen + self.every, years[0])
        return (years >= first) & ((years - first) % self.every == 0)


def _observed_years(
    model: Model, projector: Projector, last_year: int, refitted: bool
) -> Iterator[tuple[Key, NDArray[np.int_]]]:
    for name, values in projector.past_indices.items():
        yield ("index", name), np.arange(last_year + 1 - len(values), last_year + 1)[np.isfinite(values)]
    for entry, labels in model.labels.items() if refitted else ():
        if labels.kind == "catch" or (labels.kind == "index" and projector.past_indices):
            continue
        sources, years, weights = np.broadcast_arrays(
            labels.source, labels.year, model.observed(entry).weight
        )
        for source in dict.fromkeys(sources.ravel().tolist()):
            yield (labels.kind, source), years[(sources == source) & (weights > 0)]


def schedule(
    model: Model, projector: Projector, last_year: int, refitted: bool, asked: object
) -> dict[Key, Series]:
    """Each series keeps its recent spacing, unless it has ended or `asked` says otherwise."""
    found = {}
    for key, years in _observed_years(model, projector, last_year, refitted):
        if years.size:
            every = max(int(typical(np.diff(np.unique(years)))), 1)
            overdue = last_year - (years.max() + every)
            found[key] = Series(int(years.max()), every if overdue < GRACE else 0)
    with under("sampling"):
        if not isinstance(asked, Mapping):
            raise InputError(f"must be a table of series and the years between observations, not {asked!r}.")
        names = {key: (*key, ":".join(key)) for key in found}
        # The more particular name wins: a kind, then a fleet, then both.
        for level in range(3):
            for key, own in names.items():
                if own[level] in asked:
                    every = whole_option(own[level], asked[own[level]], 0, 100)
                    found[key] = found[key]._replace(every=every)
        known = [name for own in names.values() for name in own]
        for name in asked.keys() - set(known):
            raise InputError(f"these rules use no series of data '{name}'. {suggest(str(name), known)}")
    return found


def table(series: Mapping[Key, Series]) -> pd.DataFrame:
    rows = [(*key, *each) for key, each in series.items()]
    return pd.DataFrame(rows, columns=["kind", "source", "last_observed", "every"])
