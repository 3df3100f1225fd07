"""`jjm fit`, its four files, and `fit.nc` reopened."""

import json

import h5netcdf
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jjm
from jjm.cli import main
from tests.paths import SMALL_CTL


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert run("fit", SMALL_CTL, "--out", out, "--set", "M=0.25") == 0
    return out


def test_the_files(folder):
    assert sorted(p.name for p in folder.iterdir()) == [
        "at_age.csv",
        "fit.nc",
        "parameters.csv",
        "series.csv",
        "summary.json",
    ]
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["converged"] is True and summary["max_gradient"] < 1e-5 and summary["set"] == {"M": 0.25}
    assert sum(summary["components"].values()) == pytest.approx(summary["objective"])
    assert set(summary["inputs"]) == {"small.ctl", "small.dat"} and "jax" in summary["versions"]
    series = pd.read_csv(folder / "series.csv")
    assert list(series) == ["quantity", "stock", "year", "estimate", "se"]
    for quantity in ("ssb", "biomass", "recruitment", "f"):
        rows = series[series["quantity"] == quantity]
        assert len(rows) == 20 and rows["year"].is_monotonic_increasing and (rows["se"] > 0).all()
    m = pd.read_csv(folder / "parameters.csv", index_col="parameter").loc["M[1]"]
    assert (m["estimate"], m["status"]) == (0.25, "fixed")
    with xr.open_datatree(folder / "fit.nc") as tree:
        assert tree["derived"]["ssb"].dims == ("stock", "year")


def test_a_changed_model_reopens_alone_and_gives_its_objective(folder, tmp_path):
    model = jjm.open_fit(folder).model.peel(2)
    value, weight = model.observed("fishery_age")
    model = model.with_observed({"fishery_age": jjm.Observed(value, weight / 2)})
    fit = jjm.fit(model)
    jjm.save_fit(fit, tmp_path)
    again = jjm.open_fit(tmp_path / "fit.nc")
    assert again.model.objective(again.estimate) == pytest.approx(fit.objective, rel=1e-13)
    assert again.model.last_year == model.last_year and again.components == fit.components
    for table in ("series", "parameter_table", "observations", "covariance", "quantities"):
        pd.testing.assert_frame_equal(getattr(again, table), getattr(fit, table))


def test_no_hessian_leaves_errors_empty(tmp_path):
    assert run("fit", SMALL_CTL, "--out", tmp_path, "--no-hessian") == 0
    assert pd.read_csv(tmp_path / "series.csv")["se"].isna().all()


def test_a_fit_that_does_not_converge_is_written_marked_and_exits_1(folder, tmp_path):
    model = jjm.open_fit(folder).model
    unseen = {
        name: jjm.Observed(o.value, 0 * o.weight) for name in model.labels for o in [model.observed(name)]
    }
    jjm.save_fit(jjm.fit(model.with_observed(unseen)), tmp_path / "first")
    assert run("fit", tmp_path / "first", "--out", tmp_path / "second") == 1
    summary = json.loads((tmp_path / "second" / "summary.json").read_text())
    assert summary["converged"] is False and "unavailable" in summary["warnings"][0]


def test_bad_input_exits_2_and_overwrites_nothing(folder, capsys):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert run("fit", SMALL_CTL, "--out", folder, "--set", "steepness=1.5") == 2
    assert "steepness[1], 1.5, is outside its bounds" in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def own(p, data):
    return {
        "y/obs": jjm.Normal("y/obs", p["line"][0] + p["line"][1]["slope"] * data["x"], jnp.exp(p["log_sd"]))
    }


def test_a_users_own_model_reopens_without_its_code(tmp_path):
    data = {"x": np.arange(5.0), "y/obs": np.array([1.0, 2.2, np.nan, 3.9, 5.1])}
    model = jjm.Model(own, {"line": (0.0, {"slope": 0.0}), "log_sd": 0.0}, data)
    fit = jjm.fit(model)
    jjm.save_fit(fit, tmp_path)
    again = jjm.open_fit(tmp_path)
    assert again.parameters == fit.parameters and again.se == fit.se and repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.observations, fit.observations)
    with pytest.raises(jjm.InputError, match="model=your_model"):
        jjm.fit(again.model)
    assert jjm.fit(jjm.open_fit(tmp_path, model=model).model).objective == pytest.approx(fit.objective)


def test_a_fit_reopens_only_with_the_model_that_was_fitted(tmp_path):
    def build(y):
        data = {"x": np.arange(5.0), "y/obs": y}
        labels = {"y/obs": jjm.Labels("index", "survey", np.arange(2000, 2005))}
        return jjm.Model(own, {"line": (0.0, {"slope": 0.0}), "log_sd": 0.0}, data, labels=labels)

    y = np.array([1.0, 2.2, 2.7, 3.9, 5.1])
    jjm.save_fit(jjm.fit(build(y)), tmp_path)
    for other in (build(y + 1), build(y).with_priors({"log_sd": jjm.priors.Normal(0, 1)})):
        with pytest.raises(jjm.InputError, match="does not give the stored objective"):
            jjm.open_fit(tmp_path, model=other)
    model = build(jjm.Observed(y, np.ones(5)))
    jjm.save_fit(jjm.fit(model.peel(1)), tmp_path)
    assert jjm.open_fit(tmp_path, model=model).model.last_year == 2003


def test_elements_labelled_by_dates_keep_their_names(tmp_path):
    days = pd.date_range("2020-01-01", periods=2)
    model = jjm.Model(
        lambda p, _: (p["x"] - 1) ** 2, {"x": [0, 0]}, dims={"x": ["day"]}, coords={"day": days}
    )
    jjm.save_fit(jjm.fit(model), tmp_path)
    assert list(jjm.open_fit(tmp_path, model=model).covariance) == [f"x[{day}]" for day in days]


def test_damaged_and_newer_files_are_refused_by_name(folder, tmp_path):
    path, content = tmp_path / "fit.nc", (folder / "fit.nc").read_bytes()
    for broken in (b"", b"not netCDF", content[: len(content) // 2]):
        path.write_bytes(broken)
        with pytest.raises(jjm.InputError, match=r"fit\.nc: this is not a jjm fit, or it is damaged"):
            jjm.open_fit(path)
    path.write_bytes(content)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(jjm.InputError, match="Upgrade jjm"):
        jjm.open_fit(path)
