import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from jjm.errors import InputError, InputWarning
from jjm.surveys import crowding_table, simulated, standardise_cpue
from jjm.surveys.crowding import differs
from jjm.surveys.examples import simulated_file
from jjm.surveys.selection import improves, plateau
from jjm.surveys.year_effects import relative_effects
from tests.surveys import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")

TRUE_TERMS = ["vessel", "month", "poly(depth, 2)", "cut(hour, 4, 8, 12, 16, 20)"]
RECORDED_R = {  # peer.R under R 4.2.2
    "terms": ["year", "month", "poly(depth, 3)", "vessel", "hour", "area"],
    "aic": [2266.07918106, 2235.76894011, 2207.53884756, 2187.00379993, 2172.07811353, 2171.7086895],
    "r2": [0.0760795749801],
    "estimate": [-0.0207139346923, -0.873356542951, -0.303162088482, 0.698247642068, -8.37917585479],
    "se": [0.139226616215, 0.151235595078, 0.174371058866, 0.13421015701, 1.43246719326],
    "presence": [-1.34914285039, 0.0482427380122, 0.425770483086, 0.330291292152],
}


@pytest.fixture(scope="module")
def tows():
    return simulated("tows")


def table(year, catch, **others):
    return pd.DataFrame({"year": year, "catch": catch, "hours": 1.0} | others)


def live_r():
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    command = ["Rscript", Path(__file__).with_name("peer.R"), simulated_file("tows")]
    lines = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=120
    ).stdout.splitlines()
    found = {name: values for name, *values in (line.rstrip(";").split(";") for line in lines)}
    return {name: values if name == "terms" else list(map(float, values)) for name, values in found.items()}


@pytest.mark.parametrize(
    "figures", [RECORDED_R.copy, pytest.param(live_r, marks=pytest.mark.slow)], ids=["recorded", "live"]
)
def test_agrees_with_r(tows, figures):
    r, hour = figures(), "cut(hour, 6, 12, 18)"
    candidates = ["vessel", "month", "area", hour, "poly(depth,3)", "poly(speed)"]
    result = standardise_cpue(tows, candidates=candidates, zeros="replace")
    assert [name.replace(hour, "hour") for name in result.terms] == r["terms"]
    steps = result.steps[result.steps["outcome"] != "passed over"]
    assert list(steps["aic"]) == approx(r["aic"], abs=1e-6)
    assert [steps["r2"].iloc[-1]] == approx(r["r2"], rel=1e-9)
    picked = result.coefficients.set_index("level").loc[["2002", "2008", "2015", "V8", "degree 2"]]
    assert list(picked["estimate"]) == approx(r["estimate"], rel=1e-8)
    assert list(picked["se"]) == approx(r["se"], rel=1e-8)
    presence = standardise_cpue(tows, terms=["vessel"]).coefficients.set_index(["part", "level"])
    picked = presence.loc[[("presence", "2008"), ("presence", "V8")], ["estimate", "se"]]
    assert list(picked.to_numpy().T.ravel()) == approx(r["presence"], rel=2e-3)


def test_vignaux_table_5_from_its_coefficients():
    covariance = np.where(np.eye(3), 0.038, 0.037)
    effects, se = relative_effects(np.array([0.2865, -0.0707, -0.2159]), covariance, 0)
    assert list(effects.round(2)) == [1.00, 0.70, 0.61]
    # The printed variances have one digit in their difference: that of 1991 gives 0.027, printed as 0.02.
    assert list(se) == approx([0, 0.03, 0.02], abs=0.0075)
    assert se[1] == approx(0.69963 * np.sqrt(1.002002 * 0.002002), rel=1e-4)


def test_vignaux_rule_takes_area_but_not_depth_in_table_4():
    r2 = [0, 11.0, 15.7, 19.7, 23.2, 24.7, 25.9]
    assert list(map(improves, r2, r2[1:])) == [True] * 5 + [False]


@pytest.mark.parametrize(
    "percent", [[1, 6, 7, 10, 12, 12, 13, 13, 14, 15, 15, 16], [26, 43, 43, 44, 44, 45], [55, 73, 74]]
)
def test_taylor_rule_keeps_the_models_of_table_17_and_no_more(percent):
    assert plateau(np.array(percent) / 100) == len(percent)
    assert plateau(np.array([*percent, percent[-1] + 0.2, percent[-1] + 0.4, percent[-1] + 2]) / 100) == len(
        percent
    )


@pytest.mark.parametrize("stop", ["vignaux", "taylor"])
def test_the_papers_rules_find_the_true_terms(tows, stop):
    result = standardise_cpue(tows, candidates=[*TRUE_TERMS, "area", "poly(speed)"], stop=stop, zeros="drop")
    assert set(result.terms) == {"year", *TRUE_TERMS}
    assert (result.steps["step"] == 1).sum() == {"vignaux": 7, "taylor": 1}[stop]
    assert ("removed: not significant" in set(result.steps["outcome"])) == (stop == "taylor")


