"""A peel equals the same files cut at that point, in all that it estimates, reports and projects.

Set JJM_PEEL_SEEDS to try more stocks of each kind.
"""

import os
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.analysis.projection.paths import problem_of
from jjm.engine.compiling.program import program
from jjm.engine.definition.peeling import nudged
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.projection import Year
from jjm.models.state_space.model import StateSpace
from jjm.models.state_space.spec import Scale
from tests.models.peels import stocks
from tests.paths import SMALL_CTL

SEEDS = range(int(os.environ.get("JJM_PEEL_SEEDS", 1)))
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*catches are zero")]


def estimated(model):
    return {name: at for at, name in enumerate(model.elements.names) if model.free[at]}


def evaluated(model, values):
    """The model's fit with its estimated parameters at the values of these names."""
    start = model.start.copy()
    for name, at in estimated(model).items():
        start[at] = values[name]
    nothing = np.zeros_like(model.free)
    return jjm.fit(model.replace(start=start, free=nothing, random=nothing, keeps_prior=model.free))


@program(once=True)
def two_years(problem, x, normal, uniform):
    parts = problem.data
    start = parts.begin(problem.structure.layout.unflatten(x), parts.data)

    def year(state, elapsed):
        return parts.step(start.fixed, state, Year("f", 1.0, elapsed, normal, uniform), parts.data)

    return start._replace(fixed=None, state=None), jax.lax.scan(year, start.state, np.arange(2))[1]


def projected(fit):
    """Reference points, two years at the last F, and the past that a harvest rule sees."""
    projector = fit.model.projector()
    noise = np.full(projector.normals, 0.3), np.full(projector.uniforms, 0.9)
    start, outcome = two_years(problem_of(fit.model, projector, None), fit.estimate, *noise)
    found = {name: value for name, value in start._asdict().items() if value is not None} | outcome.series
    for n, fleet in enumerate(projector.fleets):
        found[fleet] = np.append(projector.past_catch[:, n], outcome.catch[:, n])
    for n, (index, past) in enumerate(projector.past_indices.items()):
        found[index] = np.append(past, outcome.indices[:, n])
    return found


def assert_same_reports(peel, cut):
    assert peel.model.last_year == cut.model.last_year
    assert peel.components == pytest.approx(cut.components, rel=1e-9, abs=1e-9)
    for table in ("series", "quantities", "observations"):
        ours, theirs = (getattr(each, table) for each in (peel, cut))
        if table != "observations":  # the rows that the cut files lack must be empty
            ours, theirs = (each.dropna(subset="estimate").reset_index(drop=True) for each in (ours, theirs))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7, obj=table)
    for name, theirs in cut.details.items():
        ours = peel.details[name].sel({dim: theirs[dim] for dim in theirs.dims if dim in theirs.coords})
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9, err_msg=name)
    assert peel.details.sel(year=slice(cut.model.coords["year"][-1] + 1, None))["catch"].isnull().all()
    ours = projected(peel)
    for name, theirs in projected(cut).items():
        np.testing.assert_allclose(ours[name], theirs, rtol=1e-7, err_msg=f"projected {name}")


def assert_same(peel, cut, seed):
    ours, theirs = estimated(peel), estimated(cut)
    assert list(ours) == list(theirs)
    for ends in ("lower", "upper"):
        if "log_b0" in ours:
            assert getattr(peel, ends)[ours["log_b0"]] == pytest.approx(getattr(cut, ends)[theirs["log_b0"]])
    point = nudged(cut.start, cut.free, cut.lower, cut.upper, seed)
    values = {name: point[at] for name, at in theirs.items()}
    assert_same_reports(evaluated(peel, values), evaluated(cut, values))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("stock", "rule"),
    [
        (stocks.production, "calendar"),
        (stocks.production_with_process_error, "series"),
        (stocks.stock_reduction, "series"),
        (stocks.aspm, "calendar"),
        (stocks.catch_at_age, "calendar"),
        (stocks.general_catch_at_age, "calendar"),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_peel_equals_the_cut_files(stock, rule, seed):
    years = 3 + seed % 3
    whole, cut = (
        jjm.load(stock(stocks.Files(seed, end, rule))) for end in (stocks.LAST, stocks.LAST - years)
    )
    assert_same(whole.peel(years, rule), cut, seed)


def test_the_series_rule_is_the_control_files_peel():
    spec = read_control(SMALL_CTL)
    trawl, survey = spec.fisheries[0], spec.indices[0]
    changes = replace(trawl.selectivity, change_years=(2011, spec.last_year - 3), change_sd=(0.5, 0.5))
    stopped = replace(survey, years=survey.years[:-1], values=survey.values[:-1], se=survey.se[:-1])
    spec = replace(
        spec,
        fisheries=(replace(trawl, selectivity=changes), *spec.fisheries[1:]),
        indices=(stopped, *spec.indices[1:]),
    )
    assert_same(CatchAtAge(spec).peel(3, "series"), CatchAtAge(replace(spec, peel=3)), 0)


def state_space(seed, years):
    """The example with periods of recruitment, scaled catches, gaps and a new survey, less some years."""
    spec, random = jjm.load("simulated/state_space").spec, np.random.default_rng(seed)
    catch, spring = spec.catch, spec.surveys[0]
    last = int(catch.years[-1])
    early, late = last - int(random.integers(8, 14)), last - int(random.integers(1, 3))
    weight = catch.weight * random.lognormal(0, 0.1, catch.weight.shape)
    weight[-5, 2] = np.nan
    new = replace(spring, name="New", first_year=int(spring.years[-3]), values=1.1 * spring.values[-3:])

    def cut(table):
        return table[: len(table) - years]

    by_year = {
        name: cut(getattr(catch, name))
        for name in ("values", "landed_share", "landing_weight", "discard_weight")
    }
    scales = [Scale((year, year + 1), (2, 3)) for year in (early, late) if year <= last - years]
    return StateSpace(
        replace(
            spec,
            catch=replace(catch, weight=cut(weight), scales=tuple(scales), **by_year),
            surveys=tuple(
                replace(it, values=cut(it.values)) for it in (*spec.surveys, new) if len(it.values) > years
            ),
            biology=replace(spec.biology, **{name: cut(table) for name, table in vars(spec.biology).items()}),
            curve="mean",
            breaks=tuple(year for year in (early, late) if year <= last - years),
        )
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_state_space_peel_equals_the_cut_files(seed):
    """Its later states are integrated out and not held, so only marginal fits can be compared."""
    peel, cut = (
        jjm.fit(each, tolerance=1e-6) for each in (state_space(seed, 0).peel(3), state_space(seed, 3))
    )
    assert peel.converged and peel.objective == pytest.approx(cut.objective, abs=1e-6)
    for table in ("series", "quantities"):
        ours, theirs = (
            getattr(each, table).dropna(subset="estimate").reset_index(drop=True) for each in (peel, cut)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3, obj=table)
    ours, theirs = (each.model.projector() for each in (peel, cut))
    np.testing.assert_allclose(ours.past_catch, theirs.past_catch)
