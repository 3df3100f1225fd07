"""Catch rules against hand calculations, on a Schaefer stock whose every year has a closed form."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import jjm
from jjm.analysis.projection.index_rules import HockeyStick, PowerRamp
from jjm.analysis.projection.rules import Seen, first_seen
from jjm.analysis.projection.stock_rules import AnnexK, TriggerRule
from jjm.cli.rules import read_rules
from jjm.models.projection import Outcome, Projector, Start
from tests.fixtures.schaefer import FMSY, K, schaefer_stock, surplus

PROJECTOR = SimpleNamespace(
    stocks=["only"],
    fleets=["all"],
    fleet_stock=[0],
    sharing=[],
    last_catch_year=2003,
    past_catch=np.array([[70.0], [80.0]]),
    past_indices={"a": np.array([1.0, 3.0, 2.0, 2.0]), "b": np.array([np.nan, 100.0, 300.0, np.nan])},
)


@pytest.fixture(scope="module")
def schaefer():
    return schaefer_stock()


def advised(rule, a, b, last=100.0):
    seen = Seen(2004, {"a": np.array(a), "b": np.array(b)}, {}, last)
    return float(rule.completed(PROJECTOR, np.array([100.0]))(seen))


@pytest.mark.parametrize(
    ("settings", "a", "b", "expected"),
    [
        ({}, 4, 400, 100),  # flat above the trigger, at the last limit
        ({}, 1, 140, 50),  # the mean of 0.5 and 0.7 is half way from 0.2 to 1
        ({}, 1, np.nan, 37.5),
        ({}, np.nan, np.nan, 100),
        ({"weights": {"a": 3}}, 1, 140, 43.75),
        ({"reference_years": [2000, 2001]}, 1, 70, 50),
        ({"reference": {"b": 100}}, 1, 70, 50),
        ({"max_change": 0.15}, 1, 140, 85),
        ({"max_change": 0.15, "max_cut": 0.3}, 1, 140, 70),
        ({"max_change": 0.15, "catch": 200}, 4, 400, 115),
        ({"max_change": 0.15}, 0.2, 20, 0),  # no limit on change holds a fishery open
        ({"min_catch": 10}, 0.2, 20, 10),
    ],
)
def test_the_hockey_stick_by_hand(settings, a, b, expected):
    rule = HockeyStick(["a", "b"], **{"limit": 0.2, "years": 1, "max_change": None} | settings)
    assert advised(rule, [9, a], [9, b]) == pytest.approx(expected)


@pytest.mark.parametrize(("level", "expected"), [(0.25, 50), (1.44, 120), (4, 150)])
def test_the_power_ramp_by_hand(level, expected):
    rule = PowerRamp("a", power=0.5, years=2, max_change=None, max_catch=150)
    assert advised(rule, [9, level, 3 * level], [1, 1, 1]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("ssb", "last_f", "replacement", "last", "ceiling_first", "stability_first"),
    [
        (90, 0.1, 50, 40, 0, 0),  # below Blim
        (300, 0.1, 50, 90, 30, 30),  # the catch at the last F, whatever the last limit
        (300, 0.3, 70, 10, 60, 60),  # at Fmsy
        (400, 0.3, 50, 90, 50, 50),  # the replacement yield
        (450, 0.1, 95, 85, 90, 90),  # the catch at Fmsy is below the replacement yield
        (450, 0.1, 80, 45, 45, 45),  # and is not
        (450, 0.1, 80, 100, 45, 85),  # the two readings part
        (600, 0.1, 50, 110, 120, 120),
        (600, 0.1, 50, 80, 92, 92),
        (600, 0.1, 50, 200, 120, 170),
        (600, 0.1, 50, 0, 120, 120),  # a closed fishery reopens
    ],
)
def test_annex_k_by_hand(ssb, last_f, replacement, last, ceiling_first, stability_first):
    stock = SimpleNamespace(
        ssb=ssb, blim=100, bmsy=500, fmsy=0.2, last_f=last_f, replacement_yield=replacement
    )
    stock.catch_at = lambda f: f * ssb
    seen = Seen(2004, {}, {}, last, np.array([last]), stock)
    found = [float(rule(seen)[0]) for _, rule in AnnexK().readings()]
    assert found == pytest.approx([ceiling_first, stability_first])


def test_rules_start_from_the_last_limit_and_not_the_last_catch():
    assert first_seen(PROJECTOR, 2004).advice == 80
    assert first_seen(PROJECTOR, 2004, np.array([100.0])).advice == 100
    assert jjm.IndexRule("a").completed(PROJECTOR, np.array([100.0])).catch == 100


def annex_k(history, last_f, last, stability, years=12):
    """The rule as its proposal words it. This stock's replacement yield is its surplus."""
    stock, catches = history[-1], []
    lowest = min(history[:-1])
    for _ in range(years):
        cautious = min(surplus(stock), min(last_f, FMSY) * stock)
        if stock < lowest:
            catch = 0.0
        elif stock <= 0.8 * K / 2:
            catch = cautious
        else:
            catch = FMSY * stock if stock > K / 2 or FMSY * stock < surplus(stock) else cautious
            catch = min(max(catch, 0.85 * last) if stability else catch, 1.15 * last)
        catches.append(catch)
        lowest, last_f, last, stock = min(lowest, stock), catch / stock, catch, stock + surplus(stock) - catch
    return catches


