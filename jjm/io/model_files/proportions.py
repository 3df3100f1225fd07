"""Doubts about numbers that should sum to one. Each function gives a caution, or None."""

import numpy as np

from jjm.models.spec import Floats, Ints

ROUNDING = 0.02  # how far rounded probabilities may miss their sum
ROW_ROUNDING = 0.05  # likewise for a composition, which has more classes


def doubt_about_ageing_error(matrix: Floats, ages: Ints) -> str | None:
    """`matrix` is [observed age, true age]. Every fish of a true age is read as some age."""
    by_true, by_observed = matrix.sum(axis=0), matrix.sum(axis=1)
    off = np.abs(by_true - 1) > ROUNDING
    if not off.any():
        return None
    sums = ", ".join(
        f"{total:.3g} for age {age}" for total, age in list(zip(by_true[off], ages[off], strict=True))[:4]
    )
    doubt = (
        f"in the ageing-error matrix the probabilities of each true age should sum to 1, but sum to {sums}."
    )
    in_percent = np.median(by_true) > 10
    whole = 100 if in_percent else 1
    if in_percent:
        doubt += " They look like percentages: write 20% as 0.2."
    if np.allclose(by_observed / whole, 1, 0, ROUNDING) and not np.allclose(by_true / whole, 1, 0, ROUNDING):
        doubt += " Those of each observed age do, so it looks transposed: a row is an observed age."
    return f"{doubt} It is used as it stands, which distorts the predicted ages."


def doubt_about_rows(values: Floats, years: Ints, what: str) -> str | None:
    """Compositions [years, classes] may be counts. Among proportions, a row with another sum is a slip."""
    totals = values.sum(axis=1)
    for whole in (1, 100):
        off = np.abs(totals / whole - 1) > ROW_ROUNDING
        are_counts = whole == 100 and np.array_equal(values[off], np.round(values[off]))
        if 0 < off.sum() <= len(totals) / 2 and not are_counts:
            sums = list(zip(totals[off], years[off], strict=True))[:4]
            listed = ", ".join(f"{total:.3g} in {year}" for total, year in sums)
            return (
                f"{what} sums to {whole} in other years, but to {listed}. "
                "Each year is scaled to 1: check for a missing or mistyped value."
            )
    return None
