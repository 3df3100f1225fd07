"""Which observations a peel keeps, and which parameters are then left with nothing to inform them."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jjm.engine.definition.layout import Mask, Vector
from jjm.engine.definition.observations import Labels
from jjm.engine.definition.priors import PriorTerm
from jjm.errors import InputError

Rule = Literal["calendar", "series"]
Rows = NDArray[np.bool_]  # over the rows of one entry of the data

NUDGE = 0.02  # small enough to keep an objective finite


def check_rule(rule: Rule) -> Rule:
    if rule not in get_args(Rule):
        raise InputError(f'the rule of a peel is "calendar" or "series", not {rule!r}')
    return rule


def own_ends(labels: Labels, weight: ArrayLike) -> NDArray[np.float64]:
    """For each row, the last year in which its series counts, or minus infinity if it never does."""
    sources, years, weights = np.broadcast_arrays(labels.source, labels.year, weight)
    ends = np.full(years.shape, -np.inf)
    for source in set(sources[weights > 0].tolist()):
        own = sources == source
        ends[own] = years[own & (weights > 0)].max()
    return ends


def switched_off(priors: tuple[PriorTerm, ...]) -> tuple[PriorTerm, ...]:
    """The same priors counting for nothing, which needs no other compiled program."""
    return tuple(replace(term, counts=np.zeros_like(term.counts)) for term in priors)


def nudged(x: Vector, moved: Mask, lower: Vector, upper: Vector, seed: int = 0) -> Vector:
    """A point close by and within the bounds. A slope that is zero there is so by design, not by chance."""
    size = np.where(x == 0, 1.0, np.minimum(np.abs(x), 1.0))
    step = NUDGE * size * np.random.default_rng(seed).uniform(0.5, 1.0, x.size)
    above, below = upper - x, x - lower
    step = np.where(above >= below, np.minimum(step, above / 2), -np.minimum(step, below / 2))
    return np.where(moved, x + step, x)
