import shutil

import pytest

from jjm.cli import main
from jjm.report.style import Figure

HOSTILE = "<script>alert(1)</script> $\\frac$"
YEARS = range(2001, 2013)
CATCH = [60, 100, 140, 170, 190, 180, 150, 110, 80, 60, 60, 70]
INDEX = [1.02, 0.91, 0.88, 0.72, 0.66, 0.51, 0.47, 0.41, 0.45, 0.46, 0.56, 0.59]
MODEL = f"""
kind = "production"
name = '{HOSTILE}'
stock = "=1+1"
curve = "schaefer"
catch_unit = "t"
catch = "table.csv"
indices.'{HOSTILE}' = "table.csv"
"""


@pytest.fixture(scope="session")
def hostile():
    return HOSTILE


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """The results of several commands on a production model whose names are not plain."""
    folder = tmp_path_factory.mktemp("report")
    rows = "".join(f"{y},{c},{i}\n" for y, c, i in zip(YEARS, CATCH, INDEX, strict=True))
    (folder / "table.csv").write_text(f"year,catch,index\n{rows}")
    (folder / "model.toml").write_text(MODEL)
    out = str(folder / "base")
    for command in (
        ["fit", str(folder / "model.toml")],
        ["retro", out, "--peels", "2"],
        ["hindcast", out, "--peels", "2"],
        ["jitter", out, "--starts", "3"],
        ["profile", out, "--grid", "r=0.2:0.6:5"],
        ["project", out, "--catch", "50,100", "--replicates", "0"],
    ):
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--out", out])
    return folder / "base"


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run, tmp_path / "copy")


@pytest.fixture
def unrendered(monkeypatch):
    """Rendering is most of a report's cost, and the first test does it."""
    monkeypatch.setattr(Figure, "_repr_png_", lambda figure: b"")
