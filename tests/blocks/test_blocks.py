"""The root finder and the reference points, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jjm.blocks.per_recruit import (
    PerRecruit,
    continuous_per_recruit,
    equilibrium_recruits,
    pulse_per_recruit,
)
from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.reference_points import reference_points, replacement
from jjm.blocks.roots import find_root
from jjm.engine.compiling.program import program

quickly = program(once=True)


@pytest.mark.parametrize("start", [None, 0.0, 9.0])
def test_a_root_has_the_derivatives_of_the_closed_form(start):
    def cube_root(a):
        return find_root(lambda x: a - x**3, 0.0, 10.0, start=start).x

    def orders(a):
        return cube_root(a), jax.jacfwd(cube_root)(a), jax.grad(cube_root)(a), jax.hessian(cube_root)(a)

    a = np.array([0.001, 8.0, 900.0])
    slope = a ** (-2 / 3) / 3
    expected = [a ** (1 / 3), slope, slope, -2 / 9 * a ** (-5 / 3)]
    np.testing.assert_allclose(quickly(jax.vmap(orders))(a), expected, rtol=1e-9)


@pytest.mark.parametrize("start", [None, 0.5])
def test_a_root_outside_the_bracket_is_flagged_and_has_no_slope(start):
    def solve(a):
        root = find_root(lambda x: a - x, jnp.zeros(3), 1.0, start=start)
        return root.x.sum(), root

    slope, root = quickly(jax.grad(solve, has_aux=True))(np.array([-1.0, 0.25, 2.0]))
    np.testing.assert_allclose(root.x, [0, 0.25, 1], atol=1e-13)
    assert root.found.tolist() == [False, True, False]
    assert slope.tolist() == [0, 1, 0]


def test_sums_per_recruit_match_a_hand_calculation():
    half, ones, weight = np.full(2, np.log(2)), np.ones(2), np.array([1.0, 3.0])
    # Z = ln 4, so the numbers are 1 and 1/3 with the plus group; F takes 3/8 of them, and half live to spawn.
    sums = quickly(
        lambda: continuous_per_recruit(half, half, half * weight, weight, weight, spawning_time=0.5)
    )()
    np.testing.assert_allclose(sums, [0.75, 1.0, 2.0])
    # Half are caught at once and half of the rest die: the numbers are 1 and 1/4.
    sums = quickly(
        lambda: pulse_per_recruit(
            half, ones / 2, weight / 2, weight - 1, weight, timing=0.0, plus_group=False
        )
    )()
    np.testing.assert_allclose(sums, [0.875, 0.5, 1.75])


@pytest.mark.parametrize("curve", ["beverton_holt", "ricker", "ricker_fifth", "mean"])
def test_equilibrium_recruits_replace_themselves(curve):
    def both(per_recruit):
        recruits = equilibrium_recruits(curve, per_recruit, 10.0, 40.0, 0.7)
        return recruits, expected_recruits(curve, recruits * per_recruit, 10.0, 40.0, 0.7)

    recruits, offspring = quickly(both)(np.array([4.0, 2.0, 0.01]))
    np.testing.assert_allclose(recruits, offspring)
    assert recruits[0] == pytest.approx(10) and recruits[1] > 0
    assert recruits[2] == (10 if curve == "mean" else 0)


@quickly
def one_age_class(m, steepness):
    """Biomass per recruit is 1/Z, for which every point has a closed form."""

    def points(m):
        found, met = reference_points(
            lambda f: PerRecruit(f / (m + f), 1 / (m + f), 1 / (m + f)),
            lambda spawning: equilibrium_recruits("beverton_holt", spawning, 1.0, 1 / m, steepness),
            ["msy", "f0.1", 0.4, 0.001],
            unfished=1 / m,
            upper=5.0,
        )
        return found.f, (found, met)

    return jax.jacrev(points, has_aux=True)(m)


@pytest.mark.parametrize("steepness", [0.21, 0.5, 0.9])
def test_reference_points_match_closed_forms(steepness):
    slopes, (points, met) = one_age_class(0.2, steepness)
    over_m = np.array([np.sqrt(4 * steepness / (1 - steepness)) - 1, np.sqrt(10) - 1, 1.5])
    np.testing.assert_allclose(points.f[:3], 0.2 * over_m, rtol=1e-10)
    np.testing.assert_allclose(slopes[:3], over_m, rtol=1e-8)
    assert met.tolist() == [True, True, True, False]


def test_a_yield_curve_without_a_maximum_is_flagged_and_finite():
    slopes, (points, met) = one_age_class(0.2, 0.9999)
    assert not met[0] and points.f[0] == 5
    assert np.isfinite(points).all() and np.isfinite(slopes).all()


def test_msy_is_the_higher_of_two_peaks():
    def per_recruit(f):
        return PerRecruit(2 * jnp.exp(-(((f - 0.2) / 0.1) ** 2)) + jnp.exp(-(((f - 3) / 0.5) ** 2)), f, f)

    points, _ = quickly(
        lambda: reference_points(per_recruit, jnp.ones_like, ["msy"], unfished=1.0, upper=5.0)
    )()
    assert points.f[0] == pytest.approx(0.2)


def test_replacement_takes_the_growth_and_nothing_from_a_falling_stock():
    grown = np.array([120.0, 90.0])
    root = quickly(lambda: replacement(lambda f: grown * jnp.exp(-f), np.full(2, 100.0), upper=5.0))()
    np.testing.assert_allclose(root.x, [np.log(1.2), 0])
    assert root.found.tolist() == [True, False]
