import numpy as np
import pandas as pd
import pytest
from pytest import approx
from statsmodels.regression.linear_model import OLS

from jjm.surveys import pot_catch_rates, simulated, site_rank_test, variance_explained

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")


@pytest.fixture(scope="module")
def sets():
    return pot_catch_rates(simulated("pots"), simulated("strata")).sets


def noise(seed, count=24, predictors=3):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(count, predictors))).add_prefix("x")
    return frame.assign(stratum=np.arange(count) % 3, y=rng.normal(size=count))


def test_screening_is_repeated_without_each_set():
    """Against plain refits, with forward selection inside the loop."""
    frame = noise(2)
    frame["y"] += 0.35 * frame["x0"]
    design, errors = (
        pd.concat([pd.get_dummies(frame["stratum"], dtype=float), frame.filter(like="x")], axis=1),
        [],
    )
    for i in frame.index:
        y, x = frame["y"].drop(i).to_numpy(), design.drop(i).to_numpy()
        used = [0, 1, 2]
        while (
            best := min(
                [used, *([*used, j] for j in range(6) if j not in used)],
                key=lambda c: OLS(y, x[:, c]).fit().aic,
            )
        ) != used:
            used = best
        errors.append(
            [
                design.to_numpy()[i, c] @ OLS(y, x[:, c]).fit().params - frame["y"][i]
                for c in ([0, 1, 2], used)
            ]
        )
    null, full = np.square(errors).sum(axis=0)
    table = variance_explained(frame, ["poly(x0)", "poly(x1)", "poly(x2)"], response="y", transform="none")
    assert table["pve"][0] == approx(100 * (null - full) / null)
    assert table["used"].between(0, 1, "neither").any()


def test_useless_predictors_are_worse_than_none():
    names = [f"poly(x{i})" for i in range(10)]
    found = [
        variance_explained(noise(seed, 30, 10), names, response="y", transform="none")["pve"][0]
        for seed in range(5)
    ]
    assert np.mean(found) < -10


def test_relative_depth_is_depth_over_its_stratum_mean():
    depth = np.array([10, 20, 30, 100, 200, 300.0])
    frame = pd.DataFrame(
        {"stratum": list("aaabbb"), "depth": depth, "catch_rate": np.exp([1, 2, 3, 5, 6, 7])}
    )
    assert variance_explained(frame, ["relative(depth)"], screen=False)["pve"][0] == approx(100)


def test_sites_that_keep_their_quality_are_found_by_both_methods(sets):
    table = variance_explained(sets, ["site"], screen=False)
    assert table["sets"][0] == sets["site"].duplicated(keep=False).sum()
    assert table["pve"][0] > 30
    assert (site_rank_test(sets)["p"] < 0.05).all()


def test_rank_test_against_the_exact_distribution():
    # Of the 24 orders of four sites, one has a correlation of 1 and three have 0.8.
    frame = pd.DataFrame(
        {
            "year": [1] * 4 + [2] * 4,
            "stratum": 1,
            "site": list("abcd") * 2,
            "catch_rate": [1, 2, 3, 40, 5, 6, 9, 8],
        }
    )
    row = site_rank_test(frame, replicates=20_000).iloc[0]
    assert row["correlation"] == approx(0.8)
    assert row["p"] == approx(4 / 24, abs=0.01)
