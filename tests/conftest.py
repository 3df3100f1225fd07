import os
import warnings
from functools import cache
from pathlib import Path

import jax
import pytest

import jjm
from jjm.cli import compile_for_small_loops

pytest_plugins = ["tests.fixtures.regression", "tests.fixtures.trend"]

# Tests spend their time compiling, not running.
os.environ.setdefault("JJM_QUICK_COMPILE", "1")
compile_for_small_loops()
jax.config.update("jax_numpy_rank_promotion", "raise")

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


@pytest.fixture(scope="session")
def reference():
    """The folder of official inputs and results, which is not part of the project."""
    if not REFERENCE.is_dir():
        pytest.skip("needs the reference cases in ../shared/reference")
    return REFERENCE


@pytest.fixture(scope="session")
def reference_fit(reference, tmp_path_factory):
    """Our fit of a reference case from the default start, made once and shared between test processes."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    @cache
    def fitted(case):
        stored = folder / f"fit of {case}"
        if not (stored / "fit.nc").exists():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jjm.InputWarning)
                fit = jjm.fit(jjm.load(reference / "jjm" / "config" / f"{case}.ctl"))
            jjm.save_fit(fit, stored)
            return fit
        return jjm.open_fit(stored)

    return fitted
