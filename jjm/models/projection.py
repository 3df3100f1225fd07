"""What a model offers to be projected: a method `projector(self, *, its_options...) -> Projector`.

S counts the stocks, F the fleets and I the indices. The functions are pure, defined at module level, and
written for one replicate of one scenario.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine import Fit
from jjm.errors import InputError

Kind = Literal["f", "fmsy", "fbar", "total", "by_fleet"]

BMSY_YEARS = (
    10  # where Bmsy changes by year, SPRFMO judges a stock against its mean over this many last years
)


class Start(NamedTuple):
    """Where a projection starts, given the parameters. Every leaf is an array of floats; keep them few."""

    fixed: Any  # a pytree of what the steps need and do not change, such as selectivity and Fmsy
    state: Any  # a pytree of what they change, as it stands at the start of the first projected year
    b0: Any  # [S], in terms of `Projector.measure`
    bmsy: Any  # [S], likewise; finite even where the yield curve has no maximum
    has_bmsy: Any = 1.0  # [S] or a number: 0 where it has none
    has_fmsy: Any = 1.0  # likewise, for the yield curve behind the Fmsy of a target
    # The rest may be left out, with the results that need them.
    fmsy: Any = None  # [S]: that of the conditions projected, on the scale of the series "f"
    lowest_ratio: Any = None  # [S]: the lowest past ratio of the stock to the never-fished one, for Blim
    bmsy_share: Any = None  # [S]: Bmsy over the unfished equilibrium, where that is not `bmsy / b0`


class Year(NamedTuple):
    """What one step is asked to do.

    For the kinds "f" and "fmsy", `target` is a multiple of the last year's F or of Fmsy, and for "fbar" it is
    Fbar itself. For "by_fleet" it is each fleet's catch [F]. For "total" it is one catch split [F] as the
    last catches were: a model may take it by fleet, or keep its pattern of F and meet only each stock's sum.
    """

    kind: Kind  # a plain string, to branch on
    target: Any
    elapsed: Any  # 0 in the first projected year
    normal: Any  # [normals], independent and standard; zeros in the delta method
    uniform: Any  # [uniforms], in [0, 1), for resampling; halves in the delta method


class Outcome(NamedTuple):
    """What happened in a year. It is finite whatever was asked, even for a stock that is gone.

    Blim and a dynamic Bmsy need the series "ssb_unfished", or its like for another measure: the stock had it
    never been fished, under the same deviations.
    """

    series: Mapping[str, Any]  # each [S], named as in the fit: `Projector.measure`, "f" and any others
    catch: Any  # [F], as taken; what is missing from the target is reported as a shortfall
    indices: Any = None  # [I], observed with error in this year; a harvest rule sees them from the next
    at_age: Any = None  # what a closed loop needs to simulate the model's compositions


Step = Callable[[Any, Any, Year, Any], tuple[Any, Outcome]]  # (fixed, state, year, data) to the next state


@dataclass(frozen=True, eq=False, kw_only=True)
class Projector:
    begin: Callable[[Any, Any], Start]  # (p, data)
    step: Step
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
    has_fbar: bool = False  # whether `step` takes the kind "fbar"
    bmsy_proxy: str = ""  # what stands in for Bmsy in a model that has none, such as "SSB at F40%"
    conditions: str = ""  # a sentence on the years whose biology and selectivity are carried forward

    @property
    def sharing(self) -> list[str]:
        """The stocks that have no catch of their own."""
        return []

    def last_catch(self, fit: Fit) -> Any:
        """Each stock's catch [S] in the last year."""
        return np.bincount(self.fleet_stock, self.past_catch[-1], len(self.stocks))


def beside_unfished(
    step: Step, measure: str, fixed: Any, states: tuple[Any, Any], year: Year, data: Any
) -> tuple[tuple[Any, Any], Outcome]:
    """A step of a pair of states: the stock, and the stock had it never been fished."""
    state, outcome = step(fixed, states[0], year, data)
    unfished, untouched = step(fixed, states[1], year._replace(kind="f", target=0.0), data)
    series = {**outcome.series, f"{measure}_unfished": untouched.series[measure]}
    return (state, unfished), outcome._replace(series=series)


def lowest_ratio(stock: jax.Array, unfished: jax.Array, last: Any) -> jax.Array:
    """The lowest ratio [S] of two series [S, years], up to the year at position `last`."""
    past = jnp.arange(stock.shape[1])[None] <= last
    return jnp.min(jnp.where(past, stock / unfished, jnp.inf), axis=1)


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
