"""Selectivity by fleet and period. Each period is a block, and the Gaussian blocks come first."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.models.aspm.spec import AspmSpec
from jjm.models.catch_driven.indices import Parameters
from jjm.models.catch_driven.leaves import Leaves


class Blocks(NamedTuple):
    of_year: Any  # [years, fleets]
    lengths: Any  # [classes]
    key: Any  # [classes, ages]: the share of each age in each length class, at mid-year
    weight_at_length: Any  # [classes]
    midyear_weight: Any  # [ages]
    selected: Any  # [Gaussian blocks, classes]
    averaged: Any  # [Gaussian blocks, classes], weights that sum to one
    at_age: Any  # [other blocks, ages]


class Selectivity(NamedTuple):
    numbers: jax.Array  # [..., ages]
    mass: jax.Array  # [..., ages]: selectivity times the effective weight


def length_key(spec: AspmSpec) -> np.ndarray:
    """Normal lengths at mid-year. What falls outside the length classes is left out, as in the paper."""
    classes, mean = spec.length_classes, spec.growth.length(np.arange(spec.maturity.size) + 0.5)
    half = (classes[1] - classes[0]) / 2
    edges = np.append(classes - half, classes[-1] + half)
    z = (edges[:, None] - mean) / (np.sqrt(2) * spec.length_cv * mean)
    return 0.5 * np.diff(np.vectorize(math.erf)(z), axis=0)


def arrange(spec: AspmSpec, years: np.ndarray, leaves: Leaves) -> Blocks:
    """The blocks, with the parameters of the Gaussian ones added to `leaves`."""
    periods = [(f, period) for f, fleet in enumerate(spec.fleets) for period in fleet.periods]
    gaussian = [(f, period) for f, period in periods if period.at_age is None]
    given = [(f, period) for f, period in periods if period.at_age is not None]
    of_year = np.zeros((years.size, len(spec.fleets)), int)
    for block, (f, period) in sorted(enumerate(gaussian + given), key=lambda each: each[1][1].first_year):
        of_year[years >= period.first_year, f] = block
    classes, linf = spec.length_classes, spec.growth.linf
    for name, start, bounds in (
        ("centre", 0.55 * linf, (0.0, 2 * linf)),
        ("width", 0.15 * linf, (max(classes[1] - classes[0], linf / 30) / 2, 2 * linf)),
    ):
        settings = {f"{spec.fleets[f].name},{each.first_year}": getattr(each, name) for f, each in gaussian}
        leaves.add(f"selectivity_{name}", settings, start, bounds, dim="selectivity_period", phase=2)

    def inside(key: str) -> np.ndarray:
        ends = np.reshape([getattr(spec.fleets[f], key) for f, _ in gaussian], (-1, 2))
        return (classes >= ends[:, :1]) & (classes <= ends[:, 1:])

    averaged = inside("mean_one_over")
    return Blocks(
        of_year=of_year,
        lengths=classes,
        key=length_key(spec),
        weight_at_length=spec.growth.weight_of(classes, spec.catch_unit),
        midyear_weight=spec.growth.weight(np.arange(spec.maturity.size) + 0.5, spec.catch_unit),
        selected=inside("selected_lengths"),
        averaged=averaged / averaged.sum(axis=1, keepdims=True),
        at_age=np.reshape([period.at_age for _, period in given], (-1, spec.maturity.size)),
    )


def at_length(p: Parameters, blocks: Blocks) -> jax.Array:
    """[Gaussian blocks, classes]"""
    z = (blocks.lengths[None] - p["selectivity_centre"][:, None]) / p["selectivity_width"][:, None]
    curve = blocks.selected * (jnp.exp(-0.5 * z**2) + 1e-30)
    return curve / jnp.sum(curve * blocks.averaged, axis=1, keepdims=True)


def by_year(p: Parameters, blocks: Blocks) -> Selectivity:
    """[years, fleets, ages]"""
    both = jnp.stack([blocks.at_age, blocks.at_age * blocks.midyear_weight[None]], axis=1)
    if "selectivity_centre" in p:
        keys = jnp.stack([blocks.key, blocks.key * blocks.weight_at_length[:, None]])
        both = jnp.concatenate([jnp.einsum("bl,kla->bka", at_length(p, blocks), keys), both])
    both = both[blocks.of_year]
    return Selectivity(both[:, :, 0], both[:, :, 1])
