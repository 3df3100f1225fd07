"""Phases, stalled searches, and the compiled objective under `vmap` and on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from threadpoolctl import threadpool_info, threadpool_limits

import jjm
from jjm.engine.compiling.program import program
from jjm.engine.laplace import Marginal, stand_in

Y = np.random.default_rng(1).normal(3, 2, 20)


def groups(p, data):
    """The objective ends at a wall in `mean`. Each effect is tied to its neighbour by `link`."""
    return {
        "u": jjm.Normal("u", 0.0, jnp.exp(p["log_sd"])),
        "y": jjm.Normal("y", p["mean"] + p["u"], 1.0),
        "link": data["link"] * (p["u"][2:] - p["u"][:-2]) ** 2,
        "wall": jnp.where(p["mean"] > data["wall"], jnp.nan, 0.0),
    }


def grouped(wall=np.inf, link=0.0, **settings):
    start = {"mean": 0.0, "log_sd": 0.0, "u": np.zeros(Y.size)}
    return jjm.Model(groups, start, {"y": Y, "wall": wall, "link": link}, random=["u"], **settings)


def exact(mean, log_sd):
    return -norm.logpdf(Y, mean, np.sqrt(1 + np.exp(2 * log_sd))).sum()


def test_a_random_effect_stands_still_until_its_phase():
    lines = []
    fit = jjm.fit(grouped(phases={"u": 2}), progress=lines.append)
    # The sd waits with its effects, or it would fall without end.
    held = -norm.logpdf(Y, Y.mean()).sum() - Y.size * norm.logpdf(0)
    assert f"phase 1: objective {held:.3f}" in lines
    assert fit.converged and fit.objective == pytest.approx(exact(Y.mean(), np.log(Y.var() - 1) / 2))


def test_a_stalled_fit_reports_where_it_stopped():
    fit = jjm.fit(grouped(wall=2.0))
    p = fit.parameters
    assert fit.status == "stalled" and p["mean"] == pytest.approx(2.0, abs=1e-3)
    assert fit.objective == pytest.approx(exact(p["mean"], p["log_sd"]), abs=1e-9)
    assert sum(fit.components.values()) == pytest.approx(fit.objective)
    np.testing.assert_allclose(p["u"], (Y - p["mean"]) / (1 + np.exp(-2 * p["log_sd"])), atol=1e-8)


def test_a_fit_uses_one_blas_thread_and_puts_the_users_setting_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    during = set()
    with threadpool_limits(2, "blas"):
        before = threads()
        jjm.fit(grouped(), progress=lambda _: during.update(threads()))
        assert during == {1} and threads() == before


@program(once=True)
def many(marginal, x):
    return jax.vmap(marginal.evaluate)(x)


@pytest.mark.slow
def test_the_objective_vectorises():
    model = grouped()
    thetas = [(1.0, 0.5), (3.0, -1.0), (-2.0, 1.5)]
    x = np.array([model.vector({"mean": mean, "log_sd": log_sd}) for mean, log_sd in thetas])
    np.testing.assert_allclose(many(stand_in(model), x)[0], [exact(*each) for each in thetas], rtol=1e-12)


@pytest.mark.slow
def test_a_remembered_pattern_is_tested_and_the_program_lowers_for_cuda():
    Marginal(grouped()).mode(grouped().start)
    model = grouped(link=0.5)
    assert np.isnan(stand_in(model).evaluate(model.start)[0])

    steps = np.eye(Y.size)[2:] - np.eye(Y.size)[:-2]
    hessian = 2 * np.eye(Y.size) + steps.T @ steps
    correction = np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    assert Marginal(model).mode(model.start).correction == pytest.approx(correction)

    text = many.jitted.trace(stand_in(model), model.start[None]).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text
