import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pytest import approx

from jjm import InputError, InputWarning, plots
from jjm.cli import main
from jjm.surveys import standardise_cpue


@pytest.fixture(scope="module")
def tows():
    rng, n = np.random.default_rng(3), 900
    table = pd.DataFrame(
        {"year": rng.integers(2001, 2007, n), "depth": rng.uniform(20, 400, n), "hours": 1.0}
    )
    table["vessel"], table["area"] = rng.choice(list("ABC"), n), rng.choice(list("NS"), n)
    joint = 0.8 * ((table["vessel"] == "B") & (table["area"] == "S"))
    logs = 0.1 * (table["year"] - 2001) - 0.3 * (np.log(table["depth"]) - 5) ** 2 + joint
    return table.assign(catch=np.exp(logs + rng.normal(0, 0.3, n)))


@pytest.mark.parametrize(
    ("term", "formula"),
    [
        ("poly(log(depth), 2)", "np.log(depth) + I(np.log(depth) ** 2)"),
        ("sqrt(log(depth))", "np.sqrt(np.log(depth))"),
        ("vessel:area", "vessel * area"),
        ("vessel * poly(log(depth), 2)", "vessel * (np.log(depth) + I(np.log(depth) ** 2))"),
        ("vessel:area:log(depth)", "vessel * area * np.log(depth)"),
    ],
)
def test_year_effects_are_those_of_statsmodels(tows, term, formula):
    peer = smf.ols(f"np.log(catch) ~ C(year) + {formula}", tows).fit()
    ours = standardise_cpue(tows, terms=[term]).coefficients.query("term == 'year'")
    assert list(ours["estimate"]) == approx(list(peer.params.filter(like="year")), rel=1e-7)
    assert list(ours["se"]) == approx(list(peer.bse.filter(like="year")), rel=1e-7)


@pytest.mark.parametrize("stop", ["aic", "taylor", "vignaux"])
def test_an_interaction_is_chosen_only_after_its_parts(tows, stop):
    result = standardise_cpue(tows, candidates=["area:vessel", "vessel:area"], stop=stop)
    joint = result.terms.index("area:vessel")
    assert {"area", "vessel"} <= set(result.terms[:joint]) and len(result.terms) == 4
    assert len(plots.cpue_residuals(result).axes) == 5


def test_what_a_transform_cannot_take_is_dropped_aloud(tows):
    with pytest.warns(InputWarning, match="1 with 'depth' outside the range of log"):
        standardise_cpue(tows.assign(depth=[0.0, *tows["depth"][1:]]), terms=["log(depth)"])


@pytest.mark.parametrize(
    ("term", "cause"),
    [("year:area", "no one index"), ("vessel:", "not an interaction"), ("poly(bins(depth, 3), 2)", "inside")],
)
def test_refusals(tows, term, cause):
    with pytest.raises(InputError, match=cause):
        standardise_cpue(tows, terms=[term])


def test_a_header_with_a_colon_is_still_a_column(tows, tmp_path):
    joined = tows.assign(**{"boat:zone": tows["vessel"] + tows["area"]})
    joined.to_csv(tmp_path / "tows.csv", index=False)
    for out, term in (("column", "boat:zone"), ("parts", "vessel:area")):
        with pytest.raises(SystemExit, match="0"):
            main(
                [
                    "survey",
                    "cpue",
                    str(tmp_path / "tows.csv"),
                    "--term",
                    term,
                    "--no-plots",
                    "--out",
                    str(tmp_path / out),
                ]
            )
    column, parts = (pd.read_csv(tmp_path / out / "index.csv") for out in ("column", "parts"))
    pd.testing.assert_frame_equal(column, parts)
