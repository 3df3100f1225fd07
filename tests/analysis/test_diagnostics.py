import numpy as np
import pytest

import jjm
from jjm.analysis.reweighting import ta18

POSITION = np.tile(np.arange(12), 2)  # of the year of each of the trend's observations


def size_at(estimate, position):
    return np.exp(estimate[0] + estimate[1] * (position - 5.0))


def test_mohns_rho_matches_least_squares(trend_fit, least_squares):
    result = jjm.retro(trend_fit, peels=3)
    base = least_squares()[0]
    peeled = {last: least_squares(last >= POSITION)[0] for last in (10, 9, 8)}
    rho = np.mean([size_at(estimate, last) / size_at(base, last) - 1 for last, estimate in peeled.items()])
    assert result.rho[["quantity", "peels"]].to_numpy().tolist() == [["size", 3]]
    assert result.rho["rho"][0] == pytest.approx(rho, rel=1e-4)
    assert list(result.groupby("peel")["year"].max()) == [2012, 2011, 2010, 2009]
    assert result.peels["objective"][0] == pytest.approx(trend_fit.objective, abs=1e-9)
    np.testing.assert_allclose(result.loc[result["peel"] == 0, "se"], trend_fit.derived_errors["size"])
    assert "rho" in repr(result)


def test_a_failed_peel_stays_out_of_rho(trend_fit):
    result = jjm.retro(trend_fit, peels=3)
    table = result.assign(converged=result["peel"] != 3)
    table.loc[table["peel"] == 3, "estimate"] = 1e9
    rho = jjm.analysis.retrospective.mohns_rho(table)
    assert rho["peels"][0] == 2 and rho["rho"][0] == pytest.approx(jjm.retro(trend_fit, 2).rho["rho"][0])


@pytest.mark.parametrize(
    ("peels", "message"), [(0, "whole number"), (2.5, "whole number"), (11, "cannot peel")]
)
def test_bad_peels_are_refused(trend_fit, peels, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.retro(trend_fit, peels=peels)


@pytest.mark.parametrize("horizon", [1, 2])
def test_mase_matches_least_squares(trend_fit, least_squares, horizon):
    result, logs = jjm.hindcast(trend_fit, 3, horizon=horizon), np.log(trend_fit.model.data["index"].value)
    ours, naive = np.zeros(2), np.zeros(2)
    for target in (9, 10, 11):
        estimate = least_squares(target - horizon >= POSITION)[0]
        ours += np.abs(logs[:, target] - np.log(size_at(estimate, target)) - [0, estimate[2]])
        naive += np.abs(logs[:, target] - logs[:, target - horizon])
    np.testing.assert_allclose(result.mase["mase"], ours / naive, rtol=1e-5)
    assert list(result.mase["predictions"]) == [3, 3]


def test_a_linear_model_is_unbiased_and_covers(trend_fit, least_squares):
    result = jjm.self_test(trend_fit, 200, seed=3, thorough=False)
    slope, se = result[result["quantity"] == "slope"].iloc[0], np.sqrt(least_squares()[1][1, 1])
    assert slope["replicates"] == 200 and slope["truth"] == trend_fit.parameters["slope"]
    assert slope["mean_se"] == pytest.approx(se, rel=1e-6)
    # Three standard errors of a mean, an sd and a share of 200.
    assert abs(slope["bias"]) < 3 * se / np.sqrt(200)
    assert slope["sd"] == pytest.approx(se, rel=3 / np.sqrt(400))
    assert slope["coverage"] == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 200))
    again, other = (jjm.self_test(trend_fit, 2, seed=seed).runs["objective"] for seed in (3, 4))
    np.testing.assert_allclose(again, result.runs["objective"][:2], atol=1e-8)
    assert not np.allclose(again, other)


def test_sensitivities_to_other_models_and_to_each_source(trend_fit, least_squares):
    result = jjm.sensitivity(trend_fit, {"flat": trend_fit.model.fix({"slope": 0.02})}, drop=True)
    assert list(result["run"]) == ["base", "flat", "without index:A", "without index:B"]
    assert result["size"][1] == pytest.approx(np.exp(least_squares(slope=0.02)[0][0] + 0.12))
    # B alone cannot tell its q from the level. Without B, its q has no effect and is held.
    assert list(result["status"]) == ["gradient", "gradient", "singular", "gradient"]
    estimate, covariance, _ = least_squares(slice(12))
    size, way = size_at(estimate, 11), np.array([1, 6, 0])
    assert result["parameters"][3] == 2 and result["size"][3] == pytest.approx(size, rel=1e-6)
    assert result["size_se"][3] == pytest.approx(size * np.sqrt(way @ covariance @ way), rel=1e-5)
    assert len(result.series) == 4 * 12
    with pytest.raises(jjm.InputError, match="no source of data 'C'"):
        jjm.sensitivity(trend_fit, drop=["C"])


def test_ta18_by_hand():
    # Expected mean 0.5 and variance 0.25, so with 25 fish the residuals are 1, -1 and 3: variance 4.
    observed = np.array([[0.4, 0.6], [0.6, 0.4], [0.2, 0.8]])
    assert ta18(observed, np.full((3, 2), 0.5), np.full(3, 25.0), np.array([0.0, 1.0])) == pytest.approx(0.25)


def test_francis_needs_compositions(trend_fit):
    with pytest.raises(jjm.InputError, match="nothing to reweight"):
        jjm.francis(trend_fit)


def test_a_hindcast_names_what_only_the_hidden_years_inform(trend, trend_fit):
    value, weight = trend_fit.model.observed("index")
    weight = weight.copy()
    weight[1, :-1] = 0  # index B is seen in the last year alone
    late = jjm.fit(trend().with_observed({"index": jjm.Observed(value, weight)}))
    assert "hidden years inform log_q" in jjm.hindcast(late, 1).warnings[0]
    assert not jjm.hindcast(trend_fit, 1).warnings