@pytest.mark.slow
def test_annex_k_in_a_projection_follows_the_recursion_by_hand(schaefer):
    result = jjm.project(schaefer.fit, rules=["annex_k"], last_limit=120, years=12, replicates=2)
    catch = result.replicates["catch"].isel(stock=0, replicate=0)
    assert list(catch["scenario"].values) == ["Annex K (ceiling first)", "Annex K (stability first)"]
    last_f = schaefer.catch[-1] / schaefer.biomass[-2]
    expected = [annex_k(schaefer.biomass, last_f, 120, stability) for stability in (False, True)]
    assert expected[1][0] == 102 > expected[0][0]
    np.testing.assert_allclose(catch, expected, rtol=1e-6)
    assert not any("last_limit" in each for each in result.warnings)


@pytest.mark.slow
def test_the_trigger_rule_lowers_f_in_proportion_to_the_stock(schaefer):
    rules = {"stated": TriggerRule(600, f=0.15), "fmsy": {"kind": "trigger", "trigger": 600, "limit": 100}}
    paths = jjm.project(schaefer.fit, rules=rules, years=12, replicates=2).replicates.isel(
        stock=0, replicate=0
    )
    ssb, f = paths["ssb"].values, paths["f"].values
    assert ssb[0, 0] < 600 < ssb[0, -1]
    np.testing.assert_allclose(f[0], 0.15 * np.minimum(ssb[0] / 600, 1), rtol=1e-9)
    np.testing.assert_allclose(f[1], FMSY * np.minimum((ssb[1] - 100) / 500, 1), rtol=1e-6)


@pytest.mark.slow
def test_a_rule_with_no_stated_last_limit_says_what_it_starts_from(schaefer):
    result = jjm.project(schaefer.fit, rules=[HockeyStick(["survey"], catch=500, trigger=0.1)], replicates=2)
    assert any("start from the last catch, 60" in each for each in result.warnings)
    np.testing.assert_allclose(result.replicates["catch"][0, :2, 0, 0], [69, 79.35])


@pytest.mark.slow
def test_a_rule_starts_after_an_interim_year_from_that_years_limit(schaefer):
    rule = HockeyStick(["survey"], catch=500, trigger=0.1)
    result = jjm.project(
        schaefer.fit, rules=[rule], interim={"catch": 50}, last_limit=80, years=3, replicates=2
    )
    np.testing.assert_allclose(result.replicates["catch"][0, :, 0, 0], [50, 92, 105.8])


LEVEL = 10.0


