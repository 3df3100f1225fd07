"""Harvest rules: pure functions from what has been seen to next year's catch."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from jjm.errors import InputError, suggest
from jjm.models.projection import Projector, number_option, whole_option

MEMORY = 20  # years


class Seen(NamedTuple):
    """What a harvest rule knows when it sets the catch of `year`. A series holds the 20 years before."""

    year: jax.Array
    indices: dict[str, jax.Array]  # real observations, with NaN in gaps, and then simulated ones
    catch: dict[str, jax.Array]  # as taken, by fleet
    advice: jax.Array  # the total that the rule set last year; at first, the last real catch


def first_seen(projector: Projector, year: int) -> Seen:
    def recent(series: Any) -> Any:
        return np.concatenate([np.full(MEMORY, np.nan), series])[-MEMORY:]

    catch: Any = np.asarray(projector.past_catch, dtype=float)
    return Seen(
        np.asarray(year),  # type: ignore[arg-type]
        {name: recent(series) for name, series in projector.past_indices.items()},
        {name: recent(series) for name, series in zip(projector.fleets, catch.T, strict=True)},
        catch[-1].sum(),
    )


@register_dataclass
@dataclass(frozen=True)
class IndexRule:
    """Set the total catch in proportion to the recent mean of an index, which holds the harvest rate steady.

    Args:
        index: The name of the index.
        catch: The catch when the index is at `reference`. By default the last year's.
        reference: By default the mean of the last `years` real observations.
        years: How many years the recent mean covers. With no observation in them the catch stays as it is.
        trigger: Below this share of `reference` the harvest rate falls too, in a straight line to zero.
        max_change: The largest yearly change, as a share. Below the trigger, any cut is allowed.
        max_catch: A ceiling.
    """

    index: str = field(metadata={"static": True})
    catch: Any = field(default=None, kw_only=True)
    reference: Any = field(default=None, kw_only=True)
    years: int = field(default=3, kw_only=True, metadata={"static": True})
    trigger: float = field(default=0.5, kw_only=True)
    max_change: float = field(default=0.2, kw_only=True)
    max_catch: Any = field(default=None, kw_only=True)

    def __call__(self, seen: Seen) -> jax.Array:
        ratio = jnp.nanmean(seen.indices[self.index][-self.years :]) / self.reference
        low = ratio < self.trigger
        wanted = self.catch * ratio * jnp.where(low, ratio / self.trigger, 1.0)
        least = jnp.where(low, 0.0, (1 - self.max_change) * seen.advice)
        most = jnp.where(seen.advice > 0, (1 + self.max_change) * seen.advice, jnp.inf)
        return jnp.clip(
            jnp.where(jnp.isnan(ratio), seen.advice, jnp.clip(wanted, least, most)), 0, self.max_catch
        )


def completed(rule: IndexRule, projector: Projector) -> IndexRule:
    """The rule checked, and with its defaults taken from the stock's history."""
    if not isinstance(rule.index, str) or rule.index not in projector.past_indices:
        hint = suggest(rule.index, projector.past_indices) or "This model simulates none."
        raise InputError(f"there is no index '{rule.index}'. {hint}", place="index")
    years, past = whole_option("years", rule.years, 1, MEMORY), np.asarray(projector.past_indices[rule.index])
    past = past[np.isfinite(past)][-years:]
    if rule.reference is None and not past.size:
        raise InputError(
            f"is needed, as '{rule.index}' has no observations to take it from.", place="reference"
        )
    if rule.catch is None and not np.sum(projector.past_catch[-1]) > 0:
        raise InputError("is needed, as there was no catch in the last year.", place="catch")
    return replace(
        rule,
        years=years,
        catch=number_option(
            "catch", np.sum(projector.past_catch[-1]) if rule.catch is None else rule.catch, 0
        ),
        reference=number_option(
            "reference", past.mean() if rule.reference is None else rule.reference, 1e-300
        ),
        trigger=number_option("trigger", rule.trigger, 0),
        max_change=number_option("max_change", rule.max_change, 0),
        max_catch=np.inf if rule.max_catch is None else number_option("max_catch", rule.max_catch, 0),
    )
