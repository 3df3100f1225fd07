from itertools import pairwise, product

import numpy as np
import pytest
from pytest import approx

import jjm
from jjm.analysis.patterns import count_runs


def runs_in(signs):
    return 1 + sum(a != b for a, b in pairwise(signs))


@pytest.mark.parametrize("signs", ["+++++-----", "++--++--+-", "+-+-+-+-+-", "++++++++-+", "--+++++---"])
def test_the_chance_of_so_few_runs_is_that_found_by_counting_every_order(signs):
    orders = [runs_in(each) for each in product("+-", repeat=10) if each.count("+") == signs.count("+")]
    runs, expected, p = count_runs([1.0 if sign == "+" else -1.0 for sign in signs])
    assert (runs, expected, p) == approx((runs_in(signs), np.mean(orders), np.mean(np.array(orders) <= runs)))


def test_residuals_all_on_one_side_fail():
    assert count_runs(np.ones(10))[2] == 2 / 2**10


def test_a_curved_index_fails_and_a_scattered_one_passes(trend):
    time = np.arange(12) - 5.5
    logs = 1 + 0.1 * time + np.array([0.03 * (time**2 - 12), 0.2 * (-1.0) ** np.arange(12)])
    table = jjm.runs_tests(jjm.fit(trend(np.exp(logs)))).set_index("source")
    assert table.loc["A", "runs"] == 3 and table.loc["A", "p"] < 0.05 < table.loc["B", "p"]
    assert table.loc["B", "rms"] == approx(1.0, abs=0.02)
