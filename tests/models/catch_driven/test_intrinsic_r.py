"""The intrinsic rate of increase under every curve."""

import numpy as np
import pytest
from scipy.optimize import brentq

import jjm
from jjm.models.production.curves import curve_of

M = brentq(lambda m: m ** (1 / (1 - m)) - 0.4, 1.01, 2)  # JABBA's shape for Bmsy = 0.4 K


@pytest.mark.parametrize(
    ("curve", "m"), [("schaefer", 2), ("fox", 1), ("pella_tomlinson", M), ("parabola", M)]
)
def test_fmsy_is_r_over_m(curve, m):
    assert curve_of(curve, {"log_r": np.log(0.3), "p": 0.4}, intrinsic=True).rate == pytest.approx(0.3 / m)


def test_a_model_follows_jabbas_equation_and_its_prior_is_on_that_r(evaluate):
    prior = {"prior": {"family": "lognormal", "median": 0.2, "sd": 0.5}, "estimate": True}
    model = jjm.load("scampi/e", set={"r_is": "intrinsic", "parameters.r": prior})
    at, biomass = {"r": 0.3, "b0": 900.0}, [900.0]
    for catch in model.spec.catch:
        biomass.append(biomass[-1] * (1 + 0.3 / (M - 1) * (1 - (biomass[-1] / 900) ** (M - 1))) - catch)
    assert evaluate(model, at)["biomass"][0] == pytest.approx(biomass)
    expected = 0.5 * (np.log(0.3 / 0.2) / 0.5) ** 2 + np.log(0.5 * np.sqrt(2 * np.pi))
    assert model.components(at)["prior"] == pytest.approx(expected)
