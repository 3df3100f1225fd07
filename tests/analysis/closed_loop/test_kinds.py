"""Each kind of model in the closed loop."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jjm
from jjm.engine.definition.problem import Problem
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.spec import Compositions
from jjm.models.catch_driven.spec import Index, Setting
from jjm.models.production.model import Production
from jjm.models.production.spec import ProductionSpec
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.slow

SIZE = {"years": 3, "replicates": 2}


def path(result, quantity):
    """[years, stocks or fleets, replicates] of the first rule."""
    return result.replicates[quantity].values[0]


@pytest.fixture(scope="module")
def fit():
    return jjm.fit(jjm.load(SMALL_CTL), hessian=False)


def seine_rests(seen):
    catch = seen.stock.catch_at(0.2)[0]
    return {"Trawl": 0.7 * catch, "Seine": 0.3 * catch * (seen.year % 2 == 0)}


def stated(spec, inside, last_year):
    """The specification that a scientist would write in `last_year`, with the data that `inside` holds."""
    count = last_year - spec.last_year

    def rows(entry, fleet):
        labels, (value, weight) = inside.labels[entry], inside.observed(entry)
        own = (labels.source == fleet.name) & (weight > 0)
        return labels.year[own], value[own]

    def compositions(entry, fleet, given):
        if not given.years.size:
            return given
        years, values = rows(entry, fleet)
        sizes = np.full(years.size - given.years.size, np.median(given.sample_size[-5:]))
        return Compositions(years, np.append(given.sample_size, sizes), values)

    def longer(fleet, prefix, **own):
        ages = compositions(f"{prefix}_age", fleet, fleet.ages)
        lengths = compositions(f"{prefix}_length", fleet, fleet.lengths)
        weight = np.pad(fleet.weight, ((0, count), (0, 0)), "edge")
        return replace(fleet, weight=weight, ages=ages, lengths=lengths, **own)

    def index(given):
        years, values = rows("index", given)
        cv = given.se / given.values
        later = np.sqrt(np.expm1(np.mean(np.log1p(cv**2))))
        se = values * np.append(cv, np.full(years.size - cv.size, later))
        return longer(given, "index", years=years, values=values, se=se)

    catches = inside.observed("catch").value[:, : spec.years.size + count]
    fisheries = [
        longer(each, "fishery", catch=catch, catch_cv=np.pad(each.catch_cv, (0, count), "edge"))
        for each, catch in zip(spec.fisheries, catches, strict=True)
    ]
    return replace(
        spec, last_year=last_year, fisheries=tuple(fisheries), indices=tuple(map(index, spec.indices))
    )


def test_a_catch_at_age_refit_is_a_separate_fit_of_the_same_data(fit):
    spec = read_control(SMALL_CTL)
    result = jjm.closed_loop(fit, {"rule": seine_rests}, **SIZE)
    assert (path(result, "fleet_catch")[:2, 1, 0] == 0).sum() == 1 and result["failed_refits"][0] == 0
    year = spec.last_year + 2
    alone = jjm.fit(CatchAtAge(stated(spec, result.assessment("rule", 2, year), year)), hessian=False)
    row = result.runs.query("replicate == 2 and year == @year")
    assert row["objective"].item() == pytest.approx(alone.objective, abs=1e-6)
    next_catch = jjm.project(alone, rules=[seine_rests], years=1, replicates=1).performance["mean_catch"][0]
    assert path(result, "limit")[2, 0, 1] == pytest.approx(next_catch, rel=1e-5)


def test_exact_catch_at_age_data_are_what_the_true_parameters_predict(fit):
    """Given the true F and recruitment, the assessment's own equations must reproduce the simulated data."""
    result = jjm.closed_loop(
        fit,
        {"rule": jjm.TriggerRule(1.0, f=0.2)},
        exact=True,
        sampling=dict.fromkeys(("index", "age", "length"), 1),
        **SIZE,
    )
    first, last = fit.model.last_year + 1, fit.model.last_year + 3
    inside, names = result.assessment("rule", 1, last), fit.model.elements.names
    truth = dict(zip(names, fit.estimate, strict=True))
    f = np.exp(fit.parameters["log_f"][:, -1])
    for n, year in enumerate(range(first, last + 1)):
        recruits = np.log(path(result, "recruitment")[n, 0, 0]) - fit.parameters["mean_log_recruits"][0]
        truth[f"recruit_deviation[Mackerel,{year}]"] = recruits
        for fleet, share in zip(("Trawl", "Seine"), f / f.sum(), strict=True):
            truth[f"log_f[{fleet},{year}]"] = np.log(share * path(result, "f")[n, 0, 0])
    x = inside.vector(truth)
    for entry, parts in jax.jit(Problem.pointwise)(inside.problem, x).items():
        labels, (value, weight) = inside.labels[entry], inside.observed(entry)
        later = (labels.year >= first) & (weight > 0)
        assert later.any()
        np.testing.assert_allclose(np.asarray(parts["expected"])[later], value[later], rtol=1e-6)


