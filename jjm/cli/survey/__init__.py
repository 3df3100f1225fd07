"""`jjm survey`: from tows and pots to the tables that model files read."""

import typer

from jjm.cli.survey import common, pots, tows

app = typer.Typer(
    help="Turn tows and pots into indices, catch histories and age frequencies.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
for command in (
    tows.cpue,
    tows.crowding,
    tows.proportions,
    tows.split,
    pots.catch_rates,
    pots.lengths,
    pots.ages,
    pots.mortality,
    pots.compare_keys,
    pots.variance_explained,
    pots.rank_test,
    common.examples,
):
    app.command()(command)
