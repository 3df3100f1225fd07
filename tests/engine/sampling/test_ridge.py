"""The catch-at-age model's ridge changes the sampler's coordinates, and must not change the posterior."""

import jax
import numpy as np
import pytest

import jjm
from jjm.engine.results.delta import describe
from jjm.engine.sampling.target import Target
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    return jjm.fit(jjm.load(SMALL_CTL))


def unwhitened(fit):
    target = Target.of(fit, {})
    centre = target.support.unconstrain(fit.estimate[target.at])[0]
    return jax.device_put(target.with_metric(centre, np.eye(centre.size)))


def test_the_jacobian_is_right_even_at_the_bounds(fit):
    target = unwhitened(fit)
    both = jax.jit(lambda z: (*target.values(z), jax.jacfwd(lambda z: target.values(z)[0])(z)))
    z, moved = np.random.default_rng(0).normal(size=target.at.size), np.isin(target.at, target.ridge.at)
    gaps = []
    for point in (0 * z, z / 2, np.where(moved, 12 * z, z)):
        values, log_jacobian, slopes = both(point)
        assert np.all((values > fit.model.lower[target.at]) & (values < fit.model.upper[target.at]))
        gaps.append(np.linalg.slogdet(np.asarray(slopes))[1] - log_jacobian)
    assert np.ptp(gaps) < 1e-6


def test_f_keeps_the_catch_at_the_fitted_survival(fit):
    target, model = unwhitened(fit), fit.model
    selectivity, level = (
        np.isin(target.at, model.layout.positions[name]) for name in ("log_selectivity", "mean_log_recruits")
    )
    z = selectivity * np.random.default_rng(1).normal(0, 0.5, target.at.size) + 0.3 * level
    x = fit.estimate.copy()
    x[target.at] = jax.jit(target.values)(z)[0]
    before, after = fit.detail_values, jax.device_get(describe(jax.device_put(model.problem), x)[1])
    at_age = (
        before["catch_at_age"] * model.setup.fishery_weight * after["selectivity"] / before["selectivity"]
    )
    growth = np.exp(0.3 + (x - fit.estimate)[model.layout.positions["log_f"]])
    np.testing.assert_allclose(growth * at_age.sum(axis=-1), before["catch"], rtol=3e-3)  # the soft corners