def test_a_year_that_selection_passes_over_is_still_fitted():
    result = standardise_cpue(
        table([1, 1, 2, 2] * 2, [1, 9, 1, 9, 1.1, 9, 1, 9], gear=list("ab") * 4),
        candidates=["gear"],
        stop="vignaux",
    )
    assert result.terms == ("gear", "year")


def test_year_effects_by_hand():
    # Logs are 0 and 2, then 2 and 4: the residual variance is 2, and so is that of the difference.
    result = standardise_cpue(table([1990, 1990, 1991, 1991], np.exp([0, 2, 2, 4])), base_year=1991)
    assert list(result.index["index"]) == approx([np.exp(-2), 1])
    assert list(result.year_effects["se"]) == approx([np.exp(-2) * np.sqrt(np.exp(2) * np.expm1(2)), 0])
    assert list(result.index["cv"]) == approx([np.sqrt(np.expm1(2 / 4))] * 2)
    assert list(result.residuals["residual"]) == approx([-1, 1, -1, 1])


@pytest.mark.parametrize(
    ("zeros", "expected"),
    [
        ("drop", 2),
        ("replace", (1 * 8 * 8) ** (1 / 3) / 4),
        ("add", (0.02 * 4.02 * 4.02) ** (1 / 3) / np.sqrt(2.02 * 2.02)),
        ("delta", 4 / 3),
    ],
)
def test_zeros_by_hand(zeros, expected):
    result = standardise_cpue(table([1, 1, 2, 2, 2], [4, 4, 0, 8, 8], hours=2), zeros=zeros)
    assert result.index["index"][1] == approx(expected, rel=1e-4)


def test_delta_lognormal_recovers_the_stock_with_honest_errors():
    truth, scores = np.log(simulate.biomass()), []
    for seed in range(12):
        result = standardise_cpue(simulate.tows(np.random.default_rng(seed), 2000), terms=TRUE_TERMS)
        error = np.log(result.index["index"]) - truth
        scores += list((error - error.mean()) / result.index["cv"])
        assert result.year_effects["raw"].iloc[-1] > 1.3 * result.index["index"].iloc[-1]
    assert np.std(scores) == approx(1, abs=0.15)


def test_influence_accounts_for_the_gap_between_raw_and_standardised(tows):
    influence = standardise_cpue(tows, terms=TRUE_TERMS).influence
    stages = influence.pivot(index="year", columns="term", values="index")
    total = influence.groupby("year")["influence"].prod()
    assert list(stages["year"] / stages[TRUE_TERMS[-1]]) == approx(list(total / total.iloc[0]))


def test_bins_hold_equal_numbers():
    frame = table([1, 2] * 20, np.arange(1, 41), depth=np.arange(40.0) ** 2)
    assert (
        list(standardise_cpue(frame, terms=["bins(depth, 4)"]).residuals.iloc[:, -1].value_counts())
        == [10] * 4
    )


def test_range_checks_name_each_dropped_tow():
    frame = table(
        [1, 1, 1, 1, 2, 2, 2, 2], [7, 14, 5, -1, 26, 52, None, 5], speed=[3.5, 3.5, 9, 4, 6.5, 6.5, 4, 4]
    )
    frame.loc[7, "hours"] = 0
    with pytest.warns(InputWarning, match="4 of 8 tows: 1 with 'speed' above 6.5"):
        result = standardise_cpue(
            frame.rename(columns={"catch": "kg"}),
            per="distance",
            ranges={"speed": (3.5, 6.5)},
            columns={"catch": "kg"},
        )
    assert dict(zip(result.dropped["row"], result.dropped["reason"], strict=True)) == {
        2: "above 6.5",
        6: "missing",
        3: "negative",
        7: "not above zero",
    }
    assert result.index["index"][1] == approx(2)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"])
def test_dates_are_read_in_any_form_that_is_not_ambiguous(form):
    dates = pd.to_datetime(["1990-11-05", "1991-11-06", "1991-05-30"]).strftime(form)
    frame = pd.DataFrame({"date": [*dates, *dates], "catch": [1, 2, 99] * 2})
    assert list(standardise_cpue(frame, per="tow", months=[11]).index["index"]) == approx([1, 2])


