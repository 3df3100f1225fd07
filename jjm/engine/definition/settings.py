"""From the bounds and priors that a user states by name to arrays over the flat vector."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jjm.engine.definition.layout import Elements, Vector, fill
from jjm.engine.definition.priors import PriorTerm, checked, limits
from jjm.errors import InputError


def read_bounds(
    elements: Elements, bounds: Mapping[str, Any], lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    for selector, pair in bounds.items():
        at = elements.find(selector)
        if isinstance(pair, Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"the bounds of '{selector}' must be (lower, upper), not {pair!r}")
        lower[at] = fill(selector, -np.inf if pair[0] is None else pair[0], at.shape)
        upper[at] = fill(selector, np.inf if pair[1] is None else pair[1], at.shape)
        if not np.all(lower[at] < upper[at]):
            raise InputError(f"the lower bound of '{selector}' must be below its upper bound")
    return lower, upper


def read_priors(
    elements: Elements, priors: Mapping[str, Any], terms: tuple[PriorTerm, ...]
) -> tuple[PriorTerm, ...]:
    for selector, prior in priors.items():
        at = elements.find(selector)
        terms = tuple(dataclasses.replace(t, counts=t.counts & ~np.isin(t.positions, at)) for t in terms)
        once = np.zeros(at.shape, dtype=bool)  # elements that share a parameter have one prior
        once.flat[np.unique(at, return_index=True)[1]] = True
        terms += (PriorTerm(at, checked(selector, prior, at.shape), once),)
    return terms


def within_priors(
    elements: Elements, lower: Vector, upper: Vector, terms: tuple[PriorTerm, ...]
) -> dict[str, Any]:
    """A model's attributes for these bounds, narrowed to the ranges of NumPyro priors."""
    stated, lower, upper = (lower, upper), lower.copy(), upper.copy()
    for term in terms:
        ends = limits(term.prior)
        if ends is not None:
            at, name = term.positions, f"the prior of {elements.listing(term.positions)}"
            low, high = (fill(name, end, at.shape) for end in ends)
            lower[at] = np.where(term.counts, np.maximum(lower[at], low), lower[at])
            upper[at] = np.where(term.counts, np.minimum(upper[at], high), upper[at])
            if not np.all(lower[at] < upper[at]):
                raise InputError(f"{name} has no room within the bounds")
    same = np.array_equal(stated, (lower, upper))
    return {"lower": lower, "upper": upper, "stated_bounds": None if same else stated}
