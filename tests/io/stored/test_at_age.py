"""`at_age.csv`."""

import numpy as np
import pandas as pd
import pytest

import jjm
from tests.paths import ROOT, SMALL_CTL

STORED = ROOT / "tests" / "stored" / "v1"


def evaluated(name):
    model = jjm.load(name)
    return jjm.fit(model.replace(free=np.zeros_like(model.free)))


def by_year_and_age(table, quantity):
    return (
        table[table["quantity"] == quantity].pivot(index="year", columns="age", values="estimate").to_numpy()
    )


@pytest.mark.parametrize(
    ("name", "survival"),
    [
        (SMALL_CTL, lambda f: np.exp(-f)),
        pytest.param("jma7/declivis", lambda f: 1 - f, marks=pytest.mark.slow),
        pytest.param("horse_mackerel/base", lambda f: 1 - f, marks=pytest.mark.slow),
    ],
    ids=["catch_at_age", "stock_reduction", "aspm"],
)
def test_f_and_m_carry_each_cohort_to_the_next_year(name, survival, tmp_path):
    fit = evaluated(name)
    assert "at_age.csv" in jjm.save_fit(fit, tmp_path)
    table = pd.read_csv(tmp_path / "at_age.csv")
    assert list(table) == ["quantity", "stock", "fleet", "year", "age", "estimate"]
    numbers, f = by_year_and_age(table, "numbers"), by_year_and_age(table, "f")
    left = numbers * survival(f) * np.exp(-np.ravel(fit.parameters["M"])[0])
    assert f.max() > 0.01 and numbers[1:, 1:-1] == pytest.approx(left[:-1, :-2], rel=1e-9)


def test_a_fit_without_ages_removes_an_earlier_table_but_not_the_users(tmp_path):
    jjm.save_fit(jjm.open_fit(STORED / "catch_at_age"), tmp_path)
    assert (tmp_path / "at_age.csv").exists()
    production = jjm.open_fit(STORED / "production")
    jjm.save_fit(production, tmp_path)
    assert not (tmp_path / "at_age.csv").exists()
    (tmp_path / "at_age.csv").write_text("year,age,value\n")
    jjm.save_fit(production, tmp_path)
    assert (tmp_path / "at_age.csv").read_text() == "year,age,value\n"
