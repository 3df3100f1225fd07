"""Rows for ages beyond the model's last, which fold into its plus group. A counts the model's ages."""

import warnings

import numpy as np

from jjm.errors import InputWarning
from jjm.io.tables import Table
from jjm.models.spec import Floats, Ints


def older_numbers(table: Table, years: Ints, last_age: int) -> Floats:
    """[years]: the sum of a composition's values beyond the last age. An empty cell there is no fish."""
    older = table.take((table["age"] > last_age) & ~np.isnan(table["value"])).sorted_by("year", "age")
    older.check(older["value"] >= 0, "a value of the age composition cannot be negative.", "value")
    return (years[:, None] == older["year"][None]) @ older["value"]


def _shares(samples: list[Table], years: Ints | None, ages: Ints) -> Floats:
    """[years or 1, ages]: how common each age is in the samples. A year with none takes the total."""
    years_given, found = np.zeros(1) if years is None else years, []
    for table in samples:
        values = np.maximum(np.nan_to_num(table["value"]), 0.0)
        listed, year = np.unique(table["year"], return_inverse=True)
        totals = np.bincount(year, values, len(listed))[year]
        by_age = (values / np.where(totals > 0, totals, 1.0))[:, None] * (table["age"][:, None] == ages[None])
        in_year = np.ones((1, len(table))) if years is None else years[:, None] == table["year"][None]
        found.append(in_year @ by_age)
    shares = np.sum([np.zeros((len(years_given), len(ages))), *found], axis=0)
    return np.where(shares.any(axis=1, keepdims=True), shares, shares.sum(axis=0))


def averaged(
    table: Table, column: str, own: Floats, years: Ints | None, last_age: int, samples: list[Table]
) -> Floats:
    """The plus group's value [years or 1], as the mean over its ages weighted by the age compositions.

    `own` is the value in the row of the last age itself.
    """
    older = table.take((table["age"] > last_age) & ~np.isnan(table[column]))
    if not len(older):
        return own
    older = older.sorted_by(*(("age",) if years is None else ("year", "age")))
    older.check(older[column] >= 0, f"a {column} cannot be negative.", column)
    ages = np.union1d([last_age], older["age"]).astype(int)
    shares = _shares(samples, years, ages)
    if not shares[:, 1:].any():
        note = (
            f"no age composition says how common the ages beyond {last_age} are, so their rows are left "
            f"out and the plus group takes the values of age {last_age}."
        )
        warnings.warn(str(older.error(note, 0, "age")), InputWarning, stacklevel=2)
        return own
    values = np.full(shares.shape, np.nan)
    values[:, 0] = own
    row = 0 if years is None else np.searchsorted(years, older["year"])
    values[row, np.searchsorted(ages, older["age"])] = older[column]
    shares[np.isnan(values)] = 0.0
    total = shares.sum(axis=1)
    return np.where(total > 0, np.nansum(shares * values, axis=1) / np.where(total > 0, total, 1.0), own)
