"""Selectivity blocks that stand alone: free values at age between 0 and 1, or a logistic that reaches 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.selectivity import log_logistic
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, SelectivityBlock
from jjm.models.spec import Floats, Ints

FLOOR = 1e-10  # keeps the log's derivatives within rounding as an estimate nears zero
LOG_UNSELECTED = -100.0  # stands for the log of zero


class IndependentBlocks(NamedTuple):
    value: Ints  # [blocks at age, A]: positions in `selectivity_at_age`
    ages: Floats  # [1, A]


def of_form(spec: CatchAtAgeSpec, form: str) -> list[SelectivityBlock]:
    return [block for block in spec.selectivity_blocks if block.form == form]


def in_order(spec: CatchAtAgeSpec) -> list[SelectivityBlock]:
    """The blocks in the order of their rows."""
    return of_form(spec, "at_age") + of_form(spec, "logistic")


def arrange(spec: CatchAtAgeSpec) -> IndependentBlocks | None:
    if not spec.selectivity_blocks:
        return None
    sizes = np.array([len(block.values) for block in of_form(spec, "at_age")], dtype=int)[:, None]
    first = np.cumsum(sizes, axis=0) - sizes
    value = first + np.minimum(np.arange(spec.ages.size), sizes - 1)
    return IndependentBlocks(value, spec.ages[None].astype(float))


def log_selectivity(p: dict[str, jax.Array], blocks: IndependentBlocks) -> list[jax.Array]:
    """Log selectivity [blocks, A] for each form that is in use."""
    parts = []
    if "selectivity_at_age" in p:
        values = p["selectivity_at_age"].at[blocks.value].get(mode="promise_in_bounds")
        parts.append(jnp.where(values > 0, jnp.log(FLOOR + (1 - FLOOR) * values), LOG_UNSELECTED))
    if "block_logistic" in p:
        age_50, width = p["block_logistic"].T[:, :, None]
        rising = log_logistic(blocks.ages, age_50, 1 / width)
        parts.append(rising - rising[:, -1:])
    return parts
