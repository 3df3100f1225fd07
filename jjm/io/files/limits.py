"""Limits on the size of input, far above any real assessment, so that absurd input is refused at once."""

from collections.abc import Collection
from os import PathLike
from statistics import median

from jjm.errors import InputError

FILE_BYTES = 500_000_000
MODEL_FILE_BYTES = 2_000_000  # a TOML file
TABLE_ROWS = 10_000_000
TABLE_COLUMNS = 2_000
WORKBOOK_CELLS = 20_000_000
EXTENDS_DEPTH = 20

FIRST_YEAR, LAST_YEAR = 0, 9999
YEARS = 1_000
AGES = 200  # both the number of ages and the oldest age
LENGTH_BINS = 1_000
STOCKS = 50
REGIMES = 50  # of one stock
FLEETS = 200  # of one kind
PROJECTION_YEARS = 1_000
MODEL_CELLS = 20_000_000  # fleets × years × ages (or length bins)
PARAMETERS = 30_000  # the Hessian is dense
PLAUSIBLE_CV = 3.0  # a typical CV above this is probably a percentage, and gets a warning


def check_size(
    count: int, limit: int, what: str, file: str | PathLike[str] | None = None, place: str | None = None
) -> None:
    """Refuse more than `limit` of `what`, a plural noun."""
    if count > limit:
        raise InputError(f"{count:,} {what} are more than the limit of {limit:,}.", file, place)


def doubt_about_cvs(cvs: Collection[float]) -> str | None:
    """A caution if these look like percentages."""
    typical = median(cvs) if len(cvs) else 0.0
    if not typical > PLAUSIBLE_CV:
        return None
    return f"a CV of {typical:g} is {100 * typical:g}%. If these are percentages, write 20% as 0.2."
