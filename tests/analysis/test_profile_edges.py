"""A grid's estimate lies inside it only if the minimum does."""

import jax.numpy as jnp
import numpy as np
import pytest

import jjm


def skewed(p, _):
    """Its profile in x is 20 (x − ln x), lowest at 1. A parabola through points below that turns too soon."""
    return 20 * (p["x"] - jnp.log(p["x"])) + (p["y"] - p["x"]) ** 2


def profile(grid, upper=None):
    model = jjm.Model(skewed, {"x": 0.5, "y": 0.0}, bounds={"x": (0.01, upper)})
    table = jjm.profile(jjm.fit(model), {"x": grid})
    return table.intervals.iloc[0], " ".join(table.warnings)


def test_a_profile_that_falls_to_the_edge_says_so():
    found, warnings = profile([0.3, 0.6, 0.9])
    assert found["estimate"] == 0.9 and np.isnan(found["upper"]) and "still falls at the edge" in warnings
    assert (found["lower_status"], found["upper_status"]) == ("from the edge", "beyond the grid")
    assert profile([1.2, 2.0, 4.0])[0]["estimate"] == 1.2


def test_a_minimum_just_inside_the_edge_is_found():
    found, warnings = profile([0.65, 0.75, 0.85, 0.94, 1.04])
    assert found["estimate"] == pytest.approx(1, abs=0.005) and not warnings


def test_an_edge_that_is_a_bound_is_the_minimum():
    found, warnings = profile([0.3, 0.6, 0.75, 0.9], upper=0.9)
    assert (found["estimate"], found["lower_status"], warnings) == (0.9, "found", "")
