"""The vectorised path: grids, predicted starts, and Hessians that many cells share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jjm
from jjm.engine import fitting
from jjm.engine.batches import lanes
from jjm.engine.batches.batch import refit
from jjm.engine.batches.cells import Grid, grid_of
from jjm.engine.batches.corrections import correction
from jjm.engine.batches.preconditioner import Preconditioner
from jjm.engine.batches.prediction import Anchors, coarse_to_fine, predict
from jjm.engine.optimising import curvature

QUICK = {"thorough": False, "other_starts": False}


def calls(monkeypatch, owner, name):
    made, function = [], getattr(owner, name)

    def counted(*arguments, **options):
        made.append(arguments)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)
    return made


def test_starts_follow_a_polynomial_and_are_not_thrown_by_a_kink():
    places = np.indices((12, 12)).reshape(2, -1).T.astype(float)

    def predicted(function, known, place):
        anchors = Anchors.none(2, 2).with_more(known, function(known))
        return jax.jit(predict)(anchors, np.array(place), np.ones(2))[0]

    def quintic(at):
        return np.stack([at[..., 0] ** 5 - at[..., 0] * at[..., 1] ** 3, 1 + at[..., 1] ** 2], axis=-1)

    for place in ([4.5, 6.5], [12.0, 2.0]):
        np.testing.assert_allclose(predicted(quintic, places, place), quintic(np.array(place)), rtol=1e-8)
    # Points along a line say nothing of the way across it.
    np.testing.assert_allclose(predicted(quintic, places[:12], [3.0, 2.0]), quintic(places[2]), atol=1e-6)
    np.testing.assert_array_equal(predicted(quintic, places[5:6], [3.0, 2.0]), quintic(places[5]))
    np.testing.assert_allclose(
        predicted(lambda at: np.abs(at - 5), places, [5.5, 1.5]), [0.5, 3.5], atol=0.25
    )


def test_a_grid_is_solved_from_coarse_to_fine():
    places = np.array(sorted(range(-500, 501), key=abs), dtype=float)[:, None]
    order = coarse_to_fine(places)
    assert sorted(order) == list(range(1001)) and np.abs(places[order[:10]]).max() < 20
    assert np.diff(np.sort([-500, *places[order[:200], 0], 500])).max() <= 10


def test_a_grid_goes_up_and_down_a_chunk_at_a_time_with_no_model_for_each_cell(monkeypatch):
    def objective(p, data):
        return jnp.sum(jnp.exp(p["x"]) - p["x"] * (p["a"] + data * jnp.exp(p["log_b"])))

    data, a, b = np.arange(1.0, 4.0), np.linspace(1, 2, 40), np.linspace(1, 3, 25)
    start = {"x": np.ones(3), "a": 1.5, "log_b": 0.5}
    model = jjm.Model(objective, start, data, fixed=["a", "log_b"], derived=lambda p, _: {"y": p["x"].sum()})
    fit = jjm.fit(model)
    models, hessians = calls(monkeypatch, jjm.Model, "fix"), calls(monkeypatch, curvature, "hessian")
    chunks, search = [], lanes.search_chunk

    def with_everything_on_the_device(*arguments):
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments))
        chunks.append(search(*arguments))
        assert len(jax.tree.leaves((arguments[-1], chunks[-1]))) == 2
        return chunks[-1]

    monkeypatch.setattr(lanes, "search_chunk", with_everything_on_the_device)
    table = jjm.profile(fit, {"a": a, "b": b}, thorough=False)
    rates = table[["a"]].to_numpy() + table[["b"]].to_numpy() * data
    np.testing.assert_allclose(table["objective"], np.sum(rates - rates * np.log(rates), axis=1), atol=1e-9)
    np.testing.assert_allclose(table["y"], np.log(rates).sum(axis=1), atol=1e-4)
    assert len(models) < 30 and len(hessians) == 1 and len(chunks) < 130
    assert np.median([chunk.arrays()["evaluations", ""] for chunk in chunks]) == 1


def test_a_model_whose_fix_does_more_is_fixed_cell_by_cell(trend):
    class Doubling(jjm.Model):
        def fix(self, values, keep_prior=False):
            return super().fix(values, keep_prior=keep_prior).replace(data=2.0 * values["a"])

    model, a = Doubling(lambda p, data: (p["x"] - data) ** 2, {"x": 0.0, "a": 1.0}, 2.0), np.arange(20.0)
    results = refit(grid_of(model, {"a": a}), origin=model.start, **QUICK)
    np.testing.assert_allclose([each.estimate[1] for each in results], 2 * a, atol=1e-5)
    assert isinstance(grid_of(trend(), {"slope": [0.1, 0.2], "q": [1.0, 2.0]}), Grid)


def test_a_cell_that_converged_in_a_chunk_has_a_fit_s_warnings(trend):
    fit = jjm.fit(trend(bounds={"log_q": (None, 0.2)}))
    cells = grid_of(fit.model, {"slope": np.linspace(0.04, 0.16, 17)})
    last, alone = refit(cells, origin=fit.estimate, **QUICK)[-1], jjm.fit(cells[16])
    assert list(last.warnings) == alone.warnings and "On a bound" in last.warnings[0]
    assert last.components == pytest.approx(alone.components)
    np.testing.assert_allclose(last.expected["index"], alone.pointwise["index"]["expected"], rtol=1e-5)


def test_a_preconditioner_carries_over_to_batches_that_estimate_more(monkeypatch):
    def smoothing(p, data):
        return jnp.sum(data["seen"] * ((p["x"] - data["y"]) ** 2 + 9 * jnp.diff(p["x"], prepend=0.0) ** 2))

    ys = np.random.default_rng(0).standard_normal((20, 40))
    hessians, carried, starts = calls(monkeypatch, curvature, "hessian"), Preconditioner(), np.zeros((20, 40))
    for years in (30, 33, 36):
        ends = years - (np.arange(20) % 3 == 0)  # some cells estimate one element less
        cells = [
            jjm.Model(smoothing, {"x": 0 * y}, {"y": y, "seen": 1.0 * seen}, fixed={"x": ~seen})
            for y, seen in zip(ys, np.arange(40) < ends[:, None], strict=True)
        ]
        results = refit(cells, origin=starts, preconditioner=carried, reports="none", **QUICK)
        starts = np.array([each.estimate for each in results])
        for y, end, x in zip(ys, ends, starts, strict=True):
            steps = np.eye(end) - np.eye(end, k=-1)
            exact = np.linalg.solve(np.eye(end) + 9 * steps.T @ steps, y[:end])
            np.testing.assert_allclose(x, np.pad(exact, (0, 40 - end)), atol=1e-5)
        assert all(each.converged and each.evaluations < 20 for each in results)
    assert len(hessians) <= 2


@pytest.mark.slow
def test_random_effects_are_integrated_out_inside_the_chunks(monkeypatch):
    y = np.cumsum(np.random.default_rng(2).standard_normal(30)) + np.random.default_rng(3).standard_normal(30)

    def local_level(p, data):
        steps, errors = jnp.diff(p["u"], prepend=p["first"]), data - p["u"]
        return sum(
            jnp.sum(0.5 * (each / jnp.exp(log_sd)) ** 2 + log_sd + 0.5 * np.log(2 * np.pi))
            for each, log_sd in ((steps, p["log_step"]), (errors, p["log_error"]))
        )

    def exact(result):
        p, years = fit.model.layout.unflatten(result.estimate), np.arange(1, 31)
        walk = np.exp(2 * p["log_step"]) * np.minimum.outer(years, years)
        return -multivariate_normal(
            np.full(30, p["first"]), walk + np.exp(2 * p["log_error"]) * np.eye(30)
        ).logpdf(y)

    start = {"first": 0.0, "log_step": 0.0, "log_error": 0.0, "u": np.zeros(30)}
    fit, steps = jjm.fit(jjm.Model(local_level, start, y, random=["u"])), np.linspace(0.6, 1.2, 40)
    cells, fits = grid_of(fit.model, {"step": steps}), calls(monkeypatch, fitting, "fit")
    results = refit(cells, origin=fit.estimate, places=np.arange(40)[:, None], **QUICK)
    assert len(fits) == 1 and all(each.converged for each in results)
    np.testing.assert_allclose([each.objective for each in results], list(map(exact, results)), atol=1e-8)
    with_errors = refit(cells[:16], origin=fit.estimate, errors=True, **QUICK)[15]
    alone = jjm.fit(cells[15])
    np.testing.assert_allclose(results[15].estimate, alone.estimate, atol=1e-4)
    np.testing.assert_allclose(with_errors.errors, alone.errors, rtol=1e-3)


@pytest.mark.slow
def test_a_correction_undoes_the_few_directions_in_which_a_hessian_has_changed():
    def turning_penalties(p, data):
        turned = jnp.cos(p["angle"]) * p["x"][:8] + jnp.sin(p["angle"]) * p["x"][8:16]
        return 0.5 * (p["x"] @ p["x"] + jnp.sum(data * turned**2))

    model = jjm.Model(
        turning_penalties, {"x": np.zeros(300), "angle": 0.0}, np.geomspace(1e2, 1e3, 8), fixed=["angle"]
    )
    whitener, turned = Preconditioner().whitener(model.problem, model.start), model.fix({"angle": 0.3})
    corrected = whitener._replace(correction=correction(turned.problem, turned.start, whitener)).in_panels()
    matrix = curvature.hessian(turned.problem, turned.start)

    def condition(whitener):
        root = np.asarray(jax.vmap(whitener.step)(np.eye(301)))[np.ix_(model.free, model.free)]
        return np.linalg.cond(root @ matrix @ root.T)

    assert condition(whitener) > 1000 and condition(corrected) < 1.01
    np.testing.assert_allclose(
        jax.vmap(corrected.gradient)(np.eye(301)), jax.vmap(corrected.step)(np.eye(301)).T, atol=1e-5
    )
