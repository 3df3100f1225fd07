"""Properties that hold for any stock, on seeded variations of a small one."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jjm
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import value_and_gradient
from jjm.engine.results.delta import describe
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.objective import length_key
from jjm.models.catch_at_age.spec import Estimable
from tests.paths import SMALL_CTL

SPEC = read_control(SMALL_CTL)


def outputs(model, x):
    derived, details, _ = jax.device_get(describe(model.problem, x))
    return {**derived, **details}


def scattered(model, seed):
    return model.start + np.random.default_rng(seed).normal(0, 0.3, model.start.size) * model.free


def with_fisheries(spec, **changes):
    fisheries = (replace(f, **{key: change(f) for key, change in changes.items()}) for f in spec.fisheries)
    return replace(spec, fisheries=tuple(fisheries))


@pytest.mark.parametrize("seed", range(5))
def test_every_fish_survives_is_caught_or_dies(seed):
    model = CatchAtAge(SPEC)
    got = outputs(model, scattered(model, seed))
    numbers, caught = got["numbers"][0], got["catch_at_age"].sum(axis=0)
    died = caught * got["natural_mortality"][0] / got["f_at_age"][0]
    left = (numbers - caught - died)[:-1]
    assert numbers[1:, 1:-1] == pytest.approx(left[:, :-2], rel=1e-10)
    assert numbers[1:, -1] == pytest.approx(left[:, -2:].sum(axis=1), rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_an_unfished_stock_stays_at_b0(seed):
    generator = np.random.default_rng(seed)
    m, log_r0 = generator.uniform(0.1, 0.8), generator.uniform(2, 9)
    model = CatchAtAge(with_fisheries(SPEC, catch=lambda f: 0 * f.catch))
    got = outputs(model, model.vector({"M": m, "log_r0": log_r0, "mean_log_recruits": log_r0}))
    survivors = np.exp(log_r0 - m * np.arange(SPEC.ages.size))
    survivors[-1] /= 1 - np.exp(-m)
    stock = SPEC.stocks[0]
    b0 = survivors @ (stock.weight * stock.maturity) * np.exp(-m * (SPEC.spawning_month - 1) / 12)
    assert got["b0"] == pytest.approx([b0], rel=1e-12)
    assert got["ssb"][0] == pytest.approx(np.full(SPEC.years.size, b0), rel=1e-12)


def test_an_age_far_outside_the_length_bins_falls_in_the_nearest():
    (growth,) = SPEC.growth_sets
    growth = replace(growth, linf=Estimable(300), first_length=Estimable(2), length_cv=Estimable(0.02))
    model = CatchAtAge(replace(SPEC, growth_sets=(growth,)))
    key = program(once=True)(lambda p: length_key(p, model.setup))(model.layout.unflatten(model.start))[0]
    np.testing.assert_allclose(key[np.array([0, -1])], np.eye(SPEC.length_bins.size)[[0, -1]], atol=1e-9)


def test_the_catch_unit_does_not_change_stock_status():
    indices = tuple(replace(index, q=replace(index.q, value=index.q.value / 1000)) for index in SPEC.indices)
    tonnes = replace(with_fisheries(SPEC, catch=lambda f: 1000 * f.catch), indices=indices)
    small, large = (jjm.fit(CatchAtAge(spec)) for spec in (SPEC, tonnes))
    assert small.converged and large.converged
    assert large.derived_values["ssb"] == pytest.approx(1000 * small.derived_values["ssb"], rel=1e-5)
    for name in ("f", "ssb_over_bmsy"):
        assert large.derived_values[name] == pytest.approx(small.derived_values[name], rel=1e-5)


def test_a_peel_by_masks_equals_a_model_of_the_shorter_data():
    # The control file's peel differs only in lists that end early, and in the curve years that it cuts.
    stock = SPEC.stocks[0]
    regime = replace(stock.regimes[0], curve_years=tuple(SPEC.years[2:].tolist()))
    spec = replace(SPEC, stocks=(replace(stock, regimes=(regime,)),))
    masked = CatchAtAge(spec).peel(2)
    last = spec.last_year - 2

    def cut(given, *fields):
        return {field: getattr(given, field)[np.asarray(given.years) <= last] for field in ("years", *fields)}

    def fleet(given, **own):
        rows = {
            key: replace(c := getattr(given, key), **cut(c, "sample_size", "values"))
            for key in ("ages", "lengths")
        }
        return replace(given, weight=given.weight[:-2], **rows, **own)

    shorter = CatchAtAge(
        replace(
            spec,
            last_year=last,
            stocks=(replace(stock, regimes=(replace(regime, curve_years=regime.curve_years[:-2]),)),),
            fisheries=tuple(fleet(f, catch=f.catch[:-2], catch_cv=f.catch_cv[:-2]) for f in spec.fisheries),
            indices=tuple(fleet(i, **cut(i, "values", "se")) for i in spec.indices),
        )
    )
    x, names = scattered(masked, 0), np.array(masked.elements.names)
    assert list(names[masked.free]) == list(np.array(shorter.elements.names)[shorter.free])
    expected = shorter.components(x[np.isin(names, shorter.elements.names)])
    assert masked.components(x) == pytest.approx(expected, rel=1e-10)


def test_setting_m_scales_a_curve_by_age_and_drops_its_prior():
    by_age = replace(SPEC.mortality_sets[0], m=Estimable(0.4, 0.1, 3), change_ages=(3,), change_values=(0.2,))
    model = CatchAtAge(replace(SPEC, mortality_sets=(by_age,)))
    older = SPEC.ages >= 3
    moved = outputs(model, model.vector({"M": 0.6}))["natural_mortality"][0, 0]
    assert moved == pytest.approx(np.where(older, 0.2, 0.6))
    fixed = model.fix({f"M[{SPEC.stocks[0].name}]": 0.6})
    assert outputs(fixed, fixed.start)["natural_mortality"][0, 0] == pytest.approx(np.where(older, 0.3, 0.6))
    prior = model.components({"M": 0.6})["post_priors"] - fixed.components()["post_priors"]
    assert prior == pytest.approx(0.5 * (np.log(1.5) / 0.1) ** 2)


def test_more_fleets_add_no_operations():
    def operations(spec):
        model = CatchAtAge(spec)
        return len(str(jax.make_jaxpr(value_and_gradient.function)(model.problem, model.start)).split(" = "))

    def copies(count):
        more = [replace(f, name=f"{f.name}{i}") for i in range(count) for f in SPEC.fisheries]
        return replace(SPEC, fisheries=(*SPEC.fisheries, *more))

    assert operations(copies(9)) == operations(copies(1))
