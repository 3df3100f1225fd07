"""Catch rules as users state them: a rule, a table of its settings, or a function."""

from collections.abc import Iterator, Mapping
from dataclasses import fields

from jax.tree_util import Partial

from jjm.analysis.projection.keys import table_of
from jjm.analysis.projection.rules import IndexRule, completed
from jjm.errors import InputError
from jjm.models.projection import Projector
from jjm.models.spec import Floats


def read_rule(
    rule: object, label: str, projector: Projector, last_limit: Floats | None
) -> Iterator[tuple[str, object]]:
    """The labels and checked rules that one statement stands for."""
    if not callable(rule):
        if not isinstance(rule, Mapping) or "index" not in rule:
            raise InputError("a rule is a function, or a table that names an index.")
        rule = IndexRule(**table_of(rule, [each.name for each in fields(IndexRule)]))
    if isinstance(rule, IndexRule):
        yield label or f"Rule on {rule.index}", completed(rule, projector)
    else:
        name = f"Rule {getattr(rule, '__name__', type(rule).__name__)}"
        yield label or name, rule if isinstance(rule, Partial) else Partial(rule)
