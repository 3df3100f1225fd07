import json
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from jjm import surveys
from jjm.cli import main
from jjm.report import plots
from tests.surveys import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
POTTING = "simulated/pots simulated/strata"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    with pytest.raises(SystemExit) as stopped:
        main(["survey", *shlex.split(line)])
    return stopped.value.code


def same(file, expected):
    pd.testing.assert_frame_equal(pd.read_csv(f"run/{file}"), expected, check_dtype=False)


def test_a_spreadsheet_with_its_own_names_and_decimal_commas():
    rows = [
        "Arrastres 1990-91",
        "Año;Captura (kg);Horas;Nudos",
        "1990;2,5;1;4",
        "1990;10;1;4",
        "1991;15;1,5;4",
        "1991;10;1;4",
        "1991;7;1;40",
    ]
    Path("lances.csv").write_bytes("\r\n".join(rows).encode("cp1252"))
    assert (
        run("cpue lances.csv --column catch=captura --column hours=Horas --range Nudos=:6 --fleet Trawl") == 0
    )
    index = pd.read_csv("run/index.csv")
    assert list(index) == ["fleet", "year", "index", "cv"] and list(index["index"]) == approx([1, 2])
    assert Path("run/cpue_dropped.csv").read_text().splitlines()[1] == "7,Nudos,40.0,above 6"
    assert "1 of 5 tows" in json.loads(Path("run/cpue.json").read_text())["warnings"][0]
    assert Path("run/cpue_residuals.png").read_bytes().startswith(b"\x89PNG")


def test_tow_commands_give_what_the_functions_do():
    tows, species = surveys.simulated("tows"), ["JMD", "JMM", "JMN"]
    assert run("cpue simulated/tows --candidate vessel --months 11:2 --per distance --no-plots") == 0
    same(
        "index.csv",
        surveys.standardise_cpue(tows, candidates=["vessel"], months=[11, 12, 1, 2], per="distance").index,
    )
    assert run("crowding simulated/tows --mean depth") == 0
    same("crowding.csv", surveys.crowding_table(tows, means=["depth"]))
    assert (
        run(
            "proportions simulated/observed_tows --by year --year-start 10 --species "
            + " --species ".join(species)
        )
        == 0
    )
    shares = surveys.species_proportions(
        surveys.simulated("observed_tows"), species, by="year", year_start=10
    )
    same("proportions.csv", shares)
    assert run("split simulated/landings run/proportions.csv --species JMD+JMN") == 0
    same(
        "species_JMD+JMN.csv",
        surveys.split_by_species(surveys.simulated("landings"), shares, species=["JMD+JMN"])["JMD+JMN"],
    )


def test_potting_commands_feed_each_other():
    weight = "--length-weight {} {}".format(*simulate.LENGTH_WEIGHT)
    assert run(f"catch-rates {POTTING} --lengths simulated/lengths --recruited-length 30 {weight}") == 0
    assert (pd.read_csv("run/recruited_index.csv")["index"] < pd.read_csv("run/index.csv")["index"]).all()
    assert run("variance-explained run/catch_rate_sets.csv --predictor site --no-screen") == 0
    assert pd.read_csv("run/variance_explained.csv")["pve"][0] > 30
    assert run("rank-test run/catch_rate_sets.csv") == 0
    assert len(pd.read_csv("run/rank_test.csv")) == 3
    assert run(f"lengths {POTTING} simulated/lengths") == 0
    same(
        "length_frequency.csv",
        surveys.length_frequency(*map(surveys.simulated, ("pots", "strata", "lengths"))),
    )
    assert run(f"ages {POTTING} simulated/lengths simulated/otoliths --replicates 40 {weight}") == 0
    assert run("mortality run/age_frequency.csv --recruitment-ages 4:5") == 0
    z = pd.read_csv("run/mortality.csv")
    assert ((z["low_lower"] < simulate.Z) & (z["low_upper"] > simulate.Z)).all()
    assert run("compare-keys simulated/otoliths") == 0
    assert (pd.read_csv("run/key_comparison.csv").query("length == 'all'")["lower"] > 0).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cpue index.csv --per tow --out .", "would replace this input"),
        ("cpue index.csv", "index.csv: line 1: there is no column 'hours'"),
        ("cpue index.csv --per tow --range catch=3", "COLUMN=LOW:HIGH"),
        ("cpue index.csv --per tow --column cach=catch", "Did you mean 'catch'"),
        ("cpue simulated/tow", "Did you mean 'tows'"),
        ("catch-rates index.csv simulated/strata", "index.csv: line 5, column 'stratum'"),
        ("mortality index.csv --recruitment-ages 5:8", "no column 'age'"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(line, message, capsys):
    text = "year,catch,stratum,set\n1,1,A,1\n1,2,A,2\n2,3,A,1\n2,5,Z,2\n"
    Path("index.csv").write_text(text)
    assert run(line + " --no-plots" * line.startswith("cpue")) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["index.csv"] and Path("index.csv").read_text() == text


def test_examples_are_labelled_and_edits_are_kept():
    assert run("examples") == 0
    files = list(Path("simulated").glob("*.csv"))
    assert len(files) == 9 and all(path.read_text().startswith("# SIMULATED") for path in files)
    assert run("examples") == 2


def test_plots_show_each_term():
    result = surveys.standardise_cpue(surveys.simulated("tows"), terms=["vessel", "poly(depth, 2)"])
    assert [panel.get_title("left") for panel in plots.cpue_residuals(result).axes[2:]] == list(result.terms)
    line = plots.cpue_influence(result).axes[1].lines[-1]
    assert list(line.get_ydata()) == list(result.influence.query("term == 'vessel'")["influence"])


@pytest.mark.slow
def test_surveys_need_no_jax():
    code = "import sys, jjm.surveys; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_our_word_may_head_another_column_of_the_users_table():
    Path("p.csv").write_text("stratum,set,catch\nA,1,1\nA,2,5\nB,3,1\nB,4,3\n")
    Path("s.csv").write_text("stratum,area,coast\nA,inner,1\nB,outer,3\n")
    assert run("catch-rates p.csv s.csv --column area=coast") == 0
    assert pd.read_csv("run/index.csv")["index"][0] == approx((3 + 3 * 2) / 4)


def test_z_is_refused_from_an_age_that_younger_fish_have_joined(capsys):
    assert run(f"ages {POTTING} simulated/lengths simulated/otoliths --ages 4:60 --replicates 5") == 0
    assert run("mortality run/age_frequency.csv --recruitment-ages 4:6") == 2
    assert "minus group" in capsys.readouterr().err
    assert run("mortality run/age_frequency.csv --recruitment-ages 5 --replicates 40") == 0