def test_a_rules_replacement_yield_is_the_fits(fit):
    result = jjm.project(fit, rules=[lambda seen: seen.stock.replacement_yield], years=1, replicates=1)
    expected = fit.derived_values["replacement_yield"][0]
    assert expected > 0 and result.performance["mean_catch"][0] == pytest.approx(expected, rel=1e-6)


def test_a_production_model_assesses_an_age_structured_truth(fit):
    spec = fit.model.spec
    indices = tuple(Index(each.name, each.years, each.values) for each in spec.indices)
    catch = sum(fishery.catch for fishery in spec.fisheries)
    simple = Production(
        ProductionSpec(first_year=spec.first_year, catch=catch, indices=indices, r=Setting(0.4))
    )
    simple = jjm.fit(simple, hessian=False)
    result = jjm.closed_loop(
        simple, {"rule": jjm.TriggerRule(1.0, f=0.05)}, operating=fit, exact=True, **SIZE
    )
    taken = path(result, "catch")[:, 0, 0]
    assert taken[0] == pytest.approx(0.05 * simple.derived_values["current_biomass"][0])
    inside = result.assessment("rule", 1, spec.last_year + 3)
    np.testing.assert_allclose(inside.data["catch"][0, catch.size :][:3], taken)


@pytest.mark.parametrize("example", ["jma7/declivis", "horse_mackerel/base"])
def test_a_small_model_is_refitted_to_its_later_data(example):
    fit = jjm.fit(jjm.load(example), hessian=False)
    sampling = {kind.kind: 1 for kind in fit.model.labels.values()}
    result = jjm.closed_loop(fit, {"rule": jjm.TriggerRule(1.0)}, sampling=sampling, **SIZE)
    year = fit.model.last_catch_year + 2
    inside = result.assessment("rule", 1, year)
    for entry, labels in inside.labels.items():
        assert labels.year[inside.observed(entry).weight > 0].max() == year
    np.testing.assert_allclose(inside.data["catch"].sum(axis=0)[-4:-2], path(result, "catch")[:2, 0, 0])
    default = inside.vector(dict(zip(fit.model.elements.names, fit.model.start, strict=True)))
    from_cold = jjm.fit(inside.with_start(default), hessian=False)
    row = result.runs.query("replicate == 1 and year == @year")
    assert row["objective"].item() == pytest.approx(from_cold.objective, abs=1e-4)


def test_a_state_space_refit_is_a_separate_fit_of_the_same_data():
    fit = jjm.fit(jjm.load("simulated/state_space"), hessian=False)
    result = jjm.closed_loop(fit, {"rule": jjm.TriggerRule(1.0, fbar=0.3)}, years=3, replicates=1, exact=True)
    spec, year = fit.model.spec, fit.model.last_full_year + 2
    inside = result.assessment("rule", 1, year)

    def cut(fleet, entry, **tables):
        value, weight = inside.observed(entry)
        kept = slice(year - fleet.first_year + 1)
        tables = {name: table[kept] for name, table in tables.items()}
        return replace(fleet, values=np.where(weight > 0, value, np.nan)[kept], **tables)

    longer = inside.spec
    names = ("weight", "landed_share", "landing_weight", "discard_weight")
    catch = cut(longer.catch, "catch", **{name: getattr(longer.catch, name) for name in names})
    surveys = tuple(cut(each, f"index_{n + 1}") for n, each in enumerate(longer.surveys))
    biology = {name: table[: year - spec.years[0] + 1] for name, table in vars(longer.biology).items()}
    stated = replace(spec, catch=catch, surveys=surveys, biology=replace(spec.biology, **biology))
    alone = jjm.fit(type(fit.model)(stated), hessian=False)
    assert result.runs["objective"][1] == pytest.approx(alone.objective, abs=1e-4)
    landed = np.sum(catch.values * catch.weight, axis=1)[-2:]
    np.testing.assert_allclose(landed, path(result, "catch")[:2, 0, 0], rtol=1e-8)
    advice = jjm.project(alone, fbars=[0.3], years=1, replicates=0).series.query("quantity == 'catch'")
    assert path(result, "limit")[2, 0, 0] == pytest.approx(advice["estimate"].item(), rel=1e-3)
