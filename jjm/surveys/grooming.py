"""Range checks that say what they drop, and catch rates."""

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys.frames import Ranges, Source, choose, warn

EFFORTS = ("hour", "distance", "tow")


class Grooming:
    """The tows that are still in, and for each of the others the first check that it failed."""

    def __init__(self, tows: Source) -> None:
        self.tows = tows
        self.kept = np.ones(len(tows), bool)
        self._dropped: list[pd.DataFrame] = []

    def drop(self, wrong: np.ndarray, word: str, reason: str) -> None:
        if not (rows := np.flatnonzero(wrong & self.kept)).size:
            return
        self.kept[rows] = False
        cells = self.tows[word if word in self.tows else "date"].iloc[rows]
        table = {"row": cells.index, "column": cells.name, "value": cells.to_numpy(object), "reason": reason}
        self._dropped.append(pd.DataFrame(table))
        if not self.kept.any():
            raise self.tows.error(
                f"no tows are left: the last {rows.size:,} fail on '{cells.name}' ({reason})."
            )

    def numbers(self, word: str) -> np.ndarray:
        values = self.tows.numbers(word, missing=True)
        self.drop(np.isnan(values), word, "missing")
        return values

    def ranges(self, ranges: Ranges) -> None:
        """Limits are inclusive, and None leaves one side open."""
        for word, (low, high) in (ranges or {}).items():
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            if not low <= high:
                raise InputError(
                    f"the range of '{word}' runs backwards, {low:g} to {high:g}.", place="ranges"
                )
            values = self.numbers(word)
            self.drop(values < low, word, f"below {low:g}")
            self.drop(values > high, word, f"above {high:g}")

    def catch_and_effort(self, per: str) -> tuple[np.ndarray, np.ndarray]:
        """Distance is the column of that name or, without one, speed times hours."""
        choose(per, EFFORTS, "per")
        catch, effort = self.numbers("catch"), np.ones(len(self.tows))
        self.drop(catch < 0, "catch", "negative")
        distance = ["distance"] if "distance" in self.tows else ["speed", "hours"]
        for word in {"hour": ["hours"], "distance": distance, "tow": []}[per]:
            factor = self.numbers(word)
            self.drop(factor <= 0, word, "not above zero")
            effort = effort * factor
        return catch, effort

    def report(self) -> pd.DataFrame:
        """One row for each dropped tow, and a warning with the counts."""
        if not self._dropped:
            return pd.DataFrame(columns=["row", "column", "value", "reason"])
        counts = "; ".join(f"{len(d):,} with '{d['column'][0]}' {d['reason'][0]}" for d in self._dropped)
        warn(f"Left out {(~self.kept).sum():,} of {len(self.kept):,} tows: {counts}.")
        return pd.concat(self._dropped, ignore_index=True)
