import numpy as np
import pandas as pd
import pytest
from pytest import approx

from jjm.errors import InputError, InputWarning
from jjm.surveys import total_mortality

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
COUNTS = pd.DataFrame(
    {"age": [4, 5, 6, 7, 9], "value": [10, 50, 30, 15, 5]}
)  # from age 5: 100 fish, mean 5.8


@pytest.mark.parametrize(
    ("method", "z"),
    [
        ("ml", np.log(1.8 / 0.8)),
        ("chapman-robson", np.log(1.79 / 0.8)),
        ("regression", -np.polyfit([5, 6, 7, 9], np.log([50, 30, 15, 5]), 1)[0]),
    ],
)
def test_by_hand(method, z):
    assert total_mortality(COUNTS, [5], method=method, replicates=40)["z"][0] == approx(z)
    shares = COUNTS.assign(value=COUNTS["value"] / 110, sample_size=110)
    assert total_mortality(shares, [5], method=method, replicates=40)["z"][0] == approx(z)


def test_an_exact_decline_gives_its_rate_at_every_age_with_nested_intervals():
    ages = pd.DataFrame({"age": np.arange(120), "value": np.exp(-0.3 * np.arange(120))})
    table = total_mortality(ages, range(5, 9), sample_size=3000)
    assert list(table["z"]) == approx([0.3] * 4)
    order = ["high_lower", "medium_lower", "low_lower", "z", "low_upper", "medium_upper", "high_upper"]
    assert (np.diff(table[order]) > 0).all()


def test_medium_intervals_cover_the_truth():
    """Unlike the intervals' own simulation, this runs the stock forward and samples it fish by fish."""
    rng, rows = np.random.default_rng(5), []
    for survey in range(1, 151):
        stock = np.zeros(45)
        for _ in range(45):
            stock = np.append(rng.lognormal(0, 0.7), stock[:-1] * np.exp(-0.4 * rng.normal(1, 0.1)))
        caught = stock * np.clip((np.arange(45) - 1) / 3, 0, 1) ** 2
        read = (rng.choice(45, 400, p=caught / caught.sum()) * rng.normal(1, 0.15, 400)).round().astype(int)
        rows += [(survey, age, count) for age, count in enumerate(np.bincount(read))]
    table = total_mortality(pd.DataFrame(rows, columns=["year", "age", "value"]), [5], replicates=200)
    assert 0.9 <= ((table["medium_lower"] < 0.4) & (table["medium_upper"] > 0.4)).mean() <= 0.99
    assert table["z"].median() == approx(0.4, rel=0.1)


def test_what_cannot_be_estimated_is_said():
    with pytest.warns(InputWarning, match="from 8 on are too few"):
        assert np.isnan(total_mortality(COUNTS, [8])["z"][0])
    shares = COUNTS.assign(value=COUNTS["value"] / 110)
    with pytest.warns(InputWarning, match="no intervals"):
        assert np.isnan(total_mortality(shares, [5])["low_lower"][0])
    with pytest.raises(InputError, match="needs a sample size"):
        total_mortality(shares, [5], method="chapman-robson")
    with pytest.raises(InputError, match="plus group"):
        total_mortality(COUNTS.assign(plus_group=COUNTS["age"] == 9), [5])


def test_an_age_of_recruitment_below_the_youngest_fish_gives_no_z():
    with pytest.warns(InputWarning, match="as young as 3"):
        z = total_mortality(COUNTS, [3, 5], replicates=40)["z"]
    assert list(z) == approx([np.nan, np.log(1.8 / 0.8)], nan_ok=True)
