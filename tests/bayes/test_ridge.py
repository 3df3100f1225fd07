"""The catch-at-age model's ridge changes the sampler's coordinates, and must not change the posterior."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jjm
from jjm.engine.sampling.target import Target

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    return jjm.fit(jjm.load(Path(__file__).parents[1] / "official" / "small.ctl"))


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


def test_f_follows_the_ridge(fit):
    target, model = unwhitened(fit), fit.model
    selectivity = np.isin(target.at, model.layout.positions["log_selectivity"])
    z = selectivity * np.random.default_rng(1).normal(0, 0.5, target.at.size)
    along = fit.estimate.copy()
    along[target.at] = jax.jit(target.values)(z)[0]
    across = along.copy()
    across[target.ridge.at] = fit.estimate[target.ridge.at]
    assert model.components(along)["catch_like"] < model.components(across)["catch_like"] / 3
