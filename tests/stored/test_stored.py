"""Files that a release wrote still open whole. They are never rewritten: a new format adds a folder.

Each is compared with the plain tables that were written beside it, and its model is evaluated afresh.
"""

import json
import shutil
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.engine.batches import batch, checkpoint
from jjm.io.stored import fit as stored_fit
from jjm.io.stored import posterior as stored_posterior

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("error::jjm.errors.InputWarning")


def folders(pattern):
    paths = sorted(path.parent for path in HERE.glob(f"v*/*/{pattern}"))
    return pytest.mark.parametrize("folder", paths, ids=lambda path: path.relative_to(HERE).as_posix())


def assert_numbers_match(table, path):
    written = pd.read_csv(path).select_dtypes("number").dropna(axis="columns", how="all")
    assert written.size
    np.testing.assert_allclose(table[list(written)].to_numpy(float), written, rtol=1e-9)


@folders("fit.nc")
def test_a_stored_fit_opens_with_its_results_and_its_model(folder):
    fit, summary = jjm.open_fit(folder), json.loads((folder / "summary.json").read_text("utf-8"))
    assert (fit.converged, fit.components) == (summary["converged"], summary["components"])
    assert_numbers_match(fit.series, folder / "series.csv")
    assert_numbers_match(fit.parameter_table, folder / "parameters.csv")
    assert fit.model.components(fit.estimate) == pytest.approx(summary["components"], rel=1e-9, abs=1e-9)


@folders("model.toml")
def test_a_stored_model_file_gives_the_objective_that_it_gave(folder):
    fit = jjm.open_fit(folder)
    assert jjm.load(folder / "model.toml").objective(fit.estimate) == pytest.approx(fit.objective, rel=1e-9)


@folders("posterior.nc")
def test_a_stored_posterior_opens_with_its_draws_and_its_model(folder):
    posterior = jjm.open_posterior(folder)
    assert_numbers_match(posterior.table, folder / "posterior.csv")
    objective = posterior.fit.model.objective(posterior.draws[0, -1])
    assert objective == pytest.approx(-posterior.sample_stats["lp"].values[0, -1], rel=1e-9)


@folders("profile.checkpoint.*")
def test_a_stored_batch_resumes_with_nothing_left_to_fit(folder, tmp_path, monkeypatch):
    fit = jjm.open_fit(HERE / "v1" / "production")
    saved = shutil.copy(next(folder.glob("profile.checkpoint.*")), tmp_path)
    monkeypatch.setattr(batch, "solve", lambda *_: pytest.fail("a saved cell was fitted again"))
    table = jjm.profile(fit, {"r": [0.1, 0.2, 0.3]}, checkpoint=saved)
    assert_numbers_match(table, folder / "profile.csv")


def test_every_format_version_has_a_stored_file():
    def version(path):
        if ".checkpoint" in path.suffixes:
            return json.loads(path.read_bytes().splitlines()[0])["format_version"]
        with h5netcdf.File(path, "r") as file:
            return int(file.attrs["format_version"])

    for module, name in (
        (stored_fit, "fit.nc"),
        (stored_posterior, "posterior.nc"),
        (checkpoint, "*.checkpoint.*"),
    ):
        assert set(map(version, HERE.glob(f"v*/*/{name}"))) == set(range(1, module.FORMAT_VERSION + 1))
