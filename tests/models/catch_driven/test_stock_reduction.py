import jax
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.engine.optimising.search import Search
from jjm.models.projection import Year
from tests.paths import ROOT

DATA = ROOT / "data" / "jma7"
SPECIES = ("declivis", "novaezelandiae")


@pytest.fixture(scope="module")
def fits():
    return {name: jjm.fit(jjm.load(f"jma7/{name}")) for name in SPECIES}


def without_zeros(model):
    """The same as zeros = "drop", in the shapes that are already compiled."""
    value, weight = model.observed("index")
    return model.with_observed({"index": jjm.Observed(value, weight * (value > 0.001))})


def b0_for(fit, log_r0):
    """The paper's R0 is the log of the recruits of one sex."""
    return 2 * np.exp(log_r0) * fit.derived_values["b0"][0] / fit.derived_values["r0"][0]


@pytest.mark.parametrize(
    ("name", "b0", "objective"), [(SPECIES[0], 67934, 73.1848), (SPECIES[1], 57464, 107.3770)]
)
def test_least_squares_optimum_is_a_kink_with_a_profile_interval(fits, name, b0, objective):
    fit = fits[name]
    assert fit.status == "kink" and np.isnan(fit.errors).all()
    assert fit.derived_values["b0"][0] == pytest.approx(b0, abs=0.5)
    assert fit.objective == pytest.approx(objective, abs=5e-5)
    # The residuals are so large that no stock size is worse by 1.92 in (n/2) ln SS.
    bounds = [bound[fit.model.layout.positions["log_b0"][0]] for bound in (fit.model.lower, fit.model.upper)]
    assert fit.intervals[f"log_b0[{name}]"] == pytest.approx(bounds)
    assert 18 / 2 * np.log1p(fit.model.profile_rise(objective, 1.92) / objective) == pytest.approx(1.92)
    assert any("from its lower bound to its upper bound" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_profile_interval_of_a_likelihood_on_a_kink():
    fit = jjm.fit(without_zeros(jjm.load("jma7/novaezelandiae_robust", set={"indices.winter.zeros": 0.001})))
    lower, upper = fit.intervals["log_b0[novaezelandiae]"]
    assert fit.status == "kink" and lower < np.log(57464) < upper
    for end in (lower, upper):
        point = Search(fit.model.problem).evaluate(fit.model.vector({"log_b0": end}))
        assert point.objective - fit.objective == pytest.approx(1.92, abs=0.01)


@pytest.mark.parametrize(
    ("example", "b0", "objective"),
    [
        ("declivis", 67751, 12.0265),
        ("novaezelandiae", 57464, 51.1255),
        ("declivis_robust", 67591, 11.1469),
        ("novaezelandiae_robust", 57464, 32.1576),
    ],
)
def test_optima_without_the_zeros(example, b0, objective):
    model = without_zeros(jjm.load(f"jma7/{example}", set={"indices.winter.zeros": 0.001}))
    fit = jjm.fit(model, hessian=False)
    assert fit.converged
    assert fit.derived_values["b0"][0] == pytest.approx(b0, abs=0.5)
    assert fit.objective == pytest.approx(objective, abs=5e-5)


def test_robust_examples_drop_the_zeros():
    assert [jjm.load(f"jma7/{name}_robust").observed("index").value.size for name in SPECIES] == [16, 15]


@pytest.mark.parametrize("name", SPECIES)
@pytest.mark.slow
def test_every_start_of_table_19_reaches_the_global_optimum(fits, name):
    for log_r0 in pd.read_csv(DATA / "solver_runs.csv")["start_log_r0"].unique():
        fit = jjm.fit(fits[name].model, start={"b0": b0_for(fits[name], log_r0)}, hessian=False)
        assert fit.converged and fit.objective == pytest.approx(fits[name].objective, abs=1e-5), log_r0


@pytest.mark.parametrize(("name", "log_r0"), [(SPECIES[0], 16.2670), (SPECIES[1], 16.9054)])
def test_virgin_cohort_weights_of_table_20(fits, evaluate, name, log_r0):
    model = fits[name].model
    females = evaluate(model, {"b0": b0_for(fits[name], log_r0)})["numbers_by_sex"][0, 0, 0]
    printed = pd.read_csv(DATA / "virgin_cohort_weights.csv")[name].to_numpy()
    assert 1000 * females * model.data["weight"][0, 0] == pytest.approx(printed, rel=5e-6)


def test_shortfall_is_reported(fits):
    fit = fits["declivis"]
    shortfall = fit.details["catch_shortfall"].sel(fishery="declivis").to_series()
    assert shortfall[shortfall > 0.01].to_dict() == pytest.approx({1993: 7447, 1994: 1639}, abs=0.5)
    assert any("7,447 of 14,613 t in 1993; 1,639 of 7,832 t in 1994" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("name", "f01", "printed_f01", "mcy", "cay", "slope"),
    [(SPECIES[0], 0.2472, 0.7149, 12141, 6358.5, 0.004), (SPECIES[1], 0.3534, 0.8999, 12928, 7484, 0.019)],
)
def test_yields(fits, evaluate, name, f01, printed_f01, mcy, cay, slope):
    fit = fits[name]
    assert fit.derived_values["f01"][0] == pytest.approx(f01, abs=5e-5)
    at = evaluate(jjm.load(f"jma7/{name}", set={f"species.{name}.reference_f": printed_f01}), fit.estimate)
    assert at["mcy"][0] == pytest.approx(mcy, abs=0.5)
    assert at["cay_equilibrium"][0] == pytest.approx(cay, abs=0.5)
    z = printed_f01 + 0.18
    assert at["cay"][0] == pytest.approx(printed_f01 / z * (1 - np.exp(-z)) * at["current_biomass"][0])
    f, curve = fit.model.coords["fishing_mortality"], at["yield_per_recruit"][0]
    at_origin = (1 - np.exp(-0.18)) / 0.18 * at["b0"][0] / at["r0"][0]
    assert np.interp(printed_f01, f, np.gradient(curve, f)) / at_origin == pytest.approx(slope, abs=5e-4)


def test_steepness_from_a_curve():
    # With α = 3 and K = 100, a stock that replaces itself at S = 200 has 200 recruits, and 600/7 at S = 40.
    assert jjm.steepness_from_curve(alpha=3, k=100, r0=200) == pytest.approx(3 / 7)
    with pytest.raises(jjm.InputError, match="ceiling"):
        jjm.steepness_from_curve(alpha=3, k=100, r0=400)


def test_fishing_at_fmsy_for_ever_yields_msy(fits, on_device):
    fit = fits["declivis"]
    projector = on_device(fit.model.projector())

    @jax.jit
    def last_year(multiple):
        start = projector.begin(fit.parameters, projector.data)
        year = Year("fmsy", multiple, 1, np.zeros(projector.normals), np.full(projector.uniforms, 0.5))
        run = jax.lax.scan(
            lambda state, _: projector.step(start.fixed, state, year, projector.data), start.state, length=300
        )
        return run[1].catch[-1, 0], run[1].series["biomass"][-1, 0]

    assert last_year(1.0) == pytest.approx([fit.derived_values[key][0] for key in ("msy", "bmsy")])
    assert max(last_year(0.98)[0], last_year(1.02)[0]) < last_year(1.0)[0]


def test_two_sexes_two_species_a_shared_catch_a_plus_group_and_strengths(written, evaluate):
    model = written(
        """kind = "stock_reduction"
        catch = "catch.csv"
        last_age = 4
        plus_group = true
        indices.both = {table = "index.csv", species = ["a", "b"], timing = 0.5, q = 1, sigma = 0.2}
        [species.a]
        b0 = 1000
        M = 0.3
        steepness = 0.7
        growth = {linf = 40, k = 0.3, a = 0.01, b = 3}
        maturity = {a50 = 2, a95 = 3}
        vulnerability = [0.1, 0.5, 1, 1]
        male = {growth = {linf = 30, k = 0.3, a = 0.01, b = 3}, vulnerability = 3, relative_M = 1.5}
        year_class_strengths = "strengths.csv"
        [species.b]
        b0 = 500
        M = 0.2
        steepness = 0.9
        growth = {linf = 20, k = 0.3, a = 0.01, b = 3}
        maturity = 2
        vulnerability = 2""",
        catch="year,catch\n2000,300\n2001,400\n2002,0\n2003,200",
        index="year,index\n2001,900\n2003,800",
        strengths="year,strength\n2001,2",
    )
    ages = np.arange(1, 5)
    weight = 1e-8 * (np.array([[40, 30], [20, 20]])[..., None] * (1 - np.exp(-0.3 * ages))) ** 3
    vulnerable = np.array([[[0.1, 0.5, 1, 1], [0, 0, 1, 1]], [[0, 1, 1, 1]] * 2])
    mature = np.array([1 / (1 + 19.0 ** (2 - ages)), ages >= 2]) * weight[:, 0]
    survival, h = np.exp(-np.array([[0.3, 0.45], [0.2, 0.2]]))[..., None], np.array([0.7, 0.9])
    n = survival ** (ages - 1)
    n[..., 3:] /= 1 - survival
    r0 = np.array([1000, 500]) / (n * weight * vulnerable).sum(axis=(1, 2))
    n *= r0[:, None, None]
    ssb0, biomass, midyear = (n[:, 0] * mature).sum(axis=1), [], []
    for catch, strength in zip([300, 400, 0, 200], [2, 1, 1, 1], strict=True):
        biomass.append((n * weight * vulnerable).sum(axis=(1, 2)))
        rate, ssb = catch / biomass[-1].sum(), (n[:, 0] * mature).sum(axis=1)
        midyear.append((n * (1 - rate * vulnerable / 2) * np.sqrt(survival) * weight * vulnerable).sum())
        left = n * (1 - rate * vulnerable) * survival
        n[..., 1:] = left[..., :-1]
        n[..., -1] += left[..., -1]
        n[..., 0] = (ssb / (ssb0 * (1 - h) + (5 * h - 1) * ssb) * 4 * h * r0 * [strength, 1])[:, None]
    got = evaluate(model)
    assert got["biomass"] == pytest.approx(np.transpose(biomass))
    assert got["index_fit"]["expected"] == pytest.approx([midyear[1], midyear[3]])


def test_the_yield_curve_peaks_at_msy(fits):
    fit = fits["declivis"]
    assert fit.detail_values["equilibrium_yield"].max() == pytest.approx(
        fit.derived_values["msy"][0], rel=2e-3
    )


SMALL_SPECIES = """M = 0.2
steepness = 0.8
growth = {linf = 50, k = 0.25, a = 0.01, b = 3}
maturity = 3
vulnerability = 3
"""


def small_stock(b0, catch, cap):
    """The biomass [years, sizes] of SMALL_SPECIES with 20 ages, and the catch that it gives."""
    ages = np.arange(1, 21)
    weight, unfished = (1 - np.exp(-0.25 * ages)) ** 3 * (ages >= 3), np.exp(-0.2 * (ages - 1))
    r0 = b0 / (unfished @ weight)
    numbers, biomass = np.outer(r0, unfished), []
    for wanted in catch:
        biomass.append(b := numbers @ weight)
        left = numbers * (1 - np.outer(np.minimum(wanted / b, cap), ages >= 3)) * np.exp(-0.2)
        numbers = np.column_stack([3.2 * r0 * b / (0.2 * b0 + 3 * b), left[:, :-1]])
    return np.array(biomass), np.minimum(catch[:, None], cap * np.array(biomass))


def by_year(column, years, values):
    return f"year,{column}\n" + "\n".join(f"{1990 + y},{v}" for y, v in zip(years, values, strict=True))


@pytest.mark.parametrize(("seed", "q"), [(22, ""), (8, "indices.i.q = {}")])
def test_the_starts_include_the_lowest_dip_however_narrow_and_whatever_q(written, seed, q):
    rng, seen = np.random.default_rng(seed), np.arange(18, 30)
    catch = np.interp(range(30), [0, rng.integers(8, 25), 30], [50, 1000, rng.uniform(100, 900)])
    catch = catch * rng.lognormal(0, 0.4, 30)
    biomass, catch = (x[:, 0] for x in small_stock(rng.uniform(5000, 11000, 1), catch, 0.7))
    index, sizes = biomass[seen] * rng.lognormal(0, 0.4, 12), np.geomspace(3000, 20000, 8000)
    best = sizes[np.log(index[:, None] / small_stock(sizes, catch, 0.8)[0][seen]).std(axis=0).argmin()]
    model = written(
        f'kind = "stock_reduction"\nlast_age = 20\ncatch = "c.csv"\nindices.i.table = "i.csv"\n{q}\n'
        f"[species.x]\n{SMALL_SPECIES}",
        c=by_year("catch", range(30), catch),
        i=by_year("index", seen, index),
    )
    assert np.exp(model.starts()[0][model.layout.positions["log_b0"]]) == pytest.approx([best], rel=2e-3)


@pytest.mark.slow
def test_a_projected_shared_catch_is_divided_by_biomass(written):
    """Two species that differ only in size give a quarter and three quarters of everything."""
    model = written(
        'kind = "stock_reduction"\nlast_age = 20\ncatch = "c.csv"\n'
        'indices.i = {table = "i.csv", species = "a", q = 1, sigma = 0.2}\n'
        f"[species.a]\nb0 = 1000\n{SMALL_SPECIES}[species.b]\nb0 = 3000\n{SMALL_SPECIES}",
        c=by_year("catch", range(2), [100, 200]),
        i=by_year("index", range(2), [1000, 900]),
    )
    fit, shares = jjm.fit(model, hessian=False), np.array([0.25, 0.75])
    rules = {"repeat": lambda seen: seen.catch["shared catch"][-1]}
    result = jjm.project(fit, catches={"high": [200, 9000]}, rules=rules, years=2, replicates=2)
    taken = small_stock(np.array([4000.0]), np.array([100, 200, 200, 9000]), 0.8)[1][2:, 0]
    paths = result.replicates.isel(replicate=0)
    assert paths["catch"].to_numpy() == pytest.approx(np.array([taken, [200, 200]])[..., None] * shares)
    assert paths["shortfall"][0, 1].to_numpy() == pytest.approx((9000 - taken[1]) * shares)
    assert list(result.performance["catch_variability"][2:]) == pytest.approx([0, 0])
    with pytest.raises(jjm.InputError, match="no catch of its own"):
        jjm.project(fit, catches=[{"a": 50}])
