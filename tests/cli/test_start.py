"""`jjm init` and `jjm check`."""

import pandas as pd
import pytest

from jjm.cli import main
from jjm.io.model_files.kinds import KINDS
from tests.paths import ROOT

DATA = ROOT / "data"
YEARS = pd.RangeIndex(1991, 2011, name="year")
SMALL = {
    "catch.csv": pd.DataFrame({"catch": 100.0}, YEARS).reset_index(),
    "index.csv": pd.DataFrame({"index": 0.97 ** (YEARS - 1991)}, YEARS).reset_index(),
}
SOURCES = {"catch_at_age": DATA / "simulated" / "fished", "state_space": DATA / "simulated" / "state_space"}


def status(*arguments):
    with pytest.raises(SystemExit) as end:
        main(list(map(str, arguments)))
    return end.value.code


def fill(kind, table):
    """Rows of a known stock, under the template's own header."""
    name = {"survey.csv": "Spring.csv"}.get(table.name, table.name)
    rows = pd.read_csv(SOURCES[kind] / name) if kind in SOURCES else SMALL[name]
    rows.reindex(columns=pd.read_csv(table).columns).to_csv(table, index=False)


@pytest.mark.parametrize("kind", KINDS)
def test_a_template_is_a_whole_model_once_its_tables_are_filled(kind, tmp_path, capsys):
    assert status("init", kind, "--out", tmp_path) == 0
    assert status("check", tmp_path / "model.toml", "--out", tmp_path) == 2
    assert ".csv" in capsys.readouterr().err
    for table in tmp_path.glob("*.csv"):
        fill(kind, table)
    assert status("check", tmp_path / "model.toml", "--out", tmp_path) == 0
    said = capsys.readouterr().out
    assert f"of the kind {kind}" in said and "Warnings: none" in said
    assert (tmp_path / "data.png").read_bytes().startswith(b"\x89PNG") and not (tmp_path / "fit.nc").exists()


def test_init_replaces_nothing_and_names_the_kinds(tmp_path, capsys):
    (tmp_path / "catch.csv").write_text("mine")
    assert status("init", "production", "--out", tmp_path) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert status("init", "prodution") == 2 and "Did you mean 'production'" in capsys.readouterr().err


def test_check_gives_each_series_its_years(tmp_path, capsys):
    assert status("check", "scampi/a", "--out", tmp_path) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    index = pd.read_csv(DATA / "scampi" / "index.csv")
    assert ["index", "cpue", str(index["year"].min()), str(index["year"].max()), "3"] in [
        row[:5] for row in rows
    ]
