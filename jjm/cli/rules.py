"""Catch rules on the command line."""

from typing import Annotated

import typer

RuleOption = Annotated[
    list[str] | None,
    typer.Option("--rule", metavar="RULE", help="A catch that follows this index.", show_default=False),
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


def read_rules(texts: list[str] | None) -> list[object] | None:
    return [{"index": index} for index in texts] if texts else None
