"""Catch rules as users state them: a rule, a table of its settings, a kind's name, or a function."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, fields
from typing import Any

from jax.tree_util import Partial

from jjm.analysis.projection.index_rules import HockeyStick, PowerRamp
from jjm.analysis.projection.keys import table_of
from jjm.analysis.projection.rules import IndexRule, Rule, Seen
from jjm.analysis.projection.stock_rules import AnnexK, TriggerRule
from jjm.errors import InputError, suggest
from jjm.models.projection import Projector
from jjm.models.spec import Floats

RuleFunction = Callable[[Seen], Any]

KINDS: dict[str, Any] = {
    "index": IndexRule,
    "hockey_stick": HockeyStick,
    "power_ramp": PowerRamp,
    "annex_k": AnnexK,
    "trigger": TriggerRule,
}


def _from_table(table: object) -> Rule:
    if not isinstance(table, Mapping) or not table.keys() & {"kind", "index"}:
        raise InputError(
            f"a rule is a function, or a table that names an index or a kind: {', '.join(KINDS)}."
        )
    settings = dict(table)
    kind = settings.pop("kind", "index")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"there is no kind of rule '{kind}'. {suggest(str(kind), KINDS)}", place="kind")
    known = fields(KINDS[kind])
    table_of(settings, [each.name for each in known])
    for each in known:
        if each.default is MISSING and each.name not in settings:
            raise InputError(f"is needed by a rule of the kind '{kind}'.", place=each.name)
    return KINDS[kind](**settings)


def read_rule(
    given: object, label: str, projector: Projector, last_limit: Floats | None
) -> Iterator[tuple[str, RuleFunction]]:
    """The labels and checked rules that one statement stands for."""
    if isinstance(given, str):  # the model's own names come first, so that a new kind changes no command
        is_kind = given in KINDS and given not in projector.past_indices
        given = {"kind" if is_kind else "index": given}
    if isinstance(given, type) and issubclass(given, Rule):
        raise InputError(f"make a rule of this class first: jjm.{given.__name__}(...).")
    rule = given if callable(given) else _from_table(given)
    if isinstance(rule, Rule):
        for ending, reading in rule.completed(projector, last_limit).readings():
            yield (label or rule.label) + ending, reading
    else:
        name = f"Rule {getattr(rule, '__name__', type(rule).__name__)}"
        yield label or name, rule if isinstance(rule, Partial) else Partial(rule)
