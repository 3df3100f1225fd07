"""A normal regression with normal priors, whose posterior is known in closed form."""

import numpy as np
import pytest

import jjm

YEARS = np.arange(2000, 2012)
DESIGN = np.stack([np.ones(12), np.linspace(2, 4, 12)], axis=1)
Y = np.array([1.9, 2.4, 1.7, np.nan, 2.9, 2.2, 2.6, 3.3, 2.5, 3.1, 2.8, 3.4])


def line(p, data):
    return {"fit": jjm.Normal("y", data["design"] @ p["beta"] + p["offset"], 0.4)}


def status(p, data):
    return {"b_over_bmsy": (data["design"] @ p["beta"] + p["offset"])[None] / 3}


@pytest.fixture(scope="session")
def regression():
    return jjm.Model(
        line,
        {"beta": np.zeros(2), "offset": 0.0},
        {"y": Y, "design": DESIGN},
        fixed=["offset"],
        priors={"beta": jjm.priors.Normal([0.0, 1.0], [1.0, 0.2])},
        derived=status,
        dims={"beta": ["part"], "b_over_bmsy": ["stock", "year"]},
        coords={"part": ["level", "slope"], "stock": ["North"], "year": YEARS},
        labels={"y": jjm.Labels("index", "survey", YEARS)},
    )


@pytest.fixture(scope="session")
def posterior(regression):
    return jjm.sample(jjm.fit(regression))


@pytest.fixture(scope="session")
def exact():
    """The mean and covariance of beta."""

    def moments(prior=1.0, likelihood=1.0, offset=0.0, sd=(1.0, 0.2)):
        design, y = DESIGN[np.isfinite(Y)], Y[np.isfinite(Y)] - offset
        before = prior * np.diag(np.array(sd) ** -2.0)
        covariance = np.linalg.inv(before + likelihood * design.T @ design / 0.16)
        return covariance @ (before @ [0.0, 1.0] + likelihood * design.T @ y / 0.16), covariance

    return moments
