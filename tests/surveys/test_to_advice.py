"""The survey methods' files go into model files unchanged."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import jjm
from jjm.cli import main
from jjm.io.load import read_source
from jjm.surveys.examples import simulated_file
from tests.surveys import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
PRODUCTION = 'kind = "production"\ncurve = "schaefer"\ncatch = "{}"\n[indices.cpue]\ntable = "{}"\n'
CATCH_AT_AGE = """
kind = "catch_at_age"
first_year = 2001
last_year = 2015
first_age = 1
last_age = 8
spawning_month = 10
stocks.Cod = {}
recruitment.main = { steepness = 0.8, sigma_r = 0.6 }
mortality.main.M = 0.2
growth.main = { linf = 48, k = 0.16, first_length = 10, length_cv = 0.06 }
fisheries.Line = { cv = 0.05, selectivity = { flat_after = 5 } }
indices.Pots = { month = 7, q = 1, length_sample_size = 20, selectivity_of = "Line" }

[tables]
catch = "run/species_A.csv"
index = "run/index.csv"
ages = "run/age_frequency.csv"
lengths = "run/length_frequency.csv"
biology = "biology.csv"
"""


@pytest.fixture(autouse=True)
def _beside_the_model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def survey(line):
    with pytest.raises(SystemExit, match="0"):
        main(["survey", *line.split()])


@pytest.mark.slow
def test_tows_to_index_to_production_model_to_advice():
    terms = ["vessel", "month", "area", "poly(depth,2)", "bins(hour,6)"]
    survey(
        "cpue simulated/tows --range speed=2:4 --stop taylor --no-plots --candidate "
        + " --candidate ".join(terms)
    )
    shutil.copy(simulated_file("catch"), "catch.csv")
    Path("model.toml").write_text(PRODUCTION.format("catch.csv", "run/index.csv"))
    fit = jjm.fit(jjm.load("model.toml"))
    assert fit.converged

    b0, growth = simulate.B0, simulate.GROWTH
    assert float(fit.derived["msy"][0]) == approx(growth * b0 / 4, rel=0.1)
    assert float(fit.derived["b0"][0]) == approx(b0, rel=0.15)

    catches = {"low": 60, "high": 260}
    risk = jjm.project(fit, catches=catches, years=5, replicates=200).risk.query("method == 'delta'")
    for _, advice in risk.iterrows():
        stock = simulate.biomass()[-1]
        for catch in [simulate.CATCH[-1], *[catches[advice["scenario"]]] * 4]:
            stock += growth * stock * (1 - stock / b0) - catch
        assert advice["ssb_2020"] == approx(stock, rel=0.15)
        assert advice["p_above_bmsy_2020"] == approx(float(stock > b0 / 2), abs=0.1)
    assert list(risk["scenario"]) == list(catches)


def test_a_split_catch_history_is_a_production_models_catch():
    Path("shares.csv").write_text("year,A,B\n2001,0.25,0.75\n2015,0.25,0.75\n")
    survey("split simulated/catch shares.csv")
    survey("catch-rates simulated/pots simulated/strata")
    Path("model.toml").write_text(PRODUCTION.format("run/species_A.csv", "run/index.csv"))
    spec = read_source("model.toml").spec
    assert list(spec.catch) == approx(simulate.CATCH / 4)
    assert list(spec.indices[0].years) == [2007, 2011, 2015]


def test_a_catch_at_age_model_reads_catches_index_ages_and_lengths():
    Path("shares.csv").write_text("year,A,B\n2001,0.5,0.5\n")
    survey("split simulated/catch shares.csv --extend --fleet Line")
    survey("catch-rates simulated/pots simulated/strata --fleet Pots")
    tables = "simulated/pots simulated/strata simulated/lengths"
    survey(f"ages {tables} simulated/otoliths --ages 1:8 --replicates 20 --fleet Pots")
    survey(f"lengths {tables} --length-bin 2 --fleet Pots")
    Path("biology.csv").write_text("age,weight,maturity\n" + "".join(f"{a},{a / 5},1\n" for a in range(1, 9)))
    Path("model.toml").write_text(CATCH_AT_AGE)
    (pots,) = read_source("model.toml").spec.indices
    index, precision = pd.read_csv("run/index.csv"), pd.read_csv("run/age_precision.csv")
    assert list(pots.se) == approx(list(index["index"] * index["cv"]))
    assert pots.ages.values.shape == (3, 8) and len(pots.lengths.years) == 3
    assert list(pots.ages.sample_size) == approx(list(precision["sample_size"]))
