import numpy as np
import pandas as pd
import pytest
from pytest import approx

from jjm.errors import InputError, InputWarning
from jjm.surveys import age_frequency, compare_keys, length_frequency, pot_catch_rates, simulated
from tests.surveys import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
STRATA = pd.DataFrame({"stratum": ["A", "B"], "area": [1, 3], "sites": [4, 2], "subarea": ["in", "out"]})


def pots(**strata):
    sets = [(stratum, catches) for stratum, own in strata.items() for catches in own]
    rows = [
        (stratum, number, catch) for number, (stratum, catches) in enumerate(sets, 1) for catch in catches
    ]
    return pd.DataFrame(rows, columns=["stratum", "set", "catch"])


def fish(*rows):
    return pd.DataFrame(rows, columns=["set", "sex", "length", "count"])


def aged(*rows):
    return pd.DataFrame(rows, columns=["stratum", "sex", "length", "age"])


POTS = pots(A=[[0, 2], [4, 6]], B=[[1, 1], [2, 4]])  # set means 1, 5 and 1, 3


@pytest.mark.parametrize(
    ("method", "variances", "tolerance"),
    [
        ("set", (4, 1), 1e-12),
        ("pot", (20 / 12, 6 / 12), 1e-12),
        ("bootstrap", ((4 + 0.5) / 2, (1 + 0.25) / 2), 0.03),  # between sets, plus within them
        ("finite-bootstrap", (4 / 2 * 2 / 3 + 0.5 / 2, 0.25 / 2), 0.03),  # 2 of 4 sites, and 2 of 2
    ],
)
def test_catch_rate_and_cv_by_hand(method, variances, tolerance):
    result = pot_catch_rates(POTS, STRATA, cv=method, replicates=6000)
    assert result.index["index"][0] == approx((3 + 3 * 2) / 4)
    assert list(result.strata["se"]) == approx(np.sqrt(variances), rel=tolerance)
    assert result.index["cv"][0] == approx(np.sqrt(variances[0] + 9 * variances[1]) / 9, rel=tolerance)


def test_pot_based_cvs_are_too_low_when_pots_in_a_set_are_correlated():
    rng, surveys = np.random.default_rng(8), 60
    frame = pd.DataFrame(np.ndindex(surveys, 2, 10, 6), columns=["year", "stratum", "set", "pot"])
    frame["catch"] = np.repeat(rng.gamma(4, 1 / 4, surveys * 20), 6) * rng.gamma(4, 1 / 4, len(frame))
    frame = frame.assign(year=frame["year"] + 1, stratum=frame["stratum"].map({0: "A", 1: "B"}))
    true_cv = np.sqrt((1 / 4 + 1.25 / 4 / 6) / 10 * (1 + 9) / 16)
    by_set, by_pot = (pot_catch_rates(frame, STRATA, cv=cv).index for cv in ("set", "pot"))
    assert by_set["index"].std() == approx(true_cv, rel=0.2)
    assert np.sqrt((by_set["cv"] ** 2).mean()) == approx(true_cv, rel=0.08)
    assert by_pot["cv"].mean() < 0.65 * true_cv


def test_one_set_unequal_pots_and_lost_pots():
    with pytest.warns(InputWarning) as caught:
        result = pot_catch_rates(pots(A=[[0, 0, 3], [5, None]], B=[[6]]), STRATA)
    assert "lost pot (row 4)" in str(caught[0].message) and "Stratum B has one set" in str(caught[1].message)
    assert list(result.strata["catch_rate"]) == [3, 6]
    assert list(result.strata["se"]) == approx([2, 6 * np.sqrt(8) / 3])
    assert list(result.strata["se_borrowed"]) == [False, True]
    with pytest.warns(InputWarning, match="Stratum B has no sets"):
        assert pot_catch_rates(pots(A=[[1], [3]]), STRATA).index["index"][0] == 2


def test_recruited_fish_by_hand():
    lengths = fish(
        (1, "M", 10, 3), (1, "U", 30, 1), (3, "F", 29, 2), (4, "F", 40, 1)
    )  # set 2 was not measured
    with pytest.warns(InputWarning, match="Set 2 had a catch but no lengths"):
        result = pot_catch_rates(POTS, STRATA, lengths=lengths, recruited_length=30, length_weight=(1, 3))
    assert list(result.sets["recruited_rate"]) == approx([0.9, 4.5, 0, 3])
    assert result.recruited["index"][0] == approx((2.7 + 3 * 1.5) / 4)


def test_set_means_weigh_the_sexes_equally_and_need_enough_fish():
    lengths = fish((1, "M", 40, 30), (1, "F", 20, 10), (1, "U", 99, 5), (2, "M", 40, 9), (2, "F", 20, 2))
    sets = pot_catch_rates(POTS, STRATA, lengths=lengths).sets
    assert list(sets["mean_length"][:2]) == approx([30, np.nan], nan_ok=True)
    assert list(sets["proportion_male"][:2]) == approx([0.75, np.nan], nan_ok=True)


LENGTHS = fish((1, "M", 20, 4), (2, "F", 20, 4), (3, "M", 20, 4), (4, "M", 22, 4))  # 1/4, 1/4, 3/4, 3/4 a pot


def test_length_frequency_by_hand():
    table = length_frequency(POTS, STRATA, LENGTHS)
    assert table[["lower", "male", "female"]].to_numpy().tolist() == [
        [20, 1, 0.25],
        [21, 0, 0],
        [22, 0.75, 0],
    ]
    assert list(table["length"]) == [20.5, 21.5, 22.5]
    scaled = length_frequency(POTS, STRATA, LENGTHS, length_weight=(0.01, 1))
    assert (scaled["value"] * 0.01 * scaled["lower"]).sum() == approx(2.25)  # the catch rate


