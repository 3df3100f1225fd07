"""What TMB's users rely on, against TMB's own results."""

import json

import numpy as np
import pytest

import jjm
from jjm.analysis.bias import bias_corrected
from tests.tmb.examples import build

pytestmark = pytest.mark.slow


def expected_of(reference, name):
    return json.loads((reference / "tmb" / name / "expected.json").read_text())


def test_bias_correction(reference):
    table = bias_corrected(jjm.fit(build("simple", reference / "tmb", declared=False)))
    np.testing.assert_allclose(
        table["corrected"], expected_of(reference, "simple")["bias_corrected"], rtol=1e-5
    )


def test_reml(reference):
    fit = jjm.fit(build("simple", reference / "tmb", declared=False).with_random(["u", "beta"]))
    tmb = expected_of(reference, "simple")
    assert fit.objective == pytest.approx(tmb["reml_objective"][0], abs=1e-6)
    assert [fit.parameters["logsdu"], fit.parameters["logsd0"]] == pytest.approx(tmb["reml_logsd"], abs=1e-5)
    assert fit.se["beta"] == pytest.approx(tmb["reml_beta_se"], rel=1e-4)


@pytest.mark.parametrize("phases", [True, False])
def test_nmix_converges_in_one_call(reference, phases):
    model = build("nmix", reference / "tmb", declared=False)
    fit = jjm.fit(model if phases else model.with_start(model.parameters))
    assert fit.converged
    assert fit.objective == pytest.approx(expected_of(reference, "nmix")["objective"], abs=1e-4)
