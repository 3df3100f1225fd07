"""What a command takes its MODEL to be."""

from pathlib import Path

import pytest

from jjm.cli import main
from jjm.cli.common import unambiguous


@pytest.mark.parametrize("command", ["fit", "retro", "project", "bayesian-sensitivity"])
@pytest.mark.parametrize("result", ["fit.nc", "posterior.nc"])
@pytest.mark.parametrize("name", ["base", "scampi/a"])
def test_earlier_results_never_stand_in_for_the_model_of_their_name(
    tmp_path, monkeypatch, capsys, command, result, name
):
    monkeypatch.chdir(tmp_path)
    Path(name).mkdir(parents=True)
    Path(name, result).touch()
    Path("base.toml").touch()
    with pytest.raises(SystemExit, match="2"):
        main([command, name])
    assert "both a model and a folder of results" in capsys.readouterr().err
    assert unambiguous(f"{name}/") == f"{name}/"


def test_a_result_never_replaces_a_table_of_the_model(tmp_path, capsys):
    table = "year,index\n1988,1\n1989,0.9\n1990,0.7\n"
    (tmp_path / "series.csv").write_text(table)
    (tmp_path / "own.toml").write_text('extends = "scampi/a"\nindices.cpue.table = "series.csv"')
    with pytest.raises(SystemExit, match="2"):
        main(["fit", str(tmp_path / "own.toml"), "--out", str(tmp_path)])
    assert "would replace this input" in capsys.readouterr().err
    assert (tmp_path / "series.csv").read_text() == table
