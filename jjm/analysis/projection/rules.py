"""What a catch rule sees, what the built-in rules share, and the simplest of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass
from jax.typing import ArrayLike

from jjm.errors import InputError, suggest
from jjm.models.projection import Projector, number_option, whole_option
from jjm.models.spec import Floats

if TYPE_CHECKING:
    from jjm.analysis.projection.outlook import Outlook

MEMORY = 20  # years
STATIC = {"static": True}  # marks a setting that is no number to compute with


class Seen(NamedTuple):
    """What a catch rule knows when it sets the catch of `year`. A series holds the last 20 years of data."""

    year: Any
    indices: dict[str, Any]  # real observations, with NaN in gaps, and then simulated ones
    catch: dict[str, Any]  # as taken, by fleet
    advice: Any  # the total that the rule set last year; at first, the last limit
    limits: Any = None  # [stocks]: that by stock
    stock: "Outlook | None" = None  # the truth in a projection, and the latest assessment in a closed loop


def limit_or_catch(projector: Projector, last_limit: Floats | None) -> Floats:
    """What rules start from [fleets]."""
    return np.asarray(projector.past_catch[-1] if last_limit is None else last_limit, dtype=float)


def first_seen(projector: Projector, year: int, last_limit: Floats | None = None) -> Seen:
    def recent(series: Floats) -> Floats:
        return np.concatenate([np.full(MEMORY, np.nan), series])[-MEMORY:]

    catch, limit = np.asarray(projector.past_catch, dtype=float), limit_or_catch(projector, last_limit)
    return Seen(
        np.asarray(year),
        {name: recent(series) for name, series in projector.past_indices.items()},
        {name: recent(series) for name, series in zip(projector.fleets, catch.T, strict=True)},
        limit.sum(),
        np.bincount(projector.fleet_stock, limit, len(projector.stocks)),
    )


class Rule(ABC):
    """A built-in rule. Its numbers are data, so rules that differ only in them share a compiled program."""

    @abstractmethod
    def __call__(self, seen: Seen) -> jax.Array:
        """Next year's catch: a total, or one for each stock."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in tables, unless the user gives one."""

    @abstractmethod
    def completed(self, projector: Projector, last_limit: Floats | None) -> Self:
        """The rule checked, and with its defaults taken from the stock's history."""

    def readings(self) -> Iterator[tuple[str, Self]]:
        """The scenarios that it stands for, each with what to add to the label."""
        yield "", self


def within_change(catch: ArrayLike, last: ArrayLike, cut: ArrayLike, rise: ArrayLike) -> jax.Array:
    """A catch within some shares of the last limit. A closed fishery reopens at any catch."""
    most = jnp.where(last > 0, (1 + rise) * last, jnp.inf)  # type: ignore[operator]
    return jnp.clip(catch, jnp.maximum(1 - cut, 0.0) * last, most)


def optional_ceiling(name: str, value: float | None) -> float:
    return np.inf if value is None else number_option(name, value, 0)


def catch_or_last(catch: float | None, projector: Projector, last_limit: Floats | None) -> float:
    """A rule's `catch`, which is the last limit unless it is given."""
    last = limit_or_catch(projector, last_limit).sum()
    if catch is None and not last > 0:
        raise InputError("is needed, as there was no catch in the last year.", place="catch")
    return number_option("catch", last if catch is None else catch, 0)


def past_index(projector: Projector, name: object, place: str) -> Floats:
    """An index's real observations by year, with NaN in gaps."""
    if not isinstance(name, str) or name not in projector.past_indices:
        hint = suggest(str(name), projector.past_indices) or "This model simulates none."
        raise InputError(f"there is no index '{name}'. {hint}", place=place)
    return np.asarray(projector.past_indices[name], dtype=float)


@register_dataclass
@dataclass(frozen=True)
class IndexRule(Rule):
    """Set the total catch in proportion to the recent mean of an index, which holds the harvest rate steady.

    Args:
        index: The name of the index.
        catch: The catch when the index is at `reference`. By default the last limit.
        reference: By default the mean of the last `years` real observations.
        years: How many years the recent mean covers. With no observation in them the catch stays as it is.
        trigger: Below this share of `reference` the harvest rate falls too, in a straight line to zero.
        max_change: The largest yearly change, as a share. Below the trigger, any cut is allowed.
        max_catch: A ceiling.
    """

    index: str = field(metadata=STATIC)
    catch: Any = field(default=None, kw_only=True)
    reference: Any = field(default=None, kw_only=True)
    years: int = field(default=3, kw_only=True, metadata=STATIC)
    trigger: float = field(default=0.5, kw_only=True)
    max_change: float = field(default=0.2, kw_only=True)
    max_catch: float | None = field(default=None, kw_only=True)

    def __call__(self, seen: Seen) -> jax.Array:
        ratio = jnp.nanmean(seen.indices[self.index][-self.years :]) / self.reference
        low = ratio < self.trigger
        wanted = self.catch * ratio * jnp.where(low, ratio / self.trigger, 1.0)
        catch = within_change(wanted, seen.advice, jnp.where(low, 1.0, self.max_change), self.max_change)
        return jnp.clip(jnp.where(jnp.isnan(ratio), seen.advice, catch), 0, self.max_catch)

    @property
    def label(self) -> str:
        return f"Rule on {self.index}"

    def completed(self, projector: Projector, last_limit: Floats | None) -> Self:
        past = past_index(projector, self.index, "index")
        years = whole_option("years", self.years, 1, MEMORY)
        past = past[np.isfinite(past)][-years:]
        if self.reference is None and not past.size:
            raise InputError(
                f"is needed, as '{self.index}' has no observations to take it from.", place="reference"
            )
        reference = past.mean() if self.reference is None else self.reference
        return replace(
            self,
            years=years,
            catch=catch_or_last(self.catch, projector, last_limit),
            reference=number_option("reference", reference, 1e-300),
            trigger=number_option("trigger", self.trigger, 0),
            max_change=number_option("max_change", self.max_change, 0),
            max_catch=optional_ceiling("max_catch", self.max_catch),
        )
