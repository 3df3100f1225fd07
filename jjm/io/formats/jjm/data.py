"""Read a data file (`.dat`)."""

from typing import Any, NamedTuple

import numpy as np

from jjm.io.files import limits
from jjm.io.formats.jjm.tokens import Count, Owner, Tokens
from jjm.models.catch_at_age.spec import Compositions

Fields = dict[str, Any]  # by the names of the specification's classes


class DataFile(NamedTuple):
    """The part of a specification that a data file holds."""

    model: Fields
    fisheries: list[Fields]
    indices: list[Fields]


def records(**columns: list[Any]) -> list[Fields]:
    """Turn fields that are given for all fleets or sets into one record for each."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _fleets(tokens: Tokens, kind: str, least: int, cells: int) -> list[Owner]:
    count = tokens.count(f"number of {kind}", (least, limits.FLEETS), (kind,))
    limits.check_size(count.size * cells, limits.MODEL_CELLS, "values", tokens.file, tokens.place((kind,)))
    if count.size:
        return tokens.names(f"names of the {kind}", count, kind)
    if tokens.next_is_name():  # a placeholder for the empty list
        tokens.word(f"names of the {kind}")
    return []


def _compositions(tokens: Tokens, fleets: list[Owner], ages: int, bins: int) -> dict[str, list[Compositions]]:
    kinds = {"ages": ("age", ages), "lengths": ("length", bins)}
    counts = {key: tokens.counts(f"number of {noun} years", fleets) for key, (noun, _) in kinds.items()}
    years = {
        key: tokens.lists(f"{noun} years", fleets, counts[key], key, "years", whole=True)
        for key, (noun, _) in kinds.items()
    }
    sizes = {
        key: tokens.lists(f"{noun} sample sizes", fleets, counts[key], key, "sample_size")
        for key, (noun, _) in kinds.items()
    }
    found: dict[str, list[Compositions]] = {key: [] for key in kinds}
    for key, (noun, width) in kinds.items():
        for fleet, listed, size in zip(fleets, years[key], sizes[key], strict=True):
            label, rows = f"{noun} composition of {fleet.name}", listed.astype(np.int64)
            values = tokens.matrix(label, (*fleet.path, key, "values"), rows.tolist(), width)
            found[key].append(Compositions(rows, size, values))
    return found


def _weights(tokens: Tokens, fleets: list[Owner], years: range, ages: int) -> list[Any]:
    return [tokens.matrix(f"weights of {name}", (*path, "weight"), years, ages) for path, name in fleets]


def read_data(tokens: Tokens) -> DataFile:
    first_year = tokens.integer("first year", ("first_year",), (limits.FIRST_YEAR, limits.LAST_YEAR))
    last_year = tokens.integer("last year", ("last_year",), (first_year, first_year + limits.YEARS - 1))
    first_age = tokens.integer("first age", ("first_age",), (0, limits.AGES))
    last_age = tokens.integer("last age", ("last_age",), (first_age, limits.AGES))
    bins = tokens.count("number of length bins", (0, limits.LENGTH_BINS))
    length_bins = tokens.values("length bins", ("length_bins",), bins)
    years, ages = range(first_year, last_year + 1), last_age - first_age + 1
    cells = len(years) * max(ages, bins.size)

    fleets = _fleets(tokens, "fisheries", 1, cells)
    yearly = [Count(len(years))] * len(fleets)
    fisheries = records(
        name=[fleet.name for fleet in fleets],
        catch=tokens.lists("catch", fleets, yearly, "catch"),
        catch_cv=tokens.lists("catch CV", fleets, yearly, "catch_cv"),
        **_compositions(tokens, fleets, ages, bins.size),
        weight=_weights(tokens, fleets, years, ages),
    )

    fleets = _fleets(tokens, "indices", 0, cells)
    counts = tokens.counts("number of observations", fleets)
    indices = records(
        name=[fleet.name for fleet in fleets],
        years=[
            row.astype(np.int64) for row in tokens.lists("index years", fleets, counts, "years", whole=True)
        ],
        month=tokens.each("month", fleets, "month"),
        values=tokens.lists("index values", fleets, counts, "values"),
        se=tokens.lists("standard errors", fleets, counts, "se"),
        **_compositions(tokens, fleets, ages, bins.size),
        weight=_weights(tokens, fleets, years, ages),
    )

    spawning_month = tokens.number("spawning month", ("spawning_month",), alone=True)
    tokens.require_in_step()  # this file has no check number, and whatever follows its end is ignored
    rows = [f"age {age}" for age in range(first_age, last_age + 1)]
    model = {
        "first_year": first_year,
        "last_year": last_year,
        "first_age": first_age,
        "last_age": last_age,
        "length_bins": length_bins,
        "spawning_month": spawning_month,
        "ageing_error": tokens.matrix("ageing error", ("ageing_error",), rows, ages),
    }
    return DataFile(model, fisheries, indices)
