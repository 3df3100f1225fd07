from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from jjm.errors import InputError, InputWarning
from jjm.io.tables import Column, read_table
from jjm.surveys import species_proportions, split_by_species
from tests.surveys import simulate

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
SPECIES = ["JMD", "JMM", "JMN"]


def printed(name):
    path = Path(__file__).parent / "papers" / f"taylor_{name}.csv"
    return read_table(path, [Column("year", "year")], others=Column("", missing=True)).to_frame()


@pytest.fixture
def tows():
    """Of trip 1's 80 t, 40 t were sampled and 12.5 t of those are A. Trip 2 is all A. Trip 3 is unsampled."""
    rows = [(1, 10, 5, 5), (1, 30, 1, 3), (1, 40, None, None), (2, 20, 7, None), (3, 500, None, None)]
    return pd.DataFrame(rows, columns=["trip", "catch", "A", "B"]).assign(date="1990-11-20")


def test_tow_to_trip_to_period_by_hand(tows):
    landings = pd.DataFrame({"year": 1990, "month": [9, 10, 12], "catch": [999, 40, 200]})
    table = species_proportions(tows, ["A", "B"], landings=landings)
    assert list(table["proportion"]) == approx([0.45, 0.55])
    assert table["cv"][0] == approx(
        np.std([0.5, 0.25, 1], ddof=1) / np.sqrt(3) / (1.75 / 3) * np.sqrt(1 - 60 / 240)
    )
    assert list(table.loc[0, ["year", "quarter", "tows", "trips"]]) == [1990, 4, 3, 2]
    with pytest.raises(InputError, match="same units"):
        species_proportions(tows, ["A", "B"], landings=landings.assign(catch=1))


def test_a_trip_is_divided_between_the_periods_that_it_spans(tows):
    tows["date"] = ["1990-09-30", "1990-10-01", "1990-10-02", "1991-01-01", "1991-01-01"]
    table = species_proportions(tows, ["A", "B"], by="year", year_start=10)
    assert list(table["year"][::2]) == [1989, 1990]
    assert list(table["proportion"][::2]) == approx([0.5, (70 / 4 + 20) / 90])
    assert list(split_by_species(tows, table)["A"]["catch"][:2]) == approx([5, 12.5])
    by_month = species_proportions(tows, ["A", "B"], by="month")
    assert list(by_month["proportion"][::2]) == approx([0.5, 0.25, 0.625, 0.625, 1])


def test_table_11_interpolated_quarters():
    table = printed(11).set_index(["year", "quarter"])
    gaps = [(1990, 3), (1995, 2), (1995, 4)]
    with pytest.warns(InputWarning, match="1990 quarter 3, 1995 quarter 2, 1995 quarter 4"):
        found = species_proportions(table.drop(gaps).reset_index().assign(trip=1, catch=1), SPECIES)
    found = found[found["interpolated"]].pivot(
        index=["year", "quarter"], columns="species", values="proportion"
    )
    assert list(found.index) == gaps
    wrong = (found - table.loc[gaps]).abs() > 0.00501
    # The printed row of 1995 quarter 2 sums to 1.08: its JMN should be 0.185, not 0.26.
    assert list(wrong.stack().loc[lambda cells: cells].index) == [(1995, 2, "JMN")]


def test_table_1_from_table_15():
    history = printed(1)
    # 1982-83 is itself the mean of its neighbours, and the calendar year 1982 goes with 1981-82.
    history.loc[history["year"] == 1982, "year"] = 1981
    shares = printed(15).query("year != 1982")
    parts = split_by_species(history[["year", "catch"]], shares, species=[*SPECIES, "JMD+JMN"], extend=True)
    differing = {
        name: list(history["year"][(part["catch"] - history[name]).abs() > 0.011])
        for name, part in parts.items()
    }
    # Table 15 sums to 1.01 in 1990-91 and 1992-93, where Table 1 takes 0.01 less of JMM, and of the pair.
    assert differing == {"JMD": [], "JMN": [], "JMM": [1990, 1992], "JMD+JMN": [1990, 1992]}
    assert parts["JMD"]["interpolated"].sum() == 35 + 3
    with pytest.raises(InputError, match="no proportions for 1946, 1947"):
        split_by_species(history, shares)


def test_bootstrap_of_one_trip_is_the_textbook_one():
    share = np.linspace(0.1, 0.7, 12)
    tows = pd.DataFrame({"trip": 1, "year": 2000, "catch": 5, "A": share, "B": 1 - share})
    row = species_proportions(tows, ["A", "B"], by="year", bootstrap=8000).iloc[0]
    assert row["bootstrap_cv"] == approx(share.std() / np.sqrt(12) / 0.4, rel=0.03)
    assert row["bootstrap_mean"] == approx(0.4, abs=0.002)


def test_recovers_simulated_shares_and_the_bootstrap_covers_them():
    tows = simulate.observed_tows(np.random.default_rng(1), years=range(2000, 2010), trips=9)
    table = species_proportions(tows, SPECIES, bootstrap=200).query("not interpolated")
    truth = np.concatenate([simulate.species_shares(quarter) for quarter in table["quarter"][::3]])
    assert (table["proportion"] - truth).groupby(table["species"]).mean().abs().max() < 0.015
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.9


def test_a_split_index_carries_the_error_of_the_proportion():
    shares = pd.DataFrame({"year": 2000, "species": ["A", "B"], "proportion": [0.25, 0.75], "cv": [0.4, 0.1]})
    part = split_by_species(pd.DataFrame({"year": [2000], "index": 2.0, "cv": 0.3}), shares)["A"]
    assert list(part.loc[0, ["index", "cv"]]) == approx([0.5, 0.5])


def test_quarterly_proportions_cannot_split_yearly_catches():
    with pytest.raises(InputError, match="by quarter"):
        split_by_species(printed(1), printed(11))


def test_a_table_of_catch_and_index_has_both_split():
    shares = pd.DataFrame({"year": [2000], "A": 0.25, "B": 0.75})
    part = split_by_species(pd.DataFrame({"year": [2000], "catch": 100, "index": 2.0}), shares)["A"]
    assert list(part.loc[0, ["catch", "index"]]) == approx([25, 0.5])


def test_a_column_of_fishing_years_does_not_move_dated_tows():
    dates = ["2000-11-10", "2001-02-10", "2001-10-10"]
    tows = pd.DataFrame({"trip": 1, "date": dates, "season": [2000, 2000, 2001], "catch": 10, "A": [1, 5, 9]})
    tows, columns = tows.assign(B=10 - tows["A"]), {"year": "season"}
    table = species_proportions(tows, ["A", "B"], columns=columns).query("species == 'A' and tows > 0")
    assert table[["year", "quarter"]].to_numpy().tolist() == [[2000, 4], [2001, 1], [2001, 4]]
    shares = species_proportions(tows, ["A", "B"], by="year", year_start=10)
    assert list(split_by_species(tows, shares, columns=columns)["A"]["catch"]) == approx([3, 3, 9])
