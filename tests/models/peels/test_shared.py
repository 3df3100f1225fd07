import pandas as pd

import jjm


def test_a_shared_q_stays_estimated_when_a_peel_empties_one_of_its_indices():
    catch = pd.DataFrame({"year": range(2001, 2011), "catch": 100.0})
    index = pd.DataFrame({"year": range(2001, 2011), "index": [1 - 0.04 * i for i in range(10)]})
    indices = {"a": {"table": index, "q": {}, "sigma": 0.2}, "b": {"table": index[8:], "q": {}, "sigma": 0.2}}
    model = jjm.load({"kind": "production", "catch": catch, "indices": indices})
    peel = model.share([["log_q[a]", "log_q[b]"]]).peel(3)
    assert peel.free[peel.layout.positions["log_q"]].all() and not peel.held.any()
