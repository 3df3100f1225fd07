"""Correlated densities against SciPy's multivariate normal, with covariances written out by hand."""

import jax
import numpy as np
import pytest
from scipy import sparse, stats

import jjm
from jjm.blocks.gaussian import AR1, GMRF, MultivariateLogNormal, MultivariateNormal, RandomWalk, Separable

ROWS, COLUMNS = 11, 3
ACROSS = np.array([[1.0, 0.5, -0.2], [0.5, 2.0, 0.3], [-0.2, 0.3, 0.7]])
SD = np.array([0.5, 1.0, 2.0])
STEP = np.arange(ROWS)
DOWN = (-0.6) ** np.abs(STEP[:, None] - STEP)
WALKED = np.minimum(STEP[:, None], STEP).astype(float)
RING = 2.5 * np.eye(ROWS) - np.roll(np.eye(ROWS), 3, axis=0) - np.roll(np.eye(ROWS), -3, axis=0)
VALUE = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
GAPS = ([2, 3, 3, 3, 10], [1, 0, 1, 2, 0])

# The density, its mean and its covariance. A walk's are given its first row.
CASES = {
    "multivariate": (
        MultivariateNormal("y", 0.3, ACROSS, SD),
        0.3,
        np.kron(np.eye(ROWS), ACROSS * np.outer(SD, SD)),
    ),
    "ar1": (AR1("y", -0.6, SD, 0.3), 0.3, np.kron(DOWN, np.diag(SD**2))),
    "walk": (RandomWalk("y", SD, drift=0.2), VALUE[0] + 0.2 * STEP[:, None], np.kron(WALKED, np.diag(SD**2))),
    "walks": (RandomWalk("y", 0.5, ACROSS), VALUE[0], np.kron(WALKED, ACROSS / 4)),
    "field": (GMRF("y", sparse.csr_array(RING), 2.0), 0.0, np.kron(np.linalg.inv(RING), 4 * np.eye(COLUMNS))),
    "ar1 by multivariate": (
        Separable("y", AR1(phi=-0.6, sd=3.0), MultivariateNormal(covariance=ACROSS), sd=0.5, mean=1.0),
        1.0,
        np.kron(DOWN, ACROSS * 1.5**2),
    ),
    "walk by field": (
        Separable("y", RandomWalk(sd=0.5), GMRF(precision=np.linalg.inv(ACROSS))),
        VALUE[0],
        np.kron(WALKED / 4, ACROSS),
    ),
}


def exact_loss(mean, covariance, value):
    kept = ~np.isnan(value.ravel()) & (np.diag(covariance) > 0)
    errors = (value - mean).ravel()[kept]
    return -stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)]).logpdf(errors)


def loss_of(density, parameters, data=None):
    model = jjm.Model(lambda p, data: {"y": density}, parameters, data)
    return float(jax.jit(model.problem.objective)(model.start))


@pytest.mark.parametrize("case", CASES)
def test_density_of_random_effects(case):
    density, mean, covariance = CASES[case]
    assert loss_of(density, {"y": VALUE}) == pytest.approx(exact_loss(mean, covariance, VALUE), abs=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_missing_observations_are_left_out_exactly(case):
    density, mean, covariance = CASES[case]
    value = VALUE.copy()
    value[GAPS] = np.nan
    assert loss_of(density, {"a": 0.0}, {"y": value}) == pytest.approx(
        exact_loss(mean, covariance, value), abs=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_draws_have_the_mean_and_covariance(case):
    density, mean, covariance = CASES[case]
    keys = jax.random.split(jax.random.key(0), 20000)
    draws = jax.jit(jax.vmap(lambda key: density.given(VALUE, None).sample(key, VALUE.shape)))(keys)
    errors = (np.asarray(draws) - mean).reshape(len(keys), -1)
    sd = np.sqrt(np.diag(covariance)) + 1e-6
    assert np.abs(errors.mean(axis=0) / sd).max() < 0.035
    assert np.abs((np.cov(errors.T) - covariance) / np.outer(sd, sd)).max() < 0.045


def test_lognormal_vectors_differ_from_their_logs_by_the_jacobian():
    value = np.exp(VALUE)
    value[GAPS] = np.nan
    of_logs = exact_loss(np.log(2), np.kron(np.eye(ROWS), ACROSS), np.log(value))
    for jacobian, added in ((False, 0.0), (True, np.nansum(np.log(value)))):
        density = MultivariateLogNormal("y", 2.0, ACROSS, jacobian=jacobian)
        assert loss_of(density, {"a": 0.0}, {"y": value}) == pytest.approx(of_logs + added)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array, sparse.dia_array])
def test_scipy_matrices_in_the_data_meet_parameters(form):
    def field(p, data):
        assert sparse.issparse(data["ring"])
        precision = data["ring"] + p["a"] ** 2 * data["eye"] - data["ring"] / p["a"]
        return {"x": GMRF("x", precision), "seen": (2 * data["ring"]) @ p["x"]}

    x = VALUE[:, 0]
    model = jjm.Model(field, {"a": 2.0, "x": x}, {"ring": form(RING), "eye": form(np.eye(ROWS))})
    exact = exact_loss(0.0, np.linalg.inv(RING / 2 + 4 * np.eye(ROWS)), x)
    assert model.components() == pytest.approx({"x": exact, "seen": 2 * np.sum(RING @ x)})


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (MultivariateNormal("y", 0.0, np.eye(4)), "vectors of 3 values, but a covariance of shape"),
        (AR1("y", np.zeros(ROWS)), "the phi of 'y' has shape"),
        (GMRF("y", sparse.csr_array(np.tril(RING))), "not symmetric"),
        (GMRF("y", sparse.eye_array(4)), "11 nodes"),
        (Separable("y", AR1(phi=0.5)), "2 axes, but densities for 1"),
        (RandomWalk("y[first]"), "give positions from 0"),
        (RandomWalk("yy"), "not in the data and is no parameter"),
        (jjm.Normal("y[1:]", VALUE, 1.0), r"has shape \(10, 3\), but its mean has \(11, 3\)"),
    ],
)
def test_mistakes_are_named(density, message):
    with pytest.raises(jjm.InputError, match=message):
        loss_of(density, {"y": VALUE})


@pytest.mark.parametrize(
    "density",
    [
        MultivariateNormal("y", 0.0, np.linalg.cholesky(ACROSS)),
        GMRF("y", sparse.csr_array(RING + np.tril(RING, -1) / 10)),
        GMRF("y", sparse.csr_array(0.3 * (RING - 0.5 * np.eye(ROWS)))),
    ],
    ids=["a factor", "lopsided", "singular"],
)
def test_what_is_no_covariance_gives_no_number(density):
    assert np.isnan(loss_of(density, {"y": VALUE}))
