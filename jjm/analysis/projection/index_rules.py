"""Catch rules over the mean of several scaled indices."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from jjm.analysis.projection.keys import table_of, under
from jjm.analysis.projection.rules import (
    MEMORY,
    STATIC,
    Rule,
    Seen,
    catch_or_last,
    optional_ceiling,
    past_index,
    within_change,
)
from jjm.errors import InputError
from jjm.models.projection import Projector, number_option, whole_option
from jjm.models.spec import Floats


@dataclass(frozen=True)
class CombinedIndexRule(Rule):
    """A catch from the combined index: the mean of some indices, each divided by its reference level."""

    indices: Sequence[str] = field(metadata=STATIC)
    _: KW_ONLY
    catch: Any = None
    trigger: float = 1.0
    limit: float = 0.0
    years: int = field(default=3, metadata=STATIC)
    reference_years: Sequence[int] | None = field(default=None, metadata=STATIC)
    reference: Any = None
    weights: Any = None
    max_change: float | None = 0.15
    max_cut: float | None = None
    min_catch: float = 0.0

    @abstractmethod
    def wanted(self, height: jax.Array) -> jax.Array:
        """The catch before limits on change, where `height` is 0 at `limit` and 1 at `trigger`."""

    def combined(self, seen: Seen) -> jax.Array:
        """NaN if none of the indices was observed in the last `years`."""
        recent = [
            jnp.nanmean(seen.indices[name][-self.years :]) / self.reference[name] for name in self.indices
        ]
        scaled, weights = jnp.stack(recent), jnp.stack([self.weights[name] for name in self.indices])
        return jnp.nansum(weights * scaled) / jnp.sum(weights * ~jnp.isnan(scaled))

    def __call__(self, seen: Seen) -> jax.Array:
        level = self.combined(seen)
        wanted = self.wanted(jnp.maximum(level - self.limit, 0.0) / (self.trigger - self.limit))
        cut = jnp.where(level <= self.limit, 1.0, jnp.asarray(self.max_cut))
        catch = within_change(wanted, seen.advice, cut, jnp.asarray(self.max_change))
        return jnp.maximum(jnp.where(jnp.isnan(level), seen.advice, catch), self.min_catch)

    def completed(self, projector: Projector, last_limit: Floats | None) -> Self:
        names = (self.indices,) if isinstance(self.indices, str) else self.indices
        if not isinstance(names, list | tuple) or not names:
            raise InputError(f"must be a list of the names of indices, not {names!r}.", place="indices")
        past = {name: past_index(projector, name, "indices") for name in map(str, names)}
        if len(past) < len(names):
            raise InputError("names an index twice. Give it more of the `weights`.", place="indices")
        limit, trigger = number_option("limit", self.limit, 0), number_option("trigger", self.trigger, 0)
        if trigger <= limit:
            raise InputError(f"must be above the limit, {limit:g}, not {trigger:g}.", place="trigger")
        rise = optional_ceiling("max_change", self.max_change)
        return replace(
            self,
            indices=tuple(past),
            catch=catch_or_last(self.catch, projector, last_limit),
            trigger=trigger,
            limit=limit,
            years=whole_option("years", self.years, 1, MEMORY),
            reference_years=None,
            reference=self._levels(past, projector),
            weights=dict.fromkeys(past, 1.0) | _by_index("weights", self.weights, list(past)),
            max_change=rise,
            max_cut=rise if self.max_cut is None else number_option("max_cut", self.max_cut, 0, 1),
            min_catch=number_option("min_catch", self.min_catch, 0),
        )

    def _levels(self, past: dict[str, Floats], projector: Projector) -> dict[str, float]:
        """What each index is divided by."""
        levels, (first, last) = _by_index("reference", self.reference, list(past)), self._period()
        for name, series in past.items():
            if name in levels:
                continue
            year = np.arange(1 - series.size, 1) + (projector.last_catch_year or 0)
            within = series[np.isfinite(series) & (year >= first) & (year <= last)]
            if not within.sum() > 0:
                when = "" if self.reference_years is None else f" from {first} to {last}"
                raise InputError(
                    f"'{name}' has no observations{when} to be scaled by. Give its `reference`.",
                    place="indices" if self.reference_years is None else "reference_years",
                )
            levels[name] = float(within.mean())
        return levels

    def _period(self) -> tuple[float, float]:
        ends = self.reference_years
        if ends is None:
            return -np.inf, np.inf
        if not isinstance(ends, list | tuple) or len(ends) != 2:
            raise InputError(f"must be a first and a last year, not {ends!r}.", place="reference_years")
        first = whole_option("reference_years", ends[0], 0, 9999)
        return first, whole_option("reference_years", ends[1], first, 9999)


def _by_index(key: str, table: object, names: list[str]) -> dict[str, float]:
    with under(key):
        given = table_of({} if table is None else table, names)
        return {name: number_option(name, value, 1e-300) for name, value in given.items()}


@register_dataclass
@dataclass(frozen=True)
class HockeyStick(CombinedIndexRule):
    """A steady catch while the combined index is above a trigger, falling in a straight line to 0 at a limit.

    Args:
        indices: The names of the indices. Each is divided by its reference level, and the mean is taken.
        catch: The catch at and above `trigger`. By default the last limit.
        trigger: A value of the combined index.
        limit: At or below this value the catch falls to `min_catch` at once.
        years: How many recent years each index is averaged over. One not observed in them is left out.
        reference_years: The first and last year of the observations whose mean is an index's reference level.
            By default all years.
        reference: Reference levels by index, in place of those means.
        weights: By index, 1 for any not named.
        max_change: The largest yearly change, as a share of the last limit. None allows any.
        max_cut: The largest yearly cut, if that differs.
        min_catch: A floor.
    """

    def wanted(self, height: jax.Array) -> jax.Array:
        return self.catch * jnp.minimum(height, 1.0)

    @property
    def label(self) -> str:
        return "Hockey stick"


@register_dataclass
@dataclass(frozen=True)
class PowerRamp(CombinedIndexRule):
    """A catch of `catch` × ((index − limit) / (trigger − limit)) ** `power`, which rises past the trigger.

    It takes the settings of `HockeyStick`, and:

    Args:
        power: Below 1 the catch answers the index less than in proportion, and above 1 more.
        max_catch: A ceiling. Setting it to `catch` flattens the rule above the trigger.
    """

    _: KW_ONLY
    power: float = 1.0
    max_catch: float | None = None

    def wanted(self, height: jax.Array) -> jax.Array:
        return self.catch * height**self.power

    def __call__(self, seen: Seen) -> jax.Array:
        return jnp.clip(super().__call__(seen), 0.0, self.max_catch)

    @property
    def label(self) -> str:
        return "Power ramp"

    def completed(self, projector: Projector, last_limit: Floats | None) -> Self:
        rule, ceiling = (
            super().completed(projector, last_limit),
            optional_ceiling("max_catch", self.max_catch),
        )
        if ceiling < rule.min_catch:
            raise InputError(f"must be at least min_catch, {rule.min_catch:g}.", place="max_catch")
        return replace(rule, power=number_option("power", self.power, 0.001, 100), max_catch=ceiling)
