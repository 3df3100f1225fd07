"""Catch rules on the command line."""

import re
from typing import Annotated

import typer

from jjm.errors import InputError

RuleOption = Annotated[
    list[str] | None,
    typer.Option(
        "--rule",
        metavar="RULE",
        help="A catch rule: an index to follow, annex_k, or a kind and its settings, such as "
        "hockey_stick:indices=cpue+survey,limit=0.2 or trigger:trigger=150000,f=0.3.",
        show_default=False,
    ),
]
LastLimitOption = Annotated[
    str | None,
    typer.Option(
        "--last-limit",
        metavar="C",
        help="The last agreed limit, from which rules start: 900, or north=500+south=100.",
        show_default=False,
    ),
]

_NAMES = ("index", "indices", "priority")  # settings whose values stay text, even if they look like numbers
_LISTS = ("indices", "reference_years")


def _value(key: str, text: str) -> object:
    if key in _NAMES:
        return text
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text  # the rule refuses it, and says what it takes


def _table(text: str) -> dict[str, object]:
    kind, _, listed = text.partition(":")
    table: dict[str, object] = {"kind": kind.strip()}
    for setting in listed.split(","):
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not equals or key in table:
            cause = "is given twice" if equals else "is not NAME=VALUE. Commas part settings, and + names"
            raise InputError(f"in '{text}', '{setting}' {cause}.", place="--rule")
        if key in _LISTS:
            table[key] = [_value(key, part.strip()) for part in value.split("+")]
        elif "=" in value:
            pairs = (part.rpartition("=") for part in re.split(r"(?<=[\d.])\s*\+", value))
            table[key] = {name.strip(): _value(key, number) for name, _, number in pairs}
        else:
            table[key] = _value(key, value)
    return table


def read_rules(texts: list[str] | None) -> list[object] | dict[str, object] | None:
    """Rules as `jjm.project` takes them. Where two of a kind would share a name, their texts label them."""
    if not texts:
        return None
    rules: list[object] = [_table(text) if ":" in text and "=" in text else text for text in texts]
    kinds = [text.partition(":")[0] for text in texts]
    if len(set(kinds)) < len(set(texts)) == len(texts):
        return dict(zip(texts, rules, strict=True))
    return rules
