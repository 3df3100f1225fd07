"""TMB's examples: its objective to 1e-4, and its estimates and errors to 1% of an error."""

import json

import numpy as np
import pytest

import jjm
from tests.tmb.examples import BY_NAME, build

pytestmark = pytest.mark.slow

PLAIN = ("simple", "ar1xar1", "spatial", "spde", "sam", "nmix")


def expected_of(reference, name):
    return json.loads((reference / "tmb" / name / "expected.json").read_text())


def effects_of(name, values):
    """The random effects in TMB's order."""
    if name == "sam":
        return np.hstack([values["log_n"], values["log_f"]]).ravel()
    return next(values[key] for key in ("u", "eta", "x", "h") if key in values).ravel()


@pytest.mark.parametrize("name", BY_NAME)
def test_example(reference, name):
    fit, tmb = jjm.fit(build(name, reference / "tmb")), expected_of(reference, name)
    assert fit.converged
    assert fit.objective == pytest.approx(tmb["objective"], abs=1e-4)
    pairs = {
        key: (fit.parameters[key], fit.se[key], estimate, tmb["errors"][key])
        for key, estimate in tmb["estimates"].items()
    }
    for key, (estimate, error) in tmb["derived"].items():
        pairs[key] = (fit.derived_values[key], fit.derived_errors[key], estimate, error)
    if tmb["random"]:
        ours = effects_of(name, fit.parameters), effects_of(name, fit.se)
        pairs["random effects"] = (*ours, tmb["random"], tmb["random_errors"])
    for key, (estimate, error, their_estimate, their_error) in pairs.items():
        assert np.abs((estimate - np.array(their_estimate)) / their_error).max() < 0.01, key
        assert np.abs(error / np.array(their_error) - 1).max() < 0.01, key


@pytest.mark.parametrize("name", PLAIN)
def test_declared_densities_equal_those_written_by_hand(reference, name):
    declared, plain = (build(name, reference / "tmb", declared=form) for form in (True, False))
    x = declared.start + np.random.default_rng(0).normal(0, 0.05, declared.start.size)
    assert declared.objective(x) == pytest.approx(plain.objective(x), rel=1e-11)
