"""Seven ICES assessments against SAM's own results, from the default start."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jjm

pytestmark = pytest.mark.slow

CASES = (
    "north_sea_cod",
    "cod_correlated",
    "north_sea_herring",
    "herring_ricker",
    "greenland_cod",
    "mackerel",
)


@cache
def fitted(folder):
    return jjm.fit(jjm.load(folder / "model.cfg")), json.loads((folder / "expected.json").read_text())


def assert_series(fit, expected, estimates, errors):
    assert fit.model.coords["year"][0] == expected["first_year"]
    for name in ("ssb", "fbar", "recruitment"):
        (values,), (se,) = fit.derived_values[name], fit.derived_errors[name]
        np.testing.assert_allclose(values, expected[name], rtol=estimates)
        np.testing.assert_allclose(se / values, expected[f"sd_log_{name}"], rtol=errors)
    (catch,) = fit.detail_values["catch"]
    np.testing.assert_allclose(catch[np.isfinite(catch)], expected["catch"], rtol=estimates)


@pytest.mark.parametrize("case", CASES)
def test_a_stock_gives_sams_answer(reference, case):
    fit, expected = fitted(reference / "state_space" / case)
    assert fit.converged
    assert fit.objective == pytest.approx(expected["objective"], abs=1e-3)
    assert_series(fit, expected, 1e-3, 1e-2)


def test_linked_variances_leave_gaps_out_exactly(reference):
    """SAM integrates over each gap, which under a link is approximate, and gets 977.558.

    So the two maximise slightly different functions, and the estimates agree only to 2%.
    """
    fit, expected = fitted(reference / "state_space" / "arctic_haddock")
    assert fit.converged
    assert fit.objective == pytest.approx(977.492, abs=1e-3)
    assert_series(fit, expected, 2e-2, 1e-2)


def test_five_peels_and_mohns_rho(reference):
    fit, expected = fitted(reference / "state_space" / "north_sea_cod")
    retro = jjm.retro(fit, 5)
    np.testing.assert_allclose(retro.peels["objective"][1:], expected["peel_objectives"], atol=1e-3, rtol=0)
    rho = retro.rho.set_index("quantity")["rho"]
    assert rho[list(expected["mohn"])].to_dict() == pytest.approx(expected["mohn"], abs=1e-4)


def test_one_step_ahead_residuals(reference):
    folder = reference / "state_space" / "north_sea_cod"
    fit, sams = fitted(folder)[0], pd.read_csv(folder / "one_step_residuals.csv").dropna()
    # The file's 0.390 and 0.761 come from an inner search that stopped at a gradient of 0.007. These are
    # SAM's own with inner.control = list(tol10 = 0, maxit = 5000, tol = 1e-12).
    sams.loc[sams.eval("year == 1965 and fleet == 1 and age >= 5"), "residual"] = [0.340395, 0.836798]
    sams["source"] = [fit.model.spec.fleets[number - 1].name for number in sams["fleet"]]
    later = sams[sams["year"] >= sams["year"].min() + 2].rename(columns={"age": "bin"})
    both = later.merge(pd.DataFrame(jjm.residuals(fit)), on=["source", "year", "bin"])
    assert len(both) == len(later) == 557
    np.testing.assert_allclose(both["residual_y"], both["residual_x"], atol=0.05, rtol=0)
