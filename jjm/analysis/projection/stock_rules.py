"""Catch rules that need the state of the stock. Each sets one catch for each stock."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from jjm.analysis.projection.keys import table_of, under
from jjm.analysis.projection.rules import STATIC, Rule, Seen, optional_ceiling, within_change
from jjm.errors import InputError
from jjm.models.projection import Projector, number_option
from jjm.models.spec import Floats

REBUILDING = 0.8  # of Bmsy: up to here Annex K lets neither F rise nor the stock fall
PRIORITIES = ("ceiling", "stability")

ByStock = Any  # a number or a dict by stock, and an array [stocks] once the rule is completed


def _by_stock(key: str, value: ByStock, projector: Projector, lower: float = 0.0) -> Floats:
    """A setting [stocks]. A biomass or an F is seldom right for two stocks, so each must be named."""
    stocks = list(projector.stocks)
    with under(key):
        if not isinstance(value, Mapping) and (len(stocks) == 1 or value == 0):
            return np.full(len(stocks), number_option("", value, lower))
        if not isinstance(value, Mapping) or len(table_of(value, stocks)) < len(stocks):
            raise InputError(f"must be a table with a value for each of {', '.join(stocks)}.")
        return np.array([number_option(stock, value[stock], lower) for stock in stocks])


def _refuse_shared_catch(projector: Projector) -> None:
    if projector.sharing:
        raise InputError(
            f"this rule sets each stock's catch, and {', '.join(projector.sharing)} share one. "
            "Use a rule on indices, or a function of your own."
        )


@register_dataclass
@dataclass(frozen=True, kw_only=True)
class AnnexK(Rule):
    """The rule that SPRFMO's Scientific Committee proposed for jack mackerel in 2022.

    With B next year's SSB, and C1 the lesser of the replacement yield and the catch at min(last F, Fmsy):
    below Blim no catch; up to 0.8 Bmsy, C1; up to Bmsy, the catch at Fmsy if that is below the replacement
    yield, else C1; above Bmsy, the catch at Fmsy. Above 0.8 Bmsy the catch stays near the last limit.

    Args:
        priority: What wins where the limit on change would hold the catch above that ceiling: "ceiling" or
            "stability". The proposal does not say, so by default both are run.
        max_change: The largest yearly change above 0.8 Bmsy, as a share of the last limit.
        blim: A biomass, or a dict by stock. By default the lowest past ratio of SSB to unfished SSB, times
            next year's unfished SSB.
    """

    priority: Literal["ceiling", "stability"] | None = field(default=None, metadata=STATIC)
    max_change: float = 0.15
    blim: ByStock | None = None

    def __call__(self, seen: Seen) -> jax.Array:
        stock = seen.stock
        assert stock is not None
        at_fmsy, replacement = stock.catch_at(stock.fmsy), stock.replacement_yield
        cautious = jnp.minimum(replacement, stock.catch_at(jnp.minimum(stock.last_f, stock.fmsy)))
        ceiling = jnp.where((stock.ssb > stock.bmsy) | (at_fmsy < replacement), at_fmsy, cautious)
        cut = self.max_change if self.priority == "stability" else 1.0
        steady = within_change(ceiling, seen.limits, cut, self.max_change)
        catch = jnp.where(stock.ssb <= REBUILDING * stock.bmsy, cautious, steady)
        return jnp.where(stock.ssb < (stock.blim if self.blim is None else self.blim), 0.0, catch)

    @property
    def label(self) -> str:
        return "Annex K" if self.priority is None else f"Annex K ({self.priority} first)"

    def readings(self) -> Iterator[tuple[str, Self]]:
        if self.priority is not None:
            yield "", self
            return
        yield " (ceiling first)", replace(self, priority="ceiling")
        yield " (stability first)", replace(self, priority="stability")

    def completed(self, projector: Projector, last_limit: Floats | None) -> Self:
        _refuse_shared_catch(projector)
        if self.priority not in (None, *PRIORITIES):
            raise InputError(f'must be "ceiling" or "stability", not {self.priority!r}.', place="priority")
        return replace(
            self,
            max_change=number_option("max_change", self.max_change, 0, 1),
            blim=None if self.blim is None else _by_stock("blim", self.blim, projector),
        )


@register_dataclass
@dataclass(frozen=True)
class TriggerRule(Rule):
    """ICES's advice rule: the catch at a target F, which below a trigger biomass falls in proportion to SSB.

    Each biomass and F is a number, or a dict by stock.

    Args:
        trigger: The SSB below which F falls: MSY Btrigger.
        f: The target, on the scale of the model's `f`. By default Fmsy.
        fbar: The target as an Fbar instead, in a model that names its ages.
        limit: The SSB at which F reaches zero.
        max_change: The largest yearly change of the catch above the trigger, as a share. By default any.
    """

    trigger: ByStock
    _: KW_ONLY
    f: ByStock | None = None
    fbar: ByStock | None = None
    limit: ByStock = 0.0
    max_change: Any = None

    def __call__(self, seen: Seen) -> jax.Array:
        stock = seen.stock
        assert stock is not None
        share = jnp.clip((stock.ssb - self.limit) / (self.trigger - self.limit), 0.0, 1.0)
        if self.fbar is not None:
            catch = stock.catch_at(share * self.fbar, "fbar")
        elif self.f is not None:
            catch = stock.catch_at(share * self.f, "f")
        else:
            catch = stock.catch_at(share * stock.fmsy)
        steady = within_change(catch, seen.limits, self.max_change, self.max_change)
        return jnp.where(share < 1, catch, steady)

    @property
    def label(self) -> str:
        return "Trigger rule"

    def completed(self, projector: Projector, last_limit: Floats | None) -> Self:
        _refuse_shared_catch(projector)
        if self.f is not None and self.fbar is not None:
            raise InputError("give either f or fbar, not both.", place="fbar")
        trigger = _by_stock("trigger", self.trigger, projector, 1e-300)
        limit = _by_stock("limit", self.limit, projector)
        if (trigger <= limit).any():
            raise InputError("must be above the limit.", place="trigger")
        return replace(
            self,
            trigger=trigger,
            f=None if self.f is None else _by_stock("f", self.f, projector),
            fbar=None if self.fbar is None else _by_stock("fbar", self.fbar, projector),
            limit=limit,
            max_change=optional_ceiling("max_change", self.max_change),
        )
