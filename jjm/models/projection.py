"""What a model offers to be projected: a method `projector(self, *, its_options...) -> Projector`.

S counts the stocks, F the fleets and I the indices. The functions are pure, defined at module level, and
written for one replicate of one scenario.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np

from jjm.engine import Fit
from jjm.errors import InputError

Kind = Literal["f", "fmsy", "total", "by_fleet"]


class Start(NamedTuple):
    """Where a projection starts, given the parameters. Every leaf is an array of floats; keep them few."""

    fixed: Any  # a pytree of what the steps need and do not change, such as selectivity and Fmsy
    state: Any  # a pytree of what they change, as it stands at the start of the first projected year
    b0: Any  # [S], in terms of `Projector.measure`
    bmsy: Any  # [S], likewise; finite even where the yield curve has no maximum
    has_bmsy: Any = 1.0  # [S] or a number: 0 where it has none
    has_fmsy: Any = 1.0  # likewise, for the yield curve behind the Fmsy of a target


class Year(NamedTuple):
    """What one step is asked to do.

    For the kinds "f" and "fmsy", `target` is a multiple of the last year's F or of Fmsy. For "by_fleet" it is
    each fleet's catch [F]. For "total" it is one catch split [F] as the last catches were: a model may take
    it by fleet, or keep its pattern of F and meet only each stock's sum.
    """

    kind: Kind  # a plain string, to branch on
    target: Any
    elapsed: Any  # 0 in the first projected year
    normal: (
        Any  # [normals], independent and standard; zeros in the delta method, which differentiates by them
    )
    uniform: Any  # [uniforms], in [0, 1), for resampling; halves in the delta method


class Outcome(NamedTuple):
    """What happened in a year. It is finite whatever was asked, even for a stock that is gone."""

    series: Mapping[str, Any]  # each [S], named as in the fit: `Projector.measure`, "f" and any others
    catch: Any  # [F], as taken; what is missing from the target is reported as a shortfall
    indices: Any = None  # [I], observed with error in this year; a harvest rule sees them from the next


@dataclass(frozen=True, eq=False, kw_only=True)
class Projector:
    begin: Callable[[Any, Any], Start]  # (p, data)
    step: Callable[[Any, Any, Year, Any], tuple[Any, Outcome]]  # (fixed, state, year, data) to the next state
    data: Any  # for both; as in `Model`, arrays and floats may change and ints and strings are settings
    stocks: Sequence[str]
    fleets: Sequence[str]
    fleet_stock: Any  # [F]: the position of each fleet's stock
    past_catch: Any  # [years, F], ending with the last fitted year
    last_catch_year: int | None = None  # if the model's last year is later, for an index at its start
    past_indices: Mapping[str, Any] = field(default_factory=dict)  # I series that end likewise; NaN in a gap
    normals: int = 0  # how many of each a step takes
    uniforms: int = 0
    measure: str = "ssb"  # the series that is compared with Bmsy and B0
    years: int = 10  # how far to project unless told

    @property
    def sharing(self) -> list[str]:
        """The stocks that have no catch of their own."""
        return []

    def last_catch(self, fit: Fit) -> Any:
        """Each stock's catch [S] in the last year."""
        return np.bincount(self.fleet_stock, self.past_catch[-1], len(self.stocks))


def number_option(name: str, value: Any, lower: float = -np.inf, upper: float = np.inf) -> float:
    """A setting that must be a finite number in a range, ends included."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not abs(value) < 1e300:
        raise InputError(f"must be a finite number, not {value!r}.", place=name)
    if not lower <= float(value) <= upper:
        limits = f"from {lower:g} to {upper:g}" if np.isfinite(upper) else f"at least {lower:g}"
        raise InputError(f"must be {limits}, not {value}.", place=name)
    return float(value)


def whole_option(name: str, value: Any, lower: int, upper: int) -> int:
    """A setting that must be a whole number in a range, ends included."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lower <= int(value) <= upper:
        raise InputError(f"must be a whole number from {lower:,} to {upper:,}, not {value!r}.", place=name)
    return int(value)
