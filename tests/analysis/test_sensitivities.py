"""Runs with one index alone."""

import numpy as np
import pytest

import jjm


def test_an_index_alone_is_its_own_regression(trend_fit, least_squares):
    result = jjm.sensitivity(trend_fit, drop=["B"], alone=True)
    assert list(result["run"]) == ["base", "without B", "only index:A", "only index:B"]
    level, slope, _ = least_squares(slice(12))[0]
    assert result["size"][2] == pytest.approx(np.exp(level + 6 * slope), rel=1e-6)
    assert result["parameters"][2] == 2
    assert result["status"][3] == "singular"  # B alone cannot tell its q from the level
    with pytest.raises(jjm.InputError, match="no index 'C' to run alone"):
        jjm.sensitivity(trend_fit, alone="C")
