"""The approximation is exact for linear Gaussian models, so closed forms check all of it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import jjm
from jjm.engine.laplace import covering
from jjm.engine.laplace.marginal import Marginal
from jjm.errors import InputError

YEARS = 300
MIXING = np.array([[1.0, 0.0], [0.3, 0.8]])
NAMES = ("rho", "log_process", "log_error", "level")


def normal(residual, log_sd):
    return 0.5 * (residual * jnp.exp(-log_sd)) ** 2 + log_sd + 0.5 * np.log(2 * np.pi)


def two_states(p, data):
    x = jnp.stack([p["first"], p["second"]], axis=1)
    shocks = x - p["rho"] * jnp.vstack([jnp.zeros((1, 2)), x[:-1] @ MIXING.T])
    return {
        "process": data["counts"][:, None] * normal(shocks, p["log_process"]),
        "observed": data["counts"][:, None] * normal(data["y"] - p["level"] - x, p["log_error"]),
    }


def reported(p, data):
    total = p["level"] + p["first"] + p["second"]
    return {"total": total, "mean": total.mean(), "change": p["first"][7:] - p["first"][:-7]}


def kalman(theta, y):
    """The negative log-likelihood."""
    step, (process, error) = theta[0] * MIXING, np.exp(2 * theta[1:3])
    mean, variance, total = np.zeros(2), np.zeros((2, 2)), 0.0
    for row in y - theta[3]:
        mean, variance = step @ mean, step @ variance @ step.T + process * np.eye(2)
        spread, surprise = variance + error * np.eye(2), row - mean
        inverse = np.linalg.inv(spread)
        total += 0.5 * (np.log(np.linalg.det(2 * np.pi * spread)) + surprise @ inverse @ surprise)
        mean, variance = mean + variance @ inverse @ surprise, variance - variance @ inverse @ variance
    return total


def smoothed(theta, y):
    """Mean and covariance of the states, first then second, by dense algebra."""
    to_shocks = np.eye(y.size) - theta[0] * np.kron(MIXING, np.eye(len(y), k=-1))
    process, error = np.exp(2 * theta[1:3])
    covariance = np.linalg.inv(to_shocks.T @ to_shocks / process + np.eye(y.size) / error)
    return covariance @ (y.T.ravel() - theta[3]) / error, covariance


def slopes(function, theta, step=1e-4):
    return np.array([(function(theta + e) - function(theta - e)) / (2 * step) for e in step * np.eye(4)]).T


def theta_of(fit):
    return np.array([fit.parameters[name] for name in NAMES])


@pytest.fixture(scope="module")
def model():
    generator, x = np.random.default_rng(0), [np.zeros(2)]
    for shock in generator.normal(0, 0.5, (YEARS, 2)):
        x.append(0.7 * MIXING @ x[-1] + shock)
    data = {"y": 2 + generator.normal(x[1:], 0.4), "counts": np.ones(YEARS)}
    # At rho = 0 the Hessian is diagonal, which must not be taken for its pattern.
    start = dict.fromkeys(NAMES, 0.0) | {"first": np.zeros(YEARS), "second": np.zeros(YEARS)}
    return jjm.Model(two_states, start, data, random=["first", "second"], derived=reported)


@pytest.fixture(scope="module")
def fit(model):
    return jjm.fit(model)


@pytest.fixture(scope="module")
def exact(fit):
    """The covariance of the fixed effects, then the states."""
    y, theta = fit.model.data["y"], theta_of(fit)
    fixed = np.linalg.inv(slopes(lambda t: slopes(lambda t: kalman(t, y), t), theta))
    ways = np.vstack([np.eye(4), slopes(lambda t: smoothed(t, y)[0], theta)])
    covariance = ways @ fixed @ ways.T
    covariance[4:, 4:] += smoothed(theta, y)[1]
    return covariance


def test_objective_and_estimates_are_the_kalman_filters(fit):
    y, theta = fit.model.data["y"], theta_of(fit)
    assert fit.converged and not fit.warnings
    assert fit.objective == pytest.approx(kalman(theta, y), abs=1e-9)
    assert sum(fit.components.values()) == pytest.approx(fit.objective)
    np.testing.assert_allclose(slopes(lambda t: kalman(t, y), theta, 1e-5), 0, atol=2e-5)
    states = np.concatenate([fit.parameters["first"], fit.parameters["second"]])
    np.testing.assert_allclose(states, smoothed(theta, y)[0], atol=1e-9)


def test_gradient_is_exact_away_from_the_optimum(model):
    marginal = Marginal(model)
    gradient = marginal.mode(model.start).gradient
    expected = slopes(lambda t: kalman(t, model.data["y"]), np.zeros(4), 1e-5)
    np.testing.assert_allclose([model.layout.unflatten(gradient)[n] for n in NAMES], expected, rtol=1e-7)
    assert marginal.sparsity.plan.count < 10


def test_errors_carry_both_sources(fit, exact):
    errors = np.hstack([fit.se[name] for name in (*NAMES, "first", "second")])
    np.testing.assert_allclose(errors, np.sqrt(exact.diagonal()), rtol=1e-5)
    level, first, second = np.split(np.eye(len(exact))[3:], [1, 1 + YEARS])
    total = level + first + second
    for name, rows in {"total": total, "mean": total.mean(0)[None], "change": first[7:] - first[:-7]}.items():
        expected = np.sqrt((rows @ exact @ rows.T).diagonal())
        np.testing.assert_allclose(np.ravel(fit.derived_errors[name]), expected, rtol=1e-5)


def last_states(problem, x):
    p = problem.structure.layout.unflatten(x)
    return p["first"][-1] * p["second"][-1]


def test_a_large_covariance_covers_only_what_is_asked_for(fit, exact):
    assert sorted(fit.covariance.index) == sorted(NAMES)
    joint = covering(fit, last_states, fit.model.problem).covariance
    names, at = [*NAMES, "first[299]", "second[299]"], [0, 1, 2, 3, 3 + YEARS, -1]
    assert len(joint) == len(names)
    np.testing.assert_allclose(joint.loc[names, names], exact[np.ix_(at, at)], rtol=1e-4, atol=1e-8)


def test_masked_years_are_not_integrated(fit):
    model, kept = fit.model.with_start(fit.parameters), np.arange(YEARS) < 280
    model = model.replace(data=model.data | {"counts": kept.astype(float)})
    with pytest.raises(InputError, match=r"no curvature in the random effects first\[280\]"):
        jjm.fit(model)
    shorter = jjm.fit(model.fix({f"{s}[{t}]": 0.0 for s in ("first", "second") for t in range(280, YEARS)}))
    assert shorter.objective == pytest.approx(kalman(theta_of(shorter), model.data["y"][kept]), abs=1e-9)
    assert np.array_equal(np.isfinite(shorter.se["first"]), kept)


def test_profile_is_of_the_marginal_objective(fit):
    y = fit.model.data["y"]
    best = minimize(lambda rest: kalman(np.append(0.6, rest), y), theta_of(fit)[1:], tol=1e-3)
    assert jjm.profile(fit, {"rho": [0.6]})["objective"][0] == pytest.approx(best.fun, abs=1e-6)


def test_with_every_other_parameter_fixed(fit):
    held = jjm.fit(fit.model.fix({name: fit.parameters[name] for name in NAMES}))
    assert held.converged and held.objective == pytest.approx(fit.objective, abs=1e-9)
    given = np.sqrt(smoothed(theta_of(fit), fit.model.data["y"])[1].diagonal())
    np.testing.assert_allclose(held.se["first"], given[:YEARS], rtol=1e-9)


def groups(p, data):
    """A link between the first and last groups switches on once `mean` passes 1."""
    link = jnp.where(p["mean"] > 1, data["link"] * (p["u"][0] - p["u"][-1]) ** 2, 0.0)
    fitted = p["mean"] + p["twin"] + p["u"]
    return {"u": normal(p["u"], p["log_sd"]), "y": normal(data["y"] - fitted, 0.0), "link": link}


@pytest.fixture(scope="module")
def grouped():
    data = {"y": np.random.default_rng(1).normal(3, 2, 40), "link": 0.0}
    start = {"mean": 0.0, "twin": 0.0, "log_sd": 0.0, "u": np.zeros(40)}
    return jjm.Model(groups, start, data, fixed=["twin"]).with_random(["u"])


def test_variance_component_and_its_stored_fit(grouped, tmp_path):
    fit, y = jjm.fit(grouped, starts=3), grouped.data["y"]
    assert fit.parameters["log_sd"] == pytest.approx(0.5 * np.log(y.var() - 1), abs=1e-6)
    assert fit.se["mean"] == pytest.approx(np.sqrt(y.var() / 40), rel=1e-6)
    np.testing.assert_allclose(np.diag(fit.covariance), fit.errors[fit.model.free] ** 2)
    jjm.save_fit(fit, tmp_path)
    again = jjm.open_fit(tmp_path)
    assert again.parameter_table.equals(fit.parameter_table) and again.components == fit.components
    assert (again.parameter_table["status"] == "random").sum() == 40


def test_an_entry_that_appears_late_is_found(grouped):
    fit = jjm.fit(grouped.replace(data=grouped.data | {"link": 0.5}))
    contrast = np.eye(40)[0] - np.eye(40)[-1]
    hessian = (1 + np.exp(-2 * fit.parameters["log_sd"])) * np.eye(40) + np.outer(contrast, contrast)
    assert fit.converged
    assert fit.components["laplace"] == pytest.approx(0.5 * np.linalg.slogdet(hessian / (2 * np.pi))[1])


def test_confounded_fixed_effects_are_named(grouped):
    fit = jjm.fit(grouped.release(["twin"]))
    assert fit.status == "singular" and sorted(fit.confounded) == ["mean", "twin"]
    assert np.isnan(fit.errors).all()


def test_bounds(grouped):
    free, y = jjm.fit(grouped), grouped.data["y"]
    wide = jjm.fit(grouped.with_bounds({"u": (-15, 15)}))
    assert wide.objective == pytest.approx(free.objective, abs=1e-9) and not wide.warnings

    def objective(theta):
        mean, variance = theta[0], np.exp(2 * theta[1])
        u = np.minimum((y - mean) * variance / (1 + variance), 1.5)
        return 0.5 * np.sum(u**2 / variance + (y - mean - u) ** 2 + np.log(2 * np.pi * (1 + variance)))

    tight = jjm.fit(grouped.with_bounds({"u": (None, 1.5)}))
    assert tight.converged and tight.objective == pytest.approx(minimize(objective, [3, 0]).fun, abs=1e-7)
    assert tight.parameters["u"].max() == 1.5 and any("near a bound" in each for each in tight.warnings)
    assert np.array_equal(np.isnan(tight.se["u"]), tight.parameters["u"] == 1.5)

    capped = jjm.fit(grouped.with_bounds({"log_sd": (None, 0.1)}))
    assert capped.status == "bound" and capped.on_bound == ["log_sd"]
    assert capped.se["mean"] == pytest.approx(np.sqrt((1 + np.exp(0.2)) / 40), rel=1e-6)
