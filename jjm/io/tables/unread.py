"""Columns that plainly mean something to an assessment, and that no part of a model reads.

One file may serve as several tables, so this can be judged only once the whole model has been read.
"""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

from jjm.errors import InputWarning
from jjm.io.tables.columns import fold, without_unit
from jjm.io.tables.grid import Grid

# Ways to state a value's error. Beside one that is read, the others only repeat it.
_SPREAD = """cv cvs se ses sd stdev std stddev stderr sem sigma var variance err error errors uncertainty
precision logse selog logsd sdlog logsigma logcv ci lci uci lcl ucl lwr upr lower upper"""
_MEANINGFUL = """weight weights weighting wt wgt lambda emphasis use used include exclude active
n neff ess nsamp nsamples samplesize sample samples size effn
month timing season quarter sex area fleet gear stock species index cpue survey effort
catch catches discard discards discarded landings landed bycatch unreported misreporting
m mortality natmort maturity mature mat fecundity selectivity sel q catchability
unit units scale multiplier age"""
_QUALIFIERS = """log ln of at in the obs observed observation input effective eff natural total mean
standard dev deviation add additional extra proportion prop spawning ssb rate ratio dead flag 95 90"""
SPREAD, MEANINGFUL, QUALIFIERS = (frozenset(words.split()) for words in (_SPREAD, _MEANINGFUL, _QUALIFIERS))


@dataclass
class _Sheet:
    grid: Grid  # without its cells
    filled: set[int]  # the columns that hold anything
    read: set[int] = field(default_factory=set)
    has_errors: bool = False  # whether a column of errors is read


_sheets: ContextVar[dict[object, _Sheet] | None] = ContextVar("sheets", default=None)


def note_read(grid: Grid, names: dict[int, str]) -> None:
    """Record that the columns at some positions are read, under these names of ours."""
    sheets, key = _sheets.get(), (grid.file, grid.sheet, *grid.headers)
    if grid.in_memory:  # one data frame may be given under several keys
        key = (None, None, *grid.headers)
    if sheets is None:
        return
    if key not in sheets:
        filled = {i for i, cells in enumerate(grid.cells) if any(map(_holds_something, cells))}
        sheets[key] = _Sheet(replace(grid, cells=[]), filled)
    sheets[key].read |= set(names)
    sheets[key].has_errors |= bool({"cv", "se"} & set(names.values()))


def _holds_something(cell: object) -> bool:
    return fold(cell) not in ("", "na", "nan")


def _words(header: str) -> set[str]:
    text = without_unit(fold(re.sub(r"(?<=[a-z])(?=[A-Z][A-Za-z])", "_", header)))
    text = text.replace("s.e", "se").replace("c.v", "cv").replace("s.d", "sd")
    return set(re.findall(r"[^\W\d_]+|\d+", text))


def _is_meaningful(words: Collection[str], has_errors: bool) -> bool:
    if "note" in words:
        return False
    if not SPREAD.isdisjoint(words):
        return not has_errors or not {"catch", "discard", "discards", "landings"}.isdisjoint(words)
    return not MEANINGFUL.isdisjoint(words) and (MEANINGFUL | QUALIFIERS).issuperset(words)


@contextmanager
def warning_of_unread() -> Iterator[None]:
    """Warn of such columns in the tables that are read inside the block."""
    sheets: dict[object, _Sheet] = {}
    token = _sheets.set(sheets)
    try:
        yield
    finally:
        _sheets.reset(token)
    for sheet in sheets.values():
        spare = [sheet.grid.headers[i] for i in sorted(sheet.filled - sheet.read)]
        unread = [f"'{header}'" for header in spare if _is_meaningful(_words(header), sheet.has_errors)]
        if unread:
            cause = (
                f"the model makes no use of the column{'s' if len(unread) > 1 else ''} {', '.join(unread)}. "
                "If that is meant, put 'note' in the header; if not, see the columns that this table takes."
            )
            warnings.warn(str(sheet.grid.error(cause, sheet.grid.header_line)), InputWarning, stacklevel=3)