def test_doubtful_dates_and_names_are_pointed_out():
    frame = table(
        [1, 1, 2, 2, 2], [1, 2, 3, 4, 5], vessel=["Tui", "TUI.", "Tui", "TUI.", "Tui"], date="5/11/1990"
    )
    with pytest.raises(InputError, match="day or the month first"):
        standardise_cpue(frame, months=[11])
    with pytest.warns(InputWarning, match="'Tui' and 'TUI.' are taken as different"):
        standardise_cpue(frame, terms=["vessel"])


def test_a_season_within_fishing_years():
    dates = ["1990-11-05", "1991-04-30", "1991-06-01", "1991-12-31", "1992-01-01"]
    frame = pd.DataFrame({"date": dates, "catch": [1, 4, 99, 3, 12]})
    result = standardise_cpue(frame, per="tow", months=[11, 12, 1, 2, 3, 4], year_start=10)
    assert list(result.index["year"]) == [1990, 1991]
    assert list(result.index["index"]) == approx([1, 3])


@pytest.mark.parametrize("year", [2001, 2009])
def test_a_year_fished_by_its_own_vessel_is_reported_and_left_out(tows, year):
    alone = tows.assign(vessel=tows["vessel"].mask(tows["date"].str.startswith(str(year)), "Newcomer"))
    with pytest.warns(InputWarning, match=rf"year {year} is confounded with 'vessel' \(Newcomer\)"):
        result = standardise_cpue(alone, terms=["vessel"], zeros="drop")
    without = standardise_cpue(alone[alone["vessel"] != "Newcomer"], terms=["vessel"], zeros="drop")
    assert list(result.index["index"]) == approx(list(without.index["index"]))
    assert list(result.year_effects.query("confounded")["year"]) == [year]
    with pytest.raises(InputError, match="Newcomer"):
        standardise_cpue(alone, terms=["vessel"], base_year=year)


def test_confounding_is_reported_for_a_term_that_was_not_chosen():
    frame = table([1, 1, 2, 2], [1, 2, 3, 4], vessel=list("aabb"), power=[300, 300, 500, 500])
    with pytest.warns(InputWarning, match="confounded with 'vessel'.*not chosen"):
        standardise_cpue(frame, candidates=["vessel"])
    for term in ("vessel", "poly(power)"):
        with pytest.raises(InputError, match="confounded"):
            standardise_cpue(frame, terms=[term])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["vesel"]}, "Did you mean 'vessel'"),
        ({"terms": ["poly(vessel, 2)"]}, "row 0, column 'vessel': 'V.' is not a number"),
        ({"terms": ["poly(depth, 0.5)"]}, "DEGREE"),
        ({"terms": ["cut(hour, 12, 6)"]}, "rising"),
        ({"columns": {"catch": "kg"}}, "no column 'kg'"),
        ({"columns": {"date": "vessel"}}, "is not a date"),
        ({"ranges": {"depth": (0, 1)}}, "no tows are left"),
        ({"base_year": 1999}, "no usable tows in 1999"),
        ({"zeros": "ignore"}, "Choose from"),
    ],
)
def test_bad_input(tows, options, message):
    with pytest.raises(InputError, match=message):
        standardise_cpue(tows, **options)


def test_crowding_by_hand():
    frame = pd.DataFrame(
        {
            "date": ["1990-01-01"] * 4 + ["1990-01-02"],
            "area": list("xxxyx"),
            "vessel": list("aabba"),
            "catch": [2, 4, 9, 10, 20],
        }
    ).assign(hours=2, night=[0, 0, 1, 0, 0])
    rates = crowding_table(frame).set_index(["quantity", "vessels"]).loc["catch_rate"]
    assert rates[["tows", "mean"]].T.to_dict("list") == {"1": [2, 7.5], "2": [3, 2.5], "any": [5, 4.5]}
    assert rates["se"]["1"] == approx(2.5)
    by_day = crowding_table(frame, ranges={"night": (0, 0)}).set_index(["quantity", "vessels"])
    assert by_day["mean"]["catch", "2"] == 3
    squares = frame.assign(latitude=[-37.01, -37.1, -37.19, -37.3, -37.1], longitude=176.5)
    pd.testing.assert_frame_equal(crowding_table(squares, cell=0.2), crowding_table(frame))


def test_crowding_stars_the_depths_that_tables_2_and_3_do():
    mean, se, tows = np.array(
        [[363.6, 358.8, 354.5, 358, 373], [1.1, 1.9, 1.5, 2.2, 5.6], [1536, 589, 372, 107, 14]]
    )
    assert list(differs(mean, se, tows, 361.1, 0.8) < 0.05) == [0, 0, 1, 0, 0]
    mean, se, tows = np.array([[367, 359, 354, 356, 374], [1, 2, 2, 3, 6], [1276, 491, 271, 67, 12]])
    assert list(differs(mean, se, tows, 363.2, 0.9) < 0.05) == [1, 0, 1, 1, 0]
