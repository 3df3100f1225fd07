"""The catch-at-age model against ASAP's results on real assessments."""

import json

import pytest

import jjm

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")]

CASES = ["bluefish", "bsb_north", "gb_haddock", "ns_cod", "pollock", "sim_c1", "snema_yellowtail"]


def fitted(folder):
    (path,) = folder.glob("*.[dD][aA][tT]")
    return jjm.fit(jjm.load(path))


@pytest.mark.parametrize("case", CASES)
def test_the_default_start_reaches_asaps_results(reference, case):
    fit = fitted(reference / "asap" / case)
    expected = json.loads((reference / "asap" / case / "expected.json").read_text())
    assert fit.converged
    assert fit.model.coords["year"][0] == expected["first_year"]
    for ours, theirs in (("ssb", "ssb"), ("recruitment", "recruitment"), ("fbar", "average_f")):
        assert fit.derived_values[ours][0] == pytest.approx(expected[theirs], rel=1e-3)
    assert fit.derived_errors["ssb"][0] == pytest.approx(expected["ssb_se"], rel=1e-2)


def test_zero_catches_are_fitted_exactly(reference):
    fit = fitted(reference / "asap" / "summer_flounder")
    zero = fit.model.observed("catch").value == 0
    assert fit.converged and zero.sum() == 7
    assert not fit.detail_values["catch"][zero].any()
    assert (fit.derived_errors["ssb"] > 0).all()
    assert any("7 catches are zero" in warning for warning in fit.warnings)
