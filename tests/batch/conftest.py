from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jjm

YEARS = np.arange(2001, 2013)
SD = 0.2


@pytest.fixture(scope="session")
def trend():
    """Builds a log-linear trend seen by two indices of known sd, so that every refit is least squares.

    The functions are local, so that a cluster's workers receive them whole.
    """
    time = np.arange(YEARS.size) - 5.0

    def size(p):
        return jnp.exp(p["level"] + p["slope"] * time)

    def objective(p, data):
        both = jnp.stack([size(p), jnp.exp(p["log_q"]) * size(p)])
        return {"indices": jjm.LogNormal("index", both, SD), "guard": 0.0 * jnp.log(1 - p["slope"])}

    def derived(p, data):
        return {"size": size(p), "doubling": jnp.log(2.0) / p["slope"]}

    noise = SD * np.random.default_rng(1).standard_normal((2, YEARS.size))
    seen = np.exp(1.0 + 0.1 * time + np.array([[0.0], [0.5]]) + noise)

    def build(values=seen, **settings):
        return jjm.Model(
            objective,
            {"level": 0.0, "slope": 0.05, "log_q": 0.0},
            {"index": jjm.Observed(values, np.ones(values.shape))},
            derived=derived,
            dims={"size": ["year"]},
            coords={"year": YEARS},
            labels={"index": jjm.Labels("index", np.array([["A"], ["B"]]), YEARS)},
            **settings,
        )

    return build


@pytest.fixture(scope="session")
def trend_fit(trend):
    return jjm.fit(trend())


@pytest.fixture(scope="session")
def least_squares(trend_fit):
    """The trend's (level, slope, log_q), their covariance and half the sum of squares, by NumPy."""
    time, second = np.tile(np.arange(YEARS.size) - 5.0, 2), np.repeat([0.0, 1.0], YEARS.size)
    design = np.column_stack([np.ones(time.size), time, second])
    logs = np.log(trend_fit.model.data["index"].value).ravel()

    def solve(rows=slice(None), slope=None):
        x, y = (design[rows], logs[rows]) if slope is None else (design[:, [0, 2]], logs - slope * time)
        estimate = np.linalg.lstsq(x, y)[0]
        return estimate, SD**2 * np.linalg.pinv(x.T @ x), 0.5 * np.sum((y - x @ estimate) ** 2) / SD**2

    return solve


@pytest.fixture(scope="session")
def small_stock():
    return Path(__file__).parents[1] / "official" / "small.ctl"
