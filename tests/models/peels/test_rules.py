import pandas as pd

import jjm
from tests.paths import ROOT


def test_a_shared_q_stays_estimated_when_a_peel_empties_one_of_its_indices():
    catch = pd.DataFrame({"year": range(2001, 2011), "catch": 100.0})
    index = pd.DataFrame({"year": range(2001, 2011), "index": [1 - 0.04 * i for i in range(10)]})
    indices = {"a": {"table": index, "q": {}, "sigma": 0.2}, "b": {"table": index[8:], "q": {}, "sigma": 0.2}}
    model = jjm.load({"kind": "production", "catch": catch, "indices": indices})
    peel = model.share([["log_q[a]", "log_q[b]"]]).peel(3)
    assert peel.free[peel.layout.positions["log_q"]].all() and not peel.held.any()


def test_a_survey_that_ended_long_ago_loses_its_own_last_years_by_the_series_rule():
    folder = ROOT / "data" / "simulated" / "fished"
    index, ages = (pd.read_csv(folder / f"{name}.csv") for name in ("index", "ages"))
    early = {
        "tables.index": index.query("year <= 2010"),
        "tables.ages": ages.query("fleet == 'Trawl' or year <= 2010"),
    }
    model = jjm.load("simulated/fished", set=early)
    for rule, last in (("calendar", 2010), ("series", 2007)):
        peel = model.peel(3, rule)
        assert peel.labels["index"].year[peel.observed("index").weight > 0].max() == last
        assert peel.observed("catch").weight.sum() == 27