OTOLITHS = aged(("A", "M", 20, 2), ("B", "M", 20, 3), ("A", "F", 20, 4), ("A", "M", 22, 5))


def test_age_frequency_by_sex_and_subarea_by_hand():
    pooled = age_frequency(POTS, STRATA, LENGTHS, OTOLITHS, replicates=5)
    assert list(pooled.ages["value"]) == approx([2 / 8, 2 / 8, 1 / 8, 3 / 8])
    assert pooled.filled.empty
    split = age_frequency(POTS, STRATA, LENGTHS, OTOLITHS, by_subarea=True, replicates=5)
    assert list(split.ages["value"]) == approx([1 / 8, 3 / 8, 1 / 8, 3 / 8])
    assert split.filled.to_numpy().tolist() == [["out", "male", 22, 3 / 8, "other subareas"]]
    grouped = age_frequency(POTS, STRATA, LENGTHS, OTOLITHS, ages=(3, 4), replicates=5).ages
    assert list(grouped["value"]) == approx([0.5, 0.5]) and list(grouped["plus_group"]) == [False, True]


def test_a_length_without_otoliths_takes_the_nearest_of_its_sex():
    lengths = fish(*((number, "M", 21, 1) for number in range(1, 5)))
    with pytest.warns(InputWarning, match="100.0% of the fish"):
        result = age_frequency(POTS, STRATA, lengths, OTOLITHS, replicates=5)
    assert list(result.ages["value"]) == approx([1 / 3, 1 / 3, 0, 1 / 3])
    assert list(result.filled["rule"]) == ["nearest length"]


def test_unsexed_fish_follow_the_sex_ratio_of_the_catch_not_of_the_otoliths():
    lengths = fish(
        *((n, sex, 20, count) for n in range(1, 5) for sex, count in (("M", 1), ("F", 3), (None, 4)))
    )
    assert list(age_frequency(POTS, STRATA, lengths, OTOLITHS, replicates=5).ages["value"]) == approx(
        [1 / 8, 1 / 8, 3 / 4, 0]
    )


def test_age_frequencies_are_unbiased_and_their_cv_matches_the_scatter_between_surveys():
    tables = simulate.potting(np.random.default_rng(3), years=range(1, 13), sets=4, decline=1)
    result = age_frequency(**tables, replicates=60, ages=(2, 14))
    values = result.ages.pivot(index="year", columns="age", values="value")
    truth = np.bincount(np.minimum(simulate.AGES, 14), simulate.AT_AGE)[2:]
    assert list(values.mean()) == approx(truth, abs=0.02)
    assert result.precision["mean_weighted_cv"].mean() == approx(values.std().sum(), rel=0.25)


def test_key_comparison_by_hand():
    otoliths = aged(
        *(("A", "M", 30, age) for age in (3, 5)), *(("A", "F", 30, age) for age in (6, 8)), ("A", "M", 31, 9)
    )
    row = compare_keys(otoliths).iloc[0]
    assert list(row[["difference", "lower", "upper"]]) == approx(
        [3, 3 - 4.302653 * 2**0.5, 3 + 4.302653 * 2**0.5]
    )


def test_table_13_leaves_four_otoliths_to_compare():
    six = {25: 1, 36: 1, 43: 2, 46: 1, 47: 1, 49: 3, 50: 2, 51: 1, 52: 2, 53: 1, 54: 1, 55: 3, 57: 1}
    seven = {24: 2, 26: 1, 27: 2, 28: 1, 29: 2, 30: 3, 31: 1, 33: 4, 34: 4, 35: 3, 36: 3, 37: 2, 38: 4, 39: 4}
    seven |= {40: 2, 41: 3, 42: 2, 44: 1, 48: 1}
    rows = [(name, *pair) for name, counts in ((6, six), (7, seven)) for pair in counts.items()]
    otoliths = pd.DataFrame(rows, columns=["stratum", "length", "count"]).assign(sex="M", age=7)
    table = compare_keys(otoliths, by="stratum")
    assert table[["length", "first_otoliths", "second_otoliths"]].to_numpy().tolist() == [
        ["36", 1, 3],
        ["all", 1, 3],
    ]
    assert table["lower"].isna().all()  # no interval where age does not vary


def test_own_column_names_in_some_tables():
    renamed = simulated("pots").rename(columns={"stratum": "Estrato", "catch": "kg"})
    result = pot_catch_rates(renamed, simulated("strata"), columns={"stratum": "Estrato", "catch": "kg"})
    pd.testing.assert_frame_equal(result.index, pot_catch_rates(simulated("pots"), simulated("strata")).index)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strata": STRATA[:1]}, "row 4, column 'stratum': strata has no stratum 'B'"),
        ({"strata": pd.concat([STRATA, STRATA])}, "'A' is given twice"),
        ({"strata": STRATA.assign(sites=1), "cv": "finite-bootstrap"}, "at least the 2 fished"),
        ({"pots": POTS.assign(catch=-1)}, "at least 0"),
        ({"pots": POTS.assign(pot=1)}, "pot '1' is given twice"),
        ({"lengths": fish((9, "M", 20, 1))}, "no set '9'"),
        ({"lengths": fish((1, "H", 20, 1))}, "'H' is not a sex"),
        ({"lengths": LENGTHS, "pots": POTS.assign(catch=0)}, "have no catch"),
        ({"lengths": LENGTHS, "recruited_length": 30}, "length_weight"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        pot_catch_rates(**{"pots": POTS, "strata": STRATA} | change)


def test_letter_case_does_not_hide_an_optional_column():
    both = pd.concat([POTS.assign(Year=2000), POTS.assign(Year=2004, catch=2 * POTS["catch"])])
    assert list(pot_catch_rates(both, STRATA).index["index"]) == approx([2.25, 4.5])