@pytest.mark.slow
def test_a_changed_global_changes_a_rule(schaefer, monkeypatch):
    def steady(seen):
        return LEVEL

    for level in (10.0, 20.0):
        monkeypatch.setitem(globals(), "LEVEL", level)
        result = jjm.project(schaefer.fit, rules=[steady], years=2, replicates=2)
        assert result.performance["mean_catch"][0] == pytest.approx(level)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"kind": "hockeystick"}, "rules.a.kind: there is no kind of rule 'hockeystick'. Did you mean"),
        ({"kind": "hockey_stick"}, "rules.a.indices: is needed"),
        (HockeyStick(["survey", "survey"]), "names an index twice"),
        (HockeyStick(["survey"], limit=1), "rules.a.trigger: must be above the limit"),
        (HockeyStick(["survey"], reference_years=[1900, 1910]), "no observations from 1900 to 1910"),
        (HockeyStick(["survey"], weights={"other": 1}), "rules.a.weights.other: unknown name"),
        (PowerRamp(["survey"], min_catch=5, max_catch=2), "rules.a.max_catch: must be at least"),
        (AnnexK(priority="both"), "rules.a.priority: must be"),
        (AnnexK(max_change=15), "rules.a.max_change: must be from 0 to 1"),
        (AnnexK, "make a rule of this class first"),
        (TriggerRule(100, f=0.1, fbar=0.1), "either f or fbar"),
        (TriggerRule(100, fbar=0.1), "rules.a.fbar: the projections of this model report no 'fbar'"),
    ],
)
def test_a_bad_rule_is_refused_by_its_key(schaefer, rule, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.project(schaefer.fit, rules={"a": rule}, replicates=2)


def test_rules_on_the_command_line():
    texts = ["cpue", "power_ramp:indices=1993+b,reference_years=2000+2005,weights=1993=2+b=0.5,power=0.5"]
    settings = {"indices": ["1993", "b"], "reference_years": [2000, 2005], "weights": {"1993": 2, "b": 0.5}}
    assert read_rules(texts) == ["cpue", {"kind": "power_ramp", **settings, "power": 0.5}]
    assert list(read_rules(["trigger:trigger=1", "trigger:trigger=2"])) == [
        "trigger:trigger=1",
        "trigger:trigger=2",
    ]
    with pytest.raises(jjm.InputError, match="'5' is not NAME=VALUE"):
        read_rules(["trigger:trigger=1,5"])


def begin(p, data):
    return Start((), jnp.array([300.0, 900.0]), b0=K, bmsy=K / 2, lowest_ratio=jnp.array([0.1, 0.1]))


def step(fixed, biomass, year, data):
    """Two Schaefer stocks, last fished at rates of 0.1 and 0.3. The first has two fleets."""
    rate = {"f": jnp.array([0.1, 0.3]), "fmsy": FMSY}.get(year.kind)
    by_fleet = jnp.array([[0.25, 0.0], [0.75, 0.0], [0.0, 1.0]])
    catch = year.target if rate is None else by_fleet @ (year.target * rate * biomass)
    taken = jnp.stack([catch[:2].sum(), catch[2]])
    series = {"ssb": biomass, "f": taken / biomass, "ssb_unfished": jnp.full(2, K)}
    return biomass + surplus(biomass) - taken, Outcome(series, catch)


class TwoStocks(jjm.Model):
    def projector(self):
        names = {"stocks": ["low", "high"], "fleets": ["a", "b", "c"], "fleet_stock": [0, 0, 1]}
        return Projector(begin=begin, step=step, data={}, past_catch=np.array([[5.0, 15.0, 200.0]]), **names)


@pytest.mark.slow
def test_each_stock_gets_its_own_catch_from_its_own_last_limit():
    fit = jjm.fit(TwoStocks(lambda p, data: p["x"] ** 2, {"x": 1.0}, coords={"year": [2000]}), hessian=False)
    rules = [
        AnnexK(priority="stability"),
        TriggerRule({"low": 600, "high": 600}, f={"low": 0.1, "high": 0.05}),
    ]
    result = jjm.project(fit, rules=rules, last_limit={"low": 99, "high": 100}, years=1, replicates=1)
    catch = result.replicates["fleet_catch"].values[:, 0, :, 0]
    np.testing.assert_allclose(catch, [[7.5, 22.5, 115], [3.75, 11.25, 45]], rtol=1e-9)
    with pytest.raises(jjm.InputError, match="trigger: must be a table with a value for each of low, high"):
        jjm.project(fit, rules=[TriggerRule(600)])
