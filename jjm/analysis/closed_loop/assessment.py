"""The assessment in each future year: the model with that year's data, and where its refit starts."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jjm.analysis.closed_loop.sampling import Key, Series
from jjm.engine import Fit, Model, Observed
from jjm.engine.definition.layout import Indices, Vector
from jjm.errors import InputError
from jjm.models.closed_loop import Future
from jjm.models.spec import Floats

BY_ELEMENT = ("start", "lower", "upper", "phase", "free", "random", "keeps_prior")
SAME_OBJECTIVE = 1e-6


class Data(NamedTuple):
    """What has been collected in one future year, with the replicates along the last axis."""

    catch: Floats  # [fleets, replicates]
    observed: Mapping[Key, Floats]  # [replicates] or [bins, replicates], for the series that were due


class Row(NamedTuple):
    """Where one future observation goes."""

    entry: str
    position: tuple[Indices, ...]  # of one row, or of the ages of one year
    key: Key
    year: int  # counted from the first future one


def check_refittable(model: Model) -> None:
    if not hasattr(model, "future"):
        raise InputError(
            f"this rule needs an assessment each year, and '{model.name}' cannot be refitted in a closed "
            "loop: its kind of model has no `future` method. Rules on indices need no refit, and `project` "
            "runs this one with the stock known."
        )
    if model.peeled:
        raise InputError(f"'{model.name}' is a peel, so it cannot be refitted with later years.")


def _shared(model: Model, longer: Model) -> tuple[Indices, Indices]:
    """The positions in each of the parameters that both have."""
    here, there = [], []
    for name, at in model.layout.positions.items():
        later = longer.layout.positions.get(name, np.zeros(0, dtype=int))
        if np.shape(at) == np.shape(later):  # a label may hold the last year
            pairs = list(zip(np.ravel(at), np.ravel(later), strict=True))
        else:
            position = {longer.elements.names[i]: i for i in np.ravel(later)}
            names = {i: model.elements.names[i] for i in np.ravel(at)}
            pairs = [(i, position[own]) for i, own in names.items() if own in position]
        here += [pair[0] for pair in pairs]
        there += [pair[1] for pair in pairs]
    return np.array(here, dtype=int), np.array(there, dtype=int)


def _with_settings_of(model: Model, longer: Model) -> Model:
    """What was fixed, released, bounded or given a prior since the model was read."""
    for method, arguments in model.changes:
        if method == "fix":  # values by year no longer fit, and the copy below has them
            with suppress(InputError):
                longer = longer.fix(**arguments)
        elif method != "peel":
            longer = getattr(longer, method)(**arguments)
    here, there = _shared(model, longer)
    settings = {name: getattr(longer, name).copy() for name in BY_ELEMENT}
    for name, values in settings.items():
        values[there] = getattr(model, name)[here]
    return longer.replace(**settings, inputs=model.inputs, projection=model.projection)


def _rows(model: Model, entry: str) -> tuple[NDArray[np.str_], NDArray[np.int_]]:
    labels = model.labels[entry]
    sources, years, _ = np.broadcast_arrays(labels.source, labels.year, model.observed(entry).weight)
    return sources, years


def _year_before(model: Model, walks: Sequence[str], years: NDArray[np.int_]) -> Indices:
    """For each element of a walk, that of the year before. Any other stands for itself."""
    position = {name: i for i, name in enumerate(model.elements.names)}
    before, later = np.arange(len(position)), {str(year): str(year - 1) for year in (*years, years[-1] + 1)}
    for name, i in position.items():
        parameter, _, label = name.removesuffix("]").partition("[")
        if parameter in walks:
            earlier = ",".join(later.get(part, part) for part in label.split(","))
            before[i] = position.get(f"{parameter}[{earlier}]", i)
    return before


class Assessment:
    """A fit's model, with rows for all future years. Only its arrays change, so nothing compiles again."""

    def __init__(self, fit: Fit, years: NDArray[np.int_], sampling: Mapping[Key, Series]) -> None:
        model, self.years = fit.model, years
        # A year to spare, so that the last refit is a peel like the others.
        self.future: Future = model.future(years.size + 1)  # type: ignore[attr-defined]
        self.rows: list[Row] = []
        whole = _with_settings_of(model, self.future.model)
        entries = {entry: self._entry(model, whole, entry, sampling) for entry in model.labels}
        self.whole = whole.with_observed(entries).without_empty_sources(whole)
        self.peels = [self.whole.peel(years.size + 1 - n, "calendar") for n in range(years.size + 1)]
        self.before = _year_before(whole, self.future.walks, years)
        here, there = _shared(model, whole)
        self.estimate = self.peels[0].start.copy()
        self.estimate[there] = fit.estimate[here]
        self._check_same_model(fit)

    def _entry(self, model: Model, whole: Model, entry: str, sampling: Mapping[Key, Series]) -> Observed:
        """An entry's real observations, and weights for the future ones that are due: each series' last."""
        labels, (sources, years) = model.labels[entry], _rows(whole, entry)
        past, (past_sources, past_years) = model.observed(entry), _rows(model, entry)
        value, weight = (np.array(each, dtype=float) for each in whole.observed(entry))
        for source in dict.fromkeys(sources.ravel().tolist()):
            own = past_sources == source
            real = (sources == source) & np.isin(years, past_years[own])
            counted = past.weight[own & (past.weight > 0)]
            # A table may end with years that are empty, and that the future fills.
            empty = real & (years >= self.years[0]) & ~np.isin(years, past_years[own & (past.weight > 0)])
            usable = weight > 0
            value[real], weight[real] = past.value[own], past.weight[own]
            later = (sources == source) & (~real | empty)
            key = (
                labels.kind,
                self.future.index_names.get(source, source) if labels.kind == "index" else source,
            )
            if labels.kind == "catch":
                weight[later] = usable[later] * (counted[-1] if counted.size else 1.0)
            elif key in sampling and counted.size:
                due = np.isin(years, self.years[sampling[key].due(self.years)])
                weight[later] = (usable & due)[later] * counted[-1]
            else:
                weight[later] = 0.0
            if labels.kind != "catch" or labels.age is not None:  # `with_catch` takes a catch in weight
                for year in np.unique(years[later & (weight > 0)]):
                    self.rows.append(
                        Row(entry, np.nonzero(later & (years == year)), key, year - self.years[0])
                    )
        return Observed(value, weight)

    def _check_same_model(self, fit: Fit) -> None:
        """With every future year masked it must be the model that was fitted."""
        model = fit.model
        if any(np.max(labels.year, initial=0) >= self.years[0] for labels in model.labels.values()):
            return  # a survey ahead of the catches counts only once its year has come
        ours, theirs = self.peels[0].objective(self.estimate), model.objective(fit.estimate)
        if not abs(ours - theirs) <= SAME_OBJECTIVE * max(abs(theirs), 1.0):
            raise InputError(
                f"'{model.name}' cannot be refitted in a closed loop: built again with later years, its "
                f"objective is {ours:.4f} and not {theirs:.4f}. State its changes in the model file."
            )

    def cell(self, data: Sequence[Data], replicate: int, previous: Vector) -> tuple[Model, Vector]:
        """One replicate's model with some years of data, and a start from last year's estimates."""
        peel, earlier = self.peels[len(data)], self.peels[len(data) - 1]
        entries = {row.entry: peel.observed(row.entry) for row in self.rows}
        entries = {name: Observed(each.value.copy(), each.weight.copy()) for name, each in entries.items()}
        for row in self.rows:
            if row.year >= len(data):
                continue
            value = data[row.year].observed[row.key][..., replicate]
            if np.isfinite(value).all() and value.sum() > 0:
                entries[row.entry].value[row.position] = value
            else:  # nothing was caught or seen
                entries[row.entry].weight[row.position] = 0.0
        new = peel.free & ~earlier.free
        start = np.where(new & (self.before != np.arange(new.size)), previous[self.before], previous)
        catch = np.array([year.catch[:, replicate] for year in data])
        cell, start = self.future.with_catch(peel.with_observed(entries), catch, start)
        return cell, np.where(cell.free, np.clip(start, cell.lower, cell.upper), cell.start)
